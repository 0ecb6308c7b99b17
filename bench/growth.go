package main

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"runtime"
	"strings"

	"github.com/txcache/txcache"
	"github.com/txcache/txcache/bench/internal/measure"
	"github.com/txcache/txcache/bench/internal/report"
	"github.com/txcache/txcache/memo"
)

const (
	level        = 1.25 // the most that a cost may grow by and count as level
	heapConstant = 4 << 20

	rowsPerTable = 1000
	rowsRead     = 2 // in each table; the others are written
)

// A load is a cache with so many entries over so many tables, and so many writes
// between one tick and the next.
type load struct {
	tenfold                 string // what it has ten times as much of as the first
	entries, tables, writes int
	cached, writer          *sql.DB
}

// A slot names an entry. Many read the same row, so that making them is quick.
type slot struct{ N, Tables, Padding int }

var cachedSlot = memo.Cacheable("slot", func(ctx context.Context, q memo.Querier, s slot) (product, error) {
	query := fmt.Sprintf("SELECT %s FROM t%d WHERE id = $1", productColumns, s.N%s.Tables)
	p, err := scanProduct(q.QueryRowContext(ctx, query, 1+s.N/s.Tables%rowsRead))
	p.Description += strings.Repeat(" ", s.Padding)
	return p, err
})

// growth checks that costs stay level, and memory bounded, at ten times the size.
func (b *bench) growth(ctx context.Context) error {
	entries, tables := b.rows(10_000), b.rows(20)
	loads := []*load{
		{entries: entries, tables: tables, writes: 50},
		{tenfold: "entries", entries: 10 * entries, tables: tables, writes: 50},
		{tenfold: "tables", entries: entries, tables: 10 * tables, writes: 50},
		{tenfold: "write rate", entries: entries, tables: tables, writes: 500},
	}
	var hitCases, tickCases []measure.Case
	var dsn string
	for _, l := range loads {
		b.progress("growth: %d entries, %d tables, %d writes", l.entries, l.tables, l.writes)
		var err error
		if dsn, err = b.openLoad(ctx, l); err != nil {
			return err
		}
		hit, tick := l.cases(entries / 10)
		hitCases, tickCases = append(hitCases, hit), append(tickCases, tick)
	}
	var times []measure.Sample
	timed := func() (err error) {
		times, err = measure.Repeat(b.repeats, func() ([]float64, error) {
			hitTimes, hitErr := measure.Alternate(ctx, b.seconds(0.6), max(entries/10, 1), hitCases...)
			tickTimes, tickErr := measure.Alternate(ctx, b.seconds(0.6), 1, tickCases...)
			return append(hitTimes, tickTimes...), errors.Join(hitErr, tickErr)
		})
		return err
	}
	for _, l := range loads {
		inner := timed
		timed = func() error { return expect(l.cached, hits, inner) }
	}
	if err := timed(); err != nil {
		return err
	}
	b.reportLoads(loads, times[:len(loads)], times[len(loads):])
	return b.heap(ctx, dsn)
}

func (b *bench) reportLoads(loads []*load, hitTimes, tickTimes []measure.Sample) {
	table := report.Table{{"Ten times the", "Hit", "Tick, for each change"}}
	perChange := func(i int) measure.Sample { return tickTimes[i].Times(1 / float64(loads[i].writes)) }
	for i := 1; i < len(loads); i++ {
		table.Add(loads[i].tenfold, report.Target{AtMost: level}.Judge(hitTimes[i].Over(hitTimes[0])), report.Target{AtMost: level}.Judge(perChange(i).Over(perChange(0))))
	}
	b.publish(table)
}

func (b *bench) openLoad(ctx context.Context, l *load) (dsn string, err error) {
	var script []string
	for t := range l.tables {
		script = append(script, fmt.Sprintf(productsSQL, fmt.Sprint("t", t), rowsPerTable))
	}
	name, err := b.postgres.create(ctx, "template0", append(script, "ANALYZE")...)
	if err != nil {
		return "", err
	}
	dsn = b.postgres.DSN(name)
	if err := install(ctx, dsn); err != nil {
		return "", err
	}
	if l.writer, err = b.open("postgres", dsn); err != nil {
		return "", err
	}
	if l.cached, err = b.open("txcache", dsn); err != nil {
		return "", err
	}
	return dsn, settle(l.cached, func() error { return fill(ctx, l.cached, slot{Tables: l.tables}, l.entries) })
}

// fill reads slots from s up to number end, each twice so that it earns its keep. Many share
// a transaction, as a call that misses on the *sql.DB begins one of its own.
func fill(ctx context.Context, db *sql.DB, s slot, end int) (err error) {
	for s.N < end && err == nil {
		err = view(ctx, db, func(tx *sql.Tx) (err error) {
			for last := min(s.N+200, end); s.N < last && err == nil; s.N++ {
				err = errors.Join(failure(cachedSlot(ctx, tx, s)), failure(cachedSlot(ctx, tx, s)))
			}
			return err
		})
	}
	return err
}

// cases returns one case that hits hot entries, each for the first time since the
// writes, and one that takes the tick that brings those writes.
func (l *load) cases(hot int) (hit, tick measure.Case) {
	ctx := context.Background()
	script := fmt.Sprintf(`DO $$ BEGIN FOR i IN 1..%d LOOP
		EXECUTE format('UPDATE t%%s SET price = price + 1 WHERE id = %%s', floor(random() * %d), %d + floor(random() * %d));
		COMMIT;
	END LOOP; END $$`, l.writes, l.tables, rowsRead+1, rowsPerTable-rowsRead)
	write := func() error { return failure(l.writer.ExecContext(ctx, script)) }
	takeTick := func() error { return failure(cachedSlot(txcache.Fresh(ctx), l.cached, slot{Tables: l.tables})) }
	const scatter = 7919 // a prime, so that the hot entries are of every table and age
	hit = over(max(hot, 1), func(i int64) error {
		return failure(cachedSlot(ctx, l.cached, slot{N: int(i) * scatter % l.entries, Tables: l.tables}))
	})
	hit.Name, hit.Before = "growth-hit", func() error { return errors.Join(write(), takeTick()) }
	return hit, measure.Case{Name: "growth-tick", Before: func() error { return errors.Join(takeTick(), write()) }, Op: takeTick}
}

// heap offers a small cache ten times what it can hold, and watches the live heap.
func (b *bench) heap(ctx context.Context, dsn string) error {
	const entry, looks = 1024, 20
	size := max(b.rows(16), 1) << 20
	b.progress("growth: heap")
	before := liveHeap()
	db, err := b.open("txcache", fmt.Sprintf("%s txcache_size=%dMB", dsn, size>>20))
	if err != nil {
		return err
	}
	var most float64
	for look, step := 0, 10*size/entry/looks; look < looks; look++ {
		if err := fill(ctx, db, slot{N: look * step, Tables: 1, Padding: entry}, (look+1)*step); err != nil {
			return err
		}
		most = max(most, liveHeap()-before)
	}
	b.publish(sentence("Offered ten times its %d MB, a cache had a live heap of %s MB; less %d MB: %s.", size>>20, report.Number(most/(1<<20)), heapConstant>>20,
		report.Target{AtMost: level}.Judge(measure.Sample{max(most-heapConstant, 0) / float64(size)})))
	return nil
}

func liveHeap() float64 {
	var m runtime.MemStats
	runtime.GC()
	runtime.GC() // frees what pools held
	runtime.ReadMemStats(&m)
	return float64(m.HeapAlloc)
}
