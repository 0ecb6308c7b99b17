package hazards

import (
	"context"
	"database/sql"
	"fmt"
	"strings"
	"testing"

	"github.com/txcache/txcache"
	"github.com/txcache/txcache/internal/testkit/pgtest"
)

// These are about SELECTs outside any transaction.

const allSelects = " txcache_selects=all txcache_staleness=1h"

// alone checks that s sees what it does on lib/pq, and hits the second time.
func (w *world) alone(s step) {
	w.Helper()
	want := s(w.Context(), w.plain)
	w.equal(want, s(w.Context(), w.db))
	w.hit(func() { w.equal(want, s(w.Context(), w.db)) })
}

func loneSelects(w *world) {
	read, join := w.query(readA), w.query("SELECT b.v FROM a JOIN a b ON b.id = a.v WHERE a.id = $1", 7)
	w.alone(read)
	w.alone(join)

	w.Log("its own writes show at once, however they are made")
	for _, write := range []step{w.exec(bumpA), w.query(bumpA + " RETURNING v"), w.query("WITH u AS (" + bumpA + ") SELECT 1"), w.query("SELECT bump()")} {
		for range 2 {
			write(w.Context(), w.db)
			w.alone(read)
		}
	}

	w.Log("a miss may see another client's write, and then so does every later read")
	w.write("UPDATE a SET v = v + 1")
	w.query("SELECT v FROM a WHERE id = 2")(w.Context(), w.db)
	w.alone(read)
	w.write(bumpA)
	w.query("SELECT v, now() FROM a WHERE id = 1")(w.Context(), w.db)
	w.alone(read)

	w.Log("the freshness controls apply")
	w.write(bumpA)
	w.equal(read(w.Context(), w.plain), read(w.fresh(), w.db))
	if t := w.tally(func() { read(txcache.Bypass(w.Context()), w.db) }); t.hits+t.misses > 0 {
		w.Errorf("got %+v under Bypass", t)
	}
	if s := txcache.Stats(w.db); s.PinsTaken > 0 {
		w.Errorf("%d pins were taken", s.PinsTaken)
	}
	at, old := w.pin(), read(w.Context(), w.plain)
	w.exec(bumpA)(w.Context(), w.db)
	w.equal(old, read(at, w.db))
	w.equal(w.query("SELECT bump() IS NULL")(w.Context(), w.plain), w.query("SELECT bump() IS NULL")(at, w.db))
}

const bumper = oneTable + "; CREATE FUNCTION bump() RETURNS int LANGUAGE sql AS '" + bumpA + " RETURNING v'"

func TestLoneSelects(t *testing.T) {
	each(t, bumper, func(w *world) {
		w.cacheAll()
		loneSelects(w)
	})
}

func TestLoneSelectsBehindPgBouncer(t *testing.T) {
	w := once(t, bumper)
	w.db = w.feed.Open(w, pgtest.PgBouncer(w, w.appDSN, "server_round_robin = 1")+allSelects)
	loneSelects(w)
}

func TestLoneSelectsBehaveAsOnLibPQ(t *testing.T) {
	w := once(t, bumper+"; CREATE SEQUENCE s; GRANT ALL ON s TO {app};"+tenants)
	w.cacheAll()
	plain, ours := w.conns()
	for _, script := range []string{
		"SELECT 1 / (v - 1) FROM a WHERE id = 1",
		"SELECT 1 / (v - 400), repeat('x', 900) FROM a ORDER BY id",
		"SELECT missing FROM a",
		"SELECT v FROM a WHERE id = 1 FOR UPDATE",
		"SELECT setval('s', 1) | SELECT nextval('s') | SELECT nextval('s') | SELECT currval('s')",
		"SELECT 1; SELECT 2",
		"SELECT v FROM a WHERE id = 3 | BEGIN | UPDATE a SET v = 0 WHERE id = 3 | SELECT v FROM a WHERE id = 3 | ROLLBACK | SELECT v FROM a WHERE id = 3",
		"BEGIN | SELECT 1 / 0 | SELECT v FROM a WHERE id = 3 | ROLLBACK",
		"SELECT v FROM by_path | SELECT set_config('search_path', 'red', false) | SELECT v FROM by_path | RESET search_path | SELECT v FROM by_path",
		"SELECT v FROM by_setting | SELECT enter('app.tenant', 'blue', false) | SELECT v FROM by_setting | SET app.tenant = red | SELECT v FROM by_setting",
		"SELECT 5 AS v INTO TEMP by_path | SELECT v FROM by_path | DROP TABLE by_path | SELECT v FROM by_path",
	} {
		w.run(script, func(w *world) {
			for range 3 {
				w.both(plain, ours, func(ctx context.Context, c *sql.Conn) string { return w.script(script)(ctx, c) })
			}
		})
	}
	w.alone(w.query(readA))
}

