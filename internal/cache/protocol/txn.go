package protocol

import (
	"context"
	"errors"
	"fmt"
	"sync/atomic"

	"github.com/lib/pq"

	"github.com/txcache/txcache/internal/cache/tag"
	"github.com/txcache/txcache/internal/cache/upstream"
	"github.com/txcache/txcache/interval"
)

const (
	maxMoves   = 4    // snapshots that one query tries
	maxScratch = 1024 // tags that a Txn keeps room for
)

// Reasons for not caching that the protocol finds itself.
var (
	reasonBypass    = upstream.Reason{Kind: "bypass"}
	reasonNoTick    = upstream.Reason{Kind: "no pin", Detail: "the database's changes cannot be followed just now"}
	reasonUnearned  = upstream.Reason{Kind: "not admitted", Detail: "the transaction began with a read that seldom hits"}
	reasonRedefined = upstream.Reason{Kind: "analysis failed", Detail: "the schema has changed since the snapshot"}
	reasonSkipped   = upstream.Reason{Kind: "skipped", Detail: "txcache_skip_statements"}
	reasonStatement = upstream.Reason{Kind: "not a query"}
	reasonArguments = upstream.Reason{Kind: "argument type"}
	reasonResult    = upstream.Reason{Kind: "result type"}
	reasonOversized = upstream.Reason{Kind: "too large", Detail: "the result exceeds txcache_max_entry"}
	reasonUnread    = upstream.Reason{Kind: "unfinished"}
	reasonFailed    = upstream.Reason{Kind: "error"}
	reasonSpoiled   = upstream.Reason{Kind: "uncacheable read"}
)

// A Scope says how much can follow a transaction's first read.
type Scope uint8

// The scopes. Only the first ever needs a pin, since a hit ends the others.
const (
	Transaction Scope = iota // anything
	Call                     // it is one memoised call
	Statement                // it is one SELECT, outside any transaction of the server's
)

// A footing is what ties a transaction to a time. The first is the only one that it leaves
// unless it has to move.
type footing uint8

const (
	floating  footing = iota // nothing but its freshness rule
	pinned                   // the pins of its span
	own                      // a snapshot of its own, whose tick it has
	bracketed                // the newest tick before its one statement
	adrift                   // a snapshot of its own, at a time unknown; it uses no cache
)

// A Txn is one read-only transaction. Only Spoil may be called concurrently.
type Txn struct {
	cache   *Cache
	session upstream.Session
	spoiled atomic.Uint32 // never reset, so that no Computation outlives its transaction
	found   []tag.Tag     // scratch for the tags of an entry
	progress
}

type progress struct {
	options *Options
	scope   Scope
	first   *ledger // of its first read
	need    need    // fixed at that read

	footing footing
	refusal upstream.Reason // why it is adrift
	span    span
	held    *pin // the one it has a use of, if any
	open    bool // the session has a transaction
	locking bool // beginning one may wait for locks

	// A miss is guarded if the transaction is pinned or mixed. See settle.go.
	mixed     bool // it has had a hit, or has left a pin
	unguarded bool // it has had a miss since the last guard
	shy       bool // its misses could not be guarded, so it takes no hits

	reads   reads
	pending []*result      // not in reads yet, oldest first
	calls   []*Computation // those under way
	before  *checkpoint    // nil unless they can all be run again
	stream  *stream        // rows that are still arriving
	failure error          // a conflict, which ends the transaction
}

// NewTxn returns a Txn that can run one transaction after another.
func (c *Cache) NewTxn(session upstream.Session) *Txn { return &Txn{cache: c, session: session} }

// Begin starts a transaction under the freshness rule of o, on a Txn that is new or
// has ended. It does no I/O.
func (t *Txn) Begin(o *Options, scope Scope) error {
	c, tags := t.cache, t.reads.tags[:0]
	if cap(tags)+cap(t.found) > maxScratch {
		tags, t.found = nil, nil
	}
	t.progress = progress{options: o, scope: scope, reads: reads{valid: always, tags: tags}}
	if o.At == nil {
		return nil
	}
	switch {
	case o.At.cache != c:
		return errors.New("txcache: At needs a snapshot that Pin returned for the same sql.DB")
	case o.At.released.Load():
		return errors.New("txcache: the snapshot given to At has been released; pin another")
	case !t.narrow(spanOf([]*pin{o.At.pin})):
		return t.conflict(upstream.ErrPinGone)
	}
	t.footing = pinned
	return nil
}

// End ends the transaction. Unless ctx is over, it first stores what is pending.
func (t *Txn) End(ctx context.Context, commit bool) (err error) {
	ended := false
	end := func() {
		if !ended {
			ended, err = true, t.session.End(commit && t.failure == nil)
		}
	}
	if t.spoil(); t.failure == nil && t.stream == nil && ctx.Err() == nil && t.hasStorable() {
		_ = t.settle(ctx, upstream.Settlement{Last: true}, end) // with no guard, nothing rests on it
	}
	t.drop()
	t.hold(nil)
	if end(); commit && t.failure != nil {
		return t.failure
	}
	return err
}

