package history

import (
	"sync/atomic"

	"github.com/txcache/txcache/internal/cache/tag"
	"github.com/txcache/txcache/interval"
)

const (
	ways        = 7
	bucketBytes = 8 * (ways + 1)
)

// A summary holds the last change of each subject that has left the ring, in a tenth
// of the room. Every loss of detail makes a change look later or wider than it was.
type summary struct {
	size    uint64 // in buckets
	buckets atomic.Pointer[[]bucket]
	newest  atomic.Uint64 // no way is later; raised before the way is written
	fading  atomic.Uint64 // changes before this may soon be pushed out

	added uint64 // ways filled, since mark was set
	mark  uint64 // the next value of fading
}

// A bucket fills one cache line. Each way is
//
//	mark of the subject (14) | digest of the columns (18) | low bits of the timestamp (32)
//
// The floor is raised before the way that it stands for is replaced, so a reader
// who looks at it last misses nothing.
type bucket struct {
	ways  [ways]atomic.Uint64
	floor atomic.Uint64 // any subject may have changed up to this
}

const digestBits = 18

// digest keeps the overlap of any two sets of columns. Nearly all reads have Presence
// and all updates have AnyColumn, so those two share their bits with nothing.
func digest(c tag.Columns) uint64 {
	named := uint64(c&^(tag.Presence|tag.AnyColumn)) >> 1
	named |= named >> 32
	named |= named >> 16
	return named&0xffff<<2 | uint64(c&tag.Presence)<<1 | uint64(c>>63)
}

func (s *summary) locate(id uint64) (index, mark uint64) {
	hash := (id ^ id>>31) * 0xbf58476d1ce4e5b9
	hash = (hash ^ hash>>29) * 0x9e3779b97f4a7c15
	return hash >> 32 * s.size >> 32, hash >> 18 & (1<<14 - 1)
}

// timestamp returns the latest one, up to newest, that way can stand for.
func timestamp(way, newest uint64) uint64 { return newest - uint64(uint32(newest)-uint32(way)) }

// add records a change, which is no earlier than those before it.
func (s *summary) add(id uint64, columns tag.Columns, ts uint64) {
	if s.buckets.Load() == nil {
		s.buckets.Store(new(make([]bucket, s.size)))
	}
	s.newest.Store(ts)
	index, mark := s.locate(id)
	b, name := &(*s.buckets.Load())[index], mark<<digestBits|digest(columns)
	victim, oldest := &b.ways[0], ts
	for i := range b.ways {
		way := b.ways[i].Load()
		if way>>32 == name {
			b.ways[i].Store(name<<32 | uint64(uint32(ts)))
			return
		} else if way == 0 {
			victim, oldest = &b.ways[i], 0
			break
		} else if changed := timestamp(way, ts); changed < oldest {
			victim, oldest = &b.ways[i], changed
		}
	}
	b.floor.Store(max(b.floor.Load(), oldest))
	victim.Store(name<<32 | uint64(uint32(ts)))

	// Few buckets overflow before a quarter of all ways have been filled.
	if s.added++; s.added >= s.size*ways/8 {
		s.fading.Store(s.mark)
		s.added, s.mark = 0, ts
	}
}

// lastChange returns a timestamp that no recorded change to the columns of id is after.
func (s *summary) lastChange(id uint64, columns tag.Columns) interval.Timestamp {
	buckets := s.buckets.Load()
	if buckets == nil {
		return 0
	}
	index, mark := s.locate(id)
	b, last := &(*buckets)[index], uint64(0)
	for i := range b.ways {
		if way := b.ways[i].Load(); way>>(32+digestBits) == mark && way>>32&digest(columns) != 0 {
			last = max(last, timestamp(way, s.newest.Load()))
		}
	}
	return interval.Timestamp(max(last, b.floor.Load()))
}

func (s *summary) bytes() int64 {
	if s.buckets.Load() == nil {
		return 0
	}
	return int64(s.size) * bucketBytes
}
