// Package history remembers which tags changed between which ticks of one epoch,
// and judges entries against that.
//
// Its memory is fixed. Recent changes are kept exactly, in a ring, and chained by
// the hash of their tag. When the ring overwrites one, it is folded into a summary,
// where a collision can shorten an interval but never lengthen one.
package history

import (
	"math/bits"
	"sync/atomic"

	"github.com/txcache/txcache/internal/cache/tag"
	"github.com/txcache/txcache/interval"
)

const (
	bytesPerRecord = 40 + 16 + 24 // a record, a slot and a verdict
	minRecords     = 16
	maxRingBytes   = 8 << 20
	pageRecords    = 1024 // the ring is allocated in pages, as it fills
)

// A History has one writer and any number of readers, who take no lock.
//
// Invariants:
//  1. Every change in (first, latest] is in the ring or folded.
//  2. A step's records are all linked before latest moves past it.
//  3. A record is folded, and then written moves past it, before it is
//     overwritten. So a reader that checks written after copying a record
//     knows whether the copy is whole.
type History struct {
	first   interval.Timestamp
	latest  atomic.Uint64
	schema  atomic.Uint64 // the last change of tag.Schema, or first
	written atomic.Uint64 // the number of the last record begun, from 1

	size     uint64 // of the ring; a power of two
	pages    []atomic.Pointer[[pageRecords]record]
	slots    []slot // tag.Schema, then tables, then keys
	tables   uint64 // how many slots are for tables
	verdicts []verdict
	summary  summary
}

// A subject is what a chain of records is about.
type subject struct {
	id   uint64
	slot *slot
}

type slot struct {
	head   atomic.Uint64 // the number of the newest record
	folded atomic.Uint64 // the timestamp of the newest overwritten record
}

// A record says that some columns of a subject changed in (from, to].
type record struct{ id, columns, from, to, older atomic.Uint64 }

// New returns a History that starts at first and takes at most about size bytes.
func New(first interval.Timestamp, size int64) *History {
	n := uint64(1) << (bits.Len64(uint64(max(min(size/2, maxRingBytes)/bytesPerRecord, minRecords))) - 1)
	h := &History{first: first, size: n, tables: max(n/8, 2), verdicts: make([]verdict, n)}
	h.pages = make([]atomic.Pointer[[pageRecords]record], (n+pageRecords-1)/pageRecords)
	h.slots = make([]slot, 1+h.tables+n)
	h.summary.size = uint64(max((size-int64(n)*bytesPerRecord)/bucketBytes, 1))
	h.latest.Store(uint64(first))
	h.schema.Store(uint64(first))
	return h
}

// Bytes returns the memory that h holds once its ring is full.
func (h *History) Bytes() int64 { return int64(h.size)*bytesPerRecord + h.summary.bytes() }

// Latest returns the timestamp up to which changes are known.
func (h *History) Latest() interval.Timestamp { return interval.Timestamp(h.latest.Load()) }

// Schema returns the timestamp from which the schema is known not to have changed.
func (h *History) Schema() interval.Timestamp { return interval.Timestamp(h.schema.Load()) }

// Advance records that changes, sorted by table, cover all that changed in
// (from, to]. If from is past Latest, anything may have changed in the gap.
func (h *History) Advance(from, to interval.Timestamp, changes []tag.Tag) {
	if from > h.Latest() {
		h.Advance(h.Latest(), from, []tag.Tag{tag.Schema})
	}
	if from = h.Latest(); to <= from {
		return
	}
	var whole tag.Columns // of the table at hand
	for i, t := range changes {
		if t.Table == tag.Schema.Table {
			h.add(h.everything(), tag.AllColumns, from, to)
			h.schema.Store(uint64(to))
			continue
		}
		h.add(h.rows(t.Table, t.Key), t.Columns, from, to)
		whole |= t.Columns
		if i+1 == len(changes) || changes[i+1].Table != t.Table {
			h.add(h.anyRow(t.Table), whole, from, to)
			whole = 0
		}
	}
	h.latest.Store(uint64(to))
}

func (h *History) add(s subject, columns tag.Columns, from, to interval.Timestamp) {
	n := h.written.Load() + 1
	page := &h.pages[n&(h.size-1)/pageRecords]
	if page.Load() == nil {
		page.Store(new([pageRecords]record))
	}
	r := h.record(n)
	if n > h.size {
		h.summary.add(r.id.Load(), tag.Columns(r.columns.Load()), r.to.Load())
		h.subject(r.id.Load()).slot.folded.Store(r.to.Load())
	}
	h.written.Store(n)
	r.id.Store(s.id)
	r.columns.Store(uint64(columns))
	r.from.Store(uint64(from))
	r.to.Store(uint64(to))
	r.older.Store(s.slot.head.Load())
	s.slot.head.Store(n)
}

func (h *History) record(n uint64) *record {
	i := n & (h.size - 1)
	return &h.pages[i/pageRecords].Load()[i%pageRecords]
}

// everything is the subject that all entries depend on.
func (h *History) everything() subject { return subject{0, &h.slots[0]} }

// rows is the subject of writes to one key, or with key 0 of writes whose keys
// are unknown.
func (h *History) rows(table, key uint32) subject {
	return h.subject(uint64(table)<<32 | uint64(key))
}

// anyRow is the subject of all writes to a table. No table has OID 0, so its id
// is no key's.
func (h *History) anyRow(table uint32) subject { return h.subject(uint64(table)) }

func (h *History) subject(id uint64) subject {
	hash := (id ^ id>>29) * 0x9e3779b97f4a7c15 >> 32
	switch {
	case id == 0:
		return h.everything()
	case uint32(id) == 0 || id>>32 == 0:
		return subject{id, &h.slots[1+hash&(h.tables-1)]}
	}
	return subject{id, &h.slots[1+h.tables+hash&(h.size-1)]}
}

// Fading reports whether the changes since ts will soon be too many to tell apart.
func (h *History) Fading(ts interval.Timestamp) bool { return uint64(ts) < h.summary.fading.Load() }
