package hazards

import (
	"context"
	"database/sql"
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/txcache/txcache"
	"github.com/txcache/txcache/internal/testkit/pgtest"
	"github.com/txcache/txcache/memo"
)

// stale returns a context whose transactions run at the oldest pin that they may, and sees
// to it that there is one of the present.
func (w *world) stale() context.Context {
	w.Helper()
	w.pin()
	return txcache.AllowStale(w.Context(), time.Hour)
}

// oneOf checks that seen is what lib/pq saw at some time, or a serialization failure.
func (w *world) oneOf(seen string, instants ...string) {
	w.Helper()
	for _, want := range instants {
		if seen == want {
			return
		}
	}
	w.fails("40001", seen)
}

func TestNewPolicyLeaksNothingAtAnOldPin(t *testing.T) {
	each(t, `CREATE TABLE docs (id int PRIMARY KEY, owner text, public bool, body text);
		INSERT INTO docs VALUES (1, 'u1', false, 'private'), (2, 'u1', true, 'public'); GRANT SELECT ON docs TO {red};
		ALTER TABLE docs ENABLE ROW LEVEL SECURITY; CREATE POLICY everyone ON docs USING (public)`, func(w *world) {
		w.sudo("GRANT {red} TO {app}")
		read := func(who string, id int) step {
			return steps(w.script("SET LOCAL ROLE {red} | SET LOCAL app.who = '"+who+"'"), w.query("SELECT body FROM docs WHERE id = $1", id))
		}
		w.cached(read("u1", 2))
		w.cached(read("u2", 2))
		at, stale := w.pin(), w.stale()
		before := transact(w.Context(), w.plain, read("u1", 1))
		w.write("CREATE POLICY own ON docs USING (owner = current_setting('app.who'))")
		for _, ctx := range []context.Context{w.Context(), stale, at, w.Context()} {
			w.oneOf(transact(ctx, w.db, read("u1", 1)), before, transact(w.Context(), w.plain, read("u1", 1)))
			w.oneOf(transact(ctx, w.db, read("u2", 1)), before)
		}
		if w.cached(read("u1", 1)) == w.cached(read("u2", 1)) {
			w.Error("both users see the same")
		}
	})
}

func TestNewIndexesAtAnOldPin(t *testing.T) {
	each(t, `CREATE TABLE a (id int PRIMARY KEY, v int) WITH (fillfactor = 50); INSERT INTO a SELECT n, n FROM generate_series(1, 2000) n;
		CREATE TABLE b (n int, aid int); INSERT INTO b VALUES (1, 1), (2, 1); ANALYZE a`, func(w *world) {
		w.run("one that is unique lets the planner drop a join", func(w *world) {
			page := w.script("SELECT count(*) FROM b | SELECT count(*) FROM a LEFT JOIN b ON b.aid = a.id")
			w.cached(w.query("SELECT count(*) FROM b"))
			before, stale := transact(w.Context(), w.plain, page), w.stale()
			w.write("DELETE FROM b WHERE n = 2; CREATE UNIQUE INDEX ON b (aid)")
			w.oneOf(transact(stale, w.db, page), before, transact(w.Context(), w.plain, page))
			w.cached(page)
		})
		w.run("a generic plan uses one that lacks old versions", func(w *world) {
			w.db.SetMaxOpenConns(1)
			stmt, err := w.db.Prepare("SELECT id FROM a WHERE v = $1")
			w.must(err)
			read := func(v int) step {
				return func(ctx context.Context, q memo.Querier) string {
					return pgtest.Tell(q.(*sql.Tx).StmtContext(ctx, stmt).QueryContext(ctx, v))
				}
			}
			at, before := w.pin(), transact(w.Context(), w.plain, w.query("SELECT id FROM a WHERE v = 7"))
			w.writeAll("UPDATE a SET v = -7 WHERE id = 7 | CREATE INDEX ON a (v)")
			for v := range 12 {
				transact(w.fresh(), w.db, read(100+v))
			}
			w.oneOf(transact(at, w.db, read(7)), before)
		})
	})
}

func TestFunctionThatReadsANewTemporaryTable(t *testing.T) {
	each(t, `CREATE FUNCTION scratch() RETURNS int8 STABLE LANGUAGE plpgsql AS 'BEGIN RETURN (SELECT count(*) FROM notes); END'`, func(w *world) {
		plain, ours := w.conns()
		stale, read := w.stale(), w.query("SELECT scratch()")
		for _, write := range []string{"CREATE TEMP TABLE notes (v int)", "INSERT INTO notes VALUES (1)", "INSERT INTO notes VALUES (2)"} {
			w.both(plain, ours, func(ctx context.Context, c *sql.Conn) string { return w.exec(write)(ctx, c) })
			transact(stale, ours, read)
			w.both(plain, ours, func(ctx context.Context, c *sql.Conn) string { return transact(ctx, c, read) })
		}
	})
}

