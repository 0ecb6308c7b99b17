package hazards

import (
	"context"
	"fmt"
	"strings"

	"github.com/txcache/txcache/internal/testkit/pgtest"
	"github.com/txcache/txcache/memo"
)

// A step uses a handle, and tells all that it saw.
type step func(context.Context, memo.Querier) string

func (w *world) query(text string, args ...any) step {
	text = w.roles.Replace(text)
	return func(ctx context.Context, q memo.Querier) string {
		return pgtest.Tell(q.QueryContext(ctx, text, args...))
	}
}

func (w *world) exec(text string, args ...any) step {
	text = w.roles.Replace(text)
	return func(ctx context.Context, q memo.Querier) string {
		result, err := q.ExecContext(ctx, text, args...)
		if err != nil {
			return pgtest.TellError(err)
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
		return seen + pgtest.TellError(err)
	}
}

const failure = pgtest.Failure
