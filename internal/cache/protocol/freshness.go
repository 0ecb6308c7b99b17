package protocol

import (
	"context"
	"sync/atomic"
	"time"

	"github.com/txcache/txcache/interval"
	"github.com/txcache/txcache/pincushion"
)

// Bypassed notes that this process has just written or read the database other
// than at a pin. By default, later transactions see at least as much.
func (c *Cache) Bypassed() { raise(&c.written, uint64(c.cushion.Ticket())) }

// Doubt notes that the server may have crashed. No transaction starts on an
// existing pin until a new one has shown otherwise.
func (c *Cache) Doubt() {
	c.lost.Store(true)
	raise(&c.doubted, uint64(c.cushion.Ticket()))
}

func raise(floor *atomic.Uint64, to uint64) {
	for old := floor.Load(); old < to && !floor.CompareAndSwap(old, to); {
		old = floor.Load()
	}
}

// A need is a freshness rule, fixed at one moment. A pin taken after that moment
// meets it whatever the fields say.
type need struct {
	maxAge time.Duration // zero if only such a pin does
	since  pincushion.Ticket
	line   *timeline
	from   interval.Timestamp
}

func (c *Cache) need(o *Options) need {
	n := need{maxAge: o.MaxAge, since: pincushion.Ticket(c.doubted.Load()), line: c.line.Load(), from: o.After.ts}
	if n.line == nil || o.After != (Token{}) && o.After.epoch != n.line.epoch {
		return need{}
	}
	if !o.Stale {
		n.maxAge = c.cfg.Staleness
		n.since = max(n.since, pincushion.Ticket(c.written.Load()))
		n.from = max(n.from, interval.Timestamp(n.line.seen.Load()))
	}
	return n
}

// fit returns the existing pins that meet n.
func (c *Cache) fit(n *need) pinSet {
	if n.maxAge <= 0 {
		return nil
	}
	pins := pinSet(c.cushion.Fit(n.maxAge, n.since))
	if len(pins) == 0 || pins.line() != n.line {
		return nil
	}
	for len(pins) > 0 && pins[0].Snapshot().TS < n.from {
		pins = pins[1:]
	}
	return pins
}

// await returns, with a use, a pin that meets n. The one that is being taken
// already will often do.
func (c *Cache) await(ctx context.Context, n *need) (*pin, error) {
	next, now := c.cushion.Ticket(), time.Now()
	if n.maxAge > 0 && n.since < next {
		p, err := c.cushion.Await(ctx, next-1)
		if err != nil {
			return nil, err
		}
		if s := p.Snapshot(); s.line == n.line && s.TS >= n.from && p.Age(now) <= n.maxAge {
			return p, nil
		}
		p.Release()
	}
	return c.cushion.Await(ctx, next)
}

// A Snapshot is a pin that a user holds.
type Snapshot struct {
	cache    *Cache
	pin      *pin
	released atomic.Bool
}

// Pin returns a Snapshot of all that has committed so far.
func (c *Cache) Pin(ctx context.Context) (*Snapshot, error) {
	if err := ctx.Err(); err != nil {
		return nil, err
	}
	p, err := c.freshPin(ctx)
	if err != nil {
		return nil, err
	}
	return &Snapshot{cache: c, pin: p}, nil
}

// Timestamp returns the timestamp of the pin.
func (s *Snapshot) Timestamp() interval.Timestamp { return s.pin.Snapshot().TS }

// Release lets the pin go. It may be called more than once.
func (s *Snapshot) Release() {
	if s.pin != nil && !s.released.Swap(true) {
		s.pin.Release()
	}
}
