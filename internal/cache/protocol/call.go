package protocol

import (
	"context"
	"slices"

	"github.com/txcache/txcache/internal/cache/upstream"
)

// A Func identifies a memoised function.
type Func struct {
	digest upstream.Digest
	kind   byte
	index  int // of its name, for the counters
}

// NewFunc returns the Func whose entries are those of digest. If portable, other
// builds may share them.
func NewFunc(name string, digest upstream.Digest, portable bool) *Func {
	f := &Func{digest: digest, kind: keyCall, index: funcNames.index(name)}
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
	pins := c.fit(&n)
	var e entry
	if len(pins) == 0 || c.find(c.seal(key, pins, &state.Digest), pins, &e) != hit {
		return nil, false
	}
	raise(&n.line.seen, uint64(e.valid.Start))
	c.counts.of(f).hits.Add(1)
	return e.value, true
}

// A Call is a memoised call that missed and is under way.
type Call struct {
	txn     *Txn
	key     []byte
	reads   reads
	spoiled uint32 // the transaction's count when the call began
	flight  *flight
}

// Enter looks a call up, unless again says that the last hit was of no use. It
// returns the value, or else a Call that the caller must end with [Txn.Leave] or
// [Call.Abandon], or neither if the function is just to run. It overwrites key.
func (t *Txn) Enter(ctx context.Context, f *Func, key []byte, again bool) ([]byte, *Call, error) {
	o := OptionsOf(ctx)
	if t.stream != nil {
		return nil, nil, nil
	}
	state, reason, err := t.prepare(ctx, o)
	if err != nil {
		t.noteUnknown()
		return nil, nil, err
	}
	if reason != (upstream.Reason{}) {
		t.cache.Uncached(reason)
		return nil, nil, nil
	}
	key = t.cache.seal(key, t.pins, &state)
	s := search{outcome: neverSeen}
	if !again {
		if err := t.seek(ctx, key, &s); recoverable(err) {
			return nil, nil, t.move(ctx, err)
		} else if err != nil {
			t.noteUnknown()
			return nil, nil, err
		}
	}
	if s.outcome == hit {
		t.accept(&s)
		t.cache.counts.of(f).hits.Add(1)
		return s.value, nil, nil
	}
	t.cache.counts.of(f).misses.Add(1)
	t.cache.counts.misses[s.outcome].Add(1)
	call := &Call{txn: t, key: slices.Clone(key), reads: reads{valid: always}, spoiled: t.spoiled.Load(), flight: s.flight}
	t.calls = append(t.calls, call)
	return nil, call, nil
}

// Context returns the context to run the function with.
func (call *Call) Context(ctx context.Context) context.Context {
	if OptionsOf(ctx).caller == call.txn {
		return ctx
	}
	return With(ctx, func(o *Options) { o.caller = call.txn })
}

// Spoil keeps the call, and those around it, from being cached. It is safe for
// concurrent use.
func (call *Call) Spoil() { call.txn.Spoil() }

// Abandon frees the call's waiters, if Leave has not. It is safe for concurrent use.
func (call *Call) Abandon() { call.flight.land(true) }

// Leave ends a call, and caches its value unless that is nil.
func (t *Txn) Leave(ctx context.Context, call *Call, value []byte) {
	t.calls = slices.DeleteFunc(t.calls, func(c *Call) bool { return c == call })
	if value == nil {
		call.flight.land(true)
		return
	}
	reason := reasonSpoiled
	if t.spoiled.Load() == call.spoiled && t.stream == nil && t.failure == nil && ctx.Err() == nil {
		ts := t.pins.newest()
		if call.reads.none() {
			call.reads.valid = t.pins.line().history.Around(ts, nil)
		}
		if saved, err := t.save(ctx, call.key, &call.reads, nil, value); saved || err != nil {
			call.flight.land(true)
			return
		}
		reason = reasonOversized
	}
	t.cache.Uncached(reason)
	call.flight.land(ctx.Err() != nil)
}
