package protocol

import (
	"maps"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/txcache/txcache/internal/cache/upstream"
)

// Stats is what a Cache has done and holds.
type Stats struct {
	Hits, Misses, SharedHits                      uint64
	NeverSeen, Evicted, Invalidated, NoFittingPin uint64
	Uncached                                      map[string]uint64
	Funcs                                         map[string]FuncStats
	Entries                                       int
	Bytes                                         int64
	PinAges                                       []time.Duration // oldest first
	PinsTaken, Resets, Conflicts                  uint64
}

// FuncStats counts the calls of the memoised functions of one name.
type FuncStats struct{ Hits, Misses uint64 }

type counters struct {
	rowHits, rowMisses, sharedHits atomic.Uint64
	misses                         [signpost]atomic.Uint64 // by outcome
	pins, resets, conflicts        atomic.Uint64
	funcs                          atomic.Pointer[[]*funcCounters] // by Func.index; grown under mu

	mu       sync.Mutex
	uncached map[string]uint64
}

type funcCounters struct{ hits, misses atomic.Uint64 }

func (c *counters) of(f *Func) *funcCounters {
	if all := c.funcs.Load(); all != nil && f.index < len(*all) {
		return (*all)[f.index]
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	var all []*funcCounters
	if old := c.funcs.Load(); old != nil {
		all = *old
	}
	for len(all) <= f.index {
		all = append(all, new(funcCounters))
	}
	c.funcs.Store(&all)
	return all[f.index]
}

// funcNames numbers the names of the process's memoised functions.
var funcNames names

type names struct {
	mu      sync.Mutex
	list    []string
	indexes map[string]int
}

func (n *names) index(name string) int {
	n.mu.Lock()
	defer n.mu.Unlock()
	i, ok := n.indexes[name]
	if !ok {
		if n.indexes == nil {
			n.indexes = map[string]int{}
		}
		i, n.list = len(n.list), append(n.list, name)
		n.indexes[name] = i
	}
	return i
}

func (n *names) all() []string {
	n.mu.Lock()
	defer n.mu.Unlock()
	return slices.Clone(n.list)
}

// Uncached counts a read that could not be cached.
func (c *Cache) Uncached(reason upstream.Reason) {
	c.counts.mu.Lock()
	defer c.counts.mu.Unlock()
	if c.counts.uncached == nil {
		c.counts.uncached = map[string]uint64{}
	}
	c.counts.uncached[reason.Kind]++
}

// Refuse counts and traces a query that was not offered to the cache.
func (c *Cache) Refuse(o *Options, reason upstream.Reason) {
	if c.Uncached(reason); o.Trace != nil {
		o.Trace(Read{Reason: reason.String()})
	}
}

// Stats returns the current figures.
func (c *Cache) Stats() Stats {
	n := &c.counts
	s := Stats{
		Hits: n.rowHits.Load(), Misses: n.rowMisses.Load(), SharedHits: n.sharedHits.Load(),
		NeverSeen: n.misses[neverSeen].Load(), Evicted: n.misses[evicted].Load(),
		Invalidated: n.misses[invalidated].Load(), NoFittingPin: n.misses[noFittingPin].Load(),
		Funcs: map[string]FuncStats{}, Entries: c.store.Len(), Bytes: c.store.Bytes(),
		PinsTaken: n.pins.Load(), Resets: n.resets.Load(), Conflicts: n.conflicts.Load(),
	}
	if all := n.funcs.Load(); all != nil {
		names := funcNames.all()
		for i, f := range *all {
			if fs := (FuncStats{f.hits.Load(), f.misses.Load()}); fs != (FuncStats{}) {
				s.Funcs[names[i]] = fs
				s.Hits, s.Misses = s.Hits+fs.Hits, s.Misses+fs.Misses
			}
		}
	}
	if line := c.line.Load(); line != nil {
		s.Bytes += line.history.Bytes()
	}
	for _, p := range c.cushion.Pins() {
		s.PinAges = append(s.PinAges, p.Age(time.Now()))
	}
	n.mu.Lock()
	defer n.mu.Unlock()
	s.Uncached = maps.Clone(n.uncached)
	return s
}