func TestCommentsShareAnEntry(t *testing.T) {
	t.Parallel()
	server := pgtest.Start(t, "log_statement=all")
	w := newWorld(t, server.DSN(t), usual, oneTable)
	w.cacheAll()
	want := w.query("SELECT v FROM a WHERE id = 1")(w.Context(), w.plain)
	got := w.tally(func() {
		for n := range 20 {
			w.equal(want, w.query(fmt.Sprintf("SELECT v FROM a WHERE id = $1 /*traceparent='00-%d-01'*/", n), 1)(w.Context(), w.db))
		}
	})
	if got != (tally{hits: 19, misses: 1}) {
		t.Errorf("got %+v", got)
	}
	for _, hint := range []string{"SeqScan(a)", "IndexScan(a)"} {
		if got := w.tally(func() { w.query("/*+ "+hint+" */ SELECT v FROM a WHERE id = $1", 1)(w.Context(), w.db) }); got.misses != 1 {
			t.Errorf("got %+v with a hint", got)
		}
	}
	pgtest.Eventually(t, "the server to have had the comment", func() bool {
		w.query("SELECT 2 + $1 -- traced miss", txcache.Stats(w.db).Misses)(w.Context(), w.db)
		return strings.Contains(server.Log(), "-- traced")
	})
}

func TestSkipping(t *testing.T) {
	w := once(t, oneTable+`; CREATE TABLE "Sessions" AS SELECT 1 AS v; CREATE VIEW live AS TABLE "Sessions"; CREATE TABLE tokens AS SELECT 1 AS v`)
	w.db = w.feed.Open(w, w.appDSN+allSelects+` txcache_skip_tables='sessions, public.tokens' txcache_skip_statements='nocache|id = 9'`)
	for _, query := range []string{`SELECT v FROM "Sessions"`, "SELECT v FROM live", "SELECT a.v FROM a JOIN tokens USING (v)", "SELECT v FROM a WHERE id = 9", readA + " /* nocache */"} {
		read := w.query(query)
		w.uncached(read)
		w.uncached(memoised(read))
		if got := w.tally(func() { steps(read, read)(w.Context(), w.db) }); got != (tally{uncached: 2}) {
			t.Errorf("%s: got %+v", query, got)
		}
	}
	w.alone(w.query(readA))
}

func TestLoneSelectsLeaveTheSessionAsLibPQDoes(t *testing.T) {
	w := once(t, twoTables+`CREATE TABLE calls (n int); CREATE TABLE later (n int UNIQUE DEFERRABLE INITIALLY DEFERRED);
		CREATE FUNCTION called() RETURNS int LANGUAGE sql AS 'INSERT INTO calls VALUES (1) RETURNING n';
		CREATE FUNCTION sneak(text) RETURNS text STABLE LANGUAGE plpgsql AS $$ BEGIN RETURN set_config('TimeZone', $1, false); END $$`)
	w.cacheAll()
	const v, zone = "SELECT v FROM a WHERE id = 1", "SELECT to_timestamp(v)::text FROM a WHERE id = 1"
	for name, script := range map[string]string{
		"writes":       "SELECT count(*) FROM calls | SELECT called() | SELECT count(*) FROM calls | SELECT called(), repeat('x', 999) FROM generate_series(1, 99) | SELECT count(*) FROM calls | DELETE FROM calls",
		"late error":   "SELECT 1 / (5 - id) FROM a | SELECT 1 / (30000 - n), n FROM generate_series(1, 30000) n | " + v,
		"begin":        v + " | BEGIN | UPDATE a SET v = 50 | " + v + " | SELECT 1 / 0 | " + v + " | ROLLBACK | " + v,
		"chain":        v + " | BEGIN | COMMIT AND CHAIN | UPDATE a SET v = 50 | " + v + " | ROLLBACK | " + v,
		"advisory":     "SELECT pg_advisory_lock(1) | " + v + " | SELECT pg_advisory_unlock(1) | SELECT pg_advisory_unlock(1)",
		"zone":         zone + " | SELECT sneak('Asia/Tokyo') | " + zone + " | SELECT sneak('UTC') | " + zone + " | SELECT sneak('Asia/Tokyo') | " + zone,
		"discard":      v + " | DISCARD ALL | " + v + " | DEALLOCATE ALL | SELECT a.v FROM a JOIN b ON b.id = a.v WHERE a.id = 3",
		"prepared":     "SELECT a.v FROM a JOIN b ON b.id = a.v WHERE a.id = 4 | PREPARE p AS SELECT 1 | EXECUTE p | DEALLOCATE p",
		"serializable": "SET default_transaction_isolation = serializable | SET default_transaction_deferrable = on | " + v + " | " + v + " | RESET ALL",
		"strings":      `SET standard_conforming_strings = off | SELECT 'a\\b' | SELECT 'a\'; b' | RESET ALL | SELECT 'a\\b'`,
		"temporary":    v + " | SELECT 1 id, 777 v INTO TEMP a | " + v + " | DROP TABLE pg_temp.a | " + v,
		"odd":          "SELECT | SELECT FROM a | SELECT $1 | SELECT nothing | SELECT * FROM a FOR UPDATE | SELECT FROM a WHERE false",
		"empty path":   "SET search_path = '' | SELECT v FROM public.a WHERE id = 1 | " + v + " | RESET ALL",
	} {
		w.run(name, func(w *world) {
			var seen [2]string
			for i, db := range []*sql.DB{w.plain, w.db} {
				conn, err := db.Conn(w.Context())
				w.must(err)
				for range 3 {
					seen[i] += w.script(script+" | RESET ALL")(w.Context(), conn)
					seen[i] += w.query("WITH i AS (INSERT INTO later VALUES (1), (1) RETURNING n) TABLE i")(w.Context(), conn)
				}
				w.must(conn.Close())
			}
			w.equal(seen[0], seen[1])
		})
	}
}
