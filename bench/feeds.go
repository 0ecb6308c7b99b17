package main

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"math/rand/v2"
	"time"

	"github.com/txcache/txcache"
	"github.com/txcache/txcache/bench/internal/measure"
	"github.com/txcache/txcache/bench/internal/report"
	_ "github.com/txcache/txcache/walfeed" // txcache_feed=wal
)

// A feed is a table of products, another client that writes to it and, unless
// nothing is installed, a cache that follows those writes.
type feed struct {
	key, dsn       string
	rows           int
	writer, cached *sql.DB
}

// feeds measures what each feed costs writers, and a Fresh read.
func (b *bench) feeds(ctx context.Context) error {
	feeds, err := b.openFeeds(ctx)
	if err != nil {
		return err
	}
	table := report.Table{{"Writes", "Nothing installed", "Trigger feed", "WAL feed"}}
	for _, protocol := range []string{"prepared", "unprepared"} {
		b.progress("feeds: single rows, %s", protocol)
		rates, err := b.singleRows(ctx, feeds, protocol == "prepared")
		if err != nil {
			return err
		}
		table.Add("single rows, "+protocol, report.Number(rates[0].Median())+"/s",
			report.Target{AtLeast: 0.7}.Judge(rates[1].Over(rates[0])), report.Target{AtLeast: 0.8}.Judge(rates[2].Over(rates[0])))
	}
	if err := errors.Join(b.freshReads(ctx, feeds, &table), b.bulkUpdate(ctx, feeds, &table)); err != nil {
		return err
	}
	b.publish(table)
	return nil
}

// openFeeds returns no feed, the trigger feed and the WAL feed. Only the last has a
// server with wal_level=logical, since that is part of its cost.
func (b *bench) openFeeds(ctx context.Context) ([]*feed, error) {
	feeds := []*feed{{key: "none"}, {key: "trigger"}, {key: "wal"}}
	for _, f := range feeds {
		server, err := b.postgres, error(nil)
		if f.key == "wal" {
			server, err = b.startPostgres(ctx, "wal_level=logical")
		}
		if err == nil {
			err = b.openFeed(ctx, server, f)
		}
		if err != nil {
			return nil, fmt.Errorf("feed %s: %w", f.key, err)
		}
	}
	return feeds, nil
}

func (b *bench) openFeed(ctx context.Context, s *server, f *feed) (err error) {
	f.rows = b.rows(100_000)
	if f.dsn, err = createProducts(ctx, s, f.rows); err != nil {
		return err
	}
	if f.writer, err = b.open("postgres", f.dsn); err != nil || f.key == "none" {
		return err
	}
	if f.cached, err = b.open("txcache", f.dsn+" txcache_feed="+f.key); err != nil {
		return err
	}
	if err := txcache.Install(ctx, f.cached); err != nil {
		return err
	}
	return f.await(ctx)
}

// await returns once an entry outlasts a write, which shows that the feed works.
func (f *feed) await(ctx context.Context) error {
	return settle(f.cached, func() error { return errors.Join(f.touch(ctx), f.readFresh(ctx)) })
}

// touch writes a row that is not read.
func (f *feed) touch(ctx context.Context) error {
	return failure(f.writer.ExecContext(ctx, updateProduct, 2))
}

// catchUp waits until the cache knows of every write. A Fresh read alone would give up
// on a stream that lags.
func (f *feed) catchUp(ctx context.Context) error {
	if f.cached == nil {
		return nil
	}
	const lagging = "SELECT EXISTS (SELECT FROM pg_stat_replication WHERE sent_lsn < pg_current_wal_flush_lsn())"
	for behind := f.key == "wal"; behind; time.Sleep(time.Millisecond) {
		if err := f.writer.QueryRowContext(ctx, lagging).Scan(&behind); err != nil {
			return err
		}
	}
	return f.readFresh(ctx)
}

func (f *feed) readFresh(ctx context.Context) error {
	return failure(cachedProduct(txcache.Fresh(ctx), f.cached, 1))
}

// following runs work while light traffic keeps the cache reading its feed.
func (f *feed) following(ctx context.Context, work func() error) error {
	if f.cached == nil {
		return work()
	}
	stop, failed := make(chan struct{}), make(chan error)
	go func() {
		var err error
		for {
			select {
			case <-stop:
				failed <- err
				return
			case <-time.After(20 * time.Millisecond):
				if err == nil {
					_, err = cachedProduct(ctx, f.cached, 1)
				}
			}
		}
	}()
	err := work()
	close(stop)
	return errors.Join(err, <-failed)
}

