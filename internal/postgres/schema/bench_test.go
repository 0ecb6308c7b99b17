package schema

import (
	"fmt"
	"os"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/txcache/txcache/internal/testkit/pgtest"
)

// compare runs base and subject in turn, so that both meet the same load on the
// machine, and reports the median of their ratios. Each does ops operations.
func compare(b *testing.B, ops int, base, subject func() time.Duration) {
	var ratios, bases, subjects []float64
	base()
	subject()
	for b.Loop() {
		x, y := float64(base()), float64(subject())
		ratios, bases, subjects = append(ratios, y/x), append(bases, x), append(subjects, y)
	}
	median := func(xs []float64) float64 { return slices.Sorted(slices.Values(xs))[len(xs)/2] }
	b.ReportMetric(0, "ns/op")
	b.ReportMetric(median(bases)/float64(ops)/1e3, "base-µs")
	b.ReportMetric(median(subjects)/float64(ops)/1e3, "µs")
	b.ReportMetric(median(ratios), "x-time")
}

func timed(times int, fn func()) func() time.Duration {
	return func() time.Duration {
		start := time.Now()
		for range times {
			fn()
		}
		return time.Since(start)
	}
}

// twins returns a client with two like tables of 100,000 rows: plain and tracked.
func twins(b *testing.B, settings ...string) *client {
	c := connect(b, pgtest.Start(b, append(settings, "shared_buffers=256MB")...).DSN(b))
	for _, name := range []string{"plain", "tracked"} {
		c.exec(fmt.Sprintf(`CREATE TABLE %s (id int PRIMARY KEY, seller int, name text, price int, bids int, ends timestamptz);
			CREATE INDEX ON %[1]s (seller);
			INSERT INTO %[1]s SELECT i, i %% 5000, md5(i::text), i, 0, now() FROM generate_series(1, 100000) i`, name))
	}
	c.install("tracked")
	c.exec("VACUUM ANALYZE plain, tracked")
	return c
}

// BenchmarkWrite compares single-row writes, each its own transaction.
func BenchmarkWrite(b *testing.B) {
	const block = 100 // about one trim's worth
	for _, fsync := range []string{"fsync=off", "fsync=on"} {
		for _, w := range []struct{ name, sql string }{
			{"update", "UPDATE %s SET bids = bids + 1 WHERE id = $1"},
			{"insert", "INSERT INTO %s VALUES (-$1::int, $1 %% 5000, 'name', 1, 0, now())"},
			{"delete", "DELETE FROM %s WHERE id = $1"},
		} {
			for _, mode := range []string{"unprepared", "prepared", "coarse"} { // the last only logs a constant row
				b.Run(fsync+"/"+w.name+"/"+mode, func(b *testing.B) {
					c := twins(b, fsync, "synchronous_commit=on")
					if mode == "coarse" {
						if err := Install(b.Context(), c.db, Options{Tables: []string{"tracked"}, Grain: Coarse}); err != nil {
							b.Fatal(err)
						}
					}
					writer := func(table string) func() time.Duration {
						query, id := fmt.Sprintf(w.sql, table), 0
						stmt, err := c.db.Prepare(query)
						if err != nil {
							b.Fatal(err)
						}
						return timed(block, func() {
							if id++; mode == "unprepared" {
								_, err = c.db.Exec(query, id)
							} else {
								_, err = stmt.Exec(id)
							}
							if err != nil || id > 100000 {
								b.Fatalf("row %d of 100,000: %v", id, err)
							}
						})
					}
					compare(b, block, writer("plain"), writer("tracked"))
				})
			}
		}
	}
}

func BenchmarkBulkUpdate(b *testing.B) {
	c := twins(b)
	for _, rows := range []int{100, 10000, 100000} {
		b.Run(fmt.Sprint("rows=", rows), func(b *testing.B) {
			update := func(table string) func() time.Duration {
				return func() time.Duration {
					c.exec("VACUUM " + table)
					return timed(1, func() { c.exec(fmt.Sprintf("UPDATE %s SET bids = bids + 1 WHERE id <= %d", table, rows)) })()
				}
			}
			compare(b, 1, update("plain"), update("tracked"))
		})
	}
}

// BenchmarkPoll compares one poll with one point query, in a schema of 200 tables.
func BenchmarkPoll(b *testing.B) {
	var ddl strings.Builder
	for i := range 200 {
		fmt.Fprintf(&ddl, "CREATE TABLE t%d (id int PRIMARY KEY, a int, b text, c int, d int, e int); INSERT INTO t%[1]d VALUES (1, 0);", i)
	}
	owner, _ := asOwner(b)
	for i, c := range []*client{installed(b, ddl.String()), owner.setUp(ddl.String())} {
		for _, load := range []struct{ writes, watched int }{{0, 0}, {10, 10}, {10, 100}, {1000, 10}, {100000, 10}} {
			b.Run(fmt.Sprintf("events=%v/writes=%d/watched=%d", i == 0, load.writes, load.watched), func(b *testing.B) {
				var watch []uint32
				for i := range load.watched {
					watch = append(watch, c.oid(fmt.Sprint("t", i)))
				}
				c.poll()
				c.exec(fmt.Sprintf(`DO $$ BEGIN FOR i IN 1..%d LOOP
					IF i %% 2 = 0 THEN INSERT INTO t0 VALUES (-i); ELSE INSERT INTO t1 VALUES (-i); END IF; END LOOP; END $$`, load.writes))
				poll := PollSQL(c.prev, watch, false)
				compare(b, 1, timed(1, func() { c.query("SELECT * FROM t9 WHERE id = 1") }), timed(1, func() { c.query(poll) }))
				c.exec("DELETE FROM t0; DELETE FROM t1")
			})
		}
	}
}

