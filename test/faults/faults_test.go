package faults

import (
	"context"
	"database/sql"
	"fmt"
	"math/rand/v2"
	"runtime"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/txcache/txcache"
	"github.com/txcache/txcache/internal/testkit/feedtest"
	"github.com/txcache/txcache/internal/testkit/pgtest"
)

const (
	poolSize = 6
	maxPins  = 8 + 3 // of the two clients
	// maxBackends allows for the outside writers, for feeds, and for backends that are ending.
	maxBackends = 2*poolSize + maxPins + 10
	// maxGrowth is both caches, and the buffers of the connections and the proxies.
	maxGrowth = 5<<20 + 8<<20
)

// A run is a workload on a server that is being broken.
type run struct {
	*testing.T
	workload
	server  *pgtest.Server
	dsn     string        // of the server that is the primary now
	proxy   *pgtest.Proxy // of the clients
	outside *pgtest.Proxy // of the outside writers; it follows a failover, and never stalls
	clients []*client

	faults  map[string]int
	lost    int // commits, by failovers
	samples []sample
}

type fault struct {
	name  string
	cause func(*run)
}

var (
	mildFaults = []fault{
		{"killed pins", func(r *run) { r.await("a pin to kill", func() bool { return killPins(r.T, r.dsn) > 0 }) }},
		{"stall", (*run).stall},
		{"dropped connections", func(r *run) { r.proxy.Drop() }},
	}
	crashes = []fault{
		{"backend crash", func(r *run) { crashBackend(r.T, r.dsn) }},
		{"kill -9", func(r *run) { r.server.Kill(); r.server.Restart() }},
		{"failover", (*run).failOver},
	}
	allFaults = slices.Concat(mildFaults, crashes)
)

func TestFaults(t *testing.T) {
	feedtest.Each(t, func(t *testing.T, feed feedtest.Feed) {
		r := newRun(t, feed)
		began, baseline := time.Now(), heap()
		stop := r.start()
		defer stop()
		r.awaitProgress()
		r.calm.Store(false)
		for _, f := range allFaults {
			r.inflict(f)
		}
		// A crash empties the log, so half of the time goes by with none.
		r.keepInflicting(allFaults, began.Add(*duration*4/10))
		crashFree := len(r.samples)
		r.keepInflicting(mildFaults, began.Add(*duration*9/10))
		stretch := r.samples[crashFree:]
		r.keepInflicting(allFaults, began.Add(*duration))
		stop()

		r.checkWrites()
		r.report(time.Since(began))
		r.checkLevels(baseline, stretch)
	})
}

func newRun(t *testing.T, feed feedtest.Feed) *run {
	r := &run{T: t, server: pgtest.Start(t, append([]string{"autovacuum=on"}, feed.Settings...)...), faults: map[string]int{}}
	r.ledger, r.dsn = newLedger(), r.server.DSN(t)
	r.calm.Store(true)
	r.admin(func(db *sql.DB) { pgtest.Exec(t, db, workloadSchema) })
	feed.Install(t, r.dsn, "heads", "evens", "odds")
	r.proxy, r.outside = pgtest.NewProxy(t, r.dsn), pgtest.NewProxy(t, r.dsn)
	r.clients = []*client{
		{db: feed.Open(t, r.proxy.DSN()+" txcache_size=4MB txcache_selects=all"), staleness: time.Second},
		{db: feed.Open(t, r.proxy.DSN()+" txcache_size=1MB txcache_max_pins=3 txcache_staleness=250ms txcache_selects=all"), staleness: 250 * time.Millisecond},
	}
	for _, c := range r.clients {
		c.db.SetMaxOpenConns(poolSize)
		c.db.SetMaxIdleConns(poolSize)
	}
	return r
}

func (r *run) admin(use func(*sql.DB)) {
	db := pgtest.Open(r, "postgres", r.dsn)
	defer db.Close()
	use(db)
}

// start starts four readers and a writer on the first client, two readers and a
// writer on the second, and two writers on plain lib/pq.
func (r *run) start() (stop func()) {
	ctx, cancel := context.WithCancel(context.Background())
	var running sync.WaitGroup
	outsider := &client{db: pgtest.Open(r, "postgres", r.outside.DSN())}
	for w, c := range [writers]*client{r.clients[0], r.clients[1], outsider, outsider} {
		running.Go(func() { r.keepWriting(ctx, c, w) })
	}
	for i := range 6 {
		running.Go(func() { r.keepReading(ctx, r.clients[i/4]) })
	}
	return func() {
		cancel()
		r.proxy.Resume()
		running.Wait()
	}
}

// await is pgtest.Eventually, cut short by a violation.
func (r *run) await(what string, cond func() bool) {
	r.Helper()
	pgtest.Eventually(r, what, func() bool {
		if err := r.violation.Load(); err != nil {
			r.Fatalf("after %v: %v", r.faults, *err)
		}
		return cond()
	})
}

func (r *run) awaitCommits(n int64) {
	r.Helper()
	n += r.commits.Load()
	r.await("commits", func() bool { return r.commits.Load() >= n })
}

// awaitProgress waits until writers commit, and each client hits at a new pin.
func (r *run) awaitProgress() {
	r.Helper()
	r.awaitCommits(12)
	for _, c := range r.clients {
		before := txcache.Stats(c.db)
		r.await("caching to resume", func() bool {
			s := txcache.Stats(c.db)
			return s.Hits > before.Hits+200 && s.PinsTaken > before.PinsTaken+1
		})
	}
}

