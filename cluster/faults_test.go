package cluster_test

import (
	"cmp"
	"context"
	"flag"
	"fmt"
	"math"
	"math/rand/v2"
	"slices"
	"sort"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/txcache/txcache/internal/testkit/feedtest"
	"github.com/txcache/txcache/internal/testkit/pgtest"
	"github.com/txcache/txcache/internal/testkit/redistest"
)

var faultRounds = flag.Int("cluster.rounds", 1, "how often TestFaults goes through its faults")

const faultStaleness = 400 * time.Millisecond

// A ledger is the true history. Write k sets slot k%slots to k, so a slot that shows
// k was read after write k and before write k+slots.
type ledger struct {
	mu        sync.Mutex
	committed []time.Time // when write slots+i was known to have
}

func (l *ledger) write(ctx context.Context, s *site) error {
	k := l.before(time.Now()) + 1
	if _, err := s.admin.ExecContext(ctx, "UPDATE slots SET value = $1 WHERE id = $2", k, k%slots); err != nil {
		return err
	}
	l.record()
	return nil
}

// record notes that the next write has committed.
func (l *ledger) record() {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.committed = append(l.committed, time.Now())
}

// before returns the last write that was known to have committed by a time.
func (l *ledger) before(when time.Time) int {
	l.mu.Lock()
	defer l.mu.Unlock()
	return slots - 1 + sort.Search(len(l.committed), func(i int) bool { return l.committed[i].After(when) })
}

// explain fails unless one moment, no earlier than write floor, has all of values.
func explain(values []int, floor int) error {
	first, last := 0, math.MaxInt
	for _, k := range values {
		first, last = max(first, k), min(last, k+slots-1)
	}
	switch {
	case first > last:
		return fmt.Errorf("no one snapshot has %v", values)
	case last < floor:
		return fmt.Errorf("%v lacks write %d", values, floor)
	}
	return nil
}

func TestTheCheckerCanFail(t *testing.T) {
	if explain([]int{40, 71}, 71) != nil || explain([]int{40, 72}, 0) == nil || explain([]int{40, 71}, 72) == nil {
		t.Error("explain draws its lines in the wrong places")
	}
}

// A checker has application servers read, and checks each transaction.
type checker struct {
	*site
	ledger
	readers                       sync.WaitGroup
	checked, conflicts, redisHits atomic.Int64
}

// A reader is an application server that is being checked.
type reader struct {
	*process
	checked atomic.Int64
	hits    atomic.Int64 // those of checked that had no miss
	killed  atomic.Bool
}

func (c *checker) start(seed uint64) *reader { return c.check(c.spawn("node"), seed) }

// check keeps p reading until the test ends.
func (c *checker) check(p *process, seed uint64) *reader {
	r := &reader{process: p}
	c.t.Cleanup(func() { r.killed.Store(true) })
	random := rand.New(rand.NewPCG(seed, 0))
	c.readers.Go(func() {
		for ; c.t.Context().Err() == nil; time.Sleep(2 * time.Millisecond) {
			if err := c.read(r, random); err != nil {
				if !r.killed.Load() {
					c.t.Error(err)
				}
				return
			}
		}
	})
	return r
}

func (c *checker) read(r *reader, random *rand.Rand) error {
	o := order{
		Read:    random.Perm(slots)[:6],
		Through: []string{"", "version", "query"}[random.IntN(3)],
		MaxAge:  []time.Duration{-1, 0, 0, 0, 0, 0, 5 * time.Second, 5 * time.Second}[random.IntN(8)],
	}
	floor := c.before(time.Now().Add(-max(cmp.Or(o.MaxAge, faultStaleness), 0)))
	a, err := r.try(o)
	switch {
	case err != nil:
		return err
	case a.Conflict:
		c.conflicts.Add(1)
		return nil
	case a.Err != "":
		return fmt.Errorf("%+v: %s", o, a.Err)
	case a.From == fromRedis:
		c.redisHits.Add(1)
	}
	if err := explain(a.Values, floor); err != nil {
		c.t.Errorf("%+v: %v", o, err)
	}
	c.checked.Add(1)
	if r.checked.Add(1); a.From != fromDatabase {
		r.hits.Add(1)
	}
	return nil
}