// onServer is timed for the CPU time of c's backend. It needs Linux.
func (c *client) onServer(times int, fn func()) func() time.Duration {
	path := "/proc/" + c.value("SELECT pg_backend_pid()") + "/schedstat"
	used := func() (d time.Duration) {
		text, err := os.ReadFile(path)
		if err == nil {
			_, err = fmt.Sscan(string(text), &d)
		}
		if err != nil {
			c.t.Fatal(err)
		}
		return d
	}
	return func() time.Duration {
		start := used()
		for range times {
			fn()
		}
		return used() - start
	}
}

// BenchmarkTick compares the server's CPU time for a prepared tick that reports three
// writes, and for a prepared point query.
func BenchmarkTick(b *testing.B) {
	const block = 200
	super := connect(b, pgtest.Start(b).DSN(b))
	app, role := super.newRole()
	super.setUp(counters + "; GRANT SELECT ON t TO " + role)
	each := func(format string) string {
		return "DO $$ BEGIN FOR i IN 1..1000 LOOP EXECUTE format('" + format + "', i); END LOOP; END $$"
	}
	for _, stage := range [][2]string{{"small", "SELECT"}, {"tables=1000", each("CREATE TABLE t%s ()")}, {"roles=1000", each("CREATE ROLE r%s")}} {
		b.Run(stage[0], func(b *testing.B) {
			super.exec(stage[1])
			app.poll()
			for i := range 3 {
				super.exec(fmt.Sprint("UPDATE t SET n = n + 1 WHERE id = ", i))
			}
			prepared := func(query, arg string) func() time.Duration {
				stmt, err := app.db.Prepare(query)
				if err != nil {
					b.Fatal(err)
				}
				return app.onServer(block, func() {
					if _, err := stmt.Exec(arg); err != nil {
						b.Fatal(err)
					}
				})
			}
			compare(b, block, prepared("SELECT n FROM t WHERE id = $1", "1"), prepared("SELECT txcache.tick($1)", app.prev))
		})
	}
}

// BenchmarkInstall installs on 2,000 tables of 500 shapes, and then again.
func BenchmarkInstall(b *testing.B) {
	server := pgtest.Start(b, "fsync=on", "synchronous_commit=on")
	var first, again time.Duration
	for b.Loop() {
		c := connect(b, server.DSN(b))
		c.exec(`DO $$ BEGIN FOR i IN 1..2000 LOOP
			EXECUTE format('CREATE TABLE t%s (id int PRIMARY KEY, c%s int UNIQUE, name text, price int, at timestamptz)', i, i % 500);
			IF i % 100 = 0 THEN COMMIT; END IF; END LOOP; END $$`)
		install := timed(1, func() { c.install() })
		first, again = install(), install()
	}
	b.ReportMetric(0, "ns/op")
	b.ReportMetric(first.Seconds(), "s")
	b.ReportMetric(again.Seconds(), "again-s")
}

// withoutDerivedKeys gives a table the triggers that it would have without them.
func (c *client) withoutDerivedKeys(name string) {
	catalog, err := readCatalog(c.t.Context(), c, true)
	if err != nil {
		c.t.Fatal(err)
	}
	k := catalog.tracker(catalog.byOID[c.oid(name)], Fine)
	k.spec.Derived = nil
	k.body = render("track.sql", bodyData{spec: k.spec, table: k.table, Limits: statementLimits, TrimDue: trimDue})
	k.function = "track_" + digest(k.body)
	c.exec(functionsSQL([]tracker{k}) + triggersSQL([]tracker{k}))
}

// BenchmarkDerivedKeys compares the server's CPU time for single-row writes, under
// triggers without the derived keys and with them. Give it a -benchtime such as 50x, so that
// each update finds a row.
func BenchmarkDerivedKeys(b *testing.B) {
	const block = 100
	server := pgtest.Start(b)
	for _, indexes := range [][2]string{{"id", ""}, {"ends", "(ends)"}, {"seller,ends", "(seller, ends)"}, {"lower", "(lower(name))"}, {"price", "(price)"}} {
		c := connect(b, server.DSN(b))
		for _, name := range []string{"printed", "derived"} {
			c.exec(fmt.Sprintf(`CREATE TABLE %s (id int PRIMARY KEY, seller int, name text, price numeric, bids int, ends timestamptz)`, name))
			if indexes[1] != "" {
				c.exec("CREATE INDEX ON " + name + indexes[1])
			}
		}
		c.install()
		c.withoutDerivedKeys("printed")
		for _, w := range [][2]string{
			{"insert", "INSERT INTO %s VALUES ($1, $1 %% 50, 'Ann.Smith@example.com', 1.50, 0, now())"},
			{"update", "UPDATE %s SET bids = bids + 1 WHERE id = $1"},
		} {
			b.Run(indexes[0]+"/"+w[0], func(b *testing.B) {
				writer := func(table string) func() time.Duration {
					query, id := fmt.Sprintf(w[1], table), 0
					return c.onServer(block, func() { id++; pgtest.Exec(b, c.db, query, id) })
				}
				compare(b, block, writer("printed"), writer("derived"))
			})
		}
	}
}
