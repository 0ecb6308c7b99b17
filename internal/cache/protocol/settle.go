package protocol

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/txcache/txcache/internal/cache/tag"
	"github.com/txcache/txcache/internal/cache/upstream"
	"github.com/txcache/txcache/interval"
)

// A statement reads rows at its snapshot, but definitions and truncations as they are now.
// So a miss is pending until a tick that was sent after it has shown what happened meanwhile.
//
// It is stored if no definition has changed since its timestamp, and if its tags have not
// either, which covers a truncation and a statement that had no snapshot of ours.
//
// That is all that a transaction needs which only misses on a snapshot of its own, as it has
// the server's own answers. One that has hits too, or runs at a pin, must know that a miss
// is right before its user has it. It is guarded: the session says what it used and whether
// any of that has been replaced, and the tick whether any of it means something else now.
// A call that is a whole transaction is guarded once in any case, as that rides on its COMMIT.

// A transaction settles once it has this many results pending, or this many bytes.
const (
	maxPending      = 64
	maxPendingBytes = 4 << 20
)

const asidePatience = 750 * time.Millisecond

// A result is a query's or a call's, until it is settled.
type result struct {
	ledger  *ledger
	flight  *flight
	outcome outcome
	took    time.Duration

	key, fullKey  []byte   // nil if it is not to be stored
	varies        []string // the settings in fullKey
	value, effect []byte
	asked         bool // the shared store was looked in
	reusable      bool // the transaction may hit it

	set   *upstream.ReadSet // of a query
	reads reads             // of a call, but for the pending results that it has used
	into  []*Computation    // the calls that have used it
	wrong bool              // one of those could not be trusted
	trace func(Read)
}

// name gives r the key that it is stored under, now that the transaction has a timestamp.
func (t *Txn) name(ctx context.Context, r *result, key []byte, generation uint64, state *upstream.State) (err error) {
	t.cache.seal(key, t.span.line, generation, &state.Digest)
	if r.varies = r.reads.settings; r.varies != nil {
		var old entry
		if stored, ok := t.cache.store.Get(key); ok && old.parse(stored) {
			r.varies = union(old.settings, r.varies)
		}
		if r.fullKey, err = t.settingsKey(ctx, key, r.varies); err != nil {
			return err
		}
	}
	r.key, r.reusable = key, r.effect == nil
	return nil
}

func (t *Txn) guards() bool {
	return t.unguarded && (t.footing == pinned || t.mixed || t.scope == Call && !t.shy)
}

func (t *Txn) hasStorable() bool {
	return slices.ContainsFunc(t.pending, func(r *result) bool { return r.key != nil })
}

// pause comes when the user is about to have a result. It settles what cannot wait for the
// end of the transaction. A memoised function is no user: its results can be taken back.
func (t *Txn) pause(ctx context.Context, nested bool) error {
	bytes, awaited := 0, false
	for _, r := range t.pending {
		bytes += len(r.value)
		awaited = awaited || r.trace != nil || !nested && r.flight != nil && r.flight.awaited.Load()
	}
	s := upstream.Settlement{Guard: !nested && t.guards(), Last: t.scope != Transaction && len(t.calls) == 0}
	s.Vital = s.Guard && t.mixed && (t.before == nil || t.before.mixed)
	full := len(t.pending) >= maxPending || bytes > maxPendingBytes
	if s.Guard || s.Last && t.hasStorable() || awaited || full {
		return t.settle(ctx, s, nil)
	}
	for _, r := range t.pending {
		r.flight.land(false) // what comes next may take any time
	}
	if !nested && len(t.pending) > 0 {
		t.expose()
	}
	return nil
}

// expose notes that the user has read something that may be as new as the snapshot.
func (t *Txn) expose() {
	if t.footing == own || t.footing == pinned {
		raise(&t.span.line.seen, uint64(t.span.lo))
	} else {
		t.cache.Bypassed()
	}
}

