package memo

import (
	"cmp"
	"context"
	"database/sql"
	"errors"
	"sync"

	"github.com/txcache/txcache/internal/cache/protocol"
	"github.com/txcache/txcache/internal/cache/upstream"
	"github.com/txcache/txcache/internal/driver/bridge"
)

// maxAttempts bounds the transactions of one call that has none of its own.
const maxAttempts = 3

var (
	readOnly = &sql.TxOptions{ReadOnly: true}

	reasonArgument = upstream.Reason{Kind: "argument type"}
	reasonResult   = upstream.Reason{Kind: "result type"}
)

// A beginner is a handle that can begin a transaction.
type beginner interface {
	Querier
	BeginTx(ctx context.Context, opts *sql.TxOptions) (*sql.Tx, error)
}

type pool interface {
	beginner
	bridge.Pool
}

// An attempt is a call on one connection.
type attempt struct {
	ours, inTx bool
	db         *bridge.DB
	txn        *protocol.Txn // nil unless the transaction caches
	value      []byte        // on a hit
	call       *protocol.Computation
	err        error
}

// callOn calls the function on a handle that has a connection.
func (f *function[A, R]) callOn(ctx context.Context, q Querier, arg A) (R, error) {
	a := f.enter(ctx, q, &arg, request{})
	if _, nested := q.(*handle); a.ours && !nested {
		q = inner(q) // the result must not depend on a wrapper, as the key does not
	}
	if conn, ok := q.(beginner); ok && a.ours && !a.inTx {
		return f.callAlone(ctx, conn, arg, false)
	}
	return f.complete(ctx, q, arg, a, request{})
}

// callAlone calls the function in a transaction of its own.
func (f *function[A, R]) callAlone(ctx context.Context, q beginner, arg A, pooled bool) (result R, err error) {
	for attempts, again := 1, true; again; attempts++ {
		result, again, err = f.try(ctx, q, arg, pooled)
		again = again && attempts < maxAttempts
	}
	return result, err
}

func (f *function[A, R]) try(ctx context.Context, q beginner, arg A, pooled bool) (result R, again bool, err error) {
	tx, err := q.BeginTx(ctx, readOnly)
	if err != nil {
		return result, false, err
	}
	defer tx.Rollback() //nolint:errcheck // it has only read
	how := request{alone: true, pooled: pooled}
	a := f.enter(ctx, tx, &arg, how)
	if a.txn == nil && a.err == nil {
		// The connection cannot cache, and nothing has been sent on it.
		if err := tx.Rollback(); err != nil {
			return result, false, errors.Join(ctx.Err(), err)
		}
		result, err = f.fn(ctx, q, arg)
		return result, false, err
	}
	result, err = f.complete(ctx, tx, arg, a, how)
	if a.txn != nil && (a.value == nil || err != nil) {
		var conflict error
		txn := a.txn
		_, _ = bridge.Visit(context.Background(), tx, func(bridge.Conn) { conflict = txn.Conflict() })
		if conflict != nil { // even if the function has swallowed it
			var none R
			return none, protocol.OptionsOf(ctx).At == nil, conflict
		}
	}
	return result, false, err
}

// enter looks the call up in q's transaction.
func (f *function[A, R]) enter(ctx context.Context, q Querier, arg *A, how request) attempt {
	l := lookups.Get().(*lookup)
	l.request = how
	l.ctx, l.id = ctx, f.id
	l.key, l.keyErr = f.argument.Append(f.id.Key(l.space[:]), arg)
	ours, err := l.visitor.Go(ctx, inner(q))
	a := l.attempt
	l.request, l.attempt = request{}, attempt{}
	lookups.Put(l)

	a.ours = ours
	if h, ok := q.(*handle); ok && err != nil {
		h.call.Spoil()
		a.err = err
	} else if err != nil && ctx.Err() != nil && how.pooled {
		a.err = ctx.Err()
	}
	protocol.OptionsOf(ctx).Reach(a.txn)
	return a
}

// A lookup is the part of enter that runs on the connection.
type lookup struct {
	request
	attempt
	visitor bridge.Visitor
	space   [protocol.KeySpace]byte
}

type request struct {
	ctx    context.Context
	id     *protocol.Func
	key    []byte
	keyErr error
	alone  bool // the transaction is the call's own
	pooled bool // and was begun on a pool
	again  bool // the last try was of no use
}

var lookups = sync.Pool{New: func() any {
	l := new(lookup)
	l.visitor.Visit = l.visit
	return l
}}

func (l *lookup) visit(c bridge.Conn) {
	l.db, l.inTx = c.DB(), c.InTx()
	if l.txn, l.err = c.Txn(l.ctx); l.txn == nil {
		return
	}
	if l.keyErr != nil {
		l.db.Cache.Uncached(reasonArgument)
		return
	}
	l.value, l.call, l.err = l.txn.Enter(l.ctx, l.id, l.key, l.alone, l.again)
	if state, ok := l.txn.State(); ok && l.pooled && !l.again {
		l.db.Pooled.Store(&state)
	}
}

// complete returns the value that enter found, or runs the function.
func (f *function[A, R]) complete(ctx context.Context, q Querier, arg A, a attempt, how request) (result R, err error) {
	if a.value != nil && f.result.Decode(a.value, &result) == nil {
		return result, nil
	}
	for how.again = true; ; a = f.enter(ctx, q, &arg, how) {
		switch {
		case a.value != nil:
			continue
		case a.err != nil:
			var none R
			return none, a.err
		case a.call == nil:
			return f.fn(ctx, q, arg)
		}
		if result, err = f.compute(ctx, q, arg, a); err != protocol.ErrAgain { //nolint:errorlint // only Leave's own counts
			return result, err
		}
	}
}

// compute runs the function after a miss, and caches its result.
func (f *function[A, R]) compute(ctx context.Context, q Querier, arg A, a attempt) (result R, err error) {
	var value []byte
	returned := false
	defer func() {
		if !returned || errors.Is(err, context.Canceled) || errors.Is(err, context.DeadlineExceeded) {
			a.call.Spoil() // a caller that goes on will not do so every time
		}
		var left error
		reached, gone := bridge.Visit(context.Background(), inner(q), func(bridge.Conn) { left = a.txn.Leave(ctx, a.call, value) })
		if !reached { // the transaction is over, so what the function read was never checked
			a.call.Abandon()
			left = cmp.Or(err, ctx.Err(), gone)
		}
		if !returned && errors.Is(left, protocol.ErrAgain) {
			_ = recover() // what it read may be to blame; if not, it panics again
		}
		if left != nil && (err == nil || !errors.Is(err, left)) {
			var none R
			result, err = none, left
		}
	}()
	result, err = f.fn(a.call.Context(ctx), &handle{inner(q), a.call}, arg)
	if returned = true; err == nil {
		if encoded, err := f.result.Append(make([]byte, 0, 128), &result); err == nil {
			value = encoded
		} else {
			a.db.Cache.Uncached(reasonResult)
		}
	}
	return result, err
}
