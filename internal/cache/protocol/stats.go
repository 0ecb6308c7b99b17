package protocol

import (
	"maps"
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
	TickAge                                       time.Duration   // of the newest
	Ticks, PinsTaken, Resets, Conflicts           uint64
}

// FuncStats counts the calls of the memoised functions of one name.
type FuncStats struct{ Hits, Misses uint64 }

type counters struct {
	ticks, pins, resets, conflicts atomic.Uint64
	pinless                        atomic.Bool // the last pin could not be taken

	mu       sync.Mutex
	uncached map[string]uint64
}

// funcNames numbers the names of the process's memoised functions.
var funcNames names

type names struct {
	mu      sync.Mutex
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
		i = len(n.indexes)
		n.indexes[name] = i
	}
	return i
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
		Funcs: map[string]FuncStats{}, Entries: c.store.Len(), Bytes: c.store.Bytes(),
		Ticks: n.ticks.Load(), PinsTaken: n.pins.Load(), Resets: n.resets.Load(), Conflicts: n.conflicts.Load(),
	}
	for _, a := range c.Accounts() {
		s.Hits, s.SharedHits, s.Misses = s.Hits+a.Hits, s.SharedHits+a.SharedHits, s.Misses+a.Misses()
		s.NeverSeen, s.Evicted = s.NeverSeen+a.NeverSeen, s.Evicted+a.Evicted
		s.Invalidated, s.NoFittingPin = s.Invalidated+a.Invalidated, s.NoFittingPin+a.NoFittingPin
		if fs := (FuncStats{a.Hits, a.Misses()}); a.Function && fs != (FuncStats{}) {
			s.Funcs[a.Name] = fs
		}
	}
	now := time.Now()
	if line := c.line.Load(); line != nil {
		s.Bytes += line.history.Bytes()
		s.TickAge = line.state.Load().newest().age(now)
	}
	for _, p := range c.cushion.Pins() {
		s.PinAges = append(s.PinAges, p.Age(now))
	}
	n.mu.Lock()
	defer n.mu.Unlock()
	s.Uncached = maps.Clone(n.uncached)
	return s
}
