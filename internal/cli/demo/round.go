package demo

import (
	"cmp"
	"context"
	"database/sql"
	"fmt"
	"io"
	"time"
)

// A result is what one round measured.
type result struct {
	elapsed time.Duration
	totals  int64
	wrong   int64
	queries int64
	behind  time.Duration // the most that any total was out of date
}

// measure takes totals for d, and at least one, while writer moves money. It
// uses one reader, which leaves a small machine room for the server.
func (b *bank) measure(ctx context.Context, writer *sql.DB, total totaller, d time.Duration) (r result, err error) {
	stop, stopped := make(chan struct{}), make(chan error)
	go func() { stopped <- b.moveMoney(ctx, writer, stop) }()
	defer func() {
		close(stop)
		err = cmp.Or(err, <-stopped)
	}()
	b.queries.Store(0)
	for start := time.Now(); r.elapsed < d; r.elapsed = time.Since(start) {
		if err := ctx.Err(); err != nil {
			return r, err
		}
		s, err := total(ctx)
		if err != nil {
			return r, err
		}
		r.totals++
		if s.Balance != rightTotal {
			r.wrong++
		}
		r.behind = max(r.behind, b.behind(s, start.Add(r.elapsed)))
	}
	r.queries = b.queries.Load()
	return r, nil
}

const (
	nameFormat    = "%-24s"
	figuresFormat = "%10s %9s %8s %9s %22s\n"
)

func printHeader(w io.Writer) {
	fmt.Fprintf(w, nameFormat+figuresFormat, "", "totals/s", "hit rate", "queries", "stalest", "wrong totals")
}

func (r result) printFigures(w io.Writer) {
	// Rounding down keeps a cache that missed from showing 100%.
	lookups := r.totals * branches
	hundredths := (lookups - r.queries) * 10000 / lookups
	fmt.Fprintf(w, figuresFormat,
		fmt.Sprintf("%.0f", float64(r.totals)/r.elapsed.Seconds()),
		fmt.Sprintf("%.2f%%", float64(hundredths)/100),
		fmt.Sprint(r.queries),
		fmt.Sprintf("%.2fs", r.behind.Seconds()),
		fmt.Sprintf("%d of %d", r.wrong, r.totals))
}
