package faults

import (
	"context"
	"database/sql"
	"errors"
	"net"
	"testing"
	"time"

	"github.com/txcache/txcache"
	"github.com/txcache/txcache/internal/postgres/wire"
	"github.com/txcache/txcache/internal/testkit/feedtest"
	"github.com/txcache/txcache/internal/testkit/pgtest"
)

func TestPinKilled(t *testing.T) {
	feedtest.Each(t, func(t *testing.T, feed feedtest.Feed) {
		dsn := pgtest.DSN(t)
		s := newShop(t, feed, dsn, "")
		s.expect(10, selectPrice)
		s.expect(20, selectOther)
		var txs [2]*sql.Tx // each has had a hit, and so depends on the pin
		for i, query := range []string{selectPrice, selectOther} {
			tx, err := s.db.BeginTx(txcache.AllowStale(t.Context(), time.Hour), readOnly)
			must(t, err)
			defer tx.Rollback() //nolint:errcheck // it has only read
			txs[i] = tx
			value[int](t, tx, query)
		}
		s.write("UPDATE items SET price = 11 WHERE id = 1")
		if killPins(t, dsn) == 0 {
			t.Fatal("there was no pin")
		}

		var sum int
		const query = "SELECT sum(price) FROM items"
		if err := txs[0].QueryRow(query).Scan(&sum); wire.Code(err) != "40001" {
			t.Errorf("having read what has changed: got %d, %v, want SQLSTATE 40001", sum, err)
		}
		if sum := value[int](t, txs[1], query); sum != 31 {
			t.Errorf("having read what has not: got %d, want 31", sum)
		}

		killPins(t, dsn)
		if got, _, err := s.read(txcache.AllowStale(t.Context(), time.Hour), "SELECT max(price) FROM items"); got != 20 || err != nil {
			t.Errorf("a new transaction: got %d, %v, want 20", got, err)
		}
		s.expect(11, selectPrice)
	})
}

func TestIdleInTransactionTimeout(t *testing.T) {
	t.Parallel()
	feedtest.Each(t, func(t *testing.T, feed feedtest.Feed) {
		t.Parallel()
		s := newShop(t, feed, pgtest.DSN(t), "idle_in_transaction_session_timeout=1500")
		pin, err := txcache.Pin(t.Context(), s.db)
		must(t, err)
		defer pin.Release()
		at := txcache.At(t.Context(), pin)
		s.write("UPDATE items SET price = price + 1")
		time.Sleep(2 * time.Second)
		if got, _, err := s.read(at, selectPrice); got != 10 || err != nil {
			t.Errorf("at a pin that is kept alive: got %d, %v, want 10", got, err)
		}

		s.proxy.Stall()
		pgtest.Eventually(t, "the timeout", func() bool {
			return value[bool](t, s.plain, "SELECT count(*) = 0 FROM pg_stat_activity WHERE datname = current_database() AND state = 'idle in transaction'")
		})
		s.proxy.Resume()
		if got, _, err := s.read(at, selectOther); wire.Code(err) != "40001" {
			t.Errorf("at a pin that has timed out: got %d, %v, want SQLSTATE 40001", got, err)
		}
		s.expect(21, selectOther)
	})
}

// hangUp returns the address of a listener that closes every connection at once.
func hangUp(t *testing.T) string {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	must(t, err)
	t.Cleanup(func() { listener.Close() })
	go func() {
		for conn, err := listener.Accept(); err == nil; conn, err = listener.Accept() {
			conn.Close()
		}
	}()
	return listener.Addr().String()
}

func TestServerOutOfReach(t *testing.T) {
	t.Parallel()
	const staleness, deadline, slack = 300 * time.Millisecond, 100 * time.Millisecond, 3 * time.Second
	feedtest.Each(t, func(t *testing.T, feed feedtest.Feed) {
		t.Parallel()
		dsn := pgtest.DSN(t)
		s := newShop(t, feed, dsn, "txcache_staleness="+staleness.String())
		read := func(with func(context.Context) context.Context) func(context.Context) error {
			return func(ctx context.Context) error {
				_, _, err := s.read(with(ctx), selectPrice)
				return err
			}
		}
		calls := map[string]func(context.Context) error{
			"read":       read(func(ctx context.Context) context.Context { return ctx }),
			"stale read": read(func(ctx context.Context) context.Context { return txcache.AllowStale(ctx, staleness) }),
			"fresh read": read(txcache.Fresh),
			"bypass":     read(txcache.Bypass),
			"ping":       s.db.PingContext,
			"pin":        func(ctx context.Context) error { _, err := txcache.Pin(ctx, s.db); return err },
			"begin":      func(ctx context.Context) error { _, err := s.db.BeginTx(ctx, nil); return err },
			"write": func(ctx context.Context) error {
				_, err := s.db.ExecContext(ctx, "UPDATE items SET price = 0 WHERE id = 2")
				return err
			},
		}
		failsInTime := func(name string, call func(context.Context) error) {
			t.Helper()
			ctx, cancel := context.WithTimeout(t.Context(), deadline)
			defer cancel()
			done := make(chan error, 1)
			go func() { done <- call(ctx) }()
			select {
			case err := <-done:
				if err == nil {
					t.Errorf("%s succeeded", name)
				}
			case <-time.After(deadline + slack):
				t.Errorf("%s outlasted its deadline", name)
			}
		}

		// Each call is to find a connection that is open, as well as later to dial one.
		s.db.SetMaxIdleConns(len(calls))
		var txs []*sql.Tx
		for range calls {
			tx, err := s.db.BeginTx(t.Context(), nil)
			must(t, err)
			txs = append(txs, tx)
		}
		for _, tx := range txs {
			must(t, tx.Commit())
		}
		nowhere := hangUp(t)
		for price, cut := range []func(){s.proxy.Stall, func() { s.proxy.Retarget(nowhere); s.proxy.Drop() }} {
			s.expect(10+price, selectPrice)
			cut()
			s.write("UPDATE items SET price = price + 1 WHERE id = 1")
			time.Sleep(staleness)
			for name, call := range calls {
				failsInTime(name, call)
			}
			s.proxy.Retarget(dsn)
			s.proxy.Resume()
		}
		s.expect(12, selectPrice)

		s.proxy.Stall()
		defer s.proxy.Resume()
		failsInTime("fresh read", calls["fresh read"])
		failsInTime("Close", func(context.Context) error { return errors.Join(s.db.Close(), context.Canceled) })
	})
}
