package txcache

import (
	"context"
	"database/sql/driver"
	"time"

	"github.com/txcache/txcache/internal/cache/protocol"
	"github.com/txcache/txcache/internal/driver/backend"
	"github.com/txcache/txcache/internal/driver/bridge"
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
	lone    *protocol.Txn // for SELECTs outside any
}

var (
	_ wire.Base                = (*conn)(nil)
	_ driver.NamedValueChecker = (*conn)(nil)
	_ driver.Pinger            = (*conn)(nil)
	_ driver.SessionResetter   = (*conn)(nil)
	_ driver.Validator         = (*conn)(nil)
)

// passed follows a statement that was passed through, whether or not it failed.
func (c *conn) passed(mayBegin bool) {
	c.session.Touch(mayBegin)
	c.unpool()
	c.cache.Wrote()
}

// unpool withdraws the state that hits on the pool may assume, which may be ours.
func (c *conn) unpool() {
	if pooled := &c.connector.db.Pooled; pooled.Load() != nil {
		pooled.Store(nil)
	}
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
