package txcachetest_test

import (
	"context"
	"database/sql"
	"testing"

	"github.com/DATA-DOG/go-sqlmock"
	"go.uber.org/goleak"

	"github.com/txcache/txcache/txcachetest"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

const (
	items = "SELECT name FROM items"
	users = "SELECT name FROM users"
)

// A fixture's mock takes only the exact statements expected, in order, and must get them all.
type fixture struct {
	*txcachetest.Mock
	t  *testing.T
	db *sql.DB
}

func newFixture(t *testing.T) *fixture {
	t.Parallel()
	db, mock, err := txcachetest.Wrap(sqlmock.New(sqlmock.QueryMatcherOption(sqlmock.QueryMatcherEqual)))
	f := &fixture{mock, t, db}
	f.must(err)
	t.Cleanup(func() {
		f.must(db.Close())
		f.must(mock.ExpectationsWereMet())
	})
	return f
}

func (f *fixture) must(err error) {
	f.t.Helper()
	if err != nil {
		f.t.Fatal(err)
	}
}

func (f *fixture) expect(query, value string) {
	f.ExpectQuery(query).WillReturnRows(f.NewRows([]string{"value"}).AddRow(value))
}

func (f *fixture) expectExec(text string) {
	f.ExpectExec(text).WillReturnResult(sqlmock.NewResult(0, 1))
}

func (f *fixture) begin(ctx context.Context) *sql.Tx {
	f.t.Helper()
	tx, err := f.db.BeginTx(ctx, &sql.TxOptions{ReadOnly: true})
	f.must(err)
	return tx
}

func (f *fixture) scan(row *sql.Row, want string) {
	f.t.Helper()
	var got string
	if f.must(row.Scan(&got)); got != want {
		f.t.Fatalf("got %q, want %q", got, want)
	}
}

// hit reads in a transaction of its own, for which the mock has nothing.
func (f *fixture) hit(query, want string) {
	f.t.Helper()
	tx := f.begin(f.t.Context())
	f.scan(tx.QueryRow(query), want)
	f.must(tx.Commit())
}

func (f *fixture) miss(query, want string) {
	f.t.Helper()
	f.expect(query, want)
	f.hit(query, want)
	f.must(f.ExpectationsWereMet())
}
