package hazards

import (
	"context"
	"flag"
	"fmt"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/txcache/txcache"
	"github.com/txcache/txcache/internal/testkit/pgtest"
	"github.com/txcache/txcache/memo"
)

const redefined = `
CREATE TABLE steady (v int); INSERT INTO steady VALUES (0);
CREATE TYPE mood AS ENUM ('sad');
CREATE TABLE a (id int PRIMARY KEY, v int); INSERT INTO a VALUES (1, 1);
CREATE TABLE moods AS SELECT 'sad'::mood AS m;
CREATE TABLE spare (LIKE a);
CREATE VIEW shown AS SELECT v + 0 AS v FROM spare;
CREATE MATERIALIZED VIEW total AS SELECT sum(v) FROM steady;
CREATE FUNCTION f(int8) RETURNS int STABLE LANGUAGE sql AS 'SELECT 1';
CREATE FUNCTION hidden() RETURNS int LANGUAGE plpgsql AS 'DECLARE n int; BEGIN EXECUTE ''SELECT sum(v) FROM spare'' INTO n; RETURN n; END';
CREATE TABLE whole (id int) PARTITION BY LIST (id);
CREATE TABLE one PARTITION OF whole FOR VALUES IN (1); INSERT INTO whole VALUES (1);
CREATE SCHEMA live; CREATE SCHEMA next; GRANT USAGE ON SCHEMA live, next TO {app};
CREATE TABLE live.t AS SELECT 1 AS v; CREATE TABLE next.t (v int); GRANT SELECT ON live.t, next.t TO {app};
CREATE FUNCTION live.g() RETURNS int STABLE LANGUAGE sql AS 'SELECT 1';
CREATE FUNCTION next.g() RETURNS int STABLE LANGUAGE sql AS 'SELECT 2';
CREATE SCHEMA {app}; GRANT USAGE ON SCHEMA {app} TO {app};
INSERT INTO spare VALUES (1, 1)`

const (
	reload     = "CREATE TEMP TABLE kept AS TABLE spare; TRUNCATE spare; INSERT INTO spare SELECT id, v + 1 FROM kept; DROP TABLE kept"
	swapSchema = "ALTER SCHEMA live RENAME TO was; ALTER SCHEMA next RENAME TO live; ALTER SCHEMA was RENAME TO next"
)

// After each of these, the server would answer at an older pin with no rows, or
// with new ones. {n} is a number that each run changes.
var redefinitions = []change{
	{"truncate", "SELECT v FROM spare", reload},
	{"truncate behind a view", "SELECT v FROM shown", reload},
	{"truncate behind dynamic SQL", "SELECT hidden()", reload},
	{"truncate behind the clock", "SELECT v FROM spare WHERE now() IS NOT NULL", reload},
	{"truncate in a script", "SELECT 1; SELECT v FROM spare", reload},
	{"truncate behind a cursor", "DECLARE c CURSOR FOR SELECT v FROM spare | FETCH ALL c", reload},
	{"truncate behind a large result", "SELECT v, repeat('x', 40000) FROM generate_series(1, 3) LEFT JOIN shown ON true", reload},
	{"rewrite", "SELECT v FROM a", "ALTER TABLE a ALTER v TYPE int USING v + 1"},
	{"swap by rename", "SELECT v FROM a", "CREATE TABLE b AS SELECT id, v + 1 AS v FROM a; ALTER TABLE a RENAME TO a{n}; ALTER TABLE b RENAME TO a"},
	{"drop and create", "SELECT v FROM a", "DROP TABLE a; CREATE TABLE a AS SELECT 1 AS id, {n} AS v"},
	{"columns swapped", "SELECT v FROM a", "ALTER TABLE a RENAME v TO x; ALTER TABLE a RENAME id TO v; ALTER TABLE a RENAME x TO id"},
	{"schemas swapped", "SELECT v FROM live.t", "DELETE FROM next.t; INSERT INTO next.t VALUES ({n});" + swapSchema},
	{"schemas of a function swapped", "SELECT live.g()", swapSchema},
	{"refresh", "SELECT sum FROM total", "UPDATE steady SET v = v + 1; REFRESH MATERIALIZED VIEW total"},
	{"view replaced", "SELECT v FROM shown", "CREATE OR REPLACE VIEW shown AS SELECT v + {n} AS v FROM spare"},
	{"function replaced", "SELECT f(1)", "CREATE OR REPLACE FUNCTION f(int8) RETURNS int STABLE LANGUAGE sql AS 'SELECT {n}'"},
	{"label renamed", "SELECT m FROM moods", "DO $$ BEGIN EXECUTE format('ALTER TYPE mood RENAME VALUE %L TO ''m{n}''', (TABLE moods)); END $$"},
	{"partition truncated", "SELECT count(*) FROM whole", "TRUNCATE one; INSERT INTO one SELECT 1 FROM generate_series(1, {n})"},
	{"partition attached", "SELECT count(*) FROM whole", "CREATE TABLE p{n} AS SELECT {n} AS id; ALTER TABLE whole ATTACH PARTITION p{n} FOR VALUES IN ({n})"},
}

