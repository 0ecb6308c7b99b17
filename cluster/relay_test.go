package cluster_test

import (
	"context"
	"math/rand/v2"
	"sync"
	"testing"
	"time"

	"github.com/txcache/txcache"
	"github.com/txcache/txcache/internal/testkit/feedtest"
	"github.com/txcache/txcache/internal/testkit/pgtest"
	"github.com/txcache/txcache/internal/testkit/redistest"
)

func walSite(t *testing.T) (*site, *pgtest.Server) {
	t.Parallel()
	feed := feedtest.Feeds[1]
	server := pgtest.Start(t, feed.Settings...)
	return siteAt(t, feed, server.DSN(t), patient(redistest.Start(t).URL())), server
}

func TestCancelledReadsKeepTheDaemon(t *testing.T) {
	s, _ := walSite(t)
	s.daemon("")
	n := s.node("txcache_selects=all")
	n.expectAlone(t.Context(), 1, 1, fromDatabase)
	n.expectAlone(t.Context(), 2, 2, fromDatabase)
	var wg sync.WaitGroup
	for i := range 3 {
		wg.Go(func() {
			for range 200 {
				limit := time.Minute
				if i == 0 {
					limit = rand.N(time.Millisecond)
				}
				ctx, cancel := context.WithTimeout(txcache.Fresh(t.Context()), limit)
				_, _ = readSlot(ctx, n.DB, 2)
				cancel()
			}
		})
	}
	wg.Wait()
	if slots := pgtest.Value[int](t, s.admin, "SELECT count(*) FROM pg_replication_slots"); slots != 1 {
		t.Errorf("there are %d replication slots, and %d resets", slots, txcache.Stats(n.DB).Resets)
	}
}

func TestLoneSelectsMakeTheDaemonPinNothing(t *testing.T) {
	s, _ := walSite(t)
	s.daemon("")
	n := s.node("txcache_selects=all")
	for began := time.Now(); time.Since(began) < 2*time.Second; time.Sleep(20 * time.Millisecond) {
		s.tick()
		_, err := readSlot(txcache.Fresh(t.Context()), n.DB, 1)
		if check(t, err); s.pins() > 0 {
			t.Fatal("the daemon holds a pin")
		}
	}
}

func TestLoneSelectsFollowAFailover(t *testing.T) {
	t.Parallel()
	feedtest.Each(t, func(t *testing.T, feed feedtest.Feed) {
		primary := pgtest.Start(t, feed.Settings...)
		s := siteAt(t, feed, primary.DSN(t), patient(redistest.Start(t).URL()))
		standby := primary.Standby(t)
		s.daemon("") // it stays with the former primary
		proxy := pgtest.NewProxy(t, s.plain)
		n := s.node(proxy.DSN() + " txcache_selects=all")
		n.expectAlone(t.Context(), 2, 2, fromDatabase)
		n.expectAlone(t.Context(), 1, 1, fromDatabase)
		n.expectAlone(t.Context(), 1, 1, fromMemory)
		standby.Promote()
		proxy.Retarget(standby.Redirect(s.plain))
		proxy.Drop()
		pgtest.Eventually(t, "a write to the new primary", func() bool {
			_, err := n.Exec("UPDATE slots SET value = 100 WHERE id = 1")
			return err == nil
		})
		for range 3 {
			if got, err := readSlot(txcache.Fresh(t.Context()), n.DB, 1); got != 100 || err != nil {
				t.Errorf("after its own write of 100, a Fresh SELECT got %d, %v", got, err)
			}
			if got, err := slot(txcache.Fresh(t.Context()), n.DB, 1); got != 100 || err != nil {
				t.Errorf("after its own write of 100, a Fresh call got %d, %v", got, err)
			}
		}
	})
}

func TestFirstReadHitsInRedis(t *testing.T) {
	t.Parallel()
	r := redistest.Start(t)
	s := newSite(t, r.URL())
	s.daemon("")
	sharing(t, 1, func() { s.node("txcache_selects=all").join().expectAlone(t.Context(), 1, 1, fromDatabase) }, r)
	s.node("txcache_selects=all").expectAlone(t.Context(), 1, 1, fromRedis)
}
