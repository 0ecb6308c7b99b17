// Package bridge reaches the driver's state through database/sql's handles.
package bridge

import (
	"context"
	"database/sql"
	"database/sql/driver"
	"errors"
	"runtime"
	"sync"
	"sync/atomic"
	"weak"

	"github.com/lib/pq"

	"github.com/txcache/txcache/internal/cache/protocol"
	"github.com/txcache/txcache/internal/cache/upstream"
	"github.com/txcache/txcache/internal/driver/config"
)

// A DB is what the connections of one sql.DB share.
type DB struct {
	Cache  *protocol.Cache
	Config config.Config
	// Pooled is the state of some connection that the pool could hand out, or nil if
	// any of them may have changed since. A hit in that state needs no connection.
	Pooled atomic.Pointer[upstream.State]
	Closed atomic.Bool
}

// A Driver is what (*sql.DB).Driver returns for one of ours.
type Driver interface{ Bridge() *DB }

// A Conn is a driver connection, for as long as a visit lasts.
type Conn interface {
	DB() *DB
	// InTx reports whether a transaction is open.
	InTx() bool
	// Txn returns that transaction if it is one that caches.
	Txn(ctx context.Context) (*protocol.Txn, error)
}

// A Visitor is an argument that a Conn's CheckNamedValue calls. One can be used
// again, so that a visit allocates little.
type Visitor struct {
	Visit   func(Conn)
	Reached bool
	args    [2]any
}

// An Execer is a *sql.DB, a *sql.Conn or a *sql.Tx.
type Execer interface {
	ExecContext(ctx context.Context, query string, args ...any) (sql.Result, error)
}

// stop is an argument that database/sql rejects before it calls any driver.
var stop any = sql.Named("_", nil)

// Visit calls visit with the connection behind e, under database/sql's lock on it,
// and reports whether that is one of ours. No statement reaches any driver. The
// error says why no connection was reached, if database/sql could tell.
func Visit(ctx context.Context, e Execer, visit func(Conn)) (bool, error) {
	return (&Visitor{Visit: visit}).Go(ctx, e)
}

// Go is [Visit] with v.Visit.
func (v *Visitor) Go(ctx context.Context, e Execer) (bool, error) {
	v.Reached, v.args = false, [2]any{v, stop}
	_, err := e.ExecContext(ctx, "", v.args[:]...)
	if v.Reached || !errors.Is(err, sql.ErrTxDone) && !errors.Is(err, sql.ErrConnDone) && ctx.Err() == nil {
		return v.Reached, nil
	}
	return false, err
}

// A Pool is a *sql.DB, or a type that embeds one.
type Pool interface {
	Driver() driver.Driver
	Conn(ctx context.Context) (*sql.Conn, error)
}

// wrapped remembers what is behind the sql.DBs of other drivers: a *DB, or nil.
var wrapped sync.Map

// Of returns the state behind pool, or nil if that is not ours. If its driver is
// another's, which may be wrapping ours, the first call takes a connection to see.
func Of(ctx context.Context, pool Pool) (*DB, error) {
	switch d := pool.Driver().(type) {
	case Driver:
		if db := d.Bridge(); db != nil {
			return db, nil
		}
	case *pq.Driver:
		return nil, nil
	}
	handle, _ := pool.(*sql.DB)
	key := weak.Make(handle)
	if known, ok := wrapped.Load(key); ok {
		if db := known.(*DB); db == nil || !db.Closed.Load() {
			return db, nil
		}
	}
	conn, err := pool.Conn(ctx)
	if err != nil {
		return nil, err
	}
	defer conn.Close()
	var db *DB
	if _, err := Visit(ctx, conn, func(c Conn) { db = c.DB() }); err != nil {
		return nil, err
	}
	if handle != nil {
		wrapped.Store(key, db)
		runtime.AddCleanup(handle, func(key weak.Pointer[sql.DB]) { wrapped.Delete(key) }, key)
	}
	return db, nil
}

// Need is like Of, for a function that works only on our driver.
func Need(ctx context.Context, db *sql.DB) (*DB, error) {
	if db == nil {
		return nil, errors.New("txcache: the *sql.DB is nil")
	}
	found, err := Of(ctx, db)
	if found == nil && err == nil {
		err = errors.New(`txcache: this is another driver's *sql.DB; open it with sql.Open("txcache", dsn)`)
	}
	if err == nil && found.Closed.Load() {
		err = errors.New("txcache: the database is closed")
	}
	return found, err
}
