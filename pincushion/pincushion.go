// Package pincushion decides which snapshots of a database stay pinned.
//
// A pin costs a connection and holds back vacuum, so a [Cushion] keeps few. It
// takes one only when readers need it, shares it among all who are waiting, keeps
// an old one only while it is in use or readers accept its age, and lets all go
// when the readers do. It knows no SQL.
//
// The txcache driver runs a Cushion for each sql.DB. Applications have no need
// to import this package.
package pincushion

import (
	"context"
	"errors"
	"slices"
	"sync"
	"sync/atomic"
	"time"
)

// Errors of [Cushion.Await].
var (
	ErrBudget = errors.New("txcache: every pin is in use; raise txcache_max_pins or release snapshots sooner")
	ErrClosed = errors.New("txcache: the database is closed")
)

// Config says how a Cushion gets its snapshots. All fields are required.
type Config[S Snapshot] struct {
	// Take pins a snapshot that holds all that committed before the call. Calls do
	// not overlap. hurry is closed once a reader is waiting.
	Take func(ctx context.Context, hurry <-chan struct{}) (S, error)
	// Refresh returns the age past which readers should cause a new pin to be taken
	// in the background, however old a pin they accept. It is called after Take.
	Refresh func() time.Duration
	// Max is the most snapshots to keep pinned at once.
	Max int
}

// A Cushion holds the pins of one database. It is safe for concurrent use.
type Cushion[S Snapshot] struct {
	cfg     Config[S]
	stop    context.CancelFunc
	wake    chan struct{}
	stopped chan struct{}

	offered atomic.Pointer[[]*Pin[S]] // oldest first, of one epoch; never changed in place
	begun   atomic.Uint64             // the Ticket of the last take begun
	refresh atomic.Int64              // the last result of cfg.Refresh
	due     atomic.Bool               // a reader wants a pin taken in the background
	asked   atomic.Int64              // the greatest age accepted since the last sweep, plus 1

	mu      sync.Mutex
	pins    []*Pin[S] // all that are not released, oldest first
	next    *round[S] // the take that has not begun, if anyone waits for it
	running *round[S]
	failure error // why takes are suspended until retryAt, or ErrClosed
	retryAt time.Time
	demand  demand
}

// A round is one call of Take, and those who wait for it.
type round[S Snapshot] struct {
	ticket  Ticket
	waiters int64 // guarded by Cushion.mu
	hurry   chan struct{}
	done    chan struct{}
	pin     *Pin[S] // with a use for each waiter
	err     error
}

func newRound[S Snapshot]() *round[S] {
	return &round[S]{hurry: make(chan struct{}), done: make(chan struct{})}
}

func (r *round[S]) rush() {
	select {
	case <-r.hurry:
	default:
		close(r.hurry)
	}
}

// New returns an empty Cushion, which must be closed.
func New[S Snapshot](cfg Config[S]) *Cushion[S] {
	ctx, stop := context.WithCancel(context.Background())
	c := &Cushion[S]{cfg: cfg, stop: stop, wake: make(chan struct{}, 1), stopped: make(chan struct{})}
	c.offered.Store(new([]*Pin[S]))
	go c.run(ctx)
	return c
}

// Close releases every pin, in use or not. It may be called more than once.
func (c *Cushion[S]) Close() {
	c.stop()
	<-c.stopped
}

// Ticket returns a Ticket that no pin satisfies yet.
func (c *Cushion[S]) Ticket() Ticket { return Ticket(c.begun.Load() + 1) }

// Pins returns the pins on offer, oldest first. The caller must not change the slice.
func (c *Cushion[S]) Pins() []*Pin[S] { return *c.offered.Load() }

// Fit is like Pins, but returns only those that are at most maxAge old and
// satisfy since. It neither blocks nor locks. It counts as demand: it keeps pins
// of that age around, and has the next one taken before the newest is too old.
func (c *Cushion[S]) Fit(maxAge time.Duration, since Ticket) []*Pin[S] {
	if asked := int64(min(maxAge, maxRetention)) + 1; c.asked.Load() < asked {
		c.asked.Store(asked)
	}
	pins, now := c.Pins(), time.Now()
	i := len(pins)
	for ; i > 0; i-- {
		seen := pins[i-1].seen.Load()
		age := seen.age(now)
		if age > maxAge || seen.ticket < since {
			break
		}
		if i == len(pins) && age > min(maxAge/2, time.Duration(c.refresh.Load())) && !c.due.Load() && !c.due.Swap(true) {
			c.signal()
		}
	}
	return pins[i:]
}

// Await returns a pin that satisfies t, taking one if need be. The caller holds a
// use of it. After a failed take, Await fails at once for a moment.
func (c *Cushion[S]) Await(ctx context.Context, t Ticket) (*Pin[S], error) {
	c.asked.CompareAndSwap(0, 1)
	c.mu.Lock()
	if pins := c.Pins(); len(pins) > 0 {
		if p := pins[len(pins)-1]; p.seen.Load().ticket >= t && p.Acquire() {
			c.mu.Unlock()
			return p, nil
		}
	}
	r, err := c.joinLocked(t)
	c.mu.Unlock()
	if err != nil {
		return nil, err
	}

	select {
	case <-r.done:
		return r.pin, r.err
	case <-ctx.Done():
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	if r.waiters--; r.pin != nil {
		r.pin.Release()
	}
	return nil, ctx.Err()
}

func (c *Cushion[S]) joinLocked(t Ticket) (*round[S], error) {
	if err := c.suspendedLocked(); err != nil {
		return nil, err
	}
	r := c.running
	if r != nil {
		r.rush()
	}
	if r == nil || r.ticket < t {
		if c.next == nil {
			c.next = newRound[S]()
			c.next.rush()
			c.signal()
		}
		r = c.next
	}
	r.waiters++
	return r, nil
}

func (c *Cushion[S]) suspendedLocked() error {
	if errors.Is(c.failure, ErrClosed) || c.failure != nil && time.Now().Before(c.retryAt) {
		return c.failure
	}
	return nil
}

// Withdraw stops offering p, and all older pins. It is for a pin at which queries
// can no longer run; those who hold a use keep it.
func (c *Cushion[S]) Withdraw(p *Pin[S]) {
	c.mu.Lock()
	defer c.mu.Unlock()
	for _, old := range c.pins[:slices.Index(c.pins, p)+1] {
		old.withheld = true
	}
	c.sweepLocked(time.Now())
}

func (c *Cushion[S]) signal() {
	select {
	case c.wake <- struct{}{}:
	default:
	}
}
