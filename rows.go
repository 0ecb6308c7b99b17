package txcache

import (
	"context"
	"database/sql/driver"

	"github.com/txcache/txcache/internal/cache/protocol"
	"github.com/txcache/txcache/internal/cache/upstream"
	"github.com/txcache/txcache/internal/encoding/rowset"
	"github.com/txcache/txcache/internal/encoding/sqltext"
	"github.com/txcache/txcache/internal/postgres/wire"
)

// queryAlone runs a SELECT outside any transaction as a cached transaction of its
// own, which ends with its rows. If the SELECT cannot be cached it may be one that
// writes, so it is not run, and the error is a [upstream.NotCacheable].
func (c *conn) queryAlone(ctx context.Context, o *protocol.Options, r request) (driver.Rows, error) {
	st := c.connector.statements.Get(r.text)
	if st.Kind != sqltext.Select {
		return nil, upstream.NotCacheable{}
	}
	refusal, err := c.session.Admit(ctx, c.cache.Unsettled(), false)
	if err != nil {
		return nil, err
	}
	if refusal.Kind != "" {
		c.cache.Refuse(o, refusal)
		return nil, upstream.NotCacheable{Reason: refusal}
	}
	txn := c.cache.NewTxn(c.session) // not c.txn, as its rows may stay open
	if err := txn.Begin(o); err != nil {
		return nil, err
	}
	q := c.queryFor(st, r)
	q.OnlyCacheable = true
	rows, err := txn.Query(ctx, q)
	end := func(err error) error {
		c.link.Within = ctx
		endErr := txn.End(false)
		if c.link.Within = nil; !c.session.Known() {
			c.unpool()
		}
		if err == nil {
			return endErr
		}
		return err
	}
	switch {
	case err != nil && txn.Conflict() != nil:
		return nil, end(upstream.NotCacheable{}) // lib/pq has no pin to lose
	case wire.Code(err) == "25006":
		return nil, end(upstream.NotCacheable{}) // it has been redefined to write
	case err != nil:
		return nil, end(err)
	case txn.Streaming():
		return rowset.OnClose(rows, end), nil
	}
	if err := end(nil); err != nil {
		return nil, err
	}
	return rows, nil
}