// progress waits until each of readers has done some transactions, and for longer
// than a pin stays fresh.
func (c *checker) progress(readers ...*reader) {
	c.t.Helper()
	end := time.Now().Add(faultStaleness * 5 / 4)
	var before []int64
	for _, r := range readers {
		before = append(before, r.checked.Load())
	}
	for i, r := range readers {
		pgtest.Eventually(c.t, "a node to make progress", func() bool { return r.checked.Load() > before[i]+10 })
	}
	time.Sleep(time.Until(end))
}

// rejoined waits until readers use the daemon's pins and one another's entries.
func (c *checker) rejoined(readers ...*reader) {
	c.t.Helper()
	for _, r := range readers {
		pgtest.Eventually(c.t, "a node to rejoin", func() bool { return r.log.joined() && r.log.connected() })
	}
	before := c.redisHits.Load()
	pgtest.Eventually(c.t, "a hit in Redis", func() bool { return c.redisHits.Load() > before })
}

func TestFaults(t *testing.T) {
	t.Parallel()
	t.Run("single", func(t *testing.T) {
		t.Parallel()
		r := redistest.Start(t)
		testFaults(t, feedtest.Feeds[len(feedtest.Feeds)-1], r.URL(), r)
	})
	t.Run("cluster", func(t *testing.T) {
		t.Parallel()
		c := redistest.StartCluster(t)
		testFaults(t, feedtest.Feeds[0], c.URL(), c...)
	})
}

func testFaults(t *testing.T, feed feedtest.Feed, url string, servers ...*redistest.Server) {
	c := &checker{site: siteAt(t, feed, pgtest.Start(t, feed.Settings...).DSN(t), url)}
	c.dsn += fmt.Sprint(" txcache_staleness=", faultStaleness)
	t.Cleanup(c.readers.Wait)
	background(t, 10*time.Millisecond, func(ctx context.Context) error { return c.write(ctx, c.site) })
	daemons := []*process{c.spawn("daemon"), c.spawn("daemon")}
	// elect puts the leader first.
	elect := func() {
		pgtest.Eventually(t, "one daemon to lead", func() bool { return daemons[0].log.leads() != daemons[1].log.leads() })
		if daemons[1].log.leads() {
			slices.Reverse(daemons)
		}
	}
	elect()
	nodes := []*reader{c.start(1), c.start(2), c.start(3)}
	c.rejoined(nodes...)

	for round := range *faultRounds {
		t.Log("the leader is paused")
		elect()
		daemons[0].signal(syscall.SIGSTOP)
		c.progress(nodes...)
		pgtest.Eventually(t, "the standby to take over", daemons[1].log.leads)
		daemons[0].signal(syscall.SIGCONT)
		c.rejoined(nodes...)

		t.Log("the leader is killed")
		elect()
		daemons[0].kill()
		c.progress(nodes...)
		pgtest.Eventually(t, "the standby to take over", daemons[1].log.leads)
		daemons[0] = c.spawn("daemon")
		c.rejoined(nodes...)

		t.Log("each Redis is paused")
		for _, r := range servers {
			r.Do(t, "SAVE")
			r.Pause()
			c.progress(nodes...)
			r.Resume()
		}
		c.rejoined(nodes...)

		t.Log("each Redis is killed, and comes back with old data")
		for _, r := range servers {
			r.Kill()
			c.progress(nodes...)
			check(t, r.Restart())
		}
		c.rejoined(nodes...)

		t.Log("a node is paused")
		nodes[0].signal(syscall.SIGSTOP)
		c.progress(nodes[1:]...)
		nodes[0].signal(syscall.SIGCONT)
		c.progress(nodes...)

		t.Log("a node is killed")
		nodes[1].killed.Store(true)
		nodes[1].kill()
		nodes[1] = c.start(uint64(4 + round))
		c.progress(nodes...)
		c.rejoined(nodes...)
	}

	for _, n := range nodes {
		n.killed.Store(true)
		n.kill()
	}
	checked, conflicts := c.checked.Load(), c.conflicts.Load()
	t.Logf("%d transactions checked, %d of them served from Redis; %d failed with 40001", checked, c.redisHits.Load(), conflicts)
	if conflicts > checked/20 {
		t.Error("too many transactions failed")
	}
}
