package protocol

import (
	"encoding/binary"
	"slices"

	"github.com/txcache/txcache/internal/cache/history"
	"github.com/txcache/txcache/internal/cache/tag"
	"github.com/txcache/txcache/interval"
)

// An outcome is how a lookup ended.
type outcome uint8

const (
	hit outcome = iota
	neverSeen
	evicted
	invalidated
	noFittingPin
	signpost
)

func (o outcome) String() string {
	return [...]string{"hit", "never seen", "evicted", "invalidated", "no fitting pin", "signpost"}[o]
}

// find looks in memory for a version of key that is valid somewhere in s.
//
// The newest version is under the key itself. Older ones are under the key and the
// timestamp of a pin that they are kept for.
func (c *Cache) find(key []byte, s *span, e *entry) outcome {
	data, ok := c.store.Get(key)
	switch {
	case !ok && c.store.Seen(key):
		return evicted
	case !ok || !e.parse(data):
		return neverSeen
	case e.settings != nil:
		return signpost
	}
	h, stored := s.line.history, e.valid.End
	if judge(h, e) && e.valid.StillValid && h.Fading(stored-1) {
		// Record that it has lasted, while the history still shows it.
		binary.LittleEndian.PutUint64(data[entryEnd:], uint64(e.valid.End))
		c.store.Set(key, data)
	}
	if _, ok := s.within(e.valid); ok {
		return hit
	}
	if e.valid.End <= s.lo {
		return invalidated
	}
	newer := e.valid.Start
	for _, p := range slices.Backward(s.pins) {
		if ts := p.Snapshot().ts; ts < newer {
			if data, ok := c.store.Get(versionKey(key, ts)); ok && e.parse(data) && e.valid.Contains(ts) {
				judge(h, e)
				return hit
			}
		}
	}
	return noFittingPin
}

// judge brings e.valid up to date, and reports whether that took any work.
func judge(h *history.History, e *entry) bool {
	latest := h.Latest()
	if !e.valid.StillValid || e.valid.End > latest {
		return false
	}
	if e.valid = h.Recall(e.id, e.valid); !e.valid.StillValid || e.valid.End > latest {
		return false
	}
	var space [32]tag.Tag
	e.valid = h.Extend(e.valid, e.appendTags(space[:0]))
	h.Remember(e.id, e.valid)
	return true
}

// keep stores an entry that is valid at ts, and reports whether it is the newest
// version of key. It sets aside the one it replaces for the pins that still need it.
func (c *Cache) keep(key, data []byte, line *timeline, ts interval.Timestamp, valid interval.Interval) bool {
	key = slices.Clip(key)
	var old entry
	if stored, ok := c.store.Get(key); ok && old.parse(stored) && old.settings == nil {
		if old.valid.Start >= valid.End {
			c.store.Set(versionKey(key, ts), data)
			return false
		}
		for _, p := range c.cushion.Pins() {
			if s := p.Snapshot(); s.line == line && s.ts < valid.Start && (p.Lasting() || p.InUse()) {
				if judge(line.history, &old); old.valid.Contains(s.ts) {
					binary.LittleEndian.PutUint64(stored[entryEnd:], uint64(old.valid.End))
					c.store.Set(versionKey(key, s.ts), stored)
				}
			}
		}
	}
	c.store.Set(key, data)
	return true
}

// save stores a result that is valid at ts.
func (c *Cache) save(r *result, line *timeline, ts interval.Timestamp) {
	if r.reads.tags = tag.Compact(r.reads.tags, maxTags); len(r.reads.tags) > maxTags {
		r.reads.valid.StillValid = false // so many tables that nothing is left to collapse
	}
	data := encodeEntry(c.lastID.Add(1), &r.reads, r.effect, r.value)
	if len(data) > c.cfg.MaxEntry {
		return
	}
	key, shares := r.key, c.cfg.Shared != nil && (r.asked || r.ledger.mostlyHits())
	if r.varies != nil {
		post := encodeSignpost(r.varies)
		if stored, _ := c.store.Get(key); !slices.Equal(stored, post) {
			c.store.Set(key, post)
		}
		if shares {
			c.cfg.Shared.Set(key, post, portable(key))
		}
		key = r.fullKey
	}
	if c.keep(key, data, line, ts, r.reads.valid) && shares {
		c.cfg.Shared.Set(key, data, portable(key))
	}
}
