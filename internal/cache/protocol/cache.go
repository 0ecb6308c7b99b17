// Package protocol makes a cache transactionally consistent, after Ports et al.,
// "Transactional Consistency and Automatic Management in an Application Data
// Cache" (OSDI 2010).
//
// A transaction starts with the set of pins that are fresh enough. Each hit
// narrows the set to the pins at which the entry is valid, and the first miss
// picks one to run at. Entries are never invalidated in place: a lookup judges
// the entry's tags against the history.
//
//	cache.go      the shared parts, and what a new pin does to them
//	freshness.go  which pins a transaction may start with
//	pinset.go     narrowing them
//	txn.go        one transaction, and its move to another pin
//	query.go      a SELECT; stream.go, its rows
//	call.go       a memoised call
//	lookup.go     finding and storing entries; entry.go, their format
//	flight.go     sharing a miss
package protocol

import (
	"cmp"
	"context"
	"fmt"
	"log/slog"
	"math/rand/v2"
	"sync"
	"sync/atomic"
	"time"

	"github.com/txcache/txcache/internal/cache/history"
	"github.com/txcache/txcache/internal/cache/memory"
	"github.com/txcache/txcache/internal/cache/tag"
	"github.com/txcache/txcache/internal/cache/upstream"
	"github.com/txcache/txcache/interval"
	"github.com/txcache/txcache/pincushion"
)

const (
	maxHistory = 128 << 20

	// A pin is refreshed before the feed has so many changes to report that it
	// merges their keys, and well before it trims them.
	stepChanges = 1000
	minRefresh  = 100 * time.Millisecond
	maxRefresh  = 4 * time.Second
)

// Config holds the settings of a Cache. Only Shared is optional.
type Config struct {
	Staleness time.Duration
	Size      int64 // of the entries and the history together
	MaxEntry  int
	MaxPins   int
	Logger    *slog.Logger
	Shared    Shared
}

// Shared is a second level of entries, which other processes use too. It may lose
// any of them, but returns only what Set was given for the same key.
type Shared interface {
	// Get and Set keep entries of different builds apart unless portable is set.
	// They may retain key, and Set does not block.
	Get(ctx context.Context, key []byte, portable bool) ([]byte, bool)
	Set(key, entry []byte, portable bool)
	// Generation is part of every key. It does not block.
	Generation() uint64
	// Clear changes the Generation of every process.
	Clear(ctx context.Context) error
}

// A Cache is the state that all transactions on one database share.
type Cache struct {
	cfg     Config
	storage upstream.Storage
	store   *memory.Store
	cushion *pincushion.Cushion[*snapshot]
	flights flights
	counts  counters
	closing sync.Once

	line       atomic.Pointer[timeline]
	lastID     atomic.Uint64             // of an entry; it starts at random, to differ between processes
	generation atomic.Uint64             // how often all entries were dropped
	written    atomic.Uint64             // a Ticket that covers all that bypassed the pins
	doubted    atomic.Uint64             // a Ticket that every transaction needs
	lost       atomic.Bool               // for the next Request.Doubted
	unsettled  atomic.Pointer[time.Time] // session states learned before are out of date
	watchers   sync.Map                  // of *func(upstream.Step)

	// These belong to the cushion's goroutine.
	position upstream.Position
	taken    time.Time
	refresh  time.Duration
	again    time.Duration // the Storage's limit on refresh
	config   int64
	reloaded bool // the history has yet to show that config changed
	failing  bool
}

// A timeline is one epoch.
type timeline struct {
	epoch   uint64
	source  uint64 // the Storage's name for it
	history *history.History
	seen    atomic.Uint64 // no read so far has needed a later timestamp
}

type snapshot struct {
	upstream.Pin
	line    *timeline
	catalog uint64
}

func (s *snapshot) Fleeting() bool {
	f, ok := s.Snapshot.(interface{ Fleeting() bool })
	return ok && f.Fleeting()
}

func (s *snapshot) Position() (uint64, interval.Timestamp) { return s.line.epoch, s.TS }
func (s *snapshot) Keep(ctx context.Context) error         { return s.Snapshot.Keep(ctx) }
func (s *snapshot) Release()                               { s.Snapshot.Release() }

type pin = pincushion.Pin[*snapshot]

// New returns an empty Cache over s, which it closes in the end.
func New(s upstream.Storage, cfg Config) (*Cache, error) {
	c := &Cache{cfg: cfg, storage: s, refresh: maxRefresh}
	var err error
	if c.store, err = memory.New(cfg.Size - c.historySize()); err != nil {
		return nil, err
	}
	c.cfg.MaxEntry = min(cfg.MaxEntry, c.store.MaxEntry())
	c.unsettled.Store(new(time.Time))
	c.lastID.Store(rand.Uint64())
	c.cushion = pincushion.New(pincushion.Config[*snapshot]{
		Take: c.take, Refresh: func() time.Duration { return min(c.refresh, cmp.Or(c.again, c.refresh)) }, Max: cfg.MaxPins,
	})
	return c, nil
}

// MaxEntry returns the size of the largest entry that is kept.
func (c *Cache) MaxEntry() int { return c.cfg.MaxEntry }

// Unsettled returns the time before which what was learned of sessions is out of date.
func (c *Cache) Unsettled() time.Time { return *c.unsettled.Load() }

