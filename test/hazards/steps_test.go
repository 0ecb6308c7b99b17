package hazards

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/lib/pq"

	"github.com/txcache/txcache/memo"
)

// A step uses a handle, and tells all that it saw.
type step func(context.Context, memo.Querier) string

func (w *world) query(text string, args ...any) step {
	text = w.roles.Replace(text)
	return func(ctx context.Context, q memo.Querier) string { return tell(q.QueryContext(ctx, text, args...)) }
}

func (w *world) exec(text string, args ...any) step {
	text = w.roles.Replace(text)
	return func(ctx context.Context, q memo.Querier) string {
		result, err := q.ExecContext(ctx, text, args...)
		if err != nil {
			return tellError(err)
		}
		return fmt.Sprintln(result.RowsAffected())
	}
}

// script makes a step of each statement in text, where " | " divides them.
func (w *world) script(text string) step {
	var all []step
	for statement := range strings.SplitSeq(text, " | ") {
		if statement = strings.TrimSpace(statement); strings.HasPrefix(statement, "SELECT") || strings.HasPrefix(statement, "FETCH") {
			all = append(all, w.query(statement))
		} else {
			all = append(all, w.exec(statement))
		}
	}
	return steps(all...)
}

func steps(all ...step) step {
	return func(ctx context.Context, q memo.Querier) (seen string) {
		for _, s := range all {
			seen += s(ctx, q)
		}
		return seen
	}
}

// memoised returns s as a memoised call.
func memoised(s step) step {
	call := memo.Cacheable("step", func(ctx context.Context, q memo.Querier, _ int) (string, error) { return s(ctx, q), nil })
	return func(ctx context.Context, q memo.Querier) string {
		seen, err := call(ctx, q, 0)
		return seen + tellError(err)
	}
}

// tell describes the columns, values and errors of every result set.
func tell(rows *sql.Rows, err error) string {
	if err != nil {
		return tellError(err)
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
			out.WriteString(tellError(rows.Scan(row...)))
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
	return out.String() + tellError(errors.Join(rows.Err(), rows.Close()))
}

const failure = "error: "

func tellError(err error) string {
	if e, ok := errors.AsType[*pq.Error](err); ok {
		return fmt.Sprintln(failure+string(e.Code), e.Message, e.Position)
	} else if err != nil {
		return fmt.Sprintln(failure + err.Error())
	}
	return ""
}
