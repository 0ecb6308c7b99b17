//go:build released

package cluster_test

import (
	"context"
	"fmt"
	"os"
	"testing"
	"time"

	"github.com/txcache/txcache/internal/testkit/feedtest"
	"github.com/txcache/txcache/internal/testkit/pgtest"
	"github.com/txcache/txcache/internal/testkit/redistest"
)

// TestRollingDeploy runs released nodes beside new ones, while new daemons replace released ones.
func TestRollingDeploy(t *testing.T) {
	released := os.Getenv("TXCACHE_RELEASED_TESTS")
	if released == "" {
		t.Fatal("run `make test-released`, which builds this package's tests as they were released")
	}
	for _, feed := range feedtest.Feeds {
		t.Run(feed.Name, func(t *testing.T) {
			t.Parallel()
			c := &checker{site: siteAt(t, feed, pgtest.Start(t, feed.Settings...).DSN(t), patient(redistest.Start(t).URL()))}
			c.dsn += fmt.Sprint(" txcache_staleness=", faultStaleness)
			daemon := c.spawnFrom(released, "daemon")
			pgtest.Eventually(t, "the released daemon to lead", daemon.log.leads)
			old, current := c.spawnFrom(released, "node").join(), c.spawn("node")
			c.honoursTokens(old, current)
			c.honoursTokens(current, old)

			t.Cleanup(c.readers.Wait)
			background(t, 10*time.Millisecond, func(ctx context.Context) error { return c.write(ctx, c.site) })
			nodes := []*reader{c.check(old, 1), c.check(current, 2), c.check(c.spawnFrom(released, "node"), 3), c.start(4)}
			c.allHit(nodes)
			successor := c.spawn("daemon")
			c.allHit(nodes)
			daemon.kill()
			pgtest.Eventually(t, "the new daemon to lead", successor.log.leads)
			c.rejoined(nodes[1], nodes[3])
			c.allHit(nodes)
			for _, n := range nodes {
				n.killed.Store(true)
				n.kill()
			}
		})
	}
}

// honoursTokens has writer make the ledger's next write, to a slot that reader has cached.
func (c *checker) honoursTokens(writer, reader *process) {
	c.t.Helper()
	k := c.before(time.Now()) + 1
	o := order{Read: []int{k % slots}, Through: "version", MaxAge: time.Minute}
	reader.do(o)
	o.After = writer.do(order{Write: &[2]int{k % slots, k}}).Token
	c.record()
	if got := reader.do(o).Values[0]; got != k {
		c.t.Fatalf("after the other build wrote %d, got %d", k, got)
	}
}

// allHit waits until each of readers has had more transactions answered wholly from a cache.
func (c *checker) allHit(readers []*reader) {
	c.t.Helper()
	c.progress(readers...)
	for _, r := range readers {
		before := r.hits.Load()
		pgtest.Eventually(c.t, "a node to hit", func() bool { return r.hits.Load() > before })
	}
}