func TestOldPinIsNotTheOldData(t *testing.T) {
	each(t, redefined, func(w *world) {
		n := 100
		for _, c := range redefinitions {
			w.run(c.name, func(w *world) {
				// A hint makes a new entry, and with a known shape no new analysis.
				read := func() step {
					n++
					return w.script(strings.Replace(c.query, "SELECT", fmt.Sprintf("SELECT /*+ %d */", n), 1))
				}
				for _, analysed := range []bool{false, true} {
					for i := 0; analysed && i < 2; i++ {
						transact(w.fresh(), w.db, read())
					}
					w.run(fmt.Sprint("analysed=", analysed), func(w *world) {
						s, at := read(), w.pin()
						old := transact(w.Context(), w.plain, s)
						w.write(strings.ReplaceAll(c.write, "{n}", fmt.Sprint(n)))
						if seen := transact(at, w.db, s); seen != old {
							w.fails("40001", seen)
						}
						if now, _ := w.same(s); now == old {
							w.Errorf("the change made no difference to\n%.2000s", old)
						}
					})
				}
			})
		}
		w.run("moves or fails", movesOrFails)
		w.run("racing", racesWithRedefinitions)
	})
}

func movesOrFails(w *world) {
	conflicts := txcache.Stats(w.db).Conflicts
	for _, query := range []string{"SELECT v FROM spare", "SELECT v FROM shown"} {
		w.run(query, func(w *world) {
			// A move repeats what the transaction has done to its session.
			prelude := w.script("SET LOCAL app.a = 'a' | SAVEPOINT s | SET LOCAL app.a = 'b' | ROLLBACK TO s | SET LOCAL TIME ZONE 'Asia/Tokyo'")
			read := w.query(query + " WHERE current_setting('app.a') = 'a' AND current_setting('TimeZone') = 'Asia/Tokyo'")
			w.cached(w.query("SELECT v FROM steady"))
			w.write(reload)
			s := steps(prelude, memoised(read), w.exec("RELEASE s"))
			w.equal(transact(w.Context(), w.plain, s), transact(w.Context(), w.db, s))
			if n := txcache.Stats(w.db).Conflicts - conflicts; n > 0 {
				w.Errorf("%d conflicts, though nothing had been read", n)
			}
		})
	}
	w.run("a statement that an empty table makes fail", func(w *world) {
		read := func(n int) step { return w.query("SELECT $1 / count(*) FROM shown", n) }
		w.cached(read(1))
		w.write(reload)
		transact(w.Context(), w.db, read(2)) // an aborted transaction cannot be guarded
		w.equal(transact(w.Context(), w.plain, read(2)), transact(w.Context(), w.db, read(2)))
	})
	w.run("a lone query that now writes", func(w *world) {
		w.cached(w.query("SELECT f($1)", 1))
		w.write("CREATE OR REPLACE FUNCTION f(int8) RETURNS int LANGUAGE sql AS 'UPDATE a SET v = v RETURNING v'")
		read := w.query("SELECT f($1)", 2)
		w.equal(read(w.Context(), w.plain), read(txcache.AllowStale(w.Context(), time.Hour), w.db))
	})
	w.run("after a read that has changed", func(w *world) {
		steady := w.query("SELECT v FROM steady")
		old := w.cached(steady)
		seen := transact(w.fresh(), w.db, func(ctx context.Context, q memo.Querier) string {
			first := steady(ctx, q)
			w.write("UPDATE steady SET v = v + 1;" + reload)
			return first + w.query("SELECT id FROM spare")(ctx, q)
		})
		w.fails("40001", seen)
		w.equal(old, seen[:len(old)])
	})
}

