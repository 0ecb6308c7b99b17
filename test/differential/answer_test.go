package differential

import (
	"context"
	"database/sql"
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/txcache/txcache/internal/postgres/wire"
)

// An answer is what a query gave, in a form that == can compare.
type answer struct {
	rows string // the columns, then a line for each row
	code string // the SQLSTATE, if it failed
}

func (a answer) String() string {
	if a.code != "" {
		return "SQLSTATE " + a.code
	}
	return a.rows
}

type querier interface {
	QueryContext(ctx context.Context, query string, args ...any) (*sql.Rows, error)
}

func ask(t *testing.T, db querier, q query) answer {
	t.Helper()
	lines, err := readLines(t.Context(), db, q)
	if code := wire.Code(err); code != "" {
		return answer{code: code}
	} else if err != nil {
		t.Fatalf("%v in %s", err, q.text)
	}
	if !q.ordered {
		slices.Sort(lines[1:])
	}
	return answer{rows: strings.Join(lines, "\n")}
}

func readLines(ctx context.Context, db querier, q query) ([]string, error) {
	rows, err := db.QueryContext(ctx, q.text, q.args...)
	if err != nil {
		return nil, err
	}
	defer rows.Close()
	columns, err := rows.ColumnTypes()
	if err != nil {
		return nil, err
	}
	lines := []string{list(columns, func(c *sql.ColumnType) string { return c.Name() + " " + c.DatabaseTypeName() })}
	values, targets := make([]any, len(columns)), make([]any, len(columns))
	for i := range values {
		targets[i] = &values[i]
	}
	for rows.Next() {
		if err := rows.Scan(targets...); err != nil {
			return nil, err
		}
		lines = append(lines, list(values, showValue))
	}
	return lines, rows.Err()
}

func showValue(v any) string {
	if b, ok := v.([]byte); ok {
		return fmt.Sprintf("[]byte(%q)", b)
	}
	return fmt.Sprintf("%#v", v)
}
