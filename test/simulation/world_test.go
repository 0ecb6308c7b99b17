package simulation

import (
	"context"
	"encoding/binary"
	"fmt"
	"log/slog"
	"math/rand/v2"
	"runtime"
	"slices"
	"sync"
	"sync/atomic"
	"testing/synctest"
	"time"

	"github.com/txcache/txcache/internal/cache/protocol"
	"github.com/txcache/txcache/internal/testkit/blockdb"
)

const (
	stepsPerSeed = 4000
	// cacheSize leaves room for 128 records of history. The store's hash differs from
	// run to run, so a run must not fill it except by a flood, which evicts all.
	cacheSize = 600 << 10
	bulkyPad  = 9 << 10
)

// A world is one run. Its goroutines stop at gates, and the scheduler opens one at
// a time and waits for all to come to rest. So only code that has just passed a
// gate may use the world.
type world struct {
	rand   *rand.Rand
	calm   bool // nothing fails
	server *blockdb.Server
	truth  truth
	nodes  []*node
	actors []*actor
	gates  []*gate
	funcs  []function
	tokens []token

	upheavals   []upheaval // of this epoch
	conspicuous bool       // pins are a last resort

	release int // what memoised functions read outside the database; Clear follows each change
	clock   int // what uncacheable reads return

	stopping bool
	log      []string
	counts   map[string]int
	failure  error
}

// A node is one application server.
type node struct {
	cache     *protocol.Cache
	storage   *flakyStorage
	staleness time.Duration
	snapshots []snapshot
	known     int // the newest state that it has written or read
	doubted   int // the state that was current when it last suspected a crash
}

type token struct {
	protocol.Token
	covers int
}

type snapshot struct {
	*protocol.Snapshot
	window
}

// A gate is where one goroutine waits for its turn.
type gate struct {
	waiting atomic.Bool
	open    chan struct{}
}

func (w *world) newGate() *gate {
	g := &gate{open: make(chan struct{})}
	w.gates = append(w.gates, g)
	return g
}

// pass reports false if ctx ends before the gate opens.
func (g *gate) pass(ctx context.Context) bool {
	g.waiting.Store(true)
	defer g.waiting.Store(false)
	select {
	case <-g.open:
		return true
	case <-ctx.Done():
		return false
	}
}

func pick[T any](w *world, from ...T) T { return from[w.rand.IntN(len(from))] }

func (w *world) oneIn(n int) bool { return w.rand.IntN(n) == 0 }

// fault reports, one time in n, that the named fault is to happen.
func (w *world) fault(name string, n int) bool {
	if w.calm || !w.oneIn(n) {
		return false
	}
	w.counts[name]++
	w.logf("fault: %s", name)
	return true
}

func (w *world) logf(format string, args ...any) {
	if w.failure == nil {
		w.log = append(w.log, fmt.Sprintf("%12v ", time.Since(w.truth[0].began))+fmt.Sprintf(format, args...))
	}
}

func (w *world) fail(err error) {
	if err != nil && w.failure == nil {
		w.logf("FAILED: %v", err)
		w.failure, w.stopping = err, true
	}
}

// simulate runs one seed. It must be called in a synctest bubble.
func simulate(seed uint64) *world {
	w := &world{
		rand: rand.New(rand.NewPCG(seed, 0)), calm: seed%4 == 0, server: blockdb.NewServer(new(blockdb.Store)),
		truth: truth{{began: time.Now()}}, counts: map[string]int{},
	}
	w.conspicuous = w.oneIn(4)
	w.defineFunctions()
	var shared *sharedStore
	if w.oneIn(3) {
		shared = &sharedStore{world: w, entries: map[string][]byte{}}
	}
	var running sync.WaitGroup
	for range pick(w, 1, 1, 2) {
		n := w.addNode(shared)
		for range pick(w, 1, 3, 5) {
			a := &actor{world: w, node: n, number: len(w.actors), gate: w.newGate(), cancel: func() {}}
			w.actors = append(w.actors, a)
			running.Go(a.run)
		}
	}

	writeEvery, sleepEvery := pick(w, 8, 30, 100), pick(w, 10, 40)
	for step := 0; step < stepsPerSeed && !w.stopping; step++ {
		synctest.Wait()
		switch {
		case w.oneIn(writeEvery):
			w.write(nil)
		case w.oneIn(30):
			w.disturb()
		case w.oneIn(sleepEvery) || !w.openGate():
			w.sleep()
		}
		synctest.Wait()
	}
	w.stopping = true
	for slices.ContainsFunc(w.actors, func(a *actor) bool { return !a.done }) {
		w.drain()
	}
	running.Wait()
	w.close()
	return w
}

func (w *world) addNode(shared *sharedStore) *node {
	n := &node{staleness: pick(w, time.Nanosecond, 100*time.Millisecond, time.Second, time.Second, 5*time.Second)}
	n.storage = &flakyStorage{world: w, gate: w.newGate(), maxPins: pick(w, 1, 2, 4, 8, 8, 8, 8, 8)}
	cfg := protocol.Config{
		Staleness: n.staleness, Size: cacheSize, MaxEntry: 16 << 10, MaxPins: n.storage.maxPins, Logger: slog.New(slog.DiscardHandler),
		Woken: func(ctx context.Context) { ctx.Value(actorKey{}).(*actor).yield() },
	}
	if shared != nil {
		cfg.Shared, cfg.Relayed = shared, w.oneIn(3)
	}
	var err error
	if n.cache, err = protocol.New(n.storage, cfg); err != nil {
		panic(err)
	}
	w.nodes = append(w.nodes, n)
	return n
}

