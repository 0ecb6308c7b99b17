package protocol

import (
	"math"
	"sort"
	"sync/atomic"
	"time"

	"github.com/txcache/txcache/interval"
)

// Bypassed notes that this process has just written the database, or read it at a
// timestamp that it does not know. By default, later reads see at least as much.
func (c *Cache) Bypassed() { raise(&c.written, uint64(c.ticket())) }

// Wrote is Bypassed for a statement that is likely to have written.
func (c *Cache) Wrote() {
	c.Bypassed()
	raise(&c.edited, uint64(c.ticket()))
}

// Doubt notes that the server may have crashed. Nothing is served until a new tick
// has shown otherwise.
func (c *Cache) Doubt() {
	c.lost.Store(true)
	raise(&c.doubted, uint64(c.ticket()))
}

func raise(floor *atomic.Uint64, to uint64) {
	for old := floor.Load(); old < to && !floor.CompareAndSwap(old, to); {
		old = floor.Load()
	}
}

// A need is a freshness rule, fixed at one moment.
type need struct {
	now ticket // of that moment; a tick that meets it meets the rule

	// An earlier tick must meet all of these.
	maxAge time.Duration // zero if none does
	since  ticket
	line   *timeline
	from   interval.Timestamp
}

func (c *Cache) need(o *Options) need {
	n := need{now: c.ticket(), maxAge: o.MaxAge, since: ticket(c.doubted.Load()), line: c.line.Load(), from: o.After.ts}
	if n.line == nil || o.After != (Token{}) && o.After.epoch != n.line.epoch {
		return need{now: n.now}
	}
	if !o.Stale {
		n.maxAge = c.cfg.Staleness
		n.since = max(n.since, ticket(c.written.Load()))
		n.from = max(n.from, interval.Timestamp(n.line.seen.Load()))
	}
	return n
}

// fit returns the timestamps that meet n. If no tick so far shows which those are, it
// reports false, and returns all that may.
func (c *Cache) fit(n *need) (s span, ok bool) {
	s = span{line: c.line.Load(), hi: math.MaxUint64 - 1}
	if s.line == nil {
		return s, false
	}
	state, now := s.line.state.Load(), time.Now()
	s.lo, s.floor = state.latest, state.floor()
	if newest := state.newest(); newest.ticket >= n.now {
		s.lo, ok = newest.ts, true
	} else if newest.age(now) > time.Duration(c.ticks.pace.Load()) {
		s.due = newest.ticket
	}
	if n.maxAge <= 0 || n.line != s.line || n.from > state.latest {
		return s, ok
	}
	i := sort.Search(len(state.marks), func(i int) bool {
		m := &state.marks[i]
		return m.ticket >= n.since && m.age(now) <= n.maxAge
	})
	if i < len(state.marks) {
		s.lo, ok = min(s.lo, max(state.marks[i].ts, n.from)), true
	}
	return s, ok
}