// singleRows returns each feed's writes in a second.
func (b *bench) singleRows(ctx context.Context, feeds []*feed, prepared bool) ([]measure.Sample, error) {
	rates := make([]measure.Sample, len(feeds))
	for repeat := range 1 + 2*b.repeats {
		for i, f := range feeds {
			rate, err := b.writeTurn(ctx, f, prepared)
			if err != nil {
				return nil, fmt.Errorf("feed %s: %w", f.key, err)
			}
			if repeat > 0 { // the first opens the connections
				rates[i] = append(rates[i], rate)
			}
		}
	}
	return rates, nil
}

// writeTurn has each client insert a row, update two and delete the first, each in a
// transaction of its own. The turn lasts until the cache has caught up.
func (b *bench) writeTurn(ctx context.Context, f *feed, prepared bool) (float64, error) {
	const (
		insert = "INSERT INTO products VALUES ($1, $1::bigint % 5000, 'Product', repeat('description ', 10), 100, now())"
		remove = "DELETE FROM products WHERE id = $1"
	)
	script, stmts, request := []string{insert, updateProduct, updateProduct, remove}, map[string]*sql.Stmt{}, context.Background()
	for _, text := range script {
		if prepared && stmts[text] == nil {
			stmt, err := f.writer.PrepareContext(ctx, text)
			if err != nil {
				return 0, err
			}
			defer stmt.Close()
			stmts[text] = stmt
		}
	}
	steps, unused := make([]int, b.clients), int(b.seed())<<32
	write := func(client int) error {
		step := steps[client]
		text, id := script[step%len(script)], unused+step/len(script)*b.clients+client
		if steps[client]++; text == updateProduct {
			id = 2 + rand.IntN(f.rows-1)
		}
		if prepared {
			return failure(stmts[text].ExecContext(request, id))
		}
		return failure(f.writer.ExecContext(request, text, id))
	}
	if err := errors.Join(vacuum(ctx, f.dsn), f.catchUp(ctx)); err != nil {
		return 0, err
	}
	var turn *measure.Turn
	start := time.Now()
	err := f.following(ctx, func() (err error) {
		turn, err = measure.Load(ctx, "write-"+f.key, b.seconds(0.4), b.clients, write)
		return errors.Join(err, f.catchUp(ctx))
	})
	turn.Elapsed = time.Since(start)
	return turn.Rate(), err
}

func (b *bench) bulkUpdate(ctx context.Context, feeds []*feed, table *report.Table) error {
	b.progress("feeds: bulk update")
	times, rows := make([]measure.Sample, len(feeds)), feeds[0].rows
	for range b.repeats {
		for i, f := range feeds {
			if err := vacuum(ctx, f.dsn); err != nil {
				return err
			}
			err := f.following(ctx, func() error {
				start := time.Now()
				_, err := f.writer.ExecContext(ctx, "UPDATE products SET price = price + 1 WHERE id <= $1", rows)
				times[i] = append(times[i], float64(time.Since(start)))
				return errors.Join(err, f.catchUp(ctx))
			})
			if err != nil {
				return err
			}
		}
	}
	table.Add("time of a "+report.Count(rows)+"-row UPDATE", report.Time(times[0].Median()),
		report.Target{AtMost: 1.6}.Judge(times[1].Over(times[0])), report.Target{}.Judge(times[2].Over(times[0])))
	return nil
}

// freshReads times a read under Fresh after a write to another row, by one client, so that
// none shares its tick. With nothing installed it is a miss.
func (b *bench) freshReads(ctx context.Context, feeds []*feed, table *report.Table) error {
	b.progress("feeds: Fresh reads")
	row := []string{"`Fresh` read after another row's write"}
	for _, f := range feeds {
		var times []float64
		timed := func(f *feed) (err error) {
			request := context.Background()
			times, err = measure.Alternate(ctx, b.seconds(0.5), 1, measure.Case{
				Name: "fresh-" + f.key, Before: func() error { return f.touch(request) }, Op: func() error { return f.readFresh(request) },
			})
			return err
		}
		var err error
		if f.cached == nil {
			err = connect("txcache", f.dsn, func(db *sql.DB) error { return timed(&feed{key: f.key, writer: f.writer, cached: db}) })
		} else if err = f.await(ctx); err == nil {
			err = expect(f.cached, hits, func() error { return timed(f) })
		}
		if err != nil {
			return fmt.Errorf("feed %s: %w", f.key, err)
		}
		row = append(row, report.Time(times[0]))
	}
	table.Add(row...)
	return nil
}
