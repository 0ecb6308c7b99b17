package txcache

import (
	"cmp"
	"context"
	"database/sql/driver"

	"github.com/txcache/txcache/internal/cache/protocol"
	"github.com/txcache/txcache/internal/cache/upstream"
	"github.com/txcache/txcache/internal/encoding/rowset"
	"github.com/txcache/txcache/internal/encoding/sqltext"
	"github.com/txcache/txcache/internal/postgres/wire"
)

// A request is one execution of a text, prepared or not.
type request struct {
	text string
	args []driver.NamedValue
	stmt *stmt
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
		return txn.Query(ctx, st, c.queryFor(st, r))
	}
	if c.tx == nil && (c.connector.selects || o.AllowsStale()) && !o.Bypass {
		if rows, answered, err := c.queryAlone(ctx, o, r); answered {
			return rows, err
		}
	}
	defer c.passed(sqltext.MayBegin(r.text))
	// An autocommitted write with RETURNING commits after its last row.
	return c.link.Stream(ctx, r.query, c.cache.Wrote)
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
func (c *conn) execAt(ctx context.Context, txn *protocol.Txn, st *protocol.Text, r request) (result driver.Result, err error) {
	q := c.queryFor(st, r)
	// Nothing else may be sent, not even a guard, until a COPY has had its last row.
	q.Prepare = r.stmt != nil && r.stmt.copying && len(r.args) > 0
	if q.Exec = true; st.Kind != sqltext.Setter {
		q.Uncached, q.Run = true, func(ctx context.Context) (_ driver.Rows, err error) {
			result, err = wire.Call(ctx, c.link, r.exec)
			return rowset.NoRows{}, err
		}
	}
	rows, err := txn.Query(ctx, st, q)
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

func (c *conn) queryFor(st *protocol.Text, r request) *upstream.Query {
	q := &upstream.Query{Statement: st.Statement, Args: r.args,
		Run: func(ctx context.Context) (driver.Rows, error) { return c.link.Stream(ctx, r.query, nil) }}
	if r.stmt != nil {
		q.Prepared = r.stmt
	}
	return q
}

// route returns the cached transaction that is to run text, if there is one.
func (c *conn) route(ctx context.Context, o *protocol.Options, text string) (txn *protocol.Txn, st *protocol.Text, err error) {
	if c.tx != nil && c.tx.txn != nil && !c.tx.detached {
		st = c.cache.Text(text)
		txn, err = c.tx.route(ctx, st.Kind)
	}
	o.Reach(txn)
	return txn, st, err
}

// queryAlone answers a SELECT outside any transaction, unless it is to be passed through.
func (c *conn) queryAlone(ctx context.Context, o *protocol.Options, r request) (_ driver.Rows, answered bool, err error) {
	st := c.cache.Text(r.text)
	if st.Kind != sqltext.Select || c.lone.Streaming() {
		return nil, false, nil
	}
	refusal, err := c.session.Admit(ctx, false)
	if err != nil || refusal.Kind != "" {
		if err == nil {
			c.cache.Refuse(o, refusal)
		}
		return nil, err != nil, err
	}
	scope := protocol.Statement
	if o.At != nil {
		scope = protocol.Transaction
	}
	if err := c.lone.Begin(o, scope); err != nil {
		return nil, true, err
	}
	rows, err := c.lone.Query(ctx, st, c.queryFor(st, r))
	if err == nil && c.lone.Streaming() {
		return &loneRows{rowset.Rows{Rows: rows}, c, ctx}, true, nil
	}
	if err := c.endAlone(ctx, err); err != nil {
		return nil, o.At == nil || wire.Code(err) != readOnlyTransaction, err
	}
	return rows, true, nil
}

// readOnlyTransaction is the SQLSTATE of a SELECT that writes, at a pin.
const readOnlyTransaction = "25006"

// endAlone follows a lone SELECT that has ended with err.
func (c *conn) endAlone(ctx context.Context, err error) error {
	c.link.Within = ctx
	endErr := c.lone.End(ctx, false)
	if c.link.Within = nil; !c.session.Known() {
		c.unpool()
	}
	return cmp.Or(err, endErr)
}
