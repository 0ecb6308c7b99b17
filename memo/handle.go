package memo

import (
	"context"
	"database/sql"

	"github.com/txcache/txcache/internal/protocol"
)

// A handle is the Querier of a call that is to be cached. It catches the errors that
// database/sql raises before the driver can see them, such as that of an expired
// context: a function that swallows one returns a result that must not be kept.
type handle struct {
	q    Querier
	call *protocol.Call
}

func inner(q Querier) Querier {
	if h, ok := q.(*handle); ok {
		return h.q
	}
	return q
}

func (h *handle) check(err error) error {
	if err != nil {
		h.call.Spoil()
	}
	return err
}

func (h *handle) ExecContext(ctx context.Context, query string, args ...any) (sql.Result, error) {
	result, err := h.q.ExecContext(ctx, query, args...)
	return result, h.check(err)
}

func (h *handle) PrepareContext(ctx context.Context, query string) (*sql.Stmt, error) {
	stmt, err := h.q.PrepareContext(ctx, query)
	return stmt, h.check(err)
}

func (h *handle) QueryContext(ctx context.Context, query string, args ...any) (*sql.Rows, error) {
	rows, err := h.q.QueryContext(ctx, query, args...)
	return rows, h.check(err)
}

func (h *handle) QueryRowContext(ctx context.Context, query string, args ...any) *sql.Row {
	row := h.q.QueryRowContext(ctx, query, args...)
	_ = h.check(row.Err())
	return row
}
