package protocol

import (
	"context"
	"errors"
	"fmt"
	"sync/atomic"
	"time"

	"github.com/lib/pq"

	"github.com/txcache/txcache/internal/cache/tag"
	"github.com/txcache/txcache/internal/cache/upstream"
	"github.com/txcache/txcache/interval"
	"github.com/txcache/txcache/pincushion"
)

const (
	maxMoves   = 4    // pins that one query tries
	maxScratch = 1024 // tags that a Txn keeps room for
)

// Reasons for not caching that the protocol finds itself.
var (
	reasonBypass    = upstream.Reason{Kind: "bypass"}
	reasonBudget    = upstream.Reason{Kind: "no pin", Detail: "every pin is in use"}
	reasonNoPin     = upstream.Reason{Kind: "no pin", Detail: "none could be taken"}
	reasonStatement = upstream.Reason{Kind: "not a query"}
	reasonArguments = upstream.Reason{Kind: "argument type"}
	reasonResult    = upstream.Reason{Kind: "result type"}
	reasonOversized = upstream.Reason{Kind: "too large", Detail: "the result exceeds txcache_max_entry"}
	reasonUnread    = upstream.Reason{Kind: "unfinished"}
	reasonFailed    = upstream.Reason{Kind: "error"}
	reasonSpoiled   = upstream.Reason{Kind: "uncacheable read"}
)

// A Txn is one read-only transaction. Only Spoil may be called concurrently.
type Txn struct {
	cache   *Cache
	session upstream.Session
	spoiled atomic.Uint32 // never reset, so that no Call outlives its transaction
	found   []tag.Tag     // scratch for the tags of an entry
	progress
}

type progress struct {
	options *Options

	chosen   bool
	pins     pinSet          // nil if it runs on a snapshot of its own,
	unpinned upstream.Reason // and then why
	held     *pin            // the one it has a use of, if any
	at       *pin            // where the session runs, once that is settled

	reads   reads
	calls   []*Call // those under way
	stream  *stream // rows that are still arriving
	failure error   // a conflict, which ends the transaction
}

// NewTxn returns a Txn that can run one transaction after another.
func (c *Cache) NewTxn(session upstream.Session) *Txn { return &Txn{cache: c, session: session} }

// Begin starts a transaction under the freshness rule of o, on a Txn that is new or
// has ended. It does no I/O.
func (t *Txn) Begin(o *Options) error {
	c, tags := t.cache, t.reads.tags[:0]
	if cap(tags)+cap(t.found) > maxScratch {
		tags, t.found = nil, nil
	}
	t.progress = progress{options: o, reads: reads{valid: always, tags: tags}}
	if o.At == nil {
		return nil
	}
	switch {
	case o.At.cache != c:
		return errors.New("txcache: At needs a snapshot that Pin returned for the same sql.DB")
	case o.At.released.Load():
		return errors.New("txcache: the snapshot given to At has been released; pin another")
	case !t.narrow(pinSet{o.At.pin}):
		return t.conflict(upstream.ErrPinGone)
	}
	t.chosen = true
	return nil
}

// End ends the transaction.
func (t *Txn) End(commit bool) error {
	t.spoil()
	t.hold(nil)
	err := t.session.End(commit && t.failure == nil)
	if commit && t.failure != nil {
		return t.failure
	}
	return err
}

// Untouched reports whether the transaction could still run at any other time.
func (t *Txn) Untouched() bool { return t.reads.none() && len(t.calls) == 0 && t.options.At == nil }

// Conflict returns the error with which the transaction has failed for want of a
// usable pin, if it has.
func (t *Txn) Conflict() error { return t.failure }

// Streaming reports whether rows are still arriving from the session.
func (t *Txn) Streaming() bool { return t.stream != nil }

// State returns the state of the session.
func (t *Txn) State(ctx context.Context) (upstream.State, error) {
	return t.session.State(ctx, t.cache.Unsettled())
}

// ready prepares for a read under o. The first one fixes the pin set.
func (t *Txn) ready(ctx context.Context, o *Options) error {
	switch {
	case t.failure != nil:
		return t.failure
	case t.stream != nil:
		return errors.New("txcache: the connection is still sending the rows of another query; close them first")
	case t.chosen:
		return nil
	}
	err := t.choose(ctx, o)
	t.chosen = err == nil
	return err
}

func (t *Txn) choose(ctx context.Context, first *Options) error {
	c, o := t.cache, t.options
	if o.Bypass {
		t.unpinned = reasonBypass
		return nil
	}
	if first != o { // the first read can still ask for more
		strict := *o
		if strict.After = o.After.Later(first.After); first.Stale && first.MaxAge <= 0 {
			strict.After = tokenNow
		}
		o = &strict
	}
	n := c.need(o)
	if t.narrow(c.fit(&n)) {
		return nil
	}
	patience := ctx
	if deadline, ok := ctx.Deadline(); ok { // leave time to do without
		var cancel context.CancelFunc
		patience, cancel = context.WithTimeout(ctx, time.Until(deadline)/2)
		defer cancel()
	}
	p, err := c.await(patience, &n)
	return t.restart(ctx, p, err)
}

