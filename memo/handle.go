package memo

import (
	"context"
	"database/sql"
	"reflect"

	"github.com/txcache/txcache/internal/cache/protocol"
)

// A handle is the Querier of a call that is to be cached. It catches the errors that
// database/sql raises before the driver can see them, such as that of an expired
// context: a function that swallows one returns a result that must not be kept.
type handle struct {
	q    Querier
	call *protocol.Computation
}

// inner returns the handle of database/sql that q is, wraps or embeds, or else q.
func inner(q Querier) Querier {
	switch q := q.(type) {
	case *handle:
		return q.q
	case *sql.Tx, *sql.Conn:
		return q
	}
	v := reflect.Indirect(reflect.ValueOf(q))
	for i := 0; v.Kind() == reflect.Struct && i < v.NumField(); i++ {
		field := v.Field(i)
		if t := field.Type(); (t == txType || t == connType) && !field.IsNil() && v.Type().Field(i).Anonymous {
			return field.Interface().(Querier)
		}
	}
	return q
}

var txType, connType = reflect.TypeFor[*sql.Tx](), reflect.TypeFor[*sql.Conn]()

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
