package faults

import (
	"context"
	"database/sql"
	"errors"
	"net"
	"regexp"
	"testing"
	"time"
	"unsafe"

	"github.com/txcache/txcache"
	"github.com/txcache/txcache/internal/blockstore"
	"github.com/txcache/txcache/internal/feedtest"
	"github.com/txcache/txcache/internal/pgtest"
	"github.com/txcache/txcache/internal/storage"
	"github.com/txcache/txcache/internal/wire"
	"github.com/txcache/txcache/interval"
	"github.com/txcache/txcache/pincushion"
)

// Each fault changes the data and leaves no trace in the feed. After a crash or a
// failover, even the timestamp is the same as before.
func TestNothingCrossesAnEpoch(t *testing.T) {
	const query = "SELECT price + (SELECT count(*) FROM carts) FROM items WHERE id = 1"
	feedtest.Each(t, func(t *testing.T, feed feedtest.Feed) {
		server := pgtest.Start(t, feed.Settings...)
		dsns := []string{server.DSN(t), server.DSN(t)}
		shops := []*shop{newShop(t, feed, dsns[0], ""), newShop(t, feedtest.Feed{}, dsns[1], "")}
		write := func(statement string) {
			for _, s := range shops {
				s.write(statement)
			}
		}
		expect := func(want int) {
			t.Helper()
			for _, s := range shops {
				s.expect(want, query)
				if got, _, err := s.read(txcache.AllowStale(t.Context(), time.Hour), query); err != nil || got != want {
					t.Fatalf("under AllowStale: got %d, %v, want %d", got, err, want)
				}
			}
		}
		expect(11)
		server.Restart()
		expect(11)

		crashBackend(t, dsns[0]) // that empties unlogged tables
		expect(10)
		write("INSERT INTO carts VALUES (1)")
		shops[0].expect(11, query)
		shops[1].expect(11, query)
		server.Kill()
		server.Restart()
		expect(10)

		standby := detachedStandby(t, server, dsns[0])
		write("UPDATE items SET price = 50 WHERE id = 1")
		shops[0].expect(50, query)
		shops[1].expect(50, query)
		server.Kill()
		standby.Promote()
		for i, s := range shops {
			s.plain = pgtest.Open(t, "postgres", standby.Redirect(dsns[i]))
		}
		write("UPDATE items SET price = 60 WHERE id = 2")
		for i, s := range shops {
			s.proxy.Retarget(standby.Redirect(dsns[i]))
		}
		// Even readers who ask for no new pin soon notice.
		pgtest.Eventually(t, "the lost commit to go", func() bool {
			got, _, _ := shops[0].read(txcache.AllowStale(t.Context(), time.Hour), query)
			return got == 10
		})
		expect(10)
	})
}

// The address moves to a promoted standby, and the application renews its connections.
// Those of the pins still work, but lead to a server that gets no more writes.
func TestOldPrimaryStaysUp(t *testing.T) {
	server := pgtest.Start(t)
	dsn := server.DSN(t)
	s := newShop(t, feedtest.Feeds[0], dsn, "")
	standby := detachedStandby(t, server, dsn)
	standby.Promote()
	s.expect(10, selectPrice)
	s.proxy.Retarget(standby.Redirect(dsn))
	s.db.SetMaxIdleConns(0)
	pgtest.Exec(t, s.db, "UPDATE items SET price = price + 1")
	for range 5 {
		s.expect(21, selectOther)
		s.expect(11, selectPrice)
	}
}

func TestRestoreOnTheSameServer(t *testing.T) {
	feedtest.Each(t, func(t *testing.T, feed feedtest.Feed) {
		dsn := pgtest.DSN(t)
		s, name := newShop(t, feed, dsn, ""), regexp.MustCompile(`dbname=(\S+)`).FindStringSubmatch(dsn)[1]
		admin := pgtest.Open(t, "postgres", dsn+" dbname=postgres")
		pgtest.Exec(t, admin, "CREATE DATABASE backup TEMPLATE "+name)
		s.write("UPDATE items SET price = 11 WHERE id = 1")
		s.expect(11, selectPrice)
		pgtest.Exec(t, admin, "ALTER DATABASE "+name+" ALLOW_CONNECTIONS false")
		pgtest.Exec(t, admin, "SELECT pg_terminate_backend(pid, 10000) FROM pg_stat_activity WHERE datname = $1", name)
		pgtest.Exec(t, admin, "DROP DATABASE "+name)
		pgtest.Exec(t, admin, "ALTER DATABASE backup RENAME TO "+name)
		s.expect(10, selectPrice)
	})
}

