package hazards

import (
	"context"
	"strings"
	"testing"
	"time"

	"github.com/lib/pq"

	"github.com/txcache/txcache"
	"github.com/txcache/txcache/memo"
)

func TestMustNotBeCached(t *testing.T) {
	each(t, `
		CREATE TABLE a (id int PRIMARY KEY, v int, word text, day date); INSERT INTO a VALUES (1, 1, 'now', '2020-01-01');
		CREATE SEQUENCE s; GRANT ALL ON s TO {app};
		CREATE VIEW timed AS SELECT day < now() AS past FROM a;
		CREATE VIEW chancy AS SELECT random() < 2 AS sure FROM a;
		CREATE FUNCTION timed() RETURNS bool STABLE LANGUAGE plpgsql AS 'BEGIN RETURN now() IS NULL; END';
		CREATE FUNCTION unlabelled() RETURNS int LANGUAGE sql AS 'SELECT 1'`,
		func(w *world) {
			w.sudo(`CREATE EXTENSION file_fdw; CREATE SERVER files FOREIGN DATA WRAPPER file_fdw;
				CREATE FOREIGN TABLE outside (v text) SERVER files OPTIONS (filename 'PG_VERSION'); GRANT SELECT ON outside TO {app}`)
			ordinary := w.query("SELECT json_agg(a), concat(max(v), 'x'), to_char(max(day), 'YYYY') FROM a")
			reads := map[string]step{
				"'now' as an argument":   w.query("SELECT day < $1::timestamptz FROM a", "now"),
				"'today' as an argument": w.query("SELECT id FROM a WHERE day < $1", " Today"),
				"'today' in an array":    w.query("SELECT id FROM a WHERE day < ANY ($1)", pq.Array([]string{"today"})),
			}
			for _, text := range []string{
				"SELECT day < now() FROM a", "SELECT day < CURRENT_DATE FROM a", "SELECT clock_timestamp() IS NULL",
				"SELECT id FROM a WHERE day < 'today'", "SELECT day < timestamptz 'now' FROM a", "SELECT day < word::date FROM a",
				"SELECT random() < 2", "SELECT gen_random_uuid() IS NULL", "SELECT id FROM a LIMIT 1 + random()",
				"SELECT past FROM timed", "SELECT sure FROM chancy", "SELECT timed()", "SELECT unlabelled()",
				"SELECT last_value FROM s", "SELECT v FROM outside", "SELECT xmin, ctid FROM a", "SELECT 'a'::regclass",
				"SELECT relname FROM pg_class WHERE oid = 1259", "SELECT count(*) > 0 FROM pg_stat_activity",
				"SELECT count(*) FROM information_schema.columns WHERE table_name = 'a'",
				"SELECT pg_advisory_xact_lock(1)", "SELECT pg_try_advisory_xact_lock_shared(id) FROM a",
			} {
				reads[text] = w.query(text)
			}
			for name, read := range reads {
				w.run(name, func(w *world) {
					if seen := w.uncached(memoised(memoised(read))); strings.Contains(seen, failure) {
						w.Fatal(seen)
					}
				})
			}
			for text, code := range map[string]string{
				"SELECT nextval('s')": "25006", "SELECT v FROM a FOR UPDATE": "25006",
				"SELECT v / 0 FROM a": "22012", "SELECT v FROM missing": "42P01", "SELECT v FROM": "42601",
			} {
				w.run(text, func(w *world) { w.fails(code, w.uncached(memoised(w.query(text)))) })
			}
			w.cached(memoised(ordinary))

			w.run("beside an ordinary read", func(w *world) {
				if _, t := w.same(memoised(steps(ordinary, w.query("SELECT past FROM timed")))); t.hits != 1 || t.misses != 1 {
					w.Errorf("got %+v, want the ordinary query to hit and the call to miss", t)
				}
			})
			w.run("outside a transaction", func(w *world) {
				stale, next := txcache.AllowStale(w.Context(), time.Hour), w.query("SELECT nextval('s')")
				if first := next(stale, w.db); strings.Contains(first, failure) || next(stale, w.db) == first {
					w.Errorf("nextval gave, perhaps twice,\n%s", first)
				}
			})
		})
}

func TestUnfinishedRowsAreNotCached(t *testing.T) {
	w := once(t, "CREATE TABLE big AS SELECT n, repeat('x', 500) AS s FROM generate_series(1, 400) n")
	for name, stop := range map[string]func(cancel, closeRows func()){
		"closed":    func(_, closeRows func()) { closeRows() },
		"cancelled": func(cancel, closeRows func()) { cancel(); closeRows() },
	} {
		w.run(name, func(w *world) {
			text := "SELECT n, s AS " + name + " FROM big"
			transact(w.fresh(), w.db, func(ctx context.Context, q memo.Querier) string {
				ctx, cancel := context.WithCancel(ctx)
				defer cancel()
				rows, err := q.QueryContext(ctx, text)
				w.must(err)
				rows.Next()
				stop(cancel, func() { rows.Close() })
				return ""
			})
			if t := w.tally(func() { w.cached(w.query(text)) }); t.hits != 1 {
				w.Errorf("got %+v, want a miss and then a hit", t)
			}
		})
	}
}
