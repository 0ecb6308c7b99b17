package simulation

import (
	"context"
	"encoding/binary"
	"fmt"
	"math"
	"slices"
	"time"

	"github.com/txcache/txcache/internal/cache/protocol"
)

const fillerSize = 12 << 10

// An actor is one goroutine of an application server.
type actor struct {
	*world
	node   *node
	number int
	gate   *gate
	cancel context.CancelFunc
	done   bool
}

type actorKey struct{}

// yield must follow every call that may have waited, as others may have been woken too.
func (a *actor) yield() { a.gate.pass(context.Background()) }

func (a *actor) run() {
	for a.yield(); !a.stopping; a.yield() {
		ctx, cancel := context.WithCancel(context.WithValue(context.Background(), actorKey{}, a))
		switch a.cancel = cancel; {
		case a.oneIn(25):
			a.mark(ctx)
		case a.oneIn(25):
			a.pinOrRelease(ctx)
		case a.fault("flood", 150):
			a.flood(ctx)
		default:
			a.transact(ctx)
		}
		cancel()
	}
	a.done = true
}

func (a *actor) mark(ctx context.Context) {
	covers := a.truth.current()
	t, err := a.node.cache.Mark(ctx)
	if a.yield(); err == nil {
		a.tokens = append(a.tokens, token{t, covers})
	}
}

func (a *actor) pinOrRelease(ctx context.Context) {
	n := a.node
	if len(n.snapshots) > a.rand.IntN(3) {
		n.snapshots[0].Release()
		n.snapshots = n.snapshots[1:]
		return
	}
	before := a.truth.current()
	s, err := n.cache.Pin(ctx)
	if a.yield(); err != nil {
		return
	}
	// Of two epochs that have this timestamp, it may be either.
	at := func(st state) bool { return st.ts == s.Timestamp() }
	w := window{before + slices.IndexFunc(a.truth[before:], at), a.truth.current()}
	if w.first < before {
		a.fail(fmt.Errorf("Pin gave timestamp %d, from before it was called", s.Timestamp()))
		w.first = w.last
	}
	for w.last > w.first && !at(a.truth[w.last]) {
		w.last--
	}
	n.snapshots = append(n.snapshots, snapshot{s, w})
}

// flood evicts every entry, in one turn.
func (a *actor) flood(ctx context.Context) {
	s, value := a.newSession(), make([]byte, fillerSize)
	txn := a.node.cache.NewTxn(s)
	s.unsure = false
	a.fail(txn.Begin(protocol.OptionsOf(ctx), protocol.Transaction))
	for i := range uint64(2 * cacheSize / fillerSize) {
		_, running, _ := txn.Enter(ctx, filler, binary.AppendUvarint(filler.Key(nil), i), false, true)
		if i == 0 {
			a.yield()
		}
		if running == nil {
			break
		}
		a.fail(txn.Leave(ctx, running, value))
		a.counts["misses"]--
	}
	a.fail(txn.End(ctx, true))
}

func (a *actor) newSession() *session {
	return &session{Session: a.server.NewSession(), actor: a, role: pick(a.world, 0, 0, 0, 0, 0, 1), tenant: a.rand.IntN(2), unsure: a.oneIn(4)}
}

// A transaction is read-only, and is checked after each of its ops.
type transaction struct {
	*actor
	session *session
	txn     *protocol.Txn

	allowed                    window
	clockBefore, releaseBefore int
	seen                       []sighting
	swallowed                  bool // an error
	hit                        bool // it has had something that its session has not read
	alone                      bool // its next call is all that it does
	depth                      int  // of calls
}

// chooseRule returns random Options, and the states that they allow as of now.
func (a *actor) chooseRule() (o protocol.Options, allowed window) {
	w, n := a.world, a.node
	first := max(n.known, w.truth.currentAt(time.Now().Add(-n.staleness)))
	switch r := w.rand.IntN(20); {
	case r < 8:
		o.Stale, o.MaxAge = true, pick(w, 50*time.Millisecond, 3*time.Second, 30*time.Second, 30*time.Second)
		first = w.truth.currentAt(time.Now().Add(-o.MaxAge))
	case r < 10:
		o.Stale, first = true, w.truth.current()
	case r < 11:
		o.Bypass, first = true, w.truth.current()
	case r < 12 && len(n.snapshots) > 0:
		s := pick(w, n.snapshots...)
		return protocol.Options{At: s.Snapshot}, s.window
	}
	for len(w.tokens) > 0 && w.oneIn(5) {
		t := pick(w, w.tokens[max(len(w.tokens)-3, 0):]...)
		o.After, first = o.After.Later(t.Token), max(first, t.covers)
	}
	return o, window{max(first, n.doubted), math.MaxInt}
}

func (a *actor) transact(ctx context.Context) {
	options, allowed := a.chooseRule()
	ctx = protocol.With(ctx, func(o *protocol.Options) { *o = options })
	t := &transaction{actor: a, session: a.newSession(), allowed: allowed, clockBefore: a.clock, releaseBefore: a.release}
	a.logf("actor %d begins: stale %t %v, after %t, at %t, bypass %t; from state %d", a.number,
		options.Stale, options.MaxAge, options.After != protocol.Token{}, options.At != nil, options.Bypass, allowed.first)
	a.counts["transactions"]++
	if err := t.run(ctx); err == nil {
		a.counts["commits"]++
	} else if a.logf("actor %d: %v", a.number, err); a.calm {
		a.fail(fmt.Errorf("a transaction failed with no fault: %w", err))
	}
}

func (t *transaction) run(ctx context.Context) (err error) {
	w, cache, options := t.world, t.node.cache, protocol.OptionsOf(ctx)
	if n := w.rand.IntN(len(w.funcs)); w.oneIn(3) && !t.session.unsure {
		state, _ := t.session.State(time.Time{})
		if value, ok := cache.Peek(options, &state, memoised, callKey(n)); ok {
			t.counts["peeks"]++
			t.check(op{kind: call, n: n}, decode(value))
			return nil
		}
	}
	t.txn = cache.NewTxn(t.session)
	ops, scope := []op{w.randomOp()}, protocol.Transaction
	switch lone := w.oneIn(3); {
	case lone && ops[0].kind == call:
		t.alone = true
		t.counts["lone calls"]++
	case lone && options.At == nil:
		scope = protocol.Statement
		t.counts["lone reads"]++
	default:
		for range pick(w, 0, 1, 2, 5) {
			ops = append(ops, w.randomOp())
		}
	}
	whole := !t.alone && scope == protocol.Transaction
	if err = t.txn.Begin(options, scope); err != nil {
		return err
	}
	defer func() {
		endErr := t.txn.End(ctx, err == nil)
		if t.yield(); err == nil {
			err = endErr
		}
	}()
	for _, o := range ops {
		values, err := t.do(ctx, o)
		if err != nil {
			return err
		}
		t.check(o, values)
	}
	if whole && w.oneIn(5) && !t.session.garbled {
		valid, err := t.txn.Validity(ctx)
		if t.yield(); err == nil {
			t.counts["validities"]++
			t.fail(t.truth.checkValidity(t.seen, t.allowed, valid))
		}
	}
	return nil
}

func (t *transaction) check(o op, values []int) {
	t.logf("actor %d: %v gives %v", t.number, o, values)
	t.interpret(o, values)
	if t.hit || !t.session.garbled { // or else it is as lib/pq's at repeatable read
		t.fail(t.truth.check(t.seen, t.allowed))
	}
}
