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
	"github.com/txcache/txcache/internal/cli/pgserver"
	_ "github.com/txcache/txcache/walfeed" // txcache_feed=wal
)

// A feed is a table of products, another client that writes to it and, unless
// nothing is installed, a cache that follows those writes.
type feed struct {
	key, name      string
	dsn            string
	rows           int
	writer, cached *sql.DB
}

// feeds measures what each feed costs writers, and a Fresh read.
func (b *bench) feeds(ctx context.Context) error {
	writes := report.Table{{"Writes", "Nothing installed", "Trigger feed", "WAL feed"}}
	for _, fsync := range []string{"off", "on"} {
		err := b.scope(func() error {
			feeds, err := b.openFeeds(ctx, "fsync="+fsync, "full_page_writes="+fsync)
			if err != nil {
				return err
			}
			for _, protocol := range []string{"prepared", "unprepared"} {
				if fsync == "on" && protocol == "unprepared" {
					break
				}
				b.progress("feeds: single rows, %s, fsync %s", protocol, fsync)
				rates, err := b.singleRows(ctx, feeds, protocol == "prepared")
				if err != nil {
					return err
				}
				what := fmt.Sprintf("single-row writes, %s, fsync %s", protocol, fsync)
				trigger, wal := rates[1].Over(rates[0]), rates[2].Over(rates[0])
				writes.Add(what, report.Number(rates[0].Median())+"/s", report.Spread(trigger, report.Ratio), report.Spread(wal, report.Ratio))
				if fsync == "off" {
					b.target(report.Target{What: what + ": throughput with the trigger feed", Ratio: trigger, AtLeast: 0.7})
					b.target(report.Target{What: what + ": throughput with the WAL feed", Ratio: wal, AtLeast: 0.9})
				}
			}
			if fsync == "on" {
				return nil
			}
			if err := b.freshReads(ctx, feeds); err != nil {
				return err
			}
			return b.bulkUpdate(ctx, feeds, &writes)
		})
		if err != nil {
			return err
		}
	}
	b.publish("writes", writes.String())
	return nil
}

// openFeeds returns no feed, the trigger feed and the WAL feed. Only the last has a
// server with wal_level=logical, since that is part of its cost.
func (b *bench) openFeeds(ctx context.Context, settings ...string) ([]*feed, error) {
	feeds := []*feed{{key: "none", name: "nothing installed"}, {key: "trigger", name: "trigger"}, {key: "wal", name: "WAL"}}
	var server *pgserver.Server
	var err error
	for _, f := range feeds {
		switch f.key {
		case "none":
			server, err = b.startPostgres(ctx, settings...)
		case "wal":
			server, err = b.startPostgres(ctx, append(settings, "wal_level=logical")...)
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

func (b *bench) openFeed(ctx context.Context, server *pgserver.Server, f *feed) (err error) {
	f.rows = b.rows(100_000)
	if f.dsn, err = b.createProducts(ctx, server, f.rows); err != nil {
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
func (f *feed) await(ctx context.Context) (err error) {
	for end := time.Now().Add(30 * time.Second); time.Now().Before(end); time.Sleep(20 * time.Millisecond) {
		if err := errors.Join(f.readFresh(ctx), f.touch(ctx)); err != nil {
			return err
		}
		if err = expect(f.cached, hits, func() error { return f.readFresh(ctx) }); err == nil {
			break
		}
	}
	return err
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
		turn, err = measure.Load(ctx, "write-"+f.key, b.seconds(1), b.clients, write)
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
	what, trigger := report.Count(rows)+"-row UPDATE", times[1].Over(times[0])
	longer := func(x float64) string { return report.Ratio(x) + " the time" }
	table.Add(what, report.Time(times[0].Median()), longer(trigger.Median()), longer(times[2].Over(times[0]).Median()))
	b.target(report.Target{What: what + ": time with the trigger feed", Ratio: trigger, AtMost: 1.6})
	return nil
}

// freshReads times a read under Fresh, by one client, so that none shares its pin.
func (b *bench) freshReads(ctx context.Context, feeds []*feed) error {
	b.progress("feeds: Fresh reads")
	table := report.Table{{"Feed", "`Fresh` read, no new write", "After a write to another row", "Point query on lib/pq"}}
	for _, f := range feeds {
		var times []measure.Sample
		var err error
		timed := func(f *feed) error {
			request := context.Background()
			fresh := func() error { return f.readFresh(request) }
			times, err = measure.Repeat(b.repeats, func() ([]float64, error) {
				return measure.Alternate(ctx, b.seconds(0.3), 1,
					measure.Case{Name: "fresh-idle-" + f.key, Op: fresh},
					measure.Case{Name: "fresh-" + f.key, Before: func() error { return f.touch(request) }, Op: fresh},
					measure.Case{Name: "floor", Op: func() error { return failure(readProduct(request, f.writer, 1)) }})
			})
			return err
		}
		kind := ", a hit"
		if f.cached == nil {
			kind = ", a miss"
			bare := *f
			err = connect("txcache", f.dsn, func(db *sql.DB) error {
				bare.cached = db
				return timed(&bare)
			})
		} else if err = f.await(ctx); err == nil {
			err = expect(f.cached, hits, func() error { return timed(f) })
		}
		if err != nil {
			return fmt.Errorf("feed %s: %w", f.key, err)
		}
		table.Add(f.name, report.Spread(times[0], report.Time), report.Spread(times[1], report.Time)+kind, report.Time(times[2].Median()))
	}
	b.publish("fresh", table.String())
	return nil
}
