package txcache

import (
	"context"

	"github.com/txcache/txcache/internal/encoding/rowset"
)

// The rows that a user gets are lib/pq's own for a statement that is passed through, a
// rowset.Reader for a hit or a small miss, and a stream of package protocol for a large one.

// loneRows are those of a SELECT outside any transaction, while the server is still sending them.
type loneRows struct {
	rowset.Rows
	conn *conn // nil once they are closed
	ctx  context.Context
}

func (r *loneRows) Close() error {
	c := r.conn
	if r.conn = nil; c == nil {
		return nil
	}
	return c.endAlone(r.ctx, r.Rows.Close())
}
