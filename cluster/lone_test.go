package cluster_test

import (
	"context"
	"testing"

	"github.com/txcache/txcache"
	"github.com/txcache/txcache/internal/testkit/feedtest"
	"github.com/txcache/txcache/internal/testkit/pgtest"
	"github.com/txcache/txcache/internal/testkit/redistest"
)

// expectAlone reads a slot with a lone SELECT.
func (n *node) expectAlone(ctx context.Context, id, want int, from origin) {
	n.t.Helper()
	before := txcache.Stats(n.DB)
	got, err := readSlot(ctx, n.DB, id)
	check(n.t, err)
	if gotFrom := originOf(before, txcache.Stats(n.DB)); got != want || gotFrom != from {
		n.t.Fatalf("slot %d is %d from %s, want %d from %s", id, got, gotFrom, want, from)
	}
}

func TestLoneSelectsAreSharedWithoutPins(t *testing.T) {
	t.Parallel()
	feedtest.Each(t, func(t *testing.T, feed feedtest.Feed) {
		r := redistest.Start(t)
		s := siteAt(t, feed, pgtest.Start(t, feed.Settings...).DSN(t), patient(r.URL()))
		s.daemon("")
		const keys = "txcache_selects=all txcache_staleness=1h" // so that only a rule can bring news
		a, b, ctx := s.node(keys), s.node(keys), t.Context()
		sharing(t, 1, func() { a.expectAlone(ctx, 1, 1, fromDatabase) }, r)
		sharing(t, 1, func() { a.expectAlone(ctx, 2, 2, fromDatabase) }, r)
		a.expectAlone(ctx, 1, 1, fromMemory)
		s.tick()
		b.expectAlone(ctx, 1, 1, fromRedis)
		b.expectAlone(ctx, 1, 1, fromMemory)

		pgtest.Exec(t, a.DB, "UPDATE slots SET value = 100 WHERE id = 1")
		a.expectAlone(ctx, 1, 100, fromDatabase)
		a.expectAlone(ctx, 1, 100, fromMemory)
		a.expectAlone(ctx, 2, 2, fromMemory)

		// Its own write outdates what Redis holds, too.
		pgtest.Exec(t, b.DB, "UPDATE slots SET value = 200 WHERE id = 2")
		b.expectAlone(ctx, 2, 200, fromDatabase)
		s.set(1, 101)
		a.expectAlone(txcache.Fresh(ctx), 1, 101, fromDatabase)

		for _, n := range []*node{a, b} {
			if stats := txcache.Stats(n.DB); stats.PinsTaken != 0 || !n.log.joined() {
				t.Errorf("a node took %d pins; it uses the daemon: %t", stats.PinsTaken, n.log.joined())
			}
		}
	})
}