func (c *Cache) historySize() int64 { return min(c.cfg.Size/16, maxHistory) }

// Close releases the pins and the memory. Transactions that are under way go on
// if they no longer need either.
func (c *Cache) Close() {
	c.closing.Do(func() {
		c.cushion.Close()
		c.storage.Close()
		c.store.Close()
	})
}

// Clear drops every entry, including those that are being computed.
func (c *Cache) Clear(ctx context.Context) error {
	defer c.store.Reset()
	if c.cfg.Shared != nil {
		return c.cfg.Shared.Clear(ctx)
	}
	c.generation.Add(1)
	return nil
}

// take gets a pin for the cushion, once the history has reached it.
func (c *Cache) take(ctx context.Context, hurry <-chan struct{}) (*snapshot, error) {
	p, err := c.storage.Pin(ctx, upstream.Request{Since: c.position, Hurry: hurry, Doubted: c.lost.Swap(false)})
	if failing := err != nil; failing != c.failing && ctx.Err() != context.Canceled {
		if c.failing = failing; failing {
			c.cfg.Logger.Warn("txcache: cannot pin a snapshot; reads run uncached", "error", err)
		} else {
			c.cfg.Logger.Info("txcache: pinning snapshots again")
		}
	}
	if err != nil {
		return nil, fmt.Errorf("txcache: pinning a snapshot: %w", err)
	}
	c.counts.pins.Add(1)

	line := c.line.Load()
	if line == nil || line.source != p.Epoch || p.TS < c.position.TS {
		line = c.newTimeline(line, &p)
	} else if p.Config > c.config {
		// Misses since the reload were stored under the settings from before it.
		c.reloaded = true
		c.generation.Add(1)
		c.unsettled.Store(new(time.Now()))
	}
	if latest := line.history.Latest(); c.reloaded && p.TS > latest {
		p.Steps, c.reloaded = nil, false
	}
	changes := 0
	for _, step := range append(p.Steps[:len(p.Steps):len(p.Steps)], upstream.Step{From: p.TS, To: p.TS}) {
		c.advance(line.history, step)
		changes += len(step.Changes)
	}
	c.pace(changes)
	c.position, c.config, c.again = p.Position, max(c.config, p.Config), p.Again
	return &snapshot{upstream.Pin{Epoch: line.epoch, TS: p.TS, Schema: line.history.Schema(), Snapshot: p.Snapshot}, line, p.Catalog}, nil
}

func (c *Cache) newTimeline(old *timeline, p *upstream.Pinned) *timeline {
	line, first := &timeline{epoch: p.Epoch, source: p.Epoch}, p.TS
	if old != nil && old.source == p.Epoch {
		// Time went backwards, so this is an epoch that the Storage could not tell.
		line.epoch, p.Steps = rand.Uint64()|1, nil
	}
	if len(p.Steps) > 0 {
		first = p.Steps[0].From
	}
	line.history = history.New(first, c.historySize())
	for _, step := range p.Steps { // they are news to no watcher, and reset nothing
		line.history.Advance(step.From, step.To, step.Changes)
	}
	if old != nil {
		c.cfg.Logger.Warn("txcache: the server restarted, failed over or was restored; the cache starts afresh")
		c.counts.resets.Add(1)
		c.unsettled.Store(new(time.Now()))
		c.store.Reset()
	}
	c.config, c.reloaded = 0, false
	c.line.Store(line)
	return line
}

func (c *Cache) advance(h *history.History, step upstream.Step) {
	if latest := h.Latest(); step.From > latest {
		c.advance(h, upstream.Step{From: latest, To: step.From, Changes: []tag.Tag{tag.Schema}})
	}
	if step.To <= h.Latest() {
		return
	}
	h.Advance(step.From, step.To, step.Changes)
	if h.Schema() == step.To {
		c.counts.resets.Add(1)
	}
	for watcher := range c.watchers.Range {
		(*watcher.(*func(upstream.Step)))(step)
	}
}

// pace sets the refresh period so that a step holds about stepChanges.
func (c *Cache) pace(changes int) {
	now := time.Now()
	elapsed := min(now.Sub(c.taken), maxRefresh)
	c.refresh = max(min(elapsed*stepChanges/time.Duration(changes+1), 2*c.refresh, maxRefresh), minRefresh)
	c.taken = now
}

// Watch calls see with each step of the history, and takes a pin every period so
// that there are some, until ctx ends. see must not use the Cache.
func (c *Cache) Watch(ctx context.Context, period time.Duration, see func(upstream.Step)) error {
	var mu sync.Mutex
	over := false
	watcher := func(step upstream.Step) {
		mu.Lock()
		defer mu.Unlock()
		if !over {
			see(step)
		}
	}
	c.watchers.Store(&watcher, nil)
	defer func() {
		c.watchers.Delete(&watcher)
		mu.Lock()
		defer mu.Unlock()
		over = true
	}()
	for first := true; ; first = false {
		if p, err := c.freshPin(ctx); err == nil {
			p.Release()
		} else if first {
			return err
		}
		select {
		case <-ctx.Done():
			return ctx.Err()
		case <-time.After(period):
		}
	}
}

// freshPin returns, with a use, a pin that holds all that has committed so far.
func (c *Cache) freshPin(ctx context.Context) (*pin, error) {
	return c.cushion.Await(ctx, c.cushion.Ticket())
}