// The epoch depends on when the statistics were reset, which monitoring may do.
// Connections from before and after must not go on disagreeing about it.
func TestStatisticsResetCostsOneEpoch(t *testing.T) {
	s := newShop(t, feedtest.Feeds[0], pgtest.DSN(t), "")
	s.expect(10, selectPrice)
	before := value[time.Time](t, s.plain, "SELECT stats_reset FROM pg_stat_bgwriter")
	s.write("SELECT pg_stat_reset_shared('bgwriter')")
	pgtest.Eventually(t, "the reset", func() bool {
		return value[bool](t, s.plain, "SELECT stats_reset <> $1 FROM pg_stat_bgwriter", before)
	})
	resets := txcache.Stats(s.db).Resets
	for range 10 {
		s.write("UPDATE items SET price = price + 1 WHERE id = 2")
		pin, err := txcache.Pin(t.Context(), s.db) // and keep it, so that the next needs another connection
		must(t, err)
		s.write("UPDATE items SET price = price + 1 WHERE id = 2")
		s.expect(10, selectPrice)
		pin.Release()
	}
	if n := txcache.Stats(s.db).Resets - resets; n > 1 {
		t.Errorf("%d resets, want one at most", n)
	}
}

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

func TestSuspendedPastRetention(t *testing.T) {
	feedtest.Each(t, func(t *testing.T, feed feedtest.Feed) {
		s := newShop(t, feed, pgtest.DSN(t), "")
		s.expect(10, selectPrice)
		resets := txcache.Stats(s.db).Resets
		s.proxy.Stall()
		s.write("UPDATE items SET price = 11 WHERE id = 1")
		// Minutes go by, and with them two generations of the log.
		for range 3 {
			s.write(`SELECT setval('txcache.ticks', nextval('txcache.ticks') + 2000); SELECT pg_current_xact_id()`)
			s.write("SELECT txcache.trim()")
		}
		s.proxy.Resume()
		s.expect(11, selectPrice)
		if txcache.Stats(s.db).Resets == resets {
			t.Error("the cache did not reset")
		}
	})
}

type blockPin struct{ storage.Pinned }

func (p blockPin) Position() (uint64, interval.Timestamp) { return p.Epoch, p.TS }
func (p blockPin) Keep(ctx context.Context) error         { return p.Snapshot.Keep(ctx) }
func (p blockPin) Release()                               { p.Snapshot.Release() }
func (p blockPin) Fleeting() bool                         { return false }

// clocks returns a Time with the wall clock of one and the monotonic clock of
// another. A test cannot set the machine's, and package time has no way to say this.
func clocks(t *testing.T, wall, monotonic time.Time) time.Time {
	type layout struct{ wall, monotonic uint64 }
	mixed := wall
	(*layout)(unsafe.Pointer(&mixed)).monotonic = (*layout)(unsafe.Pointer(&monotonic)).monotonic
	if mixed.UnixNano() != wall.UnixNano() || mixed.Sub(monotonic) != 0 {
		t.Fatal("the layout of time.Time has changed")
	}
	return mixed
}

func TestPinAgesWhenEitherClockMoves(t *testing.T) {
	server := blockstore.NewServer(new(blockstore.Store))
	cushion := pincushion.New(pincushion.Config[blockPin]{
		Take: func(ctx context.Context, _ <-chan struct{}) (blockPin, error) {
			p, err := server.Pin(ctx, storage.Request{})
			return blockPin{p}, err
		},
		Refresh: func() time.Duration { return time.Hour }, Max: 1,
	})
	defer cushion.Close()
	pin, err := cushion.Await(t.Context(), cushion.Ticket())
	must(t, err)
	now := time.Now()
	for name, later := range map[string]time.Time{
		"machine suspended": clocks(t, now.Add(time.Hour), now),
		"clock set back":    clocks(t, now.Add(-time.Hour), now.Add(time.Hour)),
	} {
		if age := pin.Age(later); age < time.Hour {
			t.Errorf("%s: an hour later, the pin is %v old", name, age)
		}
	}
}
