package protocol

import (
	"context"
	"errors"
	"fmt"
	"sync/atomic"

	"github.com/txcache/txcache/internal/cache/upstream"
	"github.com/txcache/txcache/interval"
	"github.com/txcache/txcache/pincushion"
)

type pin = pincushion.Pin[*snapshot]

// A snapshot is what the cushion pins.
type snapshot struct {
	upstream.Snapshot
	cache *Cache
	line  *timeline
	ts    interval.Timestamp
}

func (s *snapshot) Position() (uint64, interval.Timestamp) { return s.line.epoch, s.ts }

func (s *snapshot) Fleeting() bool {
	f, ok := s.Snapshot.(interface{ Fleeting() bool })
	return ok && f.Fleeting()
}

// Keep withdraws a pin that is in the way, or at which nothing could be stored.
func (s *snapshot) Keep(ctx context.Context) error {
	err := s.Snapshot.Keep(ctx)
	if !errors.Is(err, upstream.ErrPinWanted) && (err != nil || s.ts >= s.line.state.Load().floor()) {
		return err
	}
	for _, p := range s.cache.cushion.Pins() {
		if p.Snapshot() == s {
			s.cache.cushion.Withdraw(p)
		}
	}
	return nil
}

// take gets a pin for the cushion, once the history has reached it.
func (c *Cache) take(ctx context.Context, hurry <-chan struct{}) (*snapshot, error) {
	var (
		p    upstream.Pinned
		line *timeline
		err  error
	)
	for err == nil && line == nil {
		s := c.request()
		s.Hurry, s.Doubted = hurry, c.lost.Swap(false)
		if p, err = c.source.Pin(ctx, s.Request); err == nil {
			if line = c.land(&s, &p.Tick); line == nil {
				p.Snapshot.Release()
			}
		}
	}
	if failing := err != nil; ctx.Err() != context.Canceled && c.counts.pinless.Swap(failing) != failing {
		if failing {
			c.cfg.Logger.Warn("txcache: cannot pin a snapshot; transactions take no hits", "error", err)
		} else {
			c.cfg.Logger.Info("txcache: pinning snapshots again")
		}
	}
	if err != nil {
		return nil, fmt.Errorf("txcache: pinning a snapshot: %w", err)
	}
	c.counts.pins.Add(1)
	c.again = p.Again
	return &snapshot{p.Snapshot, c, line, p.TS}, nil
}

// freshPin returns, with a use, a pin that holds all that has committed so far.
func (c *Cache) freshPin(ctx context.Context) (*pin, error) {
	return c.cushion.Await(ctx, c.cushion.Ticket())
}

// awaitPin returns, with a use, a pin that meets n. The one that is being taken
// already will often do.
func (c *Cache) awaitPin(ctx context.Context, n *need) (*pin, error) {
	next := c.cushion.Ticket()
	if n.maxAge > 0 {
		p, err := c.cushion.Await(ctx, next-1)
		if err != nil {
			return nil, err
		}
		if s, ok := c.fit(n); ok && s.admits(p) {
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
func (s *Snapshot) Timestamp() interval.Timestamp { return s.pin.Snapshot().ts }

// Release lets the pin go. It may be called more than once.
func (s *Snapshot) Release() {
	if s.pin != nil && !s.released.Swap(true) {
		s.pin.Release()
	}
}
