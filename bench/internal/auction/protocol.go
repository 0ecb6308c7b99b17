package auction

import (
	"context"
	"database/sql"
	"fmt"
	"strings"

	"github.com/lib/pq"

	"github.com/txcache/txcache/memo"
)

// A Protocol is how statements and their arguments are sent.
type Protocol int

// The protocols.
const (
	Unprepared Protocol = iota // lib/pq parses, then executes: two round trips
	Prepared                   // once for each connection, as sqlc's prepared queries are
	Literal                    // with the arguments written into the text: one round trip
)

// statements holds every statement of the site.
var statements []string

func statement(text string) string {
	statements = append(statements, text)
	return text
}

// querier returns the handle for tx or, if that is nil, for the pool.
func (s *Site) querier(tx *sql.Tx) memo.Querier {
	var q memo.Querier = s.db
	if tx != nil {
		q = tx
	}
	switch s.cfg.Protocol {
	case Prepared:
		return &preparedQuerier{q, tx, s.prepared}
	case Literal:
		return literalQuerier{q}
	default:
		return q
	}
}

type preparedQuerier struct {
	memo.Querier
	tx    *sql.Tx // or nil
	stmts map[string]*sql.Stmt
}

func (q *preparedQuerier) stmt(ctx context.Context, text string) *sql.Stmt {
	if q.tx == nil {
		return q.stmts[text]
	}
	return q.tx.StmtContext(ctx, q.stmts[text])
}

func (q *preparedQuerier) QueryContext(ctx context.Context, text string, args ...any) (*sql.Rows, error) {
	return q.stmt(ctx, text).QueryContext(ctx, args...)
}

func (q *preparedQuerier) QueryRowContext(ctx context.Context, text string, args ...any) *sql.Row {
	return q.stmt(ctx, text).QueryRowContext(ctx, args...)
}

func (q *preparedQuerier) ExecContext(ctx context.Context, text string, args ...any) (sql.Result, error) {
	if q.stmts[text] == nil { // package memo, finding out whose handle this is
		return q.Querier.ExecContext(ctx, text, args...)
	}
	return q.stmt(ctx, text).ExecContext(ctx, args...)
}

type literalQuerier struct{ memo.Querier }

func (q literalQuerier) QueryContext(ctx context.Context, text string, args ...any) (*sql.Rows, error) {
	return q.Querier.QueryContext(ctx, inline(text, args))
}

func (q literalQuerier) QueryRowContext(ctx context.Context, text string, args ...any) *sql.Row {
	return q.Querier.QueryRowContext(ctx, inline(text, args))
}

func (q literalQuerier) ExecContext(ctx context.Context, text string, args ...any) (sql.Result, error) {
	return q.Querier.ExecContext(ctx, inline(text, args))
}

// inline handles the site's own statements only: up to nine strings and integers.
func inline(text string, args []any) string {
	parts := strings.Split(text, "$")
	for i, part := range parts[1:] {
		arg := args[part[0]-'1']
		if s, ok := arg.(string); ok {
			arg = pq.QuoteLiteral(s)
		}
		parts[i+1] = fmt.Sprint(arg) + part[1:]
	}
	return strings.Join(parts, "")
}
