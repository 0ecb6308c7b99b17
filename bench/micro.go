package main

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"strconv"
	"time"

	"github.com/allegro/bigcache/v3"

	"github.com/txcache/txcache"
	"github.com/txcache/txcache/bench/internal/measure"
	"github.com/txcache/txcache/bench/internal/report"
	"github.com/txcache/txcache/internal/encoding/codec"
)

// A comparison is one operation on txcache, and the floor that it is held against.
type comparison struct {
	key, what, against string
	atMost             float64 // zero if there is no target
	outcome            outcome
	cases              func(*rig) (floor, subject measure.Case, err error)
}

var comparisons = []comparison{
	{"hit", "memoised hit", "bigcache Get, decode", 2, hits, (*rig).hit},
	{"tx-hit", "Tx, one memoised hit", "empty no-op Tx", 2, hits, (*rig).txHit},
	{"tx-row-hit", "Tx, one `QueryRow` hit", "empty no-op Tx", 2, hits, (*rig).txRowHit},
	{"tx-row-floor", "Tx, one `QueryRow` hit", "the same, no-op", 0, hits, (*rig).txRowFloor},
	{"miss", "Tx, one miss", "Tx on lib/pq", 1.25, misses, (*rig).miss},
	{"miss-prepared", "Tx, one prepared miss", "Tx on lib/pq", 1.25, misses, (*rig).preparedMiss},
	{"miss-memo", "memoised miss", "Tx on lib/pq", 1.25, misses, (*rig).memoMiss},
	{"pass-select", "passed-through SELECT", "lib/pq", 1.03, passes, (*rig).passSelect},
	{"pass-update", "passed-through UPDATE", "lib/pq", 1.03, passes, (*rig).passUpdate},
}

// micro measures single operations, with one client.
func (b *bench) micro(ctx context.Context) error {
	rows := b.rows(100_000)
	tracked, err := createProducts(ctx, b.postgres, rows)
	if err != nil {
		return err
	}
	bare, err := createProducts(ctx, b.postgres, rows)
	if err := errors.Join(err, install(ctx, tracked)); err != nil {
		return err
	}
	table := report.Table{{"Operation", "Time", "Against", "Ratio"}}
	for _, c := range comparisons {
		if !b.match.MatchString(c.key) {
			continue
		}
		b.progress("micro: %s", c.key)
		dsn := tracked
		if c.outcome == passes {
			dsn = bare // or the triggers would hide the driver's share
		}
		// Where the kernel runs a connection's backend shifts its times by a few per
		// cent, so there are many short repeats, each with new connections.
		times, err := measure.Repeat(3*b.repeats, func() ([]float64, error) { return b.compare(ctx, c, dsn, rows) })
		if err != nil {
			return fmt.Errorf("%s: %w", c.key, err)
		}
		floor, subject := times[0], times[1]
		table.Add(c.what, report.Time(subject.Median()), c.against, report.Target{AtMost: c.atMost}.Judge(subject.Over(floor)))
	}
	b.publish(table)
	return nil
}

func (b *bench) compare(ctx context.Context, c comparison, dsn string, rows int) (times []float64, err error) {
	err = b.scope(func() (err error) {
		r := &rig{ctx: context.Background(), rows: rows, hot: min(rows, 100), onClose: b.onClose}
		if r.plain, err = b.open("postgres", dsn); err != nil {
			return err
		}
		if r.cached, err = b.open("txcache", dsn); err != nil {
			return err
		}
		floor, subject, err := c.cases(r)
		if err != nil {
			return err
		}
		floor.Name, subject.Name = "floor", c.key
		// A new cache first touches its memory, and a new connection prepares its guards.
		block := missBlock
		if c.outcome == hits {
			block = 50 * r.hot // a block bears its share of garbage collection
			err := settle(r.cached, func() (err error) {
				for i := 0; i < r.hot && err == nil; i++ {
					err = subject.Op()
				}
				return err
			})
			if err != nil {
				return err
			}
		}
		return expect(r.cached, c.outcome, func() (err error) {
			times, err = measure.Alternate(ctx, b.seconds(0.2), block, floor, subject)
			return err
		})
	})
	return times, err
}

// missBlock is the length of a block of operations that go to the server.
const missBlock = 20

// A rig makes the cases of one repeat.
type rig struct {
	ctx           context.Context
	plain, cached *sql.DB
	rows, hot     int // all the products, and those that are hit
	onClose       func(func() error)
}

// over returns a case that applies op to the first n products in turn.
func over(n int, op func(id int64) error) measure.Case {
	next := cycle(n)
	return measure.Case{Op: func() error { return op(next()) }}
}

