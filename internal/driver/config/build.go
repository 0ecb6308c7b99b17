package config

import (
	"cmp"
	"context"
	"database/sql"
	"database/sql/driver"
	"fmt"
	"sync/atomic"

	"github.com/lib/pq"

	"github.com/txcache/txcache/internal/cache/protocol"
	"github.com/txcache/txcache/internal/cache/upstream"
	"github.com/txcache/txcache/internal/driver/backend"
	"github.com/txcache/txcache/internal/postgres"
	"github.com/txcache/txcache/internal/postgres/wire"
)

// A Database is where to connect, and how to cache.
type Database struct {
	Config
	Base driver.Connector
	PQ   *pq.Config // what Base was made from, if that is known
}

// WAL is what package walfeed provides.
type WAL struct {
	// Open does no I/O. A process that gets its pins from a daemon may never use the Feed.
	Open func(Database) (postgres.Feed, error)
	// Install takes the place of schema.Install, and Script of schema.Script.
	Install func(ctx context.Context, db *sql.DB, tables []string) error
	Script  func(ctx context.Context, db *sql.DB, tables []string) (string, error)
}

// Cluster is what package cluster provides. It returns a Source that gets its pins
// from the daemon, or failing that from local, and closes local in the end. It
// waits for no I/O.
type Cluster func(d Database, local upstream.Source) (upstream.Source, protocol.Shared, error)

var (
	wal     atomic.Pointer[WAL]
	cluster atomic.Pointer[Cluster]
)

// RegisterWAL makes txcache_feed=wal available.
func RegisterWAL(w WAL) { wal.Store(&w) }

// RegisterCluster makes txcache_redis available.
func RegisterCluster(c Cluster) { cluster.Store(&c) }

// WAL returns the WAL feed if that is the one chosen, and else nil.
func (c *Config) WAL() *WAL {
	if c.Feed != WALFeed {
		return nil
	}
	return wal.Load()
}

// analysisBytes is the part of Size that goes to analyses.
func (c *Config) analysisBytes() int64 { return min(max(c.Size/32, 256<<10), 32<<20) }

// Backend checks the settings, fills in their defaults, and returns the database
// with no cache. It does not connect.
func (d *Database) Backend() (backend.Backend, *wire.Dialer, error) {
	if err := d.complete(); err != nil {
		return nil, nil, err
	}
	dialer := wire.NewDialer(d.Base)
	if b, ok := d.Base.(backend.Provider); ok {
		return b.Backend(), dialer, nil
	}
	o := postgres.Options{Dialer: dialer, Logger: d.Logger, AnalysisBytes: int(d.analysisBytes()), Skip: d.skipTables()}
	if d.PQ != nil && d.PQ.BinaryParameters {
		o.Salt = "binary_parameters"
	}
	if w := d.WAL(); w != nil {
		var err error
		if o.Feed, err = w.Open(*d); err != nil {
			return nil, nil, err
		}
	}
	return postgres.New(o), dialer, nil
}

// Cache returns a cache over the result of Backend, which it closes if it fails.
func (d *Database) Cache(pins upstream.Source) (*protocol.Cache, error) {
	cfg := protocol.Config{
		Staleness: d.Staleness, Size: d.Size - d.analysisBytes(), MaxPins: d.MaxPins, Logger: d.Logger,
		MaxEntry: int(min(cmp.Or(d.MaxEntry, defaultMaxEntry), 1<<30)),
	}
	cfg.Skip, _ = d.skipStatements() // Backend has checked it
	if d.Redis != "" {
		cfg.Relayed = d.Feed == WALFeed // only the daemon has a stream
		joined, shared, err := (*cluster.Load())(*d, pins)
		if err != nil {
			pins.Close()
			return nil, err
		}
		pins, cfg.Shared = joined, shared
	}
	cache, err := protocol.New(pins, cfg)
	if err != nil {
		pins.Close()
		return nil, fmt.Errorf("txcache: Size (txcache_size): %w", err)
	}
	if limit := int64(cache.MaxEntry()); d.MaxEntry > limit {
		d.Logger.Warn("txcache: txcache_max_entry is too large a part of txcache_size", "limit", limit)
	}
	return cache, nil
}