func TestSettingsOfAnExtension(t *testing.T) {
	w := once(t, "CREATE TABLE words AS SELECT unnest('{word,ward,sword,other}'::text[]) AS w")
	w.sudo("CREATE EXTENSION pg_trgm")
	setting, values, query := "pg_trgm.similarity_threshold", []string{"0.1", "0.9"}, "SELECT w FROM words WHERE w % 'word'"
	if pgtest.Value[bool](t, w.admin, "SELECT count(*) > 0 FROM pg_available_extensions WHERE name = 'vector'") {
		w.sudo("CREATE EXTENSION vector")
		w.write(`CREATE TABLE points AS SELECT n, ARRAY[n, n % 7]::vector(2) AS e FROM generate_series(1, 2000) n;
			CREATE INDEX ON points USING hnsw (e vector_l2_ops); ANALYZE points`)
		w.install()
		setting, values, query = "hnsw.ef_search", []string{"10", "200"}, "SELECT n FROM points ORDER BY e <-> '[0,0]' LIMIT 150"
	}
	under := func(value string) string {
		return w.cached(w.script("SET LOCAL enable_seqscan = off | SET LOCAL " + setting + " = " + value + " | " + query))
	}
	if under(values[0]) == under(values[1]) {
		t.Error("the setting made no difference")
	}
}

func TestMaintenanceFailsNoOneWhoBeginsAfterIt(t *testing.T) {
	each(t, `CREATE TABLE a AS SELECT 1 AS v; CREATE TABLE b AS SELECT 1 AS v; CREATE MATERIALIZED VIEW total AS SELECT sum(v) FROM a`, func(w *world) {
		first := w.query("SELECT v FROM a")
		for i, c := range []change{
			{"grant", "SELECT v FROM b", "GRANT SELECT ON b TO {red}"},
			{"fillfactor", "SELECT v FROM b", "ALTER TABLE b SET (fillfactor = 70)"},
			{"index", "SELECT v FROM b", "CREATE INDEX ON b (v)"},
			{"refresh", "SELECT sum FROM total", "UPDATE a SET v = 2; REFRESH MATERIALIZED VIEW total"},
			{"refresh again", "SELECT sum FROM total", "UPDATE a SET v = 3; REFRESH MATERIALIZED VIEW total"},
		} {
			w.run(c.name, func(w *world) {
				page := steps(first, w.query(fmt.Sprintf("%s /*+ %d */", c.query, i)))
				stale := w.stale()
				w.cached(first)
				before := transact(w.Context(), w.plain, page)
				if w.write(c.write); !strings.HasPrefix(c.name, "refresh") {
					w.write("UPDATE a SET v = -v") // so that it cannot move
				}
				if seen := transact(stale, w.db, page); seen != before {
					w.equal(transact(w.Context(), w.plain, page), seen)
				}
			})
		}
	})
}

// A first statement that waits for a reload must not see the table as empty.
func TestReadThatWaitsForATruncation(t *testing.T) {
	w := once(t, oneTable)
	read := func(n int) step { return w.query("SELECT count(*) FROM a WHERE id > $1", n) }
	w.cached(read(0))
	for n, via := range []func(step) string{
		func(s step) string { return transact(w.Context(), w.db, s) },
		func(s step) string { return memoised(s)(w.Context(), w.db) },
	} {
		loader, err := w.owner.Begin()
		w.must(err)
		pgtest.Exec(w, loader, "TRUNCATE a; INSERT INTO a SELECT n, n FROM generate_series(1, 9) n")
		seen := make(chan string)
		go func() { seen <- via(read(n + 1)) }()
		pgtest.Eventually(t, "the reader to wait", func() bool {
			return pgtest.Value[bool](t, w.admin, "SELECT count(*) > 0 FROM pg_locks WHERE NOT granted")
		})
		w.must(loader.Commit())
		w.equal(transact(w.Context(), w.plain, read(n+1)), <-seen)
	}
}

