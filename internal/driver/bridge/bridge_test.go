package bridge_test

import (
	"database/sql"
	"errors"
	"os"
	"testing"

	"github.com/DATA-DOG/go-sqlmock"

	_ "github.com/txcache/txcache"
	"github.com/txcache/txcache/internal/driver/bridge"
	"github.com/txcache/txcache/internal/testkit/pgtest"
)

func TestMain(m *testing.M) { os.Exit(pgtest.Main(m)) }

func TestVisitReachesOurConnectionAndSendsNothing(t *testing.T) {
	proxy := pgtest.NewProxy(t, pgtest.DSN(t))
	db := pgtest.Open(t, "txcache", proxy.DSN())
	state, err := bridge.Need(t.Context(), db)
	pgtest.Check(t, err)
	tx, err := db.Begin()
	pgtest.Check(t, err)
	sent := proxy.Bytes()
	reached, err := bridge.Visit(t.Context(), tx, func(c bridge.Conn) {
		if txn, err := c.Txn(t.Context()); c.DB() != state || !c.InTx() || txn != nil || err != nil {
			t.Errorf("a read-write transaction gives %v, %v", txn, err)
		}
	})
	if !reached || err != nil || proxy.Bytes() != sent {
		t.Errorf("reached %t with %v, and %d bytes passed", reached, err, proxy.Bytes()-sent)
	}
	pgtest.Check(t, tx.Commit())
	if reached, err := bridge.Visit(t.Context(), tx, func(bridge.Conn) {}); reached || !errors.Is(err, sql.ErrTxDone) {
		t.Errorf("after the commit: %t, %v", reached, err)
	}
	pgtest.Check(t, db.Close())
	if _, err := bridge.Need(t.Context(), db); err == nil {
		t.Error("a closed database will do")
	}
}

func TestAnotherDriverNoticesNothing(t *testing.T) {
	db, mock, err := sqlmock.New()
	pgtest.Check(t, err)
	mock.ExpectExec("the first statement").WillReturnResult(sqlmock.NewResult(0, 0))
	if state, err := bridge.Of(t.Context(), db); state != nil || err != nil {
		t.Errorf("got %v, %v", state, err)
	}
	pgtest.Exec(t, db, "the first statement")
	pgtest.Check(t, mock.ExpectationsWereMet())
}
