package history

import (
	"sync/atomic"

	"github.com/txcache/txcache/internal/cache/tag"
	"github.com/txcache/txcache/interval"
)

// maxWalk bounds the work on a tag that keeps changing. Past it, an interval
// grows no further than what was known.
const maxWalk = 64

// Around returns the validity of a result that was read at ts and depends on tags.
func (h *History) Around(ts interval.Timestamp, tags []tag.Tag) interval.Interval {
	if ts < h.first || ts > h.Latest() {
		return interval.At(ts)
	}
	start := h.first
	h.eachSubject(tags, func(s subject, columns tag.Columns) bool {
		start = max(start, h.lastChange(s, columns, ts))
		return start < ts
	})
	return h.Extend(interval.Interval{Start: start, End: ts + 1, StillValid: true}, tags)
}

// Extend moves the end of a still-valid interval as far as the history allows:
// to the last tick before a change of one of tags, or past Latest.
func (h *History) Extend(known interval.Interval, tags []tag.Tag) interval.Interval {
	latest, through := h.Latest(), known.End-1
	if !known.StillValid || through >= latest {
		return known
	}
	last := latest
	if through < h.first {
		last = through
	}
	h.eachSubject(tags, func(s subject, columns tag.Columns) bool {
		last = h.unchangedUntil(s, columns, through, last)
		return last > through
	})
	return interval.Interval{Start: known.Start, End: last + 1, StillValid: last == latest}
}

// Changed returns one of tags that may have changed after ts, if there is one. It takes
// no account of [tag.Schema].
func (h *History) Changed(ts interval.Timestamp, tags []tag.Tag) (which tag.Tag, changed bool) {
	latest := h.Latest()
	for i := 0; i < len(tags) && !changed; i++ {
		which, changed = tags[i], ts < h.first
		h.eachListed(tags[i:i+1], func(s subject, columns tag.Columns) bool {
			changed = changed || h.unchangedUntil(s, columns, ts, latest) < latest
			return !changed
		})
	}
	return which, changed
}

// eachSubject visits all that a reader of tags depends on, until visit returns false.
func (h *History) eachSubject(tags []tag.Tag, visit func(subject, tag.Columns) bool) {
	if visit(h.everything(), tag.AllColumns) {
		h.eachListed(tags, visit)
	}
}

func (h *History) eachListed(tags []tag.Tag, visit func(subject, tag.Columns) bool) {
	var last tag.Tag // whose table has been checked for writes with unknown keys
	for _, t := range tags {
		if t.Key == 0 {
			if !visit(h.anyRow(t.Table), t.Columns) {
				return
			}
			continue
		}
		if (t.Table != last.Table || t.Columns != last.Columns) && !visit(h.rows(t.Table, 0), t.Columns) {
			return
		}
		if last = t; !visit(h.rows(t.Table, t.Key), t.Columns) {
			return
		}
	}
}

// A change is a copy of a record.
type change struct {
	hits     bool // it is to the subject and columns asked about
	from, to interval.Timestamp
	older    uint64
}

// read copies record n. It reports false if the record has been folded.
func (h *History) read(n uint64, s subject, columns tag.Columns) (change, bool) {
	if n+h.size <= h.written.Load() {
		return change{}, false
	}
	r := h.record(n)
	c := change{
		hits:  r.id.Load() == s.id && tag.Columns(r.columns.Load())&columns != 0,
		from:  interval.Timestamp(r.from.Load()),
		to:    interval.Timestamp(r.to.Load()),
		older: r.older.Load(),
	}
	return c, n+h.size > h.written.Load()
}

// unchangedUntil returns the greatest timestamp in [since, limit] up to which s
// is known not to have changed after since.
func (h *History) unchangedUntil(s subject, columns tag.Columns, since, limit interval.Timestamp) interval.Timestamp {
	for n, hits := s.slot.head.Load(), 0; n != 0; {
		c, ok := h.read(n, s, columns)
		if !ok {
			if interval.Timestamp(s.slot.folded.Load()) > since && h.summary.lastChange(s.id, columns) > since {
				return since
			}
			break
		}
		if c.to <= since {
			break
		}
		if c.hits {
			if hits++; hits > maxWalk {
				return since
			}
			limit = min(limit, max(c.from, since))
		}
		n = c.older
	}
	return limit
}

// lastChange returns a timestamp, at most ts, since which s has not changed up to ts.
func (h *History) lastChange(s subject, columns tag.Columns, ts interval.Timestamp) interval.Timestamp {
	known := ts
	for n, walked := s.slot.head.Load(), 0; n != 0; walked++ {
		c, ok := h.read(n, s, columns)
		switch {
		case !ok:
			return min(known, interval.Timestamp(s.slot.folded.Load()), h.summary.lastChange(s.id, columns))
		case c.hits && c.from < ts:
			return min(ts, c.to)
		case walked > maxWalk:
			return min(known, c.to)
		}
		n = c.older
	}
	return 0
}

// A verdict remembers how far one entry was last found valid. That makes a
// repeated hit cost the same whatever its tags, and lets an entry that keeps
// being hit outlive the folding of the history since it was made.
type verdict struct {
	version atomic.Uint64 // odd while the other fields are being written
	id      atomic.Uint64
	end     atomic.Uint64 // End<<1, plus 1 if still valid
}

// Recall returns known, the interval that entry id was stored with, extended by
// what Remember was last told of it.
func (h *History) Recall(id uint64, known interval.Interval) interval.Interval {
	v := &h.verdicts[id&(h.size-1)]
	version, owner, end := v.version.Load(), v.id.Load(), v.end.Load()
	if version&1 == 0 && version != 0 && owner == id && v.version.Load() == version {
		known.End, known.StillValid = interval.Timestamp(end>>1), end&1 != 0
	}
	return known
}

// Remember notes a result of Extend for entry id, which no other entry may share.
func (h *History) Remember(id uint64, valid interval.Interval) {
	v := &h.verdicts[id&(h.size-1)]
	version := v.version.Load()
	if version&1 != 0 || !v.version.CompareAndSwap(version, version+1) {
		return
	}
	end := uint64(valid.End) << 1
	if valid.StillValid {
		end |= 1
	}
	v.id.Store(id)
	v.end.Store(end)
	v.version.Store(version + 2)
}
