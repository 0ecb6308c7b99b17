package txcache

import (
	"context"
	"database/sql/driver"
	"errors"
	"time"

	"github.com/txcache/txcache/internal/cache/protocol"
	"github.com/txcache/txcache/internal/cache/upstream"
	"github.com/txcache/txcache/internal/driver/backend"
	"github.com/txcache/txcache/internal/driver/bridge"
	"github.com/txcache/txcache/internal/encoding/rowset"
	"github.com/txcache/txcache/internal/encoding/sqltext"
	"github.com/txcache/txcache/internal/postgres/wire"
)

// A conn sends each statement to the cache or passes it through. database/sql
// makes one call on it at a time.
type conn struct {
	connector *Connector
	cache     *protocol.Cache
	link      *wire.Link
	session   backend.Session
	tx        *tx
	closed    func()

	// These serve one transaction after another.
	txSpace tx
	txn     *protocol.Txn
}

var (
	_ wire.Base                = (*conn)(nil)
	_ driver.NamedValueChecker = (*conn)(nil)
	_ driver.Pinger            = (*conn)(nil)
	_ driver.SessionResetter   = (*conn)(nil)
	_ driver.Validator         = (*conn)(nil)
)

// A request is one execution of a text, prepared or not.
type request struct {
	text string
	args []driver.NamedValue
	stmt *stmt
}

func (c *conn) QueryContext(ctx context.Context, text string, args []driver.NamedValue) (driver.Rows, error) {
	return c.query(ctx, request{text: text, args: args})
}

func (c *conn) ExecContext(ctx context.Context, text string, args []driver.NamedValue) (driver.Result, error) {
	return c.exec(ctx, request{text: text, args: args})
}

func (c *conn) query(ctx context.Context, r request) (driver.Rows, error) {
	o := protocol.OptionsOf(ctx)
	txn, st, err := c.route(ctx, o, r.text)
	if err != nil {
		return nil, err
	}
	if txn != nil {
		return txn.Query(ctx, c.queryFor(st, r))
	}
	if c.tx == nil && o.AllowsStale() && !o.Bypass {
		rows, err := c.queryAlone(ctx, o, r)
		if _, refused := errors.AsType[upstream.NotCacheable](err); !refused {
			return rows, err
		}
	}
	defer c.passed(sqltext.MayBegin(r.text))
	// An autocommitted write with RETURNING commits after its last row.
	return c.link.Stream(ctx, r.query, c.cache.Bypassed)
}

func (c *conn) exec(ctx context.Context, r request) (result driver.Result, err error) {
	txn, st, err := c.route(ctx, protocol.OptionsOf(ctx), r.text)
	if err != nil {
		return nil, err
	}
	if txn != nil {
		return c.execAt(ctx, txn, st, r)
	}
	defer c.passed(sqltext.MayBegin(r.text))
	return wire.Call(ctx, c.link, r.exec)
}

// execAt runs r in a cached transaction. Only a setter is answered from the cache.
func (c *conn) execAt(ctx context.Context, txn *protocol.Txn, st *protocol.Statement, r request) (result driver.Result, err error) {
	q := c.queryFor(st, r)
	// Nothing else may be sent, not even a guard, until a COPY has had its last row.
	q.Prepare = r.stmt != nil && r.stmt.copying && len(r.args) > 0
	if q.Exec = true; st.Kind != sqltext.Setter {
		q.Uncached, q.Run = true, func(ctx context.Context) (_ driver.Rows, err error) {
			result, err = wire.Call(ctx, c.link, r.exec)
			return rowset.NoRows{}, err
		}
	}
	rows, err := txn.Query(ctx, q)
	if err != nil {
		return nil, err
	}
	if result == nil {
		result = driver.RowsAffected(min(len(rows.Columns()), 1))
	}
	if err := rows.Close(); err != nil {
		return nil, err
	}
	return result, nil
}

func (c *conn) queryFor(st *protocol.Statement, r request) *upstream.Query {
	q := &upstream.Query{Statement: st.Statement, Digest: st.Digest, Args: r.args,
		Run: func(ctx context.Context) (driver.Rows, error) { return c.link.Stream(ctx, r.query, nil) }}
	if r.stmt != nil {
		q.Prepared = r.stmt
	}
	return q
}

// route returns the cached transaction that is to run text, if there is one.
func (c *conn) route(ctx context.Context, o *protocol.Options, text string) (txn *protocol.Txn, st *protocol.Statement, err error) {
	if c.tx != nil && c.tx.txn != nil && !c.tx.detached {
		st = c.connector.statements.Get(text)
		txn, err = c.tx.route(ctx, st.Kind)
	}
	o.Reach(txn)
	return txn, st, err
}

// passed follows a statement that was passed through, whether or not it failed.
func (c *conn) passed(mayBegin bool) {
	c.session.Touch(mayBegin)
	c.unpool()
	c.cache.Bypassed()
}

// unpool withdraws the state that hits on the pool may assume, which may be ours.
func (c *conn) unpool() {
	if pooled := &c.connector.db.Pooled; pooled.Load() != nil {
		pooled.Store(nil)
	}
}

func (r request) query(ctx context.Context, base wire.Base) (driver.Rows, error) {
	if r.stmt != nil {
		return r.stmt.queryBase(ctx, base, r.args)
	}
	return base.QueryContext(ctx, r.text, r.args)
}

func (r request) exec(ctx context.Context, base wire.Base) (driver.Result, error) {
	if r.stmt != nil {
		return r.stmt.execBase(ctx, base, r.args)
	}
	return base.ExecContext(ctx, r.text, r.args)
}

func (c *conn) CheckNamedValue(value *driver.NamedValue) error {
	switch v := value.Value.(type) {
	case nil, int64, string, bool, float64, []byte, time.Time:
		return nil
	case int:
		value.Value = int64(v)
		return nil
	case *bridge.Visitor:
		v.Reached = true
		v.Visit(visit{c})
		return nil
	}
	return c.link.Check(value)
}

func (c *conn) Ping(ctx context.Context) error {
	_, err := wire.Call(ctx, c.link, func(ctx context.Context, base wire.Base) (none struct{}, err error) {
		if pinger, ok := base.(driver.Pinger); ok {
			err = pinger.Ping(ctx)
		}
		return none, err
	})
	return err
}

func (c *conn) IsValid() bool { return c.link.Valid() }

func (c *conn) ResetSession(ctx context.Context) error { return c.link.Reset(ctx) }

func (c *conn) Close() error {
	if c.closed != nil {
		defer c.closed()
	}
	if c.link.Dials() > 0 {
		c.unpool()
	}
	return c.link.Close()
}

// A visit is a conn as package bridge sees it.
type visit struct{ *conn }

func (v visit) DB() *bridge.DB { return &v.connector.db }

func (v visit) InTx() bool { return v.tx != nil }

func (v visit) Txn(ctx context.Context) (*protocol.Txn, error) {
	if v.tx == nil || v.tx.txn == nil || v.tx.detached {
		return nil, nil
	}
	if err := v.tx.admit(ctx); err != nil || v.tx.refusal.Kind != "" {
		return nil, err
	}
	return v.tx.txn, nil
}