// Without event triggers, a tick does not read the relations' columns each time.
func TestChangesBehindTheSentinel(t *testing.T) {
	w := newWorld(t, lease(t).database(t), mode{feed: usual.feed}, oneTable+`;
		CREATE VIEW shown AS SELECT v FROM a WHERE id = 1; CREATE TABLE child (id int NOT NULL, v int); INSERT INTO child VALUES (1, 9);
		CREATE TEXT SEARCH CONFIGURATION words (COPY = english)`)
	w.db.SetMaxOpenConns(1)
	for _, c := range []change{
		{"column renamed", "SELECT * FROM a WHERE id = 1", "ALTER TABLE a RENAME v TO u | ALTER TABLE a RENAME id TO v | ALTER TABLE a RENAME u TO id"},
		{"view replaced", "SELECT v FROM shown", "CREATE OR REPLACE VIEW shown AS SELECT 7 AS v"},
		{"triggers off", "SELECT id FROM a WHERE v = 2", "ALTER TABLE a DISABLE TRIGGER USER; UPDATE a SET id = 0 WHERE v = 2; ALTER TABLE a ENABLE TRIGGER USER"},
		{"mapping", "SELECT to_tsvector('words', 'Running' || ' ' || v) FROM child WHERE id = 1", "ALTER TEXT SEARCH CONFIGURATION words ALTER MAPPING FOR asciiword WITH simple"},
		{"row security", "SELECT count(*) FROM a", "ALTER TABLE a ENABLE ROW LEVEL SECURITY"},
		{"policy", "SELECT count(*) FROM a", "CREATE POLICY few ON a USING (v < 5)"},
	} {
		w.run(c.name, func(w *world) {
			read := w.query(c.query)
			before := w.cached(read)
			for range 4 { // for the connection to come to trust its sentinel
				w.write("INSERT INTO child VALUES (2, 2)")
				w.equal(before, read(txcache.AllowStale(w.fresh(), time.Nanosecond), w.db))
			}
			w.writeAll(c.write)
			after := read(w.Context(), w.plain)
			if w.equal(after, read(txcache.AllowStale(w.Context(), time.Nanosecond), w.db)); after == before {
				w.Error("the change made no difference")
			}
		})
	}
	if !pgtest.Value[bool](t, w.db, "SELECT count(*) > 0 FROM pg_prepared_statements WHERE statement LIKE '%''now''%regclass%'") {
		t.Error("there was no sentinel")
	}
}

func TestMaterializedViewIsCachedUntilItIsRefreshed(t *testing.T) {
	each(t, oneTable+"; CREATE MATERIALIZED VIEW total AS SELECT 1 AS id, sum(v) FROM a; CREATE UNIQUE INDEX ON total (id)", func(w *world) {
		read := w.query("SELECT sum FROM total WHERE id = 1")
		for _, refresh := range []string{"REFRESH MATERIALIZED VIEW total", "REFRESH MATERIALIZED VIEW CONCURRENTLY total"} {
			w.survives(read, bumpA)
			w.notices(read, func() { w.write(refresh) })
		}
		w.write("REFRESH MATERIALIZED VIEW total WITH NO DATA")
		w.fails("55000", w.uncached(read))
	})
}

func TestUnrelatedWorkLeavesEntriesAlone(t *testing.T) {
	each(t, oneTable+`; CREATE TABLE other (id int PRIMARY KEY, v int); CREATE VIEW shown AS TABLE a;
		CREATE TABLE events (day int) PARTITION BY LIST (day); CREATE MATERIALIZED VIEW total AS SELECT count(*) FROM other`, func(w *world) {
		read := w.script("SELECT v FROM a WHERE id = 1 | SELECT v FROM shown WHERE id = 2")
		for _, write := range []string{
			"ALTER TABLE other ADD w int", "CREATE INDEX ON other (v)", "GRANT SELECT ON other TO {red}", "TRUNCATE other",
			"REFRESH MATERIALIZED VIEW total", "CREATE TABLE day1 PARTITION OF events FOR VALUES IN (1)",
			"CREATE SCHEMA tenant; CREATE TYPE tenant.mood AS ENUM ('sad'); CREATE TABLE tenant.notes (m tenant.mood)",
			"CREATE FUNCTION tenant.f() RETURNS int LANGUAGE sql AS 'SELECT 1'", "DROP SCHEMA tenant CASCADE",
			"CREATE TEMP TABLE scratch (v int); GRANT SELECT ON scratch TO {red}; DROP TABLE scratch",
			"ALTER TABLE other DISABLE TRIGGER USER; INSERT INTO other VALUES (1); ALTER TABLE other ENABLE TRIGGER USER",
			"sudo CREATE ROLE {app}_new", "DROP TABLE other CASCADE",
		} {
			w.run(write, func(w *world) {
				// The WAL feed starts afresh when the tables that it publishes change.
				if w.feed.Name == "wal" && (strings.Contains(write, "CREATE TABLE") || strings.HasPrefix(write, "DROP")) {
					w.write(write)
					w.cached(read)
					return
				}
				w.survives(read, write)
			})
		}
	})
}

