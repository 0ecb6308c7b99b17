// Package blockdb is a transactional store of numbered blocks, in memory, after
// the one in Dan Ports's thesis on TxCache. It keeps every version of every block,
// so a read-only transaction can run at any timestamp, and each read knows its
// exact validity. Writers are serializable, by optimistic concurrency control.
//
// A [Server] offers a Store through package upstream, which lets the protocol run
// with no PostgreSQL.
package blockdb

import (
	"errors"
	"fmt"
	"maps"
	"slices"
	"sort"
	"sync"

	"github.com/txcache/txcache/interval"
)

// Errors of a [Txn].
var (
	ErrConflict = errors.New("txcache: a block changed after the transaction began; run it again")
	ErrReadOnly = errors.New("txcache: a read-only transaction cannot put; use BeginRW")
	ErrDone     = errors.New("txcache: the transaction has ended; begin another")
)

// An ID names a block.
type ID uint64

// A Store holds all versions of its blocks. The zero Store is empty, at timestamp
// zero. It is safe for concurrent use.
type Store struct {
	mu      sync.RWMutex
	chains  map[ID][]version // oldest first
	commits [][]ID           // commits[i] is what timestamp i+1 wrote
}

// A version lasts from start until the next one's start.
type version struct {
	start interval.Timestamp
	data  []byte
}

// Latest returns the timestamp of the last commit.
func (s *Store) Latest() interval.Timestamp {
	s.mu.RLock()
	defer s.mu.RUnlock()
	return s.latestLocked()
}

func (s *Store) latestLocked() interval.Timestamp { return interval.Timestamp(len(s.commits)) }

// Changed returns, in order, the blocks that were written in (from, to].
func (s *Store) Changed(from, to interval.Timestamp) []ID {
	s.mu.RLock()
	defer s.mu.RUnlock()
	to = min(to, s.latestLocked())
	ids := slices.Concat(s.commits[min(from, to):to]...)
	slices.Sort(ids)
	return slices.Compact(ids)
}

// Replica returns an independent copy of s that lacks the commits after ts.
func (s *Store) Replica(ts interval.Timestamp) *Store {
	s.mu.RLock()
	defer s.mu.RUnlock()
	r := &Store{chains: map[ID][]version{}, commits: slices.Clone(s.commits[:min(ts, s.latestLocked())])}
	for id, chain := range s.chains {
		r.chains[id] = slices.Clone(chain[:startedBy(chain, ts)])
	}
	return r
}

// startedBy returns how many versions of chain had been written by ts.
func startedBy(chain []version, ts interval.Timestamp) int {
	return sort.Search(len(chain), func(i int) bool { return chain[i].start > ts })
}

// A Txn is a transaction. It is not safe for concurrent use.
type Txn struct {
	store  *Store
	at     interval.Timestamp
	done   bool
	reads  []ID
	writes map[ID][]byte // nil if it is read-only
}

// BeginRO begins a read-only transaction at ts, which may be any up to Latest.
func (s *Store) BeginRO(ts interval.Timestamp) (*Txn, error) {
	if latest := s.Latest(); ts > latest {
		return nil, fmt.Errorf("txcache: timestamp %d is in the future; the latest is %d", ts, latest)
	}
	return &Txn{store: s, at: ts}, nil
}

// BeginRW begins a read-write transaction at the latest timestamp.
func (s *Store) BeginRW() *Txn { return &Txn{store: s, at: s.Latest(), writes: map[ID][]byte{}} }

// Get returns a copy of a block, or nil if there is none, and the interval over
// which that is so. A block that the transaction has put has no interval yet.
func (t *Txn) Get(id ID) ([]byte, interval.Interval, error) {
	if t.done {
		return nil, interval.Interval{}, ErrDone
	}
	if data, ok := t.writes[id]; ok {
		return slices.Clone(data), interval.Interval{}, nil
	}
	if t.writes != nil {
		t.reads = append(t.reads, id)
	}
	s := t.store
	s.mu.RLock()
	defer s.mu.RUnlock()
	var seen version
	chain := s.chains[id]
	n := startedBy(chain, t.at)
	if n > 0 {
		seen = chain[n-1]
	}
	valid := interval.Interval{Start: seen.start, End: s.latestLocked() + 1, StillValid: true}
	if n < len(chain) {
		valid.End, valid.StillValid = chain[n].start, false
	}
	return slices.Clone(seen.data), valid, nil
}

// Put creates or replaces a block, as of the commit.
func (t *Txn) Put(id ID, data []byte) error {
	switch {
	case t.done:
		return ErrDone
	case t.writes == nil:
		return ErrReadOnly
	}
	t.writes[id] = append([]byte{}, data...)
	return nil
}

// Commit ends the transaction, and returns the timestamp at which it ran. One that
// has written fails if a block that it read or wrote has changed since it began.
func (t *Txn) Commit() (interval.Timestamp, error) {
	if t.done {
		return 0, ErrDone
	}
	if t.done = true; len(t.writes) == 0 {
		return t.at, nil
	}
	s, written := t.store, slices.Collect(maps.Keys(t.writes))
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, id := range slices.Concat(t.reads, written) {
		if chain := s.chains[id]; startedBy(chain, t.at) < len(chain) {
			return 0, ErrConflict
		}
	}
	if s.chains == nil {
		s.chains = map[ID][]version{}
	}
	s.commits = append(s.commits, written)
	for id, data := range t.writes {
		s.chains[id] = append(s.chains[id], version{s.latestLocked(), data})
	}
	return s.latestLocked(), nil
}

// Abort ends the transaction and discards what it has put.
func (t *Txn) Abort() { t.done = true }