// unseen returns a case in which op is never given a product that is in the cache.
func (r *rig) unseen(op func(id int64) error) measure.Case {
	c, left := over(r.rows, op), r.rows
	c.Before = func() error {
		if left -= missBlock; left >= 0 {
			return nil
		}
		left = r.rows - missBlock
		return txcache.Clear(r.ctx, r.cached)
	}
	return c
}

func (r *rig) memoised(id int64) error { return failure(cachedProduct(r.ctx, r.cached, id)) }

func (r *rig) queryInTx(db *sql.DB) func(int64) error {
	return func(id int64) error {
		return view(r.ctx, db, func(tx *sql.Tx) error { return failure(readProduct(r.ctx, tx, id)) })
	}
}

// hit's floor has its keys ready made, and decodes with txcache's own codec, which
// is several times as fast as gob or JSON.
func (r *rig) hit() (floor, subject measure.Case, err error) {
	values, err := codec.NewValue[product]()
	if err != nil {
		return floor, subject, err
	}
	cache, err := bigcache.New(r.ctx, bigcache.Config{Shards: 64, LifeWindow: time.Hour, MaxEntriesInWindow: r.hot, MaxEntrySize: 512})
	if err != nil {
		return floor, subject, err
	}
	r.onClose(cache.Close)
	keys := make([]string, r.hot+1)
	for id := 1; id <= r.hot; id++ {
		p, readErr := readProduct(r.ctx, r.plain, int64(id))
		data, err := values.Append(nil, &p)
		keys[id] = "product:" + strconv.Itoa(id)
		if err := errors.Join(readErr, err, cache.Set(keys[id], data)); err != nil {
			return floor, subject, err
		}
	}
	return over(r.hot, func(id int64) error {
		data, err := cache.Get(keys[id])
		if err != nil {
			return err
		}
		var p product
		return values.Decode(data, &p)
	}), over(r.hot, r.memoised), nil
}

func (r *rig) noopDB(p product) *sql.DB {
	db := sql.OpenDB(newNoop(p))
	r.onClose(db.Close)
	return db
}

func (r *rig) emptyTx() measure.Case {
	db := r.noopDB(product{})
	return measure.Case{Op: func() error { return view(r.ctx, db, func(*sql.Tx) error { return nil }) }}
}

func (r *rig) txHit() (floor, subject measure.Case, err error) {
	return r.emptyTx(), over(r.hot, func(id int64) error {
		return view(r.ctx, r.cached, func(tx *sql.Tx) error { return failure(cachedProduct(r.ctx, tx, id)) })
	}), nil
}

func (r *rig) txRowHit() (floor, subject measure.Case, err error) {
	return r.emptyTx(), over(r.hot, r.queryInTx(r.cached)), nil
}

func (r *rig) txRowFloor() (floor, subject measure.Case, err error) {
	p, err := readProduct(r.ctx, r.plain, 1)
	return over(r.hot, r.queryInTx(r.noopDB(p))), over(r.hot, r.queryInTx(r.cached)), err
}

func (r *rig) miss() (floor, subject measure.Case, err error) {
	return over(r.rows, r.queryInTx(r.plain)), r.unseen(r.queryInTx(r.cached)), nil
}

func (r *rig) memoMiss() (floor, subject measure.Case, err error) {
	return over(r.rows, r.queryInTx(r.plain)), r.unseen(r.memoised), nil
}

func (r *rig) preparedMiss() (floor, subject measure.Case, err error) {
	query := func(db *sql.DB) func(int64) error {
		stmt, prepareErr := db.PrepareContext(r.ctx, selectProduct)
		err = errors.Join(err, prepareErr)
		return func(id int64) error {
			return view(r.ctx, db, func(tx *sql.Tx) error {
				return failure(scanProduct(tx.StmtContext(r.ctx, stmt).QueryRowContext(r.ctx, id)))
			})
		}
	}
	floor, subject = over(r.rows, query(r.plain)), r.unseen(query(r.cached))
	return floor, subject, err
}

func (r *rig) passSelect() (floor, subject measure.Case, err error) {
	on := func(db *sql.DB) measure.Case {
		return over(r.rows, func(id int64) error { return failure(readProduct(r.ctx, db, id)) })
	}
	return on(r.plain), on(r.cached), nil
}

func (r *rig) passUpdate() (floor, subject measure.Case, err error) {
	next := cycle(r.rows) // shared, so that neither always follows the other to a row
	on := func(db *sql.DB) measure.Case {
		return measure.Case{Op: func() error { return failure(db.ExecContext(r.ctx, updateProduct, next())) }}
	}
	return on(r.plain), on(r.cached), nil
}
