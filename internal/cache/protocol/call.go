package protocol

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/txcache/txcache/internal/cache/upstream"
	"github.com/txcache/txcache/interval"
)

// A Func identifies a memoised function.
type Func struct {
	digest upstream.Digest
	kind   byte
	name   string
	index  int // of its name, for the ledgers
}

// NewFunc returns the Func whose entries are those of digest. If portable, other
// builds may share them.
func NewFunc(name string, digest upstream.Digest, portable bool) *Func {
	f := &Func{digest: digest, kind: keyCall, name: name, index: funcNames.index(name)}
	if portable {
		f.kind = keyPortable
	}
	return f
}

// Key starts a key in buf. The caller appends the argument's encoding.
func (f *Func) Key(buf []byte) []byte { return newKey(buf[:0], f.kind, &f.digest) }

// Peek is a whole transaction that consists of one hit, in a session with the
// given state. It takes no lock and does no I/O. On anything else it reports
// false and counts nothing.
func (c *Cache) Peek(o *Options, state *upstream.State, f *Func, key []byte) ([]byte, bool) {
	if o.Bypass || o.At != nil || state.Learned.Before(c.Unsettled()) {
		return nil, false
	}
	n := c.need(o)
	within, ok := c.fit(&n)
	if !ok || within.due != 0 && c.ticks.due.Load() != uint64(within.due) {
		return nil, false
	}
	key = shorten(key)
	c.seal(key, within.line, c.generation(), &state.Digest)
	var e entry
	if c.find(key, &within, &e) != hit {
		return nil, false
	}
	raise(&within.line.seen, uint64(e.valid.Start))
	c.ledgers.hit(c.ledgers.ofFunc(f), false)
	return e.value, true
}

// A Computation is a memoised call that missed and is under way.
type Computation struct {
	result
	txn        *Txn
	wanted     []byte // its key, if it is admitted
	generation uint64
	spoiled    uint32 // the transaction's count when the call began
	nested     bool
	began      time.Time
}

// A checkpoint is a transaction as it was before the calls under way.
type checkpoint struct {
	reads            reads
	mixed, unguarded bool
}

// Enter looks a call up, unless again says that the last try was of no use. With alone it
// is all that the transaction does. Enter returns the value, or else a Computation that the
// caller must end with [Txn.Leave] or [Computation.Abandon], or neither if the function is
// just to run. It overwrites key.
func (t *Txn) Enter(ctx context.Context, f *Func, key []byte, alone, again bool) ([]byte, *Computation, error) {
	if t.stream != nil {
		return nil, nil, nil
	} else if alone {
		t.scope = Call
	}
	c, o := t.cache, OptionsOf(ctx)
	key = shorten(key)
	s := search{ledger: c.ledgers.ofFunc(f), nested: t.nests(o), outcome: neverSeen, admitted: again}
	if again && t.footing == floating {
		t.reads.valid, t.mixed = always, false
	}
	err := t.ready(ctx, o, s.ledger)
	if s.refusal, s.generation = t.refusal, c.generation(); o.Bypass || t.options.Bypass {
		s.refusal = reasonBypass
	} else if err == nil && !again {
		err = t.seek(ctx, key, &s, false)
	}
	switch {
	case recoverable(err):
		if err := t.move(ctx, err); err != nil {
			return nil, nil, err
		}
		return t.Enter(ctx, f, key, alone, true)
	case err != nil:
		t.noteUnknown()
		return nil, nil, err
	case s.refusal.Kind != "":
		if t.follow(&s); alone {
			t.scope = Transaction // as its reads are not a call's
		}
		c.Uncached(s.refusal)
		s.ledger.refused(s.refusal, 0)
		return nil, nil, nil
	case s.outcome == hit:
		t.accept(&s)
		return s.value, nil, nil
	case s.outcome == invalidated:
		s.ledger.ended(endedBy(s.within.line, &s.entry))
	}
	t.follow(&s)
	call := &Computation{txn: t, generation: s.generation, spoiled: t.spoiled.Load(), nested: s.nested, began: time.Now()}
	call.result = result{ledger: s.ledger, flight: s.flight, outcome: s.outcome, asked: s.asked, reads: reads{valid: always}}
	if s.admitted {
		call.wanted = slices.Clone(key)
	}
	if len(t.calls) == 0 {
		t.before = &checkpoint{t.reads, t.mixed, t.unguarded}
		t.before.reads.tags = slices.Clone(t.reads.tags)
	}
	t.calls = append(t.calls, call)
	return nil, call, nil
}