// settle closes the bracket of the pending results. If end is set, it is to be called before
// a tick is sent on the session. settle fails only if a guard does, with errOutdated unless
// the connection or ctx has failed; the results are then dropped.
func (t *Txn) settle(ctx context.Context, o upstream.Settlement, end func()) error {
	c, began := t.cache, time.Now()
	line, ts := t.span.line, t.span.lo
	s := c.request()
	resting := c.resting()
	if o.Guard { // the failure may have been another session's own
		resting = nil
	}
	if !c.cfg.Relayed && resting == nil {
		o.Tick = &s.Request
	}
	if c.cfg.Relayed && !t.open {
		o.Epoch = line.source
	}
	settled, err := t.session.Settle(ctx, o)
	if errors.Is(err, upstream.ErrElsewhere) {
		c.Doubt()
	}
	if t.open = settled.Open; end != nil {
		end()
		t.open = false
	}
	landed := settled.Tick != nil && c.land(&s, settled.Tick) != nil
	if err = cmp.Or(err, resting); err == nil && !landed {
		ticket := c.ticket()
		if !t.open {
			err = c.tick(ctx, ticket, t.session)
		}
		if t.open || o.Guard && errors.Is(err, upstream.ErrNoTick) {
			err = t.tickAside(ctx, ticket, o.Vital || o.Guard && t.footing == pinned)
		}
	}
	closed := err == nil && c.line.Load() == line
	redefined := line.state.Load().defined > ts
	if o.Guard {
		if !closed || settled.Replaced || settled.Unchecked && t.written() || redefined && line.changed(ts, settled.Uses) {
			t.drop()
			return outdated(ctx, err)
		}
		t.unguarded = false
	}
	spent := time.Since(began) / time.Duration(max(len(t.pending), 1))
	pending := t.pending
	t.pending = nil
	for _, r := range pending {
		t.conclude(r, closed && !redefined, o.Guard && !settled.Unchecked)
		r.ledger.settled(r, spent)
	}
	return nil
}

// tickAside takes a tick on another connection. A pooler may have none until this
// transaction ends, so only one that needs the tick waits long.
func (t *Txn) tickAside(ctx context.Context, ticket ticket, needed bool) error {
	if !needed {
		var cancel context.CancelFunc
		ctx, cancel = context.WithTimeout(ctx, t.cache.stagger(asidePatience))
		defer cancel()
	}
	return t.cache.tick(ctx, ticket, nil)
}

// written reports whether what the pending queries read may have changed, as by a truncation.
func (t *Txn) written() bool {
	line, ts := t.span.line, t.span.lo
	return slices.ContainsFunc(t.pending, func(r *result) bool {
		return r.set != nil && (r.set.Untracked && line.history.Latest() > ts || line.changed(ts, r.set.Tags))
	})
}

func outdated(ctx context.Context, err error) error {
	switch {
	case err == nil:
		return errOutdated
	case ctx.Err() != nil:
		return err
	}
	return unchecked{err}
}

// unchecked is errOutdated for a guard that could not be completed.
type unchecked struct{ cause error }

func (e unchecked) Error() string        { return fmt.Sprintf("its reads could not be checked (%v)", e.cause) }
func (e unchecked) Is(target error) bool { return target == errOutdated }

// conclude gives r its interval, and stores it if that can be trusted.
func (t *Txn) conclude(r *result, trusted, guarded bool) {
	line, ts := t.span.line, t.span.lo
	if set := r.set; set != nil {
		if r.reads.valid = interval.At(ts); set.Untracked {
			trusted = trusted && (guarded || line.history.Latest() == ts)
		} else {
			r.reads.tags = slices.Concat(set.Tags, set.Defines)
			r.reads.valid = line.history.Around(ts, r.reads.tags)
			trusted = trusted && (guarded || r.reads.valid.StillValid)
		}
	} else if trusted = trusted && !r.wrong; r.reads.none() {
		r.reads.valid = line.history.Around(ts, nil)
	}
	switch {
	case r.set != nil && r.set.NoData:
	case trusted:
		t.note(&r.reads, r.into)
	case t.footing == bracketed:
		t.cache.Bypassed()
	default:
		t.note(&reads{valid: interval.At(ts)}, nil)
	}
	if trusted && r.key != nil {
		t.cache.save(r, line, ts)
	}
	for _, call := range r.into {
		call.wrong = call.wrong || !trusted
	}
	r.flight.land(true)
	if r.trace != nil {
		if r.key != nil {
			t.cache.store.Set(append(r.key, suffixDescription), []byte(strings.Join(r.set.Description, "\x00")))
		}
		r.trace(Read{Miss: r.outcome.String(), Validity: r.reads.valid, Tags: r.set.Description})
	}
}

// drop gives up the pending results.
func (t *Txn) drop() {
	for _, r := range t.pending {
		r.flight.land(true)
		for _, call := range r.into {
			call.wrong = true
		}
	}
	t.pending = nil
}

// endedBy returns the table whose change ended an entry, if that can be told.
func endedBy(line *timeline, e *entry) (uint32, bool) {
	var space [32]tag.Tag
	which, changed := line.history.Changed(e.valid.End-1, e.appendTags(space[:0]))
	return which.Table, changed && which.IsTable()
}
