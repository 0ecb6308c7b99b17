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

// Tag returns the tag that a write to the block changes.
func (id ID) Tag() tag.Tag {
	return tag.Tag{Table: uint32(id/TableSize%math.MaxUint32) + 1, Key: uint32(id%TableSize) + 1, Columns: tag.AllColumns}
}

// A Server is a Store as a [upstream.Storage]. It is safe for concurrent use, and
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

// Pin implements [upstream.Storage]. Its Snapshot is a [*Snapshot].
func (s *Server) Pin(ctx context.Context, r upstream.Request) (upstream.Pinned, error) {
	if err := ctx.Err(); err != nil {
		return upstream.Pinned{}, err
	}
	e := s.current.Load()
	ts := e.store.Latest()
	p := upstream.Pinned{Position: upstream.Position{Epoch: e.number, TS: ts}, Snapshot: &Snapshot{server: s, epoch: e}}
	if r.Since.Epoch == e.number && r.Since.TS < ts {
		p.Steps = []upstream.Step{e.store.Step(r.Since.TS, ts)}
	}
	return p, nil
}

// Close implements [upstream.Storage]. The Server holds nothing for a cache.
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
