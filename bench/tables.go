package main

import (
	"context"
	"database/sql"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/txcache/txcache"
	"github.com/txcache/txcache/bench/internal/measure"
	"github.com/txcache/txcache/bench/internal/report"
)

const (
	ordinaryRole = "application"
	rowsPerDay   = 200

	tablesSQL = `DO $$ BEGIN FOR i IN 2..%d LOOP
		EXECUTE format('CREATE TABLE t%%s (id bigint PRIMARY KEY, n int)', i);
		COMMIT;
	END LOOP; END $$`
	partitionsSQL = `DO $$ BEGIN
		CREATE TABLE events (day date, id int, body text, PRIMARY KEY (day, id)) PARTITION BY RANGE (day);
		FOR i IN 0..%[1]d - 1 LOOP
			EXECUTE format('CREATE TABLE events_%%s PARTITION OF events FOR VALUES FROM (%%L) TO (%%L)', i, date '2024-01-01' + i, date '2024-01-02' + i);
		END LOOP;
		INSERT INTO events SELECT date '2024-01-01' + d, i, md5(i::text) FROM generate_series(0, %[1]d - 1) d, generate_series(1, %[2]d) i;
		ANALYZE events;
	END $$`
)

// A catalog is a database with many relations. Its owner is no superuser, so Install can
// add no event triggers.
type catalog struct {
	name, script   string
	tables         []string // the cache reads them all, and must then watch their definitions
	install        time.Duration
	writer, cached *sql.DB
}

// tables measures what should not grow with the number of tables or partitions.
func (b *bench) tables(ctx context.Context) error {
	if err := execute(ctx, b.postgres.DSN("postgres"), "CREATE ROLE "+ordinaryRole+" LOGIN"); err != nil {
		return err
	}
	var catalogs []*catalog
	for _, n := range []int{b.rows(10), b.rows(500), b.rows(2000)} {
		c := &catalog{name: report.Count(n) + " tables", script: fmt.Sprintf(tablesSQL, n)}
		for t := 2; t <= n; t++ {
			c.tables = append(c.tables, fmt.Sprint("t", t))
		}
		catalogs = append(catalogs, c)
	}
	days := b.rows(365)
	partitioned := &catalog{name: fmt.Sprint(days, " partitions"), script: fmt.Sprintf(partitionsSQL, days, rowsPerDay), tables: []string{"events"}}
	catalogs = append(catalogs, partitioned)

	var cases []measure.Case
	for _, c := range catalogs {
		b.progress("tables: %s", c.name)
		if err := b.openCatalog(ctx, c); err != nil {
			return fmt.Errorf("%s: %w", c.name, err)
		}
		cases = append(cases, c.cases()...)
	}
	times, err := measure.Repeat(b.repeats, func() ([]float64, error) { return measure.Alternate(ctx, b.seconds(0.7), 1, cases...) })
	if err != nil {
		return err
	}
	table := report.Table{{"Database", "`Install`", "Tick", "Pin"}}
	for i, c := range catalogs {
		row := []string{c.name, report.Time(float64(c.install))}
		for kind, sample := range times[2*i : 2*i+2] {
			cell := report.Time(sample.Median())
			if i > 0 {
				cell = report.Target{AtMost: 3}.Judge(sample.Over(times[kind]))
			}
			row = append(row, cell)
		}
		table.Add(row...)
	}
	b.publish(table)
	return b.partitionMiss(ctx, partitioned, days)
}

func (b *bench) openCatalog(ctx context.Context, c *catalog) error {
	name, err := b.postgres.create(ctx, "template0 OWNER "+ordinaryRole)
	if err != nil {
		return err
	}
	dsn := b.postgres.DSN(name) + " user=" + ordinaryRole
	if err := execute(ctx, dsn, fmt.Sprintf(productsSQL, "products", rowsPerTable), c.script); err != nil {
		return err
	}
	start := time.Now()
	if err := install(ctx, dsn); err != nil {
		return err
	}
	c.install = time.Since(start)
	if c.writer, err = b.open("postgres", dsn); err != nil {
		return err
	}
	if c.cached, err = b.open("txcache", dsn); err != nil {
		return err
	}
	for batch := range slices.Chunk(c.tables, 20) {
		query := "SELECT (SELECT max(id) FROM " + strings.Join(batch, "), (SELECT max(id) FROM ") + ")"
		err := view(ctx, c.cached, func(tx *sql.Tx) error {
			rows, err := tx.QueryContext(ctx, query)
			if err != nil {
				return err
			}
			for rows.Next() { // to the end, or it may not be stored
			}
			return rows.Err()
		})
		if err != nil {
			return err
		}
	}
	return (&feed{writer: c.writer, cached: c.cached}).await(ctx)
}

// cases returns a Fresh hit and a Pin, each after another client's write.
func (c *catalog) cases() []measure.Case {
	ctx, f := context.Background(), &feed{writer: c.writer, cached: c.cached}
	write := func() error { return f.touch(ctx) }
	return []measure.Case{
		{Name: "tick", Before: write, Op: func() error { return f.readFresh(ctx) }},
		{Name: "pin", Before: write, Op: func() error {
			s, err := txcache.Pin(ctx, c.cached)
			if err == nil {
				s.Release()
			}
			return err
		}},
	}
}

// partitionMiss times a read-only transaction with one new read of one day's rows.
func (b *bench) partitionMiss(ctx context.Context, c *catalog, days int) error {
	request, first, n := context.Background(), time.Date(2024, 1, 1, 0, 0, 0, 0, time.UTC), 0
	on := func(name string, db *sql.DB) measure.Case {
		return measure.Case{Name: name, Op: func() error {
			n++
			return view(request, db, func(tx *sql.Tx) error {
				var body string
				return tx.QueryRowContext(request, "SELECT body FROM events WHERE day = $1 AND id = $2 AND id <> $3",
					first.AddDate(0, 0, n%days), 1+n%rowsPerDay, -n).Scan(&body)
			})
		}}
	}
	floor, subject := on("floor", c.writer), on("partition", c.cached)
	for _, side := range []measure.Case{floor, subject} { // so that the backends have opened every partition
		for range days {
			if err := side.Op(); err != nil {
				return err
			}
		}
	}
	times, err := measure.Repeat(b.repeats, func() ([]float64, error) { return measure.Alternate(ctx, b.seconds(0.5), missBlock, floor, subject) })
	if err != nil {
		return err
	}
	b.publish(sentence("A miss on one of %s takes %s; against lib/pq: %s.", c.name, report.Time(times[1].Median()), report.Target{AtMost: 1.5}.Judge(times[1].Over(times[0]))))
	return nil
}