func (r *run) inflict(f fault) {
	r.faults[f.name]++
	f.cause(r)
	r.awaitProgress()
	r.sample()
}

func (r *run) keepInflicting(faults []fault, until time.Time) {
	for time.Now().Before(until) {
		time.Sleep(rand.N(8 * time.Second))
		r.inflict(faults[rand.IntN(len(faults))])
	}
}

// stall outlasts the default staleness, and in a long run some of txcache's timeouts.
func (r *run) stall() {
	r.proxy.Stall()
	defer r.proxy.Resume()
	if time.Sleep(1200 * time.Millisecond); *duration > 0 {
		time.Sleep(rand.N(3 * time.Second))
	}
}

// failOver promotes a standby that lacks commits which the clients have read.
func (r *run) failOver() {
	standby := detachedStandby(r.T, r.server, r.dsn)
	r.awaitProgress()
	r.server.Kill()
	died := now()
	standby.Promote()
	r.server, r.dsn = standby, standby.Redirect(r.dsn)
	r.admin(func(db *sql.DB) {
		for w := range writers {
			r.lost += r.ledger.failOver(w, value[int](r.T, db, "SELECT last FROM heads WHERE writer = $1", w), died)
		}
	})
	for _, p := range []*pgtest.Proxy{r.proxy, r.outside} {
		p.Retarget(r.dsn)
		p.Drop()
	}
}

// checkWrites compares every cell with the ledger.
func (r *run) checkWrites() {
	r.await("the last verdicts", func() bool { return true })
	r.admin(func(db *sql.DB) {
		for w := range writers {
			want, err := r.ledger.expected(w, value[int](r.T, db, "SELECT last FROM heads WHERE writer = $1", w))
			must(r.T, err)
			for i := range want {
				got := value[int32](r.T, db, `SELECT coalesce((SELECT value FROM evens WHERE cell = $1),
					(SELECT value FROM odds WHERE cell = $1), 0)`, w*cellsEach+i)
				if got != want[i] {
					r.Errorf("lost write: cell %d is %d, want %d", w*cellsEach+i, got, want[i])
				}
			}
		}
	})
}

func (r *run) report(elapsed time.Duration) {
	r.Logf("%v: %d read-only transactions and %d that failed; %d commits and %d that failed or rolled back",
		elapsed.Round(time.Second), r.reads.Load(), r.failedReads.Load(), r.commits.Load(), r.failedWrites.Load())
	r.Logf("faults: %v; failovers went back by %d commits", r.faults, r.lost)
	for i, c := range r.clients {
		s := txcache.Stats(c.db)
		r.Logf("client %d: %d hits, misses %+v, uncached %v, %d pins, %d resets, %d conflicts",
			i, s.Hits, s.MissKinds, s.Uncached, s.PinsTaken, s.Resets, s.Conflicts)
		if s.Hits < s.Misses/2 {
			r.Errorf("client %d: %d hits to %d misses", i, s.Hits, s.Misses)
		}
	}
	if r.lost == 0 {
		r.Error("no failover lost a commit")
	}
}

// A sample is what the run holds at one time.
type sample struct{ heap, goroutines, backends, logRows, logBytes int64 }

func (s sample) String() string {
	return fmt.Sprintf("heap %.1f MB, %d goroutines, %d connections, log of %d rows and %.1f MB",
		megabytes(s.heap), s.goroutines, s.backends, s.logRows, megabytes(s.logBytes))
}

func (r *run) sample() {
	s := sample{heap: heap(), goroutines: int64(runtime.NumGoroutine())}
	r.admin(func(db *sql.DB) {
		must(r.T, db.QueryRow(`SELECT (SELECT count(*) FROM pg_stat_activity WHERE client_port IS NOT NULL), rows, bytes
			FROM txcache.log_size()`).Scan(&s.backends, &s.logRows, &s.logBytes))
	})
	r.samples = append(r.samples, s)
}

func peak(samples []sample) (p sample) {
	for _, s := range samples {
		p = sample{max(p.heap, s.heap), max(p.goroutines, s.goroutines), max(p.backends, s.backends),
			max(p.logRows, s.logRows), max(p.logBytes, s.logBytes)}
	}
	return p
}

// checkLevels bounds what the run held. stretch is the samples between two crashes.
func (r *run) checkLevels(baseline int64, stretch []sample) {
	all := peak(r.samples)
	r.Logf("peak: %v; heap before: %.1f MB", all, megabytes(baseline))
	if all.heap > baseline+maxGrowth || all.backends > maxBackends {
		r.Errorf("want at most %.1f MB and %d connections", megabytes(baseline+maxGrowth), maxBackends)
	}
	// The log is trimmed by the minute.
	if *duration < 8*time.Minute {
		return
	}
	early, late := peak(stretch[:len(stretch)/2]), peak(stretch[len(stretch)/2:])
	r.Logf("with no crash, peak of the first half: %v\nand of the second: %v", early, late)
	if late.heap > early.heap+2<<20 || late.goroutines > early.goroutines*3/2 || late.logRows > early.logRows*3/2+1000 {
		r.Error("the second half is not level with the first")
	}
}