// Each round gives one number to a table, a view and a function, at one instant.
func racesWithRedefinitions(w *world) {
	const round = `TRUNCATE spare; INSERT INTO spare VALUES (1, {n});
		CREATE OR REPLACE VIEW numbered AS SELECT {n} AS v;
		CREATE OR REPLACE FUNCTION number() RETURNS int STABLE LANGUAGE plpgsql AS 'BEGIN RETURN {n}; END'`
	w.write(strings.ReplaceAll(round, "{n}", "0"))
	sources := []string{"v FROM spare", "v FROM numbered", "number()"} // in the order that a round locks them
	var (
		readers sync.WaitGroup
		done    atomic.Bool
		passed  atomic.Int64
	)
	for reader := range 3 {
		readers.Go(func() {
			for i := 0; !done.Load(); i++ {
				// At a pin even misses alone are of one instant.
				transact(txcache.AllowStale(w.Context(), time.Second), w.db, func(ctx context.Context, q memo.Querier) string {
					seen := map[string]bool{}
					for _, source := range sources[reader%2 : 3-reader/2] {
						var v string
						if err := q.QueryRowContext(ctx, fmt.Sprintf("SELECT %s /*+ %d */", source, i%8)).Scan(&v); err != nil {
							if !strings.HasPrefix(pgtest.TellError(err), failure+"40001") {
								w.Error(source, err)
							}
							return ""
						}
						seen[v] = true
					}
					if passed.Add(1); len(seen) > 1 {
						w.Errorf("one transaction saw rounds %v", seen)
					}
					return ""
				})
				time.Sleep(time.Millisecond)
			}
		})
	}
	defer readers.Wait()
	defer done.Store(true)
	for n := range *rounds {
		w.write(strings.ReplaceAll(round, "{n}", fmt.Sprint(n+1)))
		w.equal(transact(w.Context(), w.plain, w.query("SELECT v FROM spare")), transact(w.fresh(), w.db, w.query("SELECT v FROM spare")))
		before := passed.Load()
		pgtest.Eventually(w, "a reader to succeed", func() bool { return passed.Load() > before })
	}
}

var rounds = flag.Int("rounds", 4, "how many redefinitions race with readers")

