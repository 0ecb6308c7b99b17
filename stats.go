package txcache

import (
	"context"
	"database/sql"
	"time"

	"github.com/txcache/txcache/internal/driver/bridge"
)

// Statistics says what a cache has done since it was opened, and what it holds.
type Statistics struct {
	// Hits and Misses count cacheable queries and memoised calls together.
	Hits, Misses uint64
	// SharedHits counts those of Hits that came from Redis.
	SharedHits uint64
	// MissKinds divides Misses by cause.
	MissKinds MissKinds
	// Uncached counts the reads that could not be cached, by reason. It leaves out
	// read-write transactions, and unless txcache_selects=all statements outside any.
	Uncached map[string]uint64
	// Functions has the calls of memoised functions, by name.
	Functions map[string]FunctionStatistics

	// Entries and Bytes are what is in memory. Bytes is an estimate.
	Entries int
	Bytes   int64

	// Pins is the number of snapshots that transactions may start at, and PinAge is
	// how far the oldest may be behind the database.
	Pins   int
	PinAge time.Duration
	// PinsTaken counts requests for a new pin.
	PinsTaken uint64
	// Ticks counts the times that the feed was read, for a pin or without one.
	Ticks uint64
	// FeedLag is how far the known changes may be behind the database. It is zero
	// while there are no pins, as the feed is read only when needed.
	FeedLag time.Duration
	// Resets counts the times that all entries were invalidated: by a schema change,
	// a gap in the feed, or a restart or failover.
	Resets uint64
	// Conflicts counts the transactions that txcache failed with SQLSTATE 40001.
	Conflicts uint64
}

// MissKinds counts misses by cause.
type MissKinds struct {
	NeverSeen    uint64
	Invalidated  uint64 // what it read has changed
	Evicted      uint64 // for lack of memory
	NoFittingPin uint64 // it is valid, but at none of the transaction's pins
}

// FunctionStatistics counts the calls of a memoised function.
type FunctionStatistics struct{ Hits, Misses uint64 }

// Stats returns the statistics of db's cache, or zero if db has none.
func Stats(db *sql.DB) Statistics {
	found := bridgeOf(db)
	if found == nil {
		return Statistics{}
	}
	s := found.Cache.Stats()
	stats := Statistics{
		Hits: s.Hits, Misses: s.Misses, SharedHits: s.SharedHits,
		MissKinds: MissKinds{s.NeverSeen, s.Invalidated, s.Evicted, s.NoFittingPin},
		Uncached:  s.Uncached, Functions: make(map[string]FunctionStatistics, len(s.Funcs)),
		Entries: s.Entries, Bytes: s.Bytes,
		Pins: len(s.PinAges), PinsTaken: s.PinsTaken, Ticks: s.Ticks, Resets: s.Resets, Conflicts: s.Conflicts,
	}
	for name, f := range s.Funcs {
		stats.Functions[name] = FunctionStatistics(f)
	}
	if stats.Pins > 0 {
		stats.PinAge, stats.FeedLag = s.PinAges[0], min(s.TickAge, s.PinAges[stats.Pins-1])
	}
	return stats
}

// bridgeOf returns nil if db has no cache.
func bridgeOf(db *sql.DB) *bridge.DB {
	if db == nil {
		return nil
	}
	ctx, cancel := context.WithTimeout(context.Background(), time.Second) // in case of a wrapper
	defer cancel()
	found, _ := bridge.Of(ctx, db)
	return found
}

// Clear drops every entry of db's cache, and with txcache_redis those of every
// process that shares it. Writes never call for it; a change in something else that
// a memoised function reads does.
func Clear(ctx context.Context, db *sql.DB) error {
	found, err := bridge.Need(ctx, db)
	if err != nil {
		return err
	}
	return found.Cache.Clear(ctx)
}
