// Package memo caches the results of functions that read a database.
//
//	var itemName = memo.Cacheable("itemName",
//		func(ctx context.Context, q memo.Querier, id int64) (name string, err error) {
//			err = q.QueryRowContext(ctx, "SELECT name FROM items WHERE id = $1", id).Scan(&name)
//			return name, err
//		})
//
//	name, err := itemName(ctx, db, 7)
//
// What the call does depends on the handle that it is given:
//
//   - On a txcache *sql.DB or idle *sql.Conn, it is a read-only transaction of its own.
//   - On a txcache read-only *sql.Tx, it is part of that transaction, and consistent
//     with all else that the transaction reads.
//   - On anything else, such as a read-write *sql.Tx or sqlmock, the function just runs.
//
// A result stays cached until something that the function read through its Querier
// changes. So it must depend on nothing but its argument and those reads: not on the
// clock, a global variable, a value in the context or another database.
package memo

import (
	"context"
	"crypto/rand"
	"database/sql"
	"fmt"
	"reflect"
	"runtime"
	"sync"

	"github.com/txcache/txcache/internal/cache/protocol"
	"github.com/txcache/txcache/internal/cache/upstream"
	"github.com/txcache/txcache/internal/driver/bridge"
	"github.com/txcache/txcache/internal/encoding/codec"
)

// A Querier is a *sql.DB, a *sql.Conn or a *sql.Tx, or the handle that a memoised
// function is given. It has the methods of sqlc's DBTX and GORM's ConnPool. On
// txcache, a type that embeds one of those three, such as *sqlx.Tx or bun.Tx, stands
// for what it embeds.
type Querier interface {
	ExecContext(ctx context.Context, query string, args ...any) (sql.Result, error)
	PrepareContext(ctx context.Context, query string) (*sql.Stmt, error)
	QueryContext(ctx context.Context, query string, args ...any) (*sql.Rows, error)
	QueryRowContext(ctx context.Context, query string, args ...any) *sql.Row
}

// An Option changes how a function is cached.
type Option func(*options)

type options struct {
	version   string
	versioned bool
}

// Version declares that all functions with this name, types and version compute the
// same thing, so that different builds share their entries through Redis. Change it
// whenever the function, or any that it calls, changes its results. Without it, only
// copies of one executable share entries.
func Version(v string) Option {
	return func(o *options) { o.version, o.versioned = v, true }
}

// Cacheable returns fn with a cache. Call it once for each function, typically for
// a package-level variable: each call makes a function with entries of its own. The
// name is for statistics.
//
// fn must read only through the Querier that it is given, pass that on to the
// memoised functions it calls, and not keep it. Errors are not cached, nor is a call
// that made an uncacheable read. Concurrent calls that miss on one argument wait for
// the first. fn is run again, a few times at most, if a table that it read turns out to
// have been truncated or redefined meanwhile.
//
// Arguments count by value, through pointers too. Each hit returns a new deep copy,
// unexported fields included. Cacheable panics, naming the field, if A or R holds
// what cannot be compared or copied, such as a channel or a function.
func Cacheable[A, R any](name string, fn func(context.Context, Querier, A) (R, error), opts ...Option) func(context.Context, Querier, A) (R, error) {
	if fn == nil {
		panic(fmt.Errorf("txcache: memo.Cacheable(%q) needs a function", name))
	}
	f := &function[A, R]{fn: fn}
	var err error
	if f.argument, err = codec.NewKey[A](); err == nil {
		f.result, err = codec.NewValue[R]()
	}
	if err != nil {
		panic(fmt.Errorf("%w (in memo.Cacheable(%q))", err, name))
	}
	var o options
	for _, opt := range opts {
		opt(&o)
	}
	identity := fmt.Sprintf("%q %x %x ", name, f.argument.Fingerprint(), f.result.Fingerprint())
	if o.versioned {
		identity += o.version
	} else {
		identity = unique(identity + runtime.FuncForPC(reflect.ValueOf(fn).Pointer()).Name())
	}
	f.id = protocol.NewFunc(name, upstream.Sum([]byte(identity)), o.versioned)
	return f.call
}

var identities sync.Map

// unique returns identity the first time. After that it is another closure of the
// same code, which nothing else can be known to match.
func unique(identity string) string {
	if _, taken := identities.LoadOrStore(upstream.Sum([]byte(identity)), true); taken {
		return identity + rand.Text()
	}
	return identity
}

type function[A, R any] struct {
	fn       func(context.Context, Querier, A) (R, error)
	id       *protocol.Func
	argument *codec.Key[A]
	result   *codec.Value[R]
}

func (f *function[A, R]) call(ctx context.Context, q Querier, arg A) (result R, err error) {
	o := protocol.OptionsOf(ctx)
	pool, ok := q.(pool)
	if q == nil { // a test of a function that reads nothing
		return f.fn(ctx, q, arg)
	} else if !ok {
		return f.callOn(ctx, q, arg)
	}
	o.Reach(nil)
	db, err := bridge.Of(ctx, pool)
	if db == nil || err != nil {
		return f.fn(ctx, q, arg)
	}
	if state := db.Pooled.Load(); state != nil && ctx.Err() == nil {
		var space [protocol.KeySpace]byte
		if key, err := f.argument.Append(f.id.Key(space[:]), &arg); err == nil {
			if value, ok := db.Cache.Peek(o, state, f.id, key); ok && f.result.Decode(value, &result) == nil {
				return result, nil
			}
		}
	}
	return f.callAlone(ctx, pool, arg, true)
}
