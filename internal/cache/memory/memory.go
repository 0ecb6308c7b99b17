// Package memory keeps entries in memory, on bigcache, within a fixed size.
//
// It adds to bigcache what a cache of query results needs: a bound on the
// whole heap rather than on the queues alone, values larger than a shard can
// take, and a second chance for entries that keep being hit.
package memory

import (
	"encoding/binary"
	"fmt"
	"hash/maphash"
	"sync/atomic"
)

// Limits of a Store.
const (
	MinSize = 512 << 10 // the smallest size that New accepts
	MaxSize = 1 << 40   // the largest
	MaxKey  = 256       // the longest key that Set accepts
)

// A Store maps keys to values and evicts those that have not been hit lately.
// It is safe for concurrent use, starts no goroutine and never logs.
type Store struct {
	layout layout
	seed   maphash.Seed
	gen    atomic.Pointer[generation] // nil once closed
}

// New returns an empty Store whose live heap grows with use, up to size bytes.
func New(size int64) (*Store, error) {
	if size < MinSize || size > MaxSize {
		return nil, fmt.Errorf("txcache: cache size of %d bytes is out of range; choose between 512KB and 1024GB", size)
	}
	s := &Store{layout: plan(size), seed: maphash.MakeSeed()}
	g, err := newGeneration(s.layout)
	if err != nil {
		return nil, err
	}
	s.gen.Store(g)
	return s, nil
}

// MaxEntry returns the length of the largest value that Set accepts.
func (s *Store) MaxEntry() int { return s.layout.maxEntry }

// Get returns the value last set for key. The caller owns the result.
// Get does not retain key.
func (s *Store) Get(key []byte) ([]byte, bool) {
	g := s.gen.Load()
	if g == nil {
		return nil, false
	}
	payload, k := g.get(maphash.Bytes(s.seed, key), key)
	switch k {
	case whole:
		return payload, true
	case head:
		return s.join(g, binary.LittleEndian.Uint64(payload), int(binary.LittleEndian.Uint64(payload[8:])))
	default:
		return nil, false
	}
}

// Set stores a copy of value under key. It reports false, and changes nothing,
// if the key is longer than MaxKey, the value is longer than MaxEntry, or the
// Store is closed.
func (s *Store) Set(key, value []byte) bool {
	g := s.gen.Load()
	if g == nil || len(key) > MaxKey || len(value) > s.layout.maxEntry {
		return false
	}
	hash := maphash.Bytes(s.seed, key)
	if len(value) <= s.layout.piece {
		return g.set(hash, key, value, whole)
	}

	// The head goes in last, so a reader finds all of one value or a miss.
	id := g.lastSplit.Add(1)
	for i, rest := 0, value; len(rest) > 0; i++ {
		n := min(len(rest), s.layout.piece)
		pieceHash, pieceKey := s.locate(id, i)
		if !g.set(pieceHash, pieceKey[:], rest[:n], piece) {
			return false
		}
		rest = rest[n:]
	}
	var payload [16]byte
	binary.LittleEndian.PutUint64(payload[:], id)
	binary.LittleEndian.PutUint64(payload[8:], uint64(len(value)))
	return g.set(hash, key, payload[:], head)
}

// join gathers the pieces of split value id, which is size bytes long.
func (s *Store) join(g *generation, id uint64, size int) ([]byte, bool) {
	var value []byte
	for i := 0; len(value) < size; i++ {
		hash, key := s.locate(id, i)
		payload, k := g.get(hash, key[:])
		if k != piece {
			return nil, false
		}
		if value == nil {
			value = make([]byte, 0, size)
		}
		value = append(value, payload...)
	}
	return value, true
}

// locate names piece i of split value id. Consecutive pieces have consecutive
// hashes, which deals them evenly over the shards.
func (s *Store) locate(id uint64, i int) (hash uint64, key [12]byte) {
	binary.LittleEndian.PutUint64(key[:], id)
	binary.LittleEndian.PutUint32(key[8:], uint32(i))
	shards := uint64(s.layout.shards)
	round := [2]uint64{id, uint64(i) / shards}
	return maphash.Comparable(s.seed, round) + uint64(i)%shards, key
}

// Seen reports whether key was probably set since the last Reset, whether or
// not it has been evicted. It is for statistics: it forgets the oldest keys,
// and mistakes about one new key in 16,000 for an old one.
func (s *Store) Seen(key []byte) bool {
	g := s.gen.Load()
	if g == nil {
		return false
	}
	hash := maphash.Bytes(s.seed, key)
	t := g.shard(hash).seen.Load()
	return t != nil && t.has(hash)
}

// Reset drops every entry and frees its memory. A closed Store stays closed.
func (s *Store) Reset() {
	fresh, err := newGeneration(s.layout)
	if err != nil {
		fresh = nil // New accepted this layout; failing closed still drops the entries
	}
	for {
		if g := s.gen.Load(); g == nil || s.gen.CompareAndSwap(g, fresh) {
			return
		}
	}
}

// Len returns the number of entries. A large value counts until the last of
// it is evicted.
func (s *Store) Len() int {
	g := s.gen.Load()
	if g == nil {
		return 0
	}
	return max(0, g.cache.Len()-int(g.pieces.Load()))
}

// Bytes estimates the memory held, which is never more than the Store's size.
func (s *Store) Bytes() int64 {
	g := s.gen.Load()
	if g == nil {
		return 0
	}
	n := int64(g.cache.Capacity()) + int64(g.cache.Len())*indexCost + s.layout.fixed()
	for i := range g.shards {
		n += g.shards[i].buffers.Load()
	}
	return n
}

// Close frees the Store's memory. Afterwards Get misses and Set refuses.
// It may be called more than once.
func (s *Store) Close() { s.gen.Store(nil) }
