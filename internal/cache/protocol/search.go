package protocol

import (
	"bytes"
	"context"
	"slices"

	"github.com/txcache/txcache/internal/cache/upstream"
)

// maxConfirms bounds the round trips that one lookup spends on an entry that looks like a hit.
const maxConfirms = 4

// A search is one transaction's attempt to find a key. The key is kept apart, so that
// it can stay on the stack.
type search struct {
	ledger     *ledger
	generation uint64
	nested     bool // it is made by a memoised function of this transaction

	entry
	outcome outcome
	within  span            // where it looked
	refusal upstream.Reason // why the transaction cannot use the cache, if so
	varies  []string        // the settings of the signpost that was followed
	fullKey []byte          // and the key that it led to
	pending *result         // if the hit is on one of the transaction's own misses
	asked   bool            // the shared store was looked in
	shared  bool            // the hit came from the shared store

	admitted bool    // after a miss: the result is to be stored
	flight   *flight // and then the caller must land this
}

// seek finds key in memory, in the result of another transaction's miss, or in the
// shared store. Otherwise the caller is to compute it.
//
// It first looks with what is known already, which sends nothing. Only an entry that then
// looks like a hit is worth the round trips that make sure.
func (t *Txn) seek(ctx context.Context, key []byte, s *search, force bool) error {
	flights := &t.cache.flights
	for confirms, waits, decided, fetched := 0, 0, false, false; ; {
		landed := flights.landed.Load()
		firm, err := t.look(ctx, key, s)
		switch {
		case err != nil || s.refusal != upstream.Reason{}:
			return err
		case s.outcome == hit && firm && t.take(s):
			return nil
		case s.outcome == hit && confirms < maxConfirms:
			confirms++
			if err := t.confirm(ctx, s); err != nil {
				return err
			}
			continue
		case s.outcome == hit:
			s.outcome = noFittingPin
		}
		if !decided {
			decided, s.admitted = true, t.cache.ledgers.admit(s.ledger, key[keyKind:], t.sponsored()) || force
		}
		if !s.admitted {
			return nil
		}
		name := key
		if s.fullKey != nil {
			name = s.fullKey
		}
		// A lone SELECT may be one that takes locks, until one of its kind has been stored.
		patient := waits < maxWaits && len(t.pending) == 0 && !t.shy && (t.scope != Statement || s.ledger.stored.Load())
		f := flights.join(string(name), t, &s.within, patient)
		if f.leader != t {
			worthwhile, err := f.wait(ctx, t)
			if t.cache.woken(ctx); err != nil {
				return err
			}
			if waits++; !worthwhile {
				waits = maxWaits
			}
			continue
		}
		if !fetched && (t.fetch(ctx, slices.Clone(key), s) || flights.landed.Load() != landed) { // perhaps ours, just before we joined
			fetched = true
			f.land(true)
			continue
		}
		s.flight = f
		return nil
	}
}

// look looks in memory. A hit is firm if nothing has to be confirmed first.
func (t *Txn) look(ctx context.Context, key []byte, s *search) (firm bool, err error) {
	c := t.cache
	s.varies, s.fullKey, s.pending, s.outcome = nil, nil, nil, neverSeen
	state, firm := t.session.State(c.Unsettled())
	if s.refusal = t.refusal; s.refusal.Kind == "" && firm {
		s.refusal.Kind = state.Refusal
	}
	if s.refusal.Kind != "" {
		return false, nil
	}
	if s.within = t.span; t.footing == floating {
		firm = t.float(s) && firm
	}
	c.seal(key, s.within.line, s.generation, &state.Digest)
	for _, r := range t.pending {
		if firm && r.reusable && bytes.Equal(r.key, key) {
			s.outcome, s.pending, s.varies, s.entry = hit, r, r.reads.settings, entry{value: slices.Clone(r.value)}
			return true, nil
		}
	}
	if s.outcome = c.find(key, &s.within, &s.entry); s.outcome == signpost {
		if s.fullKey, err = t.settingsKey(ctx, key, s.settings); err != nil {
			return false, err
		}
		s.varies = s.settings
		if s.outcome = c.find(s.fullKey, &s.within, &s.entry); s.outcome == signpost {
			s.outcome = neverSeen
		}
	}
	if s.outcome == hit && t.shy && s.effect == nil {
		s.outcome = noFittingPin
	}
	// Misses that went unguarded are as good as lib/pq's. Beside a hit they must be better.
	return firm && (t.mixed || !t.unguarded || s.nested || s.effect != nil), nil
}

func (t *Txn) settingsKey(ctx context.Context, key []byte, names []string) ([]byte, error) {
	values, err := t.session.Settings(ctx, names)
	return slices.Concat(key, []byte{suffixSettings}, values[:]), err
}

// take narrows the transaction to where a hit is valid, unless the pins there are gone.
func (t *Txn) take(s *search) bool {
	if s.pending != nil {
		return true
	}
	within, ok := s.within.within(s.valid)
	if !ok || !t.narrow(within) {
		return false
	}
	if within.pins != nil {
		t.footing = pinned
	}
	return true
}

// accept notes a hit as read.
func (t *Txn) accept(s *search) {
	t.cache.ledgers.hit(s.ledger, s.shared)
	t.follow(s)
	if r := s.pending; r != nil {
		r.into = append(r.into, t.calls...)
		t.vary(s.varies)
		return
	}
	if t.found = t.found[:0]; s.valid.StillValid {
		t.found = s.appendTags(t.found)
	}
	t.mixed = true
	t.note(&reads{s.valid, t.found, s.varies}, t.calls)
}

// fetch copies key from the shared store, and reports whether it may suit the transaction.
func (t *Txn) fetch(ctx context.Context, key []byte, s *search) bool {
	c := t.cache
	if s.asked = c.cfg.Shared != nil && !t.shy && s.ledger.asks(); !s.asked {
		return false
	}
	for target, posts := key, 0; posts < 2; posts++ {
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
			var err error
			if s.fullKey, err = t.settingsKey(ctx, key, e.settings); err != nil {
				return true // the next look fails in the same way
			}
			continue
		}
		judge(s.within.line.history, &e)
		var within span
		if within, s.shared = s.within.within(e.valid); s.shared {
			c.keep(target, data, within.line, within.hi, e.valid)
		}
		break
	}
	return s.shared
}
