package demo

import (
	"cmp"
	"context"
	"database/sql"
	"fmt"
	"io"
	"time"
)

// A reader is a program that a round runs again and again.
type reader struct {
	read    func(context.Context) (observation, error)
	lookups int64        // in one read
	queries func() int64 // how many lookups have gone to the server
	timed   bool         // it can tell how far behind it is
}

type observation struct {
	wrong  bool
	behind time.Duration
}

// A result is what one round measured.
type result struct {
	reader
	elapsed      time.Duration
	reads, wrong int64
	behind       time.Duration // the most that any read was out of date
}

// measure reads for d, and at least once, while writer moves money. It uses
// one goroutine, which leaves a small machine room for the server.
func (b *bank) measure(ctx context.Context, writer *sql.DB, program reader, d time.Duration) (r result, err error) {
	stop, stopped := make(chan struct{}), make(chan error)
	go func() { stopped <- b.moveMoney(ctx, writer, stop) }()
	defer func() {
		close(stop)
		err = cmp.Or(err, <-stopped)
	}()
	r.reader = program
	for start := time.Now(); r.elapsed < d; r.elapsed = time.Since(start) {
		if err := ctx.Err(); err != nil {
			return r, err
		}
		o, err := program.read(ctx)
		if err != nil {
			return r, err
		}
		r.reads++
		if o.wrong {
			r.wrong++
		}
		r.behind = max(r.behind, o.behind)
	}
	return r, nil
}

const (
	nameFormat    = "%-28s"
	figuresFormat = "%9s %9s %8s %8s %16s\n"
)

func printHeader(w io.Writer, reads, stalest string) {
	fmt.Fprintf(w, nameFormat+figuresFormat, "", reads+"/s", "hit rate", "queries", stalest, "wrong "+reads)
}

func (r result) printFigures(w io.Writer) {
	// Rounding down keeps a cache that missed from showing 100%.
	lookups, queries := r.reads*r.lookups, r.queries()
	hundredths := (lookups - queries) * 10000 / lookups
	stalest := ""
	if r.timed {
		stalest = fmt.Sprintf("%.2fs", r.behind.Seconds())
	}
	fmt.Fprintf(w, figuresFormat,
		fmt.Sprintf("%.0f", float64(r.reads)/r.elapsed.Seconds()),
		fmt.Sprintf("%.2f%%", float64(hundredths)/100),
		fmt.Sprint(queries), stalest,
		fmt.Sprintf("%d of %d", r.wrong, r.reads))
}