// Untouched reports whether the transaction could still run at any other time.
func (t *Txn) Untouched() bool { return t.blank() && len(t.calls) == 0 }

func (t *Txn) blank() bool { return t.reads.none() && !t.unguarded && t.options.At == nil }

// Conflict returns the error with which the transaction has failed for want of a
// usable snapshot, if it has.
func (t *Txn) Conflict() error { return t.failure }

// Streaming reports whether rows are still arriving from the session.
func (t *Txn) Streaming() bool { return t.stream != nil }

// State returns the state of the session, if that is sure and allows caching.
func (t *Txn) State() (upstream.State, bool) {
	state, sure := t.session.State(t.cache.Unsettled())
	return state, sure && state.Refusal == ""
}

// ready prepares for a read under o, of which l keeps account. The first one fixes the
// freshness rule.
func (t *Txn) ready(ctx context.Context, first *Options, l *ledger) error {
	c, o := t.cache, t.options
	switch {
	case t.failure != nil:
		return t.failure
	case t.stream != nil:
		return errors.New("txcache: the connection is still sending the rows of another query; close them first")
	case t.footing != floating:
		return nil
	case o.Bypass:
		t.drift(reasonBypass)
		return nil
	case t.first != nil:
	case first != o: // the first read can still ask for more
		strict := *o
		if strict.After = o.After.Later(first.After); first.Stale && first.MaxAge <= 0 {
			strict.After = tokenNow
		}
		o = &strict
	}
	if t.first == nil {
		t.first, t.need = l, c.need(o)
	}
	if c.line.Load() != nil {
		return nil
	}
	return t.catchUp(ctx) // a key needs the epoch
}

// note adds a read to the transaction and to calls. Those are all that were under way:
// which of them made it cannot be told, as a function may drop its context.
func (t *Txn) note(r *reads, calls []*Computation) {
	t.reads.add(r)
	for _, call := range calls {
		call.reads.add(r)
	}
	raise(&t.span.line.seen, uint64(r.valid.Start))
	t.check()
}

// vary notes that the calls under way depend on settings.
func (t *Txn) vary(settings []string) {
	for _, call := range t.calls {
		call.reads.settings = union(call.reads.settings, settings)
	}
}

// noteUnknown adds a read whose dependencies are unknown, and which may have changed settings.
func (t *Txn) noteUnknown() {
	t.unsettle()
	switch {
	case t.footing == own || t.footing == pinned && t.span.lo == t.span.hi:
		t.note(&reads{valid: interval.At(t.span.lo)}, nil)
	case t.footing == adrift || t.footing == bracketed:
		t.reads.valid = interval.Interval{}
		t.cache.Bypassed()
	}
}

// unsettle follows a statement that may have changed settings.
func (t *Txn) unsettle() {
	t.spoil()
	for _, r := range t.pending {
		r.reusable = false
	}
}

// Spoil keeps the calls under way from being cached.
func (t *Txn) Spoil() { t.spoiled.Add(1) }

// spoil also frees those who wait for them.
func (t *Txn) spoil() {
	t.Spoil()
	for _, call := range t.calls {
		call.flight.land(false)
	}
}

// conflict fails the transaction as the server would on a serialization failure.
func (t *Txn) conflict(cause error) error {
	t.spoil()
	t.drop()
	t.cache.counts.conflicts.Add(1)
	t.failure = fmt.Errorf("txcache: the transaction cannot go on, as %s; run it again: %w", cause.Error(),
		&pq.Error{Severity: "ERROR", Code: "40001", Message: "could not serialize access"})
	return t.failure
}

// Validity returns the timestamps at which all that was read so far is valid. It
// first brings the history up to date, if that could tell more.
func (t *Txn) Validity(ctx context.Context) (interval.Interval, error) {
	if t.failure != nil {
		return interval.Interval{}, t.failure
	}
	if t.stream == nil {
		if err := t.ready(ctx, t.options, &t.cache.ledgers.other); err != nil {
			return interval.Interval{}, err
		}
	}
	if t.footing == floating {
		if err := t.relocate(ctx); err != nil && !errors.Is(err, upstream.ErrStateChanged) {
			return interval.Interval{}, err
		}
	}
	switch {
	case t.footing == adrift && t.refusal == reasonUnearned && t.stream == nil:
		ts, err := t.session.Timestamp(ctx)
		return interval.At(ts), err
	case t.footing == adrift:
		return interval.Interval{}, fmt.Errorf("txcache: the transaction does not use the cache (%v), so it has no timestamp", t.refusal)
	case t.stream != nil:
		return interval.At(t.span.hi), nil
	case len(t.pending) > 0:
		_ = t.settle(ctx, upstream.Settlement{}, nil)
	}
	h, valid := t.span.line.history, t.reads.valid
	if t.reads.none() {
		valid = h.Around(t.span.hi, nil)
	}
	if valid.StillValid {
		_ = t.cache.tick(ctx, t.cache.ticket(), nil)
	}
	valid = h.Extend(valid, t.reads.tags)
	valid.StillValid = valid.StillValid && t.span.line == t.cache.line.Load()
	return valid, nil
}
