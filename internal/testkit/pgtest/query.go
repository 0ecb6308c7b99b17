package pgtest

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/lib/pq"
)

// A Querier is a *sql.DB, a *sql.Conn or a *sql.Tx.
type Querier interface {
	QueryContext(ctx context.Context, query string, args ...any) (*sql.Rows, error)
}

// Column returns the rows of a query with one column, and ends the test if it fails.
func Column[T any](t testing.TB, db Querier, query string, args ...any) (values []T) {
	t.Helper()
	rows, err := db.QueryContext(context.Background(), query, args...)
	if err != nil {
		t.Fatalf("%s: %v", query, err)
	}
	for err == nil && rows.Next() {
		var v T
		err = rows.Scan(&v)
		values = append(values, v)
	}
	if err := errors.Join(err, rows.Err(), rows.Close()); err != nil {
		t.Fatalf("%s: %v", query, err)
	}
	return values
}

// Value is Column for a query that must give one row.
func Value[T any](t testing.TB, db Querier, query string, args ...any) T {
	t.Helper()
	values := Column[T](t, db, query, args...)
	if len(values) != 1 {
		t.Fatalf("%s gave %d rows, want 1", query, len(values))
	}
	return values[0]
}

// Tell describes all that a caller can see of a query: columns, types, values and errors,
// in every result set. It closes rows.
func Tell(rows *sql.Rows, err error) string {
	if err != nil {
		return TellError(err)
	}
	var out strings.Builder
	for more := true; more; more = rows.NextResultSet() {
		types, _ := rows.ColumnTypes()
		row := make([]any, len(types))
		for i, c := range types {
			fmt.Fprintln(&out, c.Name(), c.DatabaseTypeName(), c.ScanType(),
				fmt.Sprint(c.Length()), fmt.Sprint(c.DecimalSize()), fmt.Sprint(c.Nullable()))
			row[i] = new(any)
		}
		for rows.Next() {
			out.WriteString(TellError(rows.Scan(row...)))
			for _, cell := range row {
				switch v := (*cell.(*any)).(type) {
				case time.Time:
					fmt.Fprintf(&out, "%v in %q, ", v, v.Location())
				case []byte:
					fmt.Fprintf(&out, "bytes(%q, nil=%t), ", v, v == nil)
				default:
					fmt.Fprintf(&out, "%T(%#[1]v), ", v)
				}
			}
			out.WriteByte('\n')
		}
	}
	return out.String() + TellError(errors.Join(rows.Err(), rows.Close()))
}

// Failure comes before each error that Tell describes.
const Failure = "error: "

// TellError describes an error as Tell does, and nil as nothing.
func TellError(err error) string {
	if e, ok := errors.AsType[*pq.Error](err); ok {
		return fmt.Sprintln(Failure+string(e.Code), e.Message, e.Position)
	} else if err != nil {
		return fmt.Sprintln(Failure + err.Error())
	}
	return ""
}
