package main

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"io"
	"slices"
	"time"

	"github.com/txcache/txcache/bench/internal/report"
	"github.com/txcache/txcache/internal/cli/pgserver"
)

// A bench is one run: its servers, and what it has found so far.
type bench struct {
	options
	stdout, stderr io.Writer
	start          time.Time
	loadAverage    string

	postgres  *pgserver.Server
	databases int // made so far
	closers   []func() error

	template    string                 // the database that holds the auction site's data
	contestants map[string]*contestant // by key
	seeds       uint64                 // given out so far

	blocks  []block
	targets []report.Target // of the current section
	mixed   results
	chart   string
}

// A block is the text that goes between one pair of the page's markers.
type block struct{ name, text string }

func (b *bench) publish(name, text string) {
	b.blocks = append(b.blocks, block{name, text})
	fmt.Fprintf(b.stdout, "\n## %s\n\n%s\n", name, text)
}

// target records a target, unless -match has left out something that it needs.
func (b *bench) target(t report.Target) {
	if len(t.Ratio) > 0 {
		b.targets = append(b.targets, t)
	}
}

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

// startPostgres starts a server that holds all its data in memory, and does nothing
// in the background that could land in another contestant's turn.
func (b *bench) startPostgres(ctx context.Context, settings ...string) (*pgserver.Server, error) {
	s, err := pgserver.Start(ctx, pgserver.Options{
		Settings: slices.Concat([]string{
			"wal_level=replica", "shared_buffers=2GB", "autovacuum=off", "max_wal_size=8GB", "checkpoint_timeout=1h",
		}, b.settings, settings),
		Progress: func(message string) { b.progress("%s", message) },
	})
	if err == nil {
		b.onClose(s.Close)
	}
	return s, err
}

// createDatabase copies a database, and returns the copy's name.
func (b *bench) createDatabase(ctx context.Context, s *pgserver.Server, template string) (string, error) {
	b.databases++
	name := fmt.Sprint("bench", b.databases)
	return name, execute(ctx, s.DSN("postgres"), "CREATE DATABASE "+name+" TEMPLATE "+template)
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
