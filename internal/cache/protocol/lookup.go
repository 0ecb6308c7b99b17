package protocol

import (
	"context"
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

// find looks in memory for a version of key that is valid at one of pins.
//
// The newest version is under the key itself. Older ones are under the key and the
// timestamp of a pin that they are kept for.
func (c *Cache) find(key []byte, pins pinSet, e *entry) outcome {
	data, ok := c.store.Get(key)
	switch {
	case !ok && c.store.Seen(key):
		return evicted
	case !ok || !e.parse(data):
		return neverSeen
	case e.settings != nil:
		return signpost
	}
	h, stored := pins.line().history, e.valid.End
	if judge(h, e) && e.valid.StillValid && h.Fading(stored-1) {
		// Record that it has lasted, while the history still shows it.
		binary.LittleEndian.PutUint64(data[entryEnd:], uint64(e.valid.End))
		c.store.Set(key, data)
	}
	if len(pins.within(e.valid)) > 0 {
		return hit
	}
	if e.valid.End <= pins.oldest() {
		return invalidated
	}
	newer := e.valid.Start
	for _, p := range slices.Backward(pins) {
		if ts := p.Snapshot().TS; ts < newer {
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
			if s := p.Snapshot(); s.line == line && s.TS < valid.Start && (p.Lasting() || p.InUse()) {
				if judge(line.history, &old); old.valid.Contains(s.TS) {
					binary.LittleEndian.PutUint64(stored[entryEnd:], uint64(old.valid.End))
					c.store.Set(versionKey(key, s.TS), stored)
				}
			}
		}
	}
	c.store.Set(key, data)
	return true
}

// A search is one transaction's attempt to find a key.
type search struct {
	entry
	outcome outcome
	varies  []string // the settings of the signpost that was followed
	fullKey []byte   // and the key that it led to
	flight  *flight  // after a miss; the caller must land it
}

// lookup looks in memory. On a hit it narrows the pin set.
func (t *Txn) lookup(ctx context.Context, key []byte, s *search) error {
	s.varies, s.fullKey = nil, nil
	if s.outcome = t.cache.find(key, t.pins, &s.entry); s.outcome == signpost {
		fullKey, err := t.settingsKey(ctx, key, s.settings)
		if err != nil {
			return err
		}
		s.varies, s.fullKey = s.settings, fullKey
		if s.outcome = t.cache.find(s.fullKey, t.pins, &s.entry); s.outcome == signpost {
			s.outcome = neverSeen
		}
	}
	if s.outcome == hit && !t.narrow(t.pins.within(s.valid)) {
		s.outcome = noFittingPin
	}
	return nil
}

func (t *Txn) settingsKey(ctx context.Context, key []byte, names []string) ([]byte, error) {
	values, err := t.session.Settings(ctx, names)
	return slices.Concat(key, []byte{suffixSettings}, values[:]), err
}

// accept notes a hit as read.
func (t *Txn) accept(s *search) {
	if t.found = t.found[:0]; s.valid.StillValid {
		t.found = s.appendTags(t.found)
	}
	t.note(&reads{s.valid, t.found, s.varies})
}

// seek finds key in memory, in the result of another transaction's miss, or in the
// shared store. Otherwise the caller is to compute it.
func (t *Txn) seek(ctx context.Context, key []byte, s *search) error {
	flights := &t.cache.flights
	for waits := 0; ; waits++ {
		landed := flights.landed.Load()
		if err := t.lookup(ctx, key, s); err != nil || s.outcome == hit {
			return err
		}
		name := string(key)
		if s.fullKey != nil {
			name = string(s.fullKey)
		}
		f := flights.join(name, t, waits < maxWaits)
		if f.leader != t {
			if worthwhile, err := f.wait(ctx, t); err != nil {
				return err
			} else if !worthwhile {
				waits = maxWaits
			}
			continue
		}
		var err error
		if flights.landed.Load() != landed { // perhaps ours, just before we joined
			err = t.lookup(ctx, key, s)
		}
		if err == nil && s.outcome != hit && t.cache.cfg.Shared != nil {
			err = t.fetch(ctx, slices.Clone(key), s)
		}
		if err != nil || s.outcome == hit {
			f.land(true)
			return err
		}
		s.flight = f
		return nil
	}
}

// fetch copies key from the shared store, if it suits the transaction.
func (t *Txn) fetch(ctx context.Context, key []byte, s *search) error {
	c, line := t.cache, t.pins.line()
	for range 2 { // a signpost, and what it leads to
		target := key
		if s.fullKey != nil {
			target = s.fullKey
		}
		var e entry
		data, ok := c.cfg.Shared.Get(ctx, target, portable(key))
		if !ok || len(data) > c.cfg.MaxEntry || !e.parse(data) {
			break
		}
		if e.settings != nil {
			c.store.Set(target, data)
		} else if judge(line.history, &e); len(t.pins.within(e.valid)) > 0 {
			c.keep(target, data, line, t.pins.within(e.valid).newest(), e.valid)
		} else {
			break
		}
		if err := t.lookup(ctx, key, s); err != nil {
			return err
		}
		if s.outcome == hit {
			c.counts.sharedHits.Add(1)
			break
		}
	}
	return nil
}

// save stores a value that the transaction has computed from r, and reports
// whether it was small enough.
func (t *Txn) save(ctx context.Context, key []byte, r *reads, effect, value []byte) (bool, error) {
	c := t.cache
	r.tags = tag.Compact(r.tags, maxTags)
	if len(r.tags) > maxTags { // so many tables that nothing is left to collapse
		r.valid.StillValid = false
	}
	data := encodeEntry(c.lastID.Add(1), r, effect, value)
	if len(data) > c.cfg.MaxEntry {
		return false, nil
	}
	if names := r.settings; names != nil {
		var old entry
		if stored, ok := c.store.Get(key); ok && old.parse(stored) {
			names = union(old.settings, names)
		}
		fullKey, err := t.settingsKey(ctx, key, names)
		if err != nil {
			return false, err
		}
		post := encodeSignpost(names)
		if !slices.Equal(names, old.settings) {
			c.store.Set(key, post)
		}
		c.share(key, post)
		key = fullKey
	}
	if c.keep(key, data, t.pins.line(), t.pins.newest(), r.valid) {
		c.share(key, data)
	}
	return true, nil
}

func (c *Cache) share(key, data []byte) {
	if c.cfg.Shared != nil {
		c.cfg.Shared.Set(slices.Clone(key), data, portable(key))
	}
}
