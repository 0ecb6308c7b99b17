// Package protocol makes a cache transactionally consistent, after Ports et al.,
// "Transactional Consistency and Automatic Management in an Application Data
// Cache" (OSDI 2010).
//
// Ticks feed a history of changes, and a lookup judges an entry's tags against that, so
// nothing is invalidated in place. A miss runs between two ticks, which give its result
// a timestamp. docs/architecture.md has the argument.
//
//	cache.go      the shared parts
//	tick.go       taking and sharing ticks; timeline.go, what they leave; pin.go, pins
//	freshness.go  the timestamps that a transaction may start with; span.go, narrowing them
//	txn.go        one transaction; place.go, where it runs; settle.go, what its misses prove
//	query.go      a SELECT; stream.go, its rows; call.go, a memoised call
//	search.go     one lookup; versions.go, entries in memory; entry.go, their format
//	flight.go     sharing a miss
//	ledger.go     what each statement and function earns; stats.go, report.go, telling of it
package protocol

import (
	"cmp"
	"context"
	"log/slog"
	"math"
	"math/rand/v2"
	"regexp"
	"sync"
	"sync/atomic"
	"time"

	"github.com/txcache/txcache/internal/cache/memory"
	"github.com/txcache/txcache/internal/cache/upstream"
	"github.com/txcache/txcache/interval"
	"github.com/txcache/txcache/pincushion"
)

const maxHistory = 128 << 20

// Config holds the settings of a Cache.
type Config struct {
	Staleness time.Duration
	Size      int64 // of the entries and the history together
	MaxEntry  int
	MaxPins   int
	Logger    *slog.Logger

	// The rest is optional.
	Shared Shared
	// Relayed means that only the Source can tell what has changed, as another process reads the
	// feed. Sessions are then not asked for ticks.
	Relayed bool
	// Skip matches the texts that are never to be cached.
	Skip *regexp.Regexp
	// Woken is called by each of those who have waited for the same tick, pin or miss. It lets
	// a simulation choose their order.
	Woken func(context.Context)
}

// Shared is a second level of entries, which other processes use too. It may lose
// any of them, but returns only what Set was given for the same key.
type Shared interface {
	// Follow names the epoch of the entries to come. It may wait briefly.
	Follow(epoch uint64)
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
	cfg        Config
	source     upstream.Source
	store      *memory.Store
	cushion    *pincushion.Cushion[*snapshot]
	ticks      ticks
	flights    flights
	statements statements
	ledgers    ledgers
	counts     counters
	closing    sync.Once

	line      atomic.Pointer[timeline]
	lastID    atomic.Uint64             // of an entry; it starts at random, to differ between processes
	clears    atomic.Uint64             // how often all entries were dropped
	written   atomic.Uint64             // a ticket that covers all that bypassed the cache
	edited    atomic.Uint64             // and one that covers those that were no mere reads
	doubted   atomic.Uint64             // a ticket that every read needs
	lost      atomic.Bool               // for the next Request.Doubted
	unsettled atomic.Pointer[time.Time] // session states learned before are out of date
	watchers  sync.Map                  // of *func(upstream.Step)

	again time.Duration // the Source's limit on the age of pins; belongs to the cushion's goroutine
}

// New returns an empty Cache over s, which it closes in the end.
func New(s upstream.Source, cfg Config) (*Cache, error) {
	c := &Cache{cfg: cfg, source: s}
	var err error
	if c.store, err = memory.New(cfg.Size - c.historySize()); err != nil {
		return nil, err
	}
	c.cfg.MaxEntry = min(cfg.MaxEntry, c.store.MaxEntry())
	c.unsettled.Store(new(time.Time))
	c.lastID.Store(rand.Uint64())
	c.ticks.pace.Store(int64(maxPace))
	c.ledgers.sightings = make([]atomic.Uint32, min(cfg.Size>>10, 1<<20))
	c.cushion = pincushion.New(pincushion.Config[*snapshot]{Take: c.take, Max: cfg.MaxPins, Refresh: func() time.Duration {
		return min(time.Duration(c.ticks.pace.Load()), cmp.Or(c.again, maxPace))
	}})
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
		c.ticks.closed.Store(true)
		c.Doubt()
		c.cushion.Close()
		c.source.Close()
		c.store.Close()
	})
}

// Clear drops every entry, including those that are being computed.
func (c *Cache) Clear(ctx context.Context) error {
	defer c.store.Reset()
	if c.cfg.Shared != nil {
		return c.cfg.Shared.Clear(ctx)
	}
	c.clears.Add(1)
	return nil
}

// generation changes with each Clear.
func (c *Cache) generation() uint64 {
	if c.cfg.Shared != nil {
		return c.cfg.Shared.Generation()
	}
	return c.clears.Load()
}

// Version returns what a statement that is prepared now on session is parsed under,
// or zero if that is not known. See [upstream.Query].
func (c *Cache) Version(session upstream.Session) upstream.Digest {
	return c.version(session, c.line.Load(), math.MaxUint64)
}

// version is zero if definitions have changed since ts.
func (c *Cache) version(session upstream.Session, line *timeline, ts interval.Timestamp) upstream.Digest {
	state, sure := session.State(c.Unsettled())
	if line == nil || !sure || state.Refusal != "" {
		return upstream.Digest{}
	}
	return line.version(&state, ts)
}

// Watch calls see with each step of the history, and takes a tick every period so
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
		if err := c.tick(ctx, c.ticket(), nil); err != nil && first {
			return err
		}
		select {
		case <-ctx.Done():
			return ctx.Err()
		case <-time.After(period):
		}
	}
}