// openGate lets one goroutine go on, if any is waiting.
func (w *world) openGate() bool {
	waiting := slices.DeleteFunc(slices.Clone(w.gates), func(g *gate) bool { return !g.waiting.Load() })
	if len(waiting) > 0 {
		runtime.Gosched() // starts a time slice, so that the turn is not cut short
		pick(w, waiting...).open <- struct{}{}
	}
	return len(waiting) > 0
}

func (w *world) drain() {
	if synctest.Wait(); !w.openGate() {
		w.sleep()
	}
	synctest.Wait()
}

// sleep takes an odd time, so that no two timers fall due together. A long sleep
// times out a pin that is being taken.
func (w *world) sleep() {
	limit := pick(w, time.Millisecond, 20*time.Millisecond, 300*time.Millisecond)
	if w.oneIn(40) {
		limit = pick(w, 2*time.Second, 10*time.Second)
	}
	time.Sleep(time.Duration(1 + w.rand.Int64N(int64(limit))))
}

// write commits to a few blocks, as one of the nodes or as an outside client.
func (w *world) write(u *upheaval) {
	next, txn := w.truth[w.truth.current()], w.server.Store().BeginRW()
	var written []block
	for range pick(w, 1, 2, 2, 4) {
		table := pick(w, busy, busy, busy, busy, quiet, untracked, bulky, noise, noise)
		if table == noise {
			for range pick(w, 1, 5, 100) {
				w.fail(txn.Put(noise*blockdb.TableSize+blockdb.ID(w.rand.IntN(1000)), nil))
			}
			continue
		}
		b, data := block(table*width+w.rand.IntN(width)), binary.AppendUvarint(nil, uint64(len(w.truth)))
		if table == bulky {
			data = append(data, make([]byte, bulkyPad)...)
		}
		w.fail(txn.Put(b.id(), data))
		next.blocks[b], written = len(w.truth), append(written, b)
	}
	if u != nil {
		for b := block(u.table * width); b.table() == u.table && !u.redefines; b++ {
			w.fail(txn.Put(b.id(), binary.AppendUvarint(nil, uint64(len(w.truth)))))
			next.blocks[b], written = len(w.truth), append(written, b)
		}
		u.ts = next.ts + 1
		w.upheavals = append(w.upheavals, *u)
	}
	_, err := txn.Commit()
	w.fail(err)
	next.ts, next.began = next.ts+1, time.Now()
	w.truth = append(w.truth, next)
	own := w.oneIn(3)
	if n := pick(w, w.nodes...); own {
		n.cache.Bypassed()
		n.known = w.truth.current()
	}
	w.logf("state %d, at %d, writes %v; own: %t", w.truth.current(), next.ts, written, own)
}

// disturb may cause one of the faults that come from outside a transaction.
func (w *world) disturb() {
	n := pick(w, w.nodes...)
	switch {
	case w.fault("failover", 60):
		w.failOver()
	case w.fault("truncation", 25):
		w.write(&upheaval{table: pick(w, busy, quiet)})
	case w.fault("redefinition", 30):
		w.write(&upheaval{table: pick(w, busy, quiet), redefines: true})
	case w.fault("pins killed", 15):
		n.storage.kill()
	case w.fault("cancellation", 10):
		pick(w, w.actors...).cancel()
	case w.fault("doubt", 30):
		n.cache.Doubt()
		n.doubted = w.truth.current()
	case w.fault("clear", 60):
		w.release++
		for _, n := range w.nodes {
			w.fail(n.cache.Clear(context.Background()))
		}
	}
}

// failOver loses the last few commits.
func (w *world) failOver() {
	i := w.truth.current()
	for lost := w.rand.IntN(5); lost > 0 && i > 0 && w.truth[i-1].epoch == w.truth[i].epoch; lost-- {
		i--
	}
	next := w.truth[i]
	next.epoch, next.began = next.epoch+1, time.Now()
	w.truth = append(w.truth, next)
	w.upheavals = nil
	w.server.FailOver(w.server.Store().Replica(next.ts))
	w.logf("state %d is state %d again", w.truth.current(), i)
}

// close checks that idle caches let their pins go, and gathers their statistics.
func (w *world) close() {
	for _, n := range w.nodes {
		for _, s := range n.snapshots {
			s.Release()
		}
	}
	for idle := time.Now(); time.Since(idle) < 10*time.Second; {
		w.drain()
	}
	for _, n := range w.nodes {
		if held := n.storage.held.Load(); held != 0 {
			w.fail(fmt.Errorf("an idle cache holds %d pins", held))
		}
		s := n.cache.Stats()
		for name, count := range map[string]uint64{
			"hits": s.Hits, "misses": s.Misses, "shared hits": s.SharedHits, "evicted": s.Evicted, "invalidated": s.Invalidated,
			"no fitting pin": s.NoFittingPin, "no pin": s.Uncached["no pin"], "conflicts": s.Conflicts,
		} {
			w.counts[name] += int(count)
		}
		n.cache.Close()
	}
}
