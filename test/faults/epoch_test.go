package faults

import (
	"regexp"
	"testing"
	"time"

	"github.com/txcache/txcache"
	"github.com/txcache/txcache/internal/testkit/feedtest"
	"github.com/txcache/txcache/internal/testkit/pgtest"
)

// Each fault changes the data and leaves no trace in the feed. After a crash or a
// failover, even the timestamp is the same as before.
func TestNothingCrossesAnEpoch(t *testing.T) {
	t.Parallel()
	const query = "SELECT price + (SELECT count(*) FROM carts) FROM items WHERE id = 1"
	feedtest.Each(t, func(t *testing.T, feed feedtest.Feed) {
		t.Parallel()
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
	t.Parallel()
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
