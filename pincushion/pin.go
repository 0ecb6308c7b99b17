package pincushion

import (
	"context"
	"math"
	"sync/atomic"
	"time"

	"github.com/txcache/txcache/interval"
)

// A Snapshot is one state of a database, kept readable until it is released.
type Snapshot interface {
	// Position tells snapshots apart. Equal positions mean equal data, and
	// timestamps do not go back within an epoch.
	Position() (epoch uint64, ts interval.Timestamp)
	// Keep is called a few times a second while the snapshot is pinned. It fails
	// if the snapshot is gone.
	Keep(ctx context.Context) error
	// Fleeting reports whether the snapshot should not be kept for readers who accept
	// an old one, as when other processes keep a different one for that.
	Fleeting() bool
	// Release is called once. It must neither block nor call the Cushion.
	Release()
}

// A Ticket divides time without a clock. A pin that satisfies a Ticket holds all
// that committed before [Cushion.Ticket] returned it. Every pin satisfies zero.
type Ticket uint64

// A Pin is a Snapshot that transactions share.
type Pin[S Snapshot] struct {
	snapshot S
	seen     atomic.Pointer[sighting]
	uses     atomic.Int64 // negative once released
	anchor   atomic.Bool
	withheld bool // no longer offered; guarded by Cushion.mu
}

// A sighting is the last moment at which a snapshot was the database's newest.
type sighting struct {
	at     time.Time
	ticket Ticket
}

// Snapshot returns what is pinned. It may be released at any time unless the
// caller holds a use.
func (p *Pin[S]) Snapshot() S { return p.snapshot }

// Age returns how far the pin may be behind the database. It takes the larger of
// the two clocks' answers: the monotonic one stops while a machine is suspended,
// and the wall clock can be set back.
func (p *Pin[S]) Age(now time.Time) time.Duration { return p.seen.Load().age(now) }

func (s *sighting) age(now time.Time) time.Duration {
	return max(now.Sub(s.at), time.Duration(now.UnixNano()-s.at.UnixNano()))
}

// Acquire adds a use, which keeps the snapshot pinned until Release. It reports
// false if it is too late for that.
func (p *Pin[S]) Acquire() bool { return p.uses.Add(1) > 0 }

// Release ends a use that Acquire or [Cushion.Await] gave.
func (p *Pin[S]) Release() { p.uses.Add(-1) }

// Lasting reports whether the pin is meant to stay after newer ones arrive, for
// readers who accept an old snapshot.
func (p *Pin[S]) Lasting() bool { return p.anchor.Load() }

// InUse reports whether anyone holds a use.
func (p *Pin[S]) InUse() bool { return p.uses.Load() > 0 }

const released = math.MinInt64 / 2

// retire releases the snapshot if nobody is using it, or with force anyway.
func (p *Pin[S]) retire(force bool) bool {
	if force {
		p.uses.Store(released)
	} else if !p.uses.CompareAndSwap(0, released) {
		return false
	}
	p.snapshot.Release()
	return true
}
