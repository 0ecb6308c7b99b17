package blockdb

import (
	"context"
	"math"
	"sync/atomic"

	"github.com/txcache/txcache/internal/cache/tag"
	"github.com/txcache/txcache/internal/cache/upstream"
	"github.com/txcache/txcache/interval"
)

// TableSize is how many consecutive IDs are tagged as one table.
const TableSize = 1 << 16

const firstTable = 1 << 14 // as in PostgreSQL

// Tag returns the tag that a write to the block changes.
func (id ID) Tag() tag.Tag {
	return tag.Tag{Table: uint32(id/TableSize%math.MaxInt32) + firstTable, Key: uint32(id%TableSize) + 1, Columns: tag.AllColumns}
}

// A Server is a Store as a [upstream.Source]. It is safe for concurrent use, and
// any number of caches may share it.
type Server struct{ current atomic.Pointer[epoch] }

type epoch struct {
	number uint64
	store  *Store
}

// NewServer returns a Server of s, in epoch 1.
func NewServer(s *Store) *Server {
	server := new(Server)
	server.current.Store(&epoch{1, s})
	return server
}

// Store returns the Store that is being served.
func (s *Server) Store() *Store { return s.current.Load().store }

// FailOver starts the next epoch, on to. All pins and open transactions are lost.
// Calls must not overlap.
func (s *Server) FailOver(to *Store) { s.current.Store(&epoch{s.current.Load().number + 1, to}) }

// Tick implements [upstream.Source].
func (s *Server) Tick(ctx context.Context, r upstream.Request) (upstream.Tick, error) {
	if err := ctx.Err(); err != nil {
		return upstream.Tick{}, err
	}
	return s.current.Load().tick(r), nil
}

func (e *epoch) tick(r upstream.Request) upstream.Tick {
	t := upstream.Tick{Position: upstream.Position{Epoch: e.number, TS: e.store.Latest()}}
	if t.Tracked = true; r.Since.Epoch == e.number && r.Since.TS < t.TS {
		t.Steps = []upstream.Step{e.store.Step(r.Since.TS, t.TS)}
	}
	return t
}

// Pin implements [upstream.Source]. Its Snapshot is a [*Snapshot].
func (s *Server) Pin(ctx context.Context, r upstream.Request) (upstream.Pinned, error) {
	if err := ctx.Err(); err != nil {
		return upstream.Pinned{}, err
	}
	e := s.current.Load()
	t := e.tick(r)
	return upstream.Pinned{Tick: t, Snapshot: &Snapshot{server: s, epoch: e, ts: t.TS}}, nil
}

// Close implements [upstream.Source]. The Server holds nothing for a cache.
func (s *Server) Close() {}

// Step returns the tags that changed in (from, to].
func (s *Store) Step(from, to interval.Timestamp) upstream.Step {
	var tags []tag.Tag
	for _, id := range s.Changed(from, to) {
		tags = append(tags, id.Tag())
	}
	return upstream.Step{From: from, To: to, Changes: tag.Compact(tags, math.MaxInt)}
}

// A Snapshot is a pin. The Store would not need one, but a Session refuses to begin
// at a pin that is gone, as a database that collects old versions must.
type Snapshot struct {
	server   *Server
	epoch    *epoch
	ts       interval.Timestamp
	released atomic.Bool
}

// Keep implements [upstream.Snapshot].
func (s *Snapshot) Keep(context.Context) error {
	if s.released.Load() || s.server.current.Load() != s.epoch {
		return upstream.ErrPinGone
	}
	return nil
}

// Release implements [upstream.Snapshot]. It may be called more than once.
func (s *Snapshot) Release() { s.released.Store(true) }