func TestUnusualDefinitions(t *testing.T) {
	each(t, twoTables+`CREATE TYPE pair AS (x int, y int); CREATE TABLE pairs (id int PRIMARY KEY, p pair); INSERT INTO pairs VALUES (1, (1, 2));
		CREATE TABLE target (); CREATE FUNCTION fn() RETURNS int RETURN 1;
		CREATE TABLE regs (id int PRIMARY KEY, r regclass, p regproc); INSERT INTO regs VALUES (1, 'target', 'fn');
		CREATE TABLE shape (x int); CREATE TABLE shaped (id int PRIMARY KEY, s shape); INSERT INTO shaped VALUES (1, ROW(1));
		CREATE TABLE words (id int PRIMARY KEY, t text); INSERT INTO words VALUES (1, 'Running');
		CREATE TABLE mid (id int PRIMARY KEY, v int) PARTITION BY RANGE (id); CREATE TABLE leaf PARTITION OF mid DEFAULT; INSERT INTO mid VALUES (1, 1);
		CREATE TABLE mine AS TABLE a; ALTER TABLE mine ENABLE ROW LEVEL SECURITY;
		CREATE TABLE hidden AS TABLE a; CREATE VIEW through AS TABLE hidden;
		CREATE TABLE parent (id int PRIMARY KEY, v int); CREATE TABLE child (PRIMARY KEY (id)) INHERITS (parent); INSERT INTO child VALUES (1, 1);`, func(w *world) {
		w.cacheAll()
		w.db.SetMaxOpenConns(1)
		w.sudo("ALTER TABLE mine OWNER TO {red}; GRANT SELECT ON mine TO {app}")
		for _, c := range []change{
			{"attribute renamed", "SELECT to_json(p) FROM pairs", "ALTER TYPE pair RENAME ATTRIBUTE x TO z"},
			{"attribute dropped", "SELECT p FROM pairs", "ALTER TYPE pair DROP ATTRIBUTE y"},
			{"regclass value", "SELECT r FROM regs", "ALTER TABLE target RENAME TO renamed"},
			{"regproc value", "SELECT p FROM regs", "DROP FUNCTION fn"},
			{"row type", "SELECT s FROM shaped", "ALTER TABLE shape ADD y int"},
			{"new grandparent", "SELECT v FROM leaf WHERE id = 1", "CREATE TABLE top (id int PRIMARY KEY, v int) PARTITION BY RANGE (id); ALTER TABLE top ATTACH PARTITION mid DEFAULT | UPDATE top SET v = 2"},
			{"parent's triggers", "SELECT v FROM child WHERE id = 1", "ALTER TABLE ONLY parent DISABLE TRIGGER USER | UPDATE parent SET v = 2"},
			{"right behind a view", "SELECT count(*) FROM through", "REVOKE SELECT ON hidden FROM {owner}"},
		} {
			w.run(c.name, func(w *world) {
				read := w.query(c.query)
				for range 4 { // until the sentinel is relied on
					w.write("UPDATE b SET v = v + 1")
					read(w.fresh(), w.db)
				}
				for script := range strings.SplitSeq(c.write, " | ") {
					read(w.fresh(), w.db)
					w.write(script)
				}
				read(w.fresh(), w.db)
				w.equal(read(w.Context(), w.plain), read(w.fresh(), w.db))
			})
		}
		// Some modes notice these only by a look at the whole catalog, every few seconds.
		reads := []step{w.query("SELECT to_tsvector('english', t) FROM words"), w.query("SELECT initcap(t) FROM words"), w.query("SELECT count(*) FROM mine")}
		before := w.cached(steps(reads...))
		w.sudo("ALTER TEXT SEARCH CONFIGURATION english ALTER MAPPING FOR asciiword WITH simple; REVOKE EXECUTE ON FUNCTION initcap(text) FROM PUBLIC")
		read := steps(reads[:2]...)
		if w.superuser || !w.installed() {
			w.equal(read(w.Context(), w.plain), read(w.fresh(), w.db))
		}
		reads[2](w.fresh(), w.db)
		w.sudo("REASSIGN OWNED BY {red} TO {app}")
		read = steps(reads...)
		pgtest.Eventually(w, "the changes to be noticed", func() bool {
			w.write("UPDATE b SET v = v + 1")
			now := read(w.Context(), w.plain)
			return now != before && now == read(w.fresh(), w.db)
		})
	})
}

func TestChangeThatFiresNoEventOnAQuietServer(t *testing.T) {
	w := once(t, `CREATE TABLE mine (n int); INSERT INTO mine VALUES (1); ALTER TABLE mine ENABLE ROW LEVEL SECURITY`)
	w.sudo("ALTER TABLE mine OWNER TO {app}")
	read := w.query("SELECT count(*) FROM mine")
	w.cached(read)
	w.sudo("GRANT SELECT ON mine TO PUBLIC")
	before := w.cached(read)
	w.sudo("REASSIGN OWNED BY {app} TO {red}")
	want := transact(w.Context(), w.plain, read)
	if want == before {
		t.Fatal("the change made no difference")
	}
	pgtest.Eventually(t, "the former owner to lose the rows", func() bool { return transact(w.fresh(), w.db, read) == want })
	w.cached(read)
}
