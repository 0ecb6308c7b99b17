package protocol

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"sync/atomic"
	"time"

	"github.com/txcache/txcache/internal/cache/upstream"
	"github.com/txcache/txcache/pincushion"
)

const (
	// sharePatience is how long a caller waits for another's tick before it sends its own.
	sharePatience = 250 * time.Millisecond
	// sourceTimeout bounds a tick on the Source's connection.
	sourceTimeout = 3 * time.Second
	// After a failure, no tick is tried for a while that doubles between these.
	minRest = 10 * time.Millisecond
	maxRest = 5 * time.Second
)

// A ticket divides time without a clock. A tick that meets a ticket holds all that
// committed before [Cache.ticket] returned it. Every tick meets zero.
type ticket uint64

func (c *Cache) ticket() ticket { return ticket(c.ticks.sent.Load() + 1) }

// ticks is what callers need in order to share them.
type ticks struct {
	sent   atomic.Uint64 // the ticket of the last one
	pace   atomic.Int64  // the age at which one is due, however old a one readers accept
	due    atomic.Uint64 // the ticket of the mark that a reader has set out to replace
	took   atomic.Int64  // a moving average, as a Duration
	waits  atomic.Int64
	closed atomic.Bool

	mu      sync.Mutex
	flying  chan struct{} // closed when the last one sent is over; nil after that
	failure error         // of the last one, if it failed
	rest    time.Duration
	retryAt time.Time

	recording sync.Mutex // held by the one writer of timelines
	recorded  time.Time  // guarded by recording
}

// A sending is a tick that may be about to be sent.
type sending struct {
	upstream.Request
	mark           // all but its ts
	line *timeline // that Since belongs to
	done chan struct{}
}

// request starts on a tick that nobody else will wait for.
func (c *Cache) request() sending {
	s := sending{mark: mark{at: time.Now(), ticket: ticket(c.ticks.sent.Add(1))}, line: c.line.Load()}
	if s.line != nil {
		s.Since = s.line.state.Load().position
	}
	return s
}

// launch starts on a tick that others may wait for, and that must be landed.
func (c *Cache) launch() sending {
	c.ticks.mu.Lock()
	defer c.ticks.mu.Unlock()
	return c.launchLocked()
}

func (c *Cache) launchLocked() sending {
	s := c.request()
	s.done = make(chan struct{})
	c.ticks.flying = s.done
	return s
}

// land takes in the tick, if there is one, and returns its timeline. That is nil if
// other ticks have made it of no use.
func (c *Cache) land(s *sending, tick *upstream.Tick) (line *timeline) {
	if tick != nil {
		took := c.ticks.took.Load()
		c.ticks.took.Store(took + (int64(time.Since(s.at))-took)/16)
		line = c.record(s, tick)
	}
	if s.done != nil {
		c.ticks.mu.Lock()
		defer c.ticks.mu.Unlock()
		if close(s.done); c.ticks.flying == s.done {
			c.ticks.flying = nil
		}
	}
	return line
}

// met reports whether the history has reached a tick that meets t.
func (c *Cache) met(t ticket) bool {
	line := c.line.Load()
	return line != nil && line.state.Load().newest().ticket >= t
}

// tick returns once t is met. It shares a tick that is under way, or the next, or else
// sends one on session, which must have no transaction open. With nil it asks the Source.
func (c *Cache) tick(ctx context.Context, t ticket, session upstream.Session) error {
	var patience <-chan time.Time
	for impatient := false; !c.met(t); {
		if c.ticks.closed.Load() {
			return pincushion.ErrClosed
		}
		// A daemon's first tick also brings the history that others' entries are judged by.
		if c.cfg.Relayed || c.cfg.Shared != nil && c.line.Load() == nil {
			session = nil
		}
		c.ticks.mu.Lock()
		flying := c.ticks.flying
		if c.met(t) {
			c.ticks.mu.Unlock()
			return nil
		}
		if flying == nil || impatient {
			s := c.launchLocked()
			c.ticks.mu.Unlock()
			if err := c.send(ctx, &s, session); err != nil {
				return err
			}
			continue
		}
		if c.ticks.mu.Unlock(); patience == nil {
			timer := time.NewTimer(c.stagger(sharePatience))
			defer timer.Stop()
			patience = timer.C
		}
		select {
		case <-flying:
		case <-patience:
			impatient = true
		case <-ctx.Done():
			return ctx.Err()
		}
		c.woken(ctx)
	}
	return nil
}

func (c *Cache) woken(ctx context.Context) {
	if c.cfg.Woken != nil {
		c.cfg.Woken(ctx)
	}
}

// stagger returns about d, so that callers who began to wait together give up in turn.
func (c *Cache) stagger(d time.Duration) time.Duration {
	return d + time.Duration(c.ticks.waits.Add(1)%1024)*time.Microsecond
}

func (c *Cache) send(ctx context.Context, s *sending, session upstream.Session) (err error) {
	var tick upstream.Tick
	if session != nil {
		tick, err = session.Tick(ctx, s.Request)
		c.note(ctx, err)
	} else {
		limited, cancel := context.WithTimeout(ctx, sourceTimeout)
		s.Doubted = c.cfg.Relayed && c.lost.Swap(false) // otherwise it is for the next pin
		if tick, err = c.source.Tick(limited, s.Request); err != nil && s.Doubted {
			c.lost.Store(true)
		}
		if cancel(); err != nil && ctx.Err() == nil && !errors.Is(err, upstream.ErrNoTick) {
			err = fmt.Errorf("%w: %w", upstream.ErrNoTick, err) // the caller's connection may yet work
		}
		if c.cfg.Relayed || s.line == nil {
			c.note(ctx, err)
		}
	}
	if tick.Epoch == 0 {
		c.land(s, nil)
	} else {
		c.land(s, &tick)
	}
	return err
}

// resting says why a read that can do without a tick should, if so.
func (c *Cache) resting() error {
	c.ticks.mu.Lock()
	defer c.ticks.mu.Unlock()
	switch k := &c.ticks; {
	case k.closed.Load():
		return pincushion.ErrClosed
	case k.failure != nil && time.Now().Before(k.retryAt):
		return k.failure
	}
	return nil
}

// note follows a session's attempt at a tick. If the server would give none, reads do
// without for a while, rather than each pay for a failure.
func (c *Cache) note(ctx context.Context, err error) {
	if err != nil && (ctx.Err() != nil || !errors.Is(err, upstream.ErrNoTick)) {
		return
	}
	k := &c.ticks
	k.mu.Lock()
	defer k.mu.Unlock()
	if err == nil {
		if k.failure != nil {
			c.cfg.Logger.Info("txcache: following the database's changes again")
		}
		k.failure, k.rest = nil, 0
		return
	}
	if k.failure == nil {
		c.cfg.Logger.Warn("txcache: reads run uncached", "error", err)
	}
	k.rest = min(max(2*k.rest, minRest), maxRest)
	k.failure, k.retryAt = fmt.Errorf("txcache: %w", err), time.Now().Add(k.rest)
}