// A miss sees the newest catalog, whatever its pin. If a change is made and undone
// between two pins, neither shows it, so the miss itself has to.
func TestChangeUndoneBetweenTwoPins(t *testing.T) {
	each(t, `
		CREATE TABLE secret AS SELECT 1 AS v; REVOKE ALL ON secret FROM {app}; GRANT SELECT ON secret TO {red};
		CREATE FUNCTION peek() RETURNS int STABLE LANGUAGE plpgsql AS 'BEGIN RETURN (SELECT v FROM secret); END';
		CREATE TABLE a AS SELECT generate_series(1, 3) AS v; ALTER TABLE a ENABLE ROW LEVEL SECURITY;
		CREATE POLICY few ON a USING (v = 1); CREATE POLICY red ON a TO {red} USING (true); CREATE POLICY blue ON a TO {blue} USING (v = 2);
		CREATE TABLE b AS SELECT 1 AS v;
		CREATE VIEW mine AS SELECT v FROM b WHERE current_user = '{app}';
		CREATE FUNCTION f(int8) RETURNS int STABLE LANGUAGE sql AS 'SELECT 1';
		CREATE SCHEMA {app}; GRANT USAGE ON SCHEMA {app} TO {app}`,
		func(w *world) {
			w.sudo("GRANT {blue} TO {app}")
			const (
				join = "sudo GRANT {red} TO {app} | sudo REVOKE {red} FROM {app}"
				rows = "SELECT v FROM a ORDER BY v"
			)
			changes := []change{
				{"rights of a role", "SELECT v FROM secret", join},
				{"rights of a role in a function", "SELECT peek()", join},
				{"SET ROLE", "SET LOCAL ROLE {red} | SELECT v FROM secret", join},
				{"policy of a role", rows, join},
				{"superuser", "SELECT v FROM secret", "sudo ALTER ROLE {app} SUPERUSER | sudo ALTER ROLE {app} NOSUPERUSER"},
				{"bypass", rows, "sudo ALTER ROLE {app} BYPASSRLS | sudo ALTER ROLE {app} NOBYPASSRLS"},
				{"policy lost", rows, "sudo REVOKE {blue} FROM {app} | sudo GRANT {blue} TO {app}"},
				{"role renamed", "SELECT v FROM mine", "sudo ALTER ROLE {app} RENAME TO {app}_x | sudo ALTER ROLE {app}_x RENAME TO {app}"},
				{"table hidden", "SELECT v FROM b", "CREATE TABLE {app}.b AS SELECT 2 AS v; GRANT SELECT ON {app}.b TO {app} | DROP TABLE {app}.b"},
				{"child", "SELECT v FROM b", "CREATE TABLE c () INHERITS (b); INSERT INTO c VALUES (2) | DROP TABLE c"},
				{"function hidden", "SELECT f(1)", "CREATE FUNCTION {app}.f(int8) RETURNS int STABLE LANGUAGE sql AS 'SELECT 2' | DROP FUNCTION {app}.f"},
				{"overload", "SELECT f(1)", "CREATE FUNCTION f(int) RETURNS int STABLE LANGUAGE sql AS 'SELECT 2' | DROP FUNCTION f(int)"},
			}
			for i, c := range changes {
				for _, analysed := range []bool{false, true} {
					w.run(fmt.Sprint(c.name, " analysed=", analysed), func(w *world) {
						// The label makes a new shape, and the hint a new entry.
						text := strings.Replace(c.query, "SELECT", fmt.Sprintf("SELECT true AS %t%d,", analysed, i), 1)
						if text = strings.Replace(text, "AS ", "AS label_", 1); analysed {
							w.same(w.script(text))
						}
						s, at := w.script(text+" /*+ again */"), w.pin()
						do, undo, _ := strings.Cut(c.write, " | ")
						before := transact(w.Context(), w.plain, s)
						w.write(do)
						if transact(w.Context(), w.plain, s) == before {
							w.Errorf("the change made no difference to\n%s", before)
						}
						transact(at, w.db, s)
						w.write(undo)
						if after, t := w.same(s); !strings.Contains(after, failure) && t.hits == 0 {
							w.Errorf("no hit afterwards: %+v", t)
						}
					})
				}
			}
		})
}

func TestGuardAcrossAnUndoneChange(t *testing.T) {
	const define = "CREATE OR REPLACE FUNCTION f(int) RETURNS int STABLE LANGUAGE sql AS "
	const usual = define + "'SELECT v FROM b WHERE id = $1'"
	w := once(t, twoTables+usual)
	w.cached(w.query("SELECT f($1)", 2))
	first := true
	page := steps(w.query("SELECT v FROM a WHERE id = 1"), func(ctx context.Context, q memo.Querier) string {
		if first {
			first = false
			w.write("UPDATE a SET v = 777 WHERE id = 1;" + define + "'SELECT 777'")
			defer w.write("UPDATE a SET v = 1 WHERE id = 1;" + usual)
		}
		return w.query("SELECT f($1)", 1)(ctx, q)
	})
	got := memoised(page)(w.Context(), w.db)
	w.equal(page(w.Context(), w.plain), got)
}

func TestGuardAfterRollbackToSavepoint(t *testing.T) {
	w := once(t, twoTables+"CREATE FUNCTION size() RETURNS bigint STABLE LANGUAGE plpgsql AS 'BEGIN RETURN (SELECT count(*) FROM a); END'")
	ctx, hit := w.Context(), w.query("SELECT v FROM b WHERE id = 1")
	w.cached(hit)
	tx := w.beginRead(ctx)
	w.script("SELECT v FROM b WHERE id = 2 | SAVEPOINT s")(ctx, tx)
	w.write("TRUNCATE a; INSERT INTO a TABLE b")
	seen := w.script("SELECT size() | ROLLBACK TO s")(ctx, tx)
	if n := w.tally(func() { hit(ctx, tx) }); n.hits > 0 && strings.Contains(seen, "int64(0)") {
		t.Fatal("a hit was combined with a truncated table")
	}
}
