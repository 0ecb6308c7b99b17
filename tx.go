package txcache

import (
	"context"
	"database/sql"
	"database/sql/driver"
	"errors"

	"github.com/txcache/txcache/internal/cache/protocol"
	"github.com/txcache/txcache/internal/cache/upstream"
	"github.com/txcache/txcache/internal/encoding/sqltext"
	"github.com/txcache/txcache/internal/postgres/wire"
)

// A tx is passed through or cached. One that could be cached sends nothing at
// first, and may still turn into the other kind at its first statement.
type tx struct {
	conn    *conn
	ctx     context.Context
	options driver.TxOptions

	base driver.Tx // if it is passed through

	txn      *protocol.Txn // if it is cached
	admitted bool
	refusal  upstream.Reason // why it has to be passed through after all
	detached bool            // SQL has ended it, so statements are passed through
}

func (c *conn) Begin() (driver.Tx, error) { return c.BeginTx(context.Background(), driver.TxOptions{}) }

func (c *conn) BeginTx(ctx context.Context, options driver.TxOptions) (_ driver.Tx, err error) {
	if c.tx != nil {
		return nil, errors.New("txcache: the connection is in a transaction already")
	}
	t, o := &c.txSpace, protocol.OptionsOf(ctx)
	*t = tx{conn: c, ctx: ctx, options: options}
	switch level := sql.IsolationLevel(options.Isolation); {
	case options.ReadOnly && !c.lone.Streaming() && (level == sql.LevelDefault || level == sql.LevelRepeatableRead || level == sql.LevelSnapshot):
		if level == sql.LevelSnapshot || o.At != nil {
			t.options.Isolation = driver.IsolationLevel(sql.LevelRepeatableRead)
		}
		t.txn, err = c.txn, c.txn.Begin(o, protocol.Transaction)
	case options.ReadOnly && o.At != nil:
		err = errors.New("txcache: At needs the default, repeatable-read or snapshot isolation level")
	default:
		err = t.beginBase(ctx)
	}
	if err != nil {
		return nil, err
	}
	if c.tx = t; t.txn != nil {
		c.link.Within = ctx
	}
	return t, nil
}

func (t *tx) beginBase(ctx context.Context) (err error) {
	// lib/pq watches the context until the transaction ends.
	t.base, err = wire.Call(ctx, t.conn.link, func(_ context.Context, base wire.Base) (driver.Tx, error) {
		return base.BeginTx(t.ctx, t.options)
	})
	return err
}

// admit asks, once, whether the transaction can use the cache on this connection.
func (t *tx) admit(ctx context.Context) (err error) {
	if !t.admitted {
		c := t.conn
		t.refusal, err = c.session.Admit(ctx, t.options.Isolation == 0)
		if err == nil && t.refusal.Kind != "" && !t.txn.Untouched() {
			err = errors.New("txcache: the transaction cannot run at the snapshot given to At: " + t.refusal.String())
		}
		if t.admitted = err == nil; t.admitted && t.refusal.Kind != "" {
			c.cache.Refuse(protocol.OptionsOf(ctx), t.refusal)
		}
	}
	return err
}

// route returns the cached transaction, or nil if it has had to give way to one
// that is passed through.
func (t *tx) route(ctx context.Context, kind sqltext.Kind) (*protocol.Txn, error) {
	if err := t.admit(ctx); err != nil {
		return nil, err
	}
	if t.refusal.Kind != "" || (kind == sqltext.SetTransaction || kind == sqltext.EndsTx) && t.txn.Untouched() {
		return nil, t.passThrough(ctx)
	}
	if t.detached = kind == sqltext.EndsTx; t.detached {
		t.conn.passed(true)
	}
	return t.txn, nil
}

// passThrough starts again as lib/pq's own transaction, with the same settings.
func (t *tx) passThrough(ctx context.Context) error {
	c := t.conn
	prelude := c.session.Prelude()
	if err := t.txn.End(ctx, false); err != nil {
		return err
	}
	t.txn, c.link.Within = nil, nil
	err := c.link.Retry(ctx, func() error { return t.beginBase(ctx) })
	for i := 0; i < len(prelude) && err == nil; i++ {
		_, err = c.link.Exec(ctx, prelude[i])
	}
	if err != nil {
		c.link.Spoil() // later statements must not run outside a transaction
	}
	c.passed(false)
	return err
}

func (t *tx) Commit() error   { return t.end(true) }
func (t *tx) Rollback() error { return t.end(false) }

func (t *tx) end(commit bool) error {
	c := t.conn
	defer func() { *t = tx{} }() // let go of the context
	c.tx = nil
	if t.txn != nil {
		err := t.txn.End(t.ctx, commit)
		if c.link.Within = nil; t.detached {
			c.passed(true)
		} else if t.admitted && !c.session.Known() {
			c.unpool()
		}
		return err
	}
	if t.base == nil {
		return driver.ErrBadConn
	}
	defer c.passed(false)
	_, err := wire.Call(t.ctx, c.link, func(context.Context, wire.Base) (none struct{}, err error) {
		if commit {
			return none, t.base.Commit()
		}
		return none, t.base.Rollback()
	})
	return err
}