func (call *Computation) storable() bool {
	return call.wanted != nil && call.txn.spoiled.Load() == call.spoiled
}

// sponsored reports whether one of the calls under way is to be stored, and so pays for the ticks.
func (t *Txn) sponsored() bool { return slices.ContainsFunc(t.calls, (*Computation).storable) }

// Context returns the context to run the function with.
func (call *Computation) Context(ctx context.Context) context.Context {
	if OptionsOf(ctx).caller == call.txn {
		return ctx
	}
	return With(ctx, func(o *Options) { o.caller = call.txn })
}

// Spoil keeps the call, and those around it, from being cached. It is safe for
// concurrent use.
func (call *Computation) Spoil() { call.txn.Spoil() }

// Abandon frees the waiters of a call whose transaction is over. It is safe for concurrent use.
func (call *Computation) Abandon() { call.flight.land(true) }

// ErrAgain is how [Txn.Leave] takes back what a function has read.
var ErrAgain = errors.New("txcache: the memoised function has to run again")

// Leave ends a call, and caches its value unless that is nil. If it fails, the function's
// outcome must not be used.
func (t *Txn) Leave(ctx context.Context, call *Computation, value []byte) error {
	c := t.cache
	t.calls = slices.DeleteFunc(t.calls, func(c *Computation) bool { return c == call })
	call.took = time.Since(call.began)
	c.ledgers.missed(call.ledger, call.outcome, call.took)
	var reason upstream.Reason
	switch {
	case value == nil || call.wanted == nil:
	case !call.storable() || t.stream != nil || t.failure != nil || ctx.Err() != nil:
		reason = reasonSpoiled
	case len(value) > c.cfg.MaxEntry:
		reason = reasonOversized
	default:
		if err := t.hand(ctx, call, value); err != nil {
			reason = reasonFailed
		}
	}
	if reason.Kind != "" {
		c.Uncached(reason)
		call.ledger.blame(reason)
	}
	if call.key == nil {
		call.flight.land(reason.Kind == "" || ctx.Err() != nil)
	}
	switch {
	case call.nested || t.failure != nil:
		return t.failure
	case t.stream != nil && t.scope == Call: // the function has left its rows open
		_ = t.stream.Close()
	case t.stream != nil:
		t.stream.miss.nested = false // all is guarded once they are closed
		return nil
	}
	err := t.redo(ctx, t.pause(ctx, false))
	if len(t.calls) == 0 {
		t.before = nil
	}
	return err
}

// hand makes a call's value pending, or stores it at once if it rests on hits alone.
func (t *Txn) hand(ctx context.Context, call *Computation, value []byte) error {
	if t.footing == floating { // it has read nothing
		t.span, _ = t.cache.fit(&t.need)
		t.span.hi = t.span.lo
	}
	state, ok := t.State()
	if call.value = value; !ok || t.span.line == nil {
		return nil
	}
	if err := t.name(ctx, &call.result, call.wanted, call.generation, &state); err != nil {
		return err
	}
	if len(t.pending) > 0 || t.unguarded && t.guards() {
		if t.pending = append(t.pending, &call.result); call.nested {
			call.flight.land(false) // its caller may take any time
		}
		return nil
	}
	if call.reads.none() {
		call.reads.valid = t.span.line.history.Around(t.span.hi, nil)
	}
	if !call.wrong {
		t.cache.save(&call.result, t.span.line, t.span.hi)
		call.ledger.settled(&call.result, 0)
	}
	call.flight.land(true)
	return nil
}

// redo follows the guard of an outermost call. If that has failed, it returns the
// transaction to where it was before the call, so that the function can run again.
func (t *Txn) redo(ctx context.Context, err error) error {
	b := t.before
	switch {
	case err == nil:
		return nil
	case !recoverable(err):
		t.failure = err
		return err
	case b == nil || len(t.calls) > 0 || t.shy:
		return t.conflict(err)
	}
	t.reads, t.mixed, t.unguarded, t.shy = b.reads, b.mixed, b.unguarded, true
	if t.footing == own && t.open && !t.mixed && !t.blank() {
		t.reads.add(&reads{valid: interval.At(t.span.lo)})
		return ErrAgain // with no hits it is as lib/pq's
	}
	if err := t.move(ctx, err); err != nil {
		return err
	}
	return ErrAgain
}
