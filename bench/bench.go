package main

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"io"
	"slices"
	"time"
)

// A bench is one run: its servers, and what it has found so far.
type bench struct {
	options
	stdout, stderr io.Writer
	start          time.Time

	postgres *server
	closers  []func() error

	contestants map[string]*contestant // of the mix, by key
	seeds       uint64                 // given out so far
	mixed       results

	// What the current section has for the page.
	figures []string
	chart   string
}

// print shows what helps to explain a figure, and is not for the page.
func (b *bench) print(text fmt.Stringer) { fmt.Fprintln(b.stdout, text) }

// publish adds a table or a sentence to the section's place on the page.
func (b *bench) publish(text fmt.Stringer) {
	b.print(text)
	b.figures = append(b.figures, text.String())
}

type paragraph string

func (p paragraph) String() string { return string(p) + "\n" }

func sentence(format string, args ...any) paragraph { return paragraph(fmt.Sprintf(format, args...)) }

func (b *bench) progress(format string, args ...any) {
	fmt.Fprintf(b.stderr, "%4.0fs  %s\n", time.Since(b.start).Seconds(), fmt.Sprintf(format, args...))
}

// seconds and rows scale the figures of a full run by the flags.
func (b *bench) seconds(s float64) time.Duration {
	return time.Duration(s * b.time * float64(time.Second)).Round(time.Microsecond)
}

func (b *bench) rows(n int) int { return max(int(float64(n)*b.data), n/500, 1) }

// onClose has f run when the enclosing scope, or else the run, ends.
func (b *bench) onClose(f func() error) { b.closers = append(b.closers, f) }

// scope runs f, and then closes what it opened.
func (b *bench) scope(f func() error) (err error) {
	outer := b.closers
	b.closers = nil
	defer func() { err, b.closers = errors.Join(err, b.close()), outer }()
	return f()
}

func (b *bench) close() (err error) {
	for _, f := range slices.Backward(b.closers) {
		err = errors.Join(err, f())
	}
	return err
}

// open opens a pool that keeps a connection for every client.
func (b *bench) open(driver, dsn string) (*sql.DB, error) {
	db, err := sql.Open(driver, dsn)
	if err == nil {
		db.SetMaxIdleConns(b.clients + 1)
		b.onClose(db.Close)
	}
	return db, err
}

// connect runs f on a pool of its own, which it closes.
func connect(driver, dsn string, f func(*sql.DB) error) error {
	db, err := sql.Open(driver, dsn)
	if err != nil {
		return err
	}
	return errors.Join(f(db), db.Close())
}

// execute runs statements through plain lib/pq.
func execute(ctx context.Context, dsn string, statements ...string) error {
	return connect("postgres", dsn, func(db *sql.DB) error {
		for _, statement := range statements {
			if _, err := db.ExecContext(ctx, statement); err != nil {
				return err
			}
		}
		return nil
	})
}

// vacuum does between turns what autovacuum would.
func vacuum(ctx context.Context, dsn string) error {
	return execute(ctx, dsn, "VACUUM (SKIP_LOCKED, TRUNCATE off)")
}