// restart puts the transaction at p, or if err says that there is no pin, on a
// snapshot of its own.
func (t *Txn) restart(ctx context.Context, p *pin, err error) error {
	if err != nil && ctx.Err() != nil {
		return ctx.Err()
	}
	t.hold(p)
	t.at, t.pins = nil, nil
	switch {
	case err == nil:
		t.pins = pinSet{p}
	case errors.Is(err, pincushion.ErrBudget):
		t.unpinned = reasonBudget
	default:
		t.unpinned = reasonNoPin
	}
	return nil
}

// note adds a read to the transaction and to every call under way. Which of them
// made it cannot be told, as a function may drop its context; too many is safe.
func (t *Txn) note(r *reads) {
	t.reads.add(r)
	for _, call := range t.calls {
		call.reads.add(r)
	}
	raise(&t.pins.line().seen, uint64(r.valid.Start))
	t.check()
}

// noteUnknown adds a read whose dependencies are unknown.
func (t *Txn) noteUnknown() {
	t.spoil()
	if t.at != nil {
		t.note(&reads{valid: interval.At(t.at.Snapshot().TS)})
	} else if t.chosen && t.pins == nil {
		t.reads.valid = interval.Interval{}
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

// recoverable reports whether err is one that [Txn.move] knows.
func recoverable(err error) bool {
	return errors.Is(err, upstream.ErrPinGone) || errors.Is(err, upstream.ErrPinOutdated) || errors.Is(err, upstream.ErrStateChanged)
}

// move makes it worth running a query again after a recoverable error, or fails
// the transaction. It goes to a new pin if all that was read is valid there.
func (t *Txn) move(ctx context.Context, cause error) error {
	if errors.Is(cause, upstream.ErrStateChanged) {
		if t.spoil(); !t.reads.none() {
			return t.conflict(cause)
		}
		return nil
	}
	c, old := t.cache, t.at.Snapshot()
	if errors.Is(cause, upstream.ErrPinGone) {
		c.lost.Store(true)
	}
	c.cushion.Withdraw(t.at)
	t.hold(nil)
	p, err := c.freshPin(ctx)
	if t.reads.none() && t.options.At == nil {
		if err != nil || p.Snapshot().line != old.line {
			t.spoil()
		}
		if err := t.restart(ctx, p, err); err != nil {
			t.failure = err
		}
		return t.failure
	}
	if err != nil {
		return t.conflict(cause)
	}
	to, h := p.Snapshot(), old.line.history
	valid := h.Extend(t.reads.valid, t.reads.tags)
	if to.line != old.line || !valid.Contains(to.TS) || t.options.At != nil && to.TS != old.TS {
		p.Release()
		return t.conflict(cause)
	}
	t.reads.valid = valid
	for _, call := range t.calls {
		call.reads.valid = h.Extend(call.reads.valid, call.reads.tags)
	}
	return t.restart(ctx, p, nil)
}

// conflict fails the transaction as the server would on a serialization failure.
func (t *Txn) conflict(cause error) error {
	t.spoil()
	t.cache.counts.conflicts.Add(1)
	t.failure = fmt.Errorf("txcache: the transaction cannot go on, as %s; run it again: %w", cause.Error(),
		&pq.Error{Severity: "ERROR", Code: "40001", Message: "could not serialize access"})
	return t.failure
}

// Validity returns the timestamps at which all that was read so far is valid. It
// first brings the history up to date, if that could tell more.
func (t *Txn) Validity(ctx context.Context) (interval.Interval, error) {
	if !t.chosen {
		if err := t.ready(ctx, t.options); err != nil {
			return interval.Interval{}, err
		}
	}
	if t.pins == nil {
		return interval.Interval{}, fmt.Errorf("txcache: the transaction is not at a pin (%v), so it has no timestamp", t.unpinned)
	}
	h := t.pins.line().history
	valid := t.reads.valid
	if t.stream != nil {
		return interval.At(t.pins.newest()), nil
	} else if t.reads.none() {
		valid = h.Around(t.pins.newest(), nil)
	}
	if valid.StillValid {
		if p, err := t.cache.freshPin(ctx); err == nil {
			p.Release()
		}
	}
	valid = h.Extend(valid, t.reads.tags)
	valid.StillValid = valid.StillValid && t.pins.line() == t.cache.line.Load()
	return valid, nil
}
