package hazards

import (
	"strings"
	"testing"

	"github.com/lib/pq"

	"github.com/txcache/txcache/internal/testkit/pgtest"
)

const indirect = `
CREATE TABLE a (id int PRIMARY KEY, v int);
CREATE TABLE b (id int PRIMARY KEY, a int REFERENCES a ON DELETE CASCADE, v int);
CREATE INDEX ON b (a);
INSERT INTO a SELECT n, n FROM generate_series(1, 9) n;
INSERT INTO b VALUES (1, 1, 1), (2, 2, 2);
CREATE VIEW inner_view AS SELECT v FROM b WHERE id = 1;
CREATE VIEW outer_view AS SELECT v + 1 AS v FROM inner_view;
CREATE FUNCTION plus_b(int, int) RETURNS int STABLE LANGUAGE plpgsql AS 'BEGIN RETURN $1 + $2 + (SELECT v FROM b WHERE id = 1); END';
CREATE OPERATOR ### (FUNCTION = plus_b, LEFTARG = int, RIGHTARG = int);
CREATE TYPE boxed AS (n int);
CREATE FUNCTION box_b(int) RETURNS boxed STABLE LANGUAGE sql AS 'SELECT v + $1 FROM b WHERE id = 1';
CREATE CAST (int AS boxed) WITH FUNCTION box_b;
CREATE TABLE audited (n int);
CREATE FUNCTION audit() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN UPDATE a SET v = v + 1 WHERE id = 1; RETURN NULL; END';
CREATE TRIGGER audit AFTER INSERT ON audited EXECUTE FUNCTION audit();
CREATE MATERIALIZED VIEW total AS SELECT 1 AS id, sum(v) FROM a;
CREATE UNIQUE INDEX ON total (id)`

const (
	readA = "SELECT v FROM a WHERE id = 1"
	bumpA = "UPDATE a SET v = v + 1 WHERE id = 1"
	bumpB = "UPDATE b SET v = v + 1 WHERE id = 1"
)

func TestIndirectReadsAndWrites(t *testing.T) {
	each(t, indirect, func(w *world) {
		w.survives(w.query(readA), "UPDATE a SET v = 0 WHERE id = 9;"+bumpB)
		w.survives(memoised(w.query("SELECT v FROM outer_view")), bumpA)
		w.noticesAll([]change{
			{"subquery in CASE", "SELECT CASE WHEN v > 0 THEN (SELECT v FROM b WHERE id = 1) END FROM a WHERE id = 1", bumpB},
			{"subquery in ORDER BY", "SELECT id FROM a ORDER BY id = (SELECT v FROM b WHERE id = 1), id", bumpB},
			{"subquery in LIMIT", "SELECT id FROM a ORDER BY id LIMIT (SELECT v FROM b WHERE id = 1)", bumpB},
			{"NOT EXISTS", "SELECT id FROM a WHERE NOT EXISTS (SELECT FROM b WHERE b.v = a.id) ORDER BY id", bumpB},
			{"nested view", "SELECT v FROM outer_view", bumpB},
			{"function", "SELECT plus_b(1, 2)", bumpB},
			{"operator", "SELECT 1 ### 2", bumpB},
			{"cast", "SELECT id::boxed FROM a WHERE id = 1", bumpB},
			{"refresh", "SELECT sum FROM total", "REFRESH MATERIALIZED VIEW total"},
			{"concurrent refresh", "SELECT sum FROM total", bumpA + " | REFRESH MATERIALIZED VIEW CONCURRENTLY total"},

			{"cascade", "SELECT v FROM b WHERE id = 2", "DELETE FROM a WHERE id = 2"},
			{"trigger", readA, "INSERT INTO audited VALUES (1)"},
			{"writable CTE", readA, "WITH w AS (" + bumpA + ") SELECT"},
			{"upsert", readA, "INSERT INTO a VALUES (1) ON CONFLICT (id) DO UPDATE SET v = a.v + 1"},
			{"through a view", "SELECT v FROM b WHERE id = 1", "UPDATE inner_view SET v = v + 1"},
			{"replica role", readA, "sudo BEGIN; SET LOCAL session_replication_role = replica;" + bumpA + "; COMMIT"},
			{"key changed, old", "SELECT v FROM a WHERE id = 7", "UPDATE a SET id = 17 WHERE id = 7"},
			{"key changed, new", "SELECT v FROM a WHERE id = 18", "UPDATE a SET id = 18 WHERE id = 8"},
			{"not found", "SELECT v FROM a WHERE id = 20", "INSERT INTO a VALUES (20, 0)"},
			{"first match", "SELECT b.v FROM a LEFT JOIN b ON b.a = a.id WHERE a.id = 3", "INSERT INTO b VALUES (3, 3, 3)"},
		})
		read := w.query(readA)
		var hasMerge bool
		w.must(w.admin.QueryRow("SELECT current_setting('server_version_num')::int >= 150000").Scan(&hasMerge))
		if hasMerge {
			w.notices(read, func() { w.write("MERGE INTO a USING b ON a.id = b.id WHEN MATCHED THEN UPDATE SET v = a.v + 1") })
		}
		w.run("two-phase commit", func(w *world) {
			w.survives(read, "BEGIN;"+bumpA+"; PREPARE TRANSACTION 'hazard'")
			w.notices(read, func() { w.write("COMMIT PREPARED 'hazard'") })
		})
		w.run("rolled back", func(w *world) {
			tx, err := w.db.Begin()
			w.must(err)
			before := w.cached(read)
			if seen := steps(w.exec(bumpA), memoised(read))(w.Context(), tx); strings.Contains(seen, before) {
				w.Errorf("a writer did not see its own write:\n%s", seen)
			}
			w.must(tx.Rollback())
			w.equal(before, w.cached(read))
		})
		// Fresh would see these in any case, so they are read by default.
		for name, write := range map[string]step{
			"RETURNING": w.query(bumpA + " RETURNING v"),
			"COPY":      copyIn("audited", 1, 2),
		} {
			w.run(name, func(w *world) {
				before := w.cached(read)
				transactWith(w.Context(), w.db, nil, write)
				want := transact(w.Context(), w.plain, read)
				if w.equal(want, transact(w.Context(), w.db, read)); want == before {
					w.Error("the write made no difference")
				}
			})
		}
		w.noticesAll([]change{
			{"triggers off for a while", readA, "ALTER TABLE a DISABLE TRIGGER USER;" + bumpA + "; ALTER TABLE a ENABLE TRIGGER USER"},
			{"triggers left off", "SELECT v FROM b WHERE id = 1", "ALTER TABLE b DISABLE TRIGGER USER | " + bumpB},
			{"triggers still off", "SELECT v FROM b WHERE id = 1", bumpB},
		})
	})
}

func TestPartitionsAndInheritance(t *testing.T) {
	const (
		whole  = "SELECT id, v FROM whole ORDER BY id"
		parent = "SELECT id, v FROM parent ORDER BY id"
	)
	each(t, `
		CREATE TABLE whole (id int PRIMARY KEY, v int) PARTITION BY RANGE (id);
		CREATE TABLE low PARTITION OF whole FOR VALUES FROM (0) TO (10);
		CREATE TABLE high PARTITION OF whole FOR VALUES FROM (10) TO (20);
		CREATE TABLE loose (id int PRIMARY KEY, v int);
		CREATE TABLE parent (id int PRIMARY KEY, v int);
		CREATE TABLE child () INHERITS (parent);
		INSERT INTO whole VALUES (1, 1), (2, 2); INSERT INTO loose VALUES (21, 1); INSERT INTO child VALUES (1, 1)`,
		func(w *world) {
			w.survives(w.query("SELECT v FROM whole WHERE id = 1"), "UPDATE low SET v = 0 WHERE id = 2")
			w.noticesAll([]change{
				{"write to a partition", "SELECT v FROM whole WHERE id = 1", "UPDATE low SET v = v + 1"},
				{"write to the whole", "SELECT v FROM low WHERE id = 1", "UPDATE whole SET v = v + 1"},
				{"row moves", "SELECT v FROM high WHERE id = 12", "UPDATE whole SET id = 12 WHERE id = 2"},
				{"partition truncated", whole, "TRUNCATE high"},
				{"attach", whole, "ALTER TABLE whole ATTACH PARTITION loose FOR VALUES FROM (20) TO (30)"},
				{"write to the attached", whole, "UPDATE loose SET v = v + 1"},
				{"write through to the attached", "SELECT v FROM loose", "UPDATE whole SET v = v + 1"},
				{"detach", whole, "ALTER TABLE whole DETACH PARTITION loose CONCURRENTLY"},
				{"new partition", whole, "CREATE TABLE late PARTITION OF whole DEFAULT; INSERT INTO late VALUES (40, 1)"},
				{"write to the new partition", whole, "UPDATE late SET v = v + 1"},
				{"write to a child", parent, "UPDATE child SET v = v + 1"},
				{"write to the parent", "SELECT v FROM child", "UPDATE parent SET v = v + 1"},
				{"adopt", parent, "ALTER TABLE loose INHERIT parent"},
				{"disown", parent, "ALTER TABLE loose NO INHERIT parent"},
				{"new child", parent, "CREATE TABLE younger () INHERITS (parent); INSERT INTO younger VALUES (5, 5)"},
				{"write to the new child", parent, "UPDATE younger SET v = v + 1"},
				{"new parent", "SELECT v FROM child", "CREATE TABLE elder (v int); ALTER TABLE child INHERIT elder; UPDATE elder SET v = v + 1"},
				{"write to the new parent", "SELECT v FROM child", "UPDATE elder SET v = v + 1"},
			})
			w.write("CREATE TABLE newest AS SELECT 1 AS v")
			w.noticesAll([]change{{"new table", "SELECT v FROM newest", "UPDATE newest SET v = 2"}})
		})
}

func TestEqualKeysSpelledDifferently(t *testing.T) {
	type key struct{ column, kind, read, written string }
	keys := []key{
		{"i", "int", "007", "7"},
		{"n", "numeric", "1.0", "1.00"},
		{"f", "float8", "-0", "0"},
		{"c", "char(4)", "a  ", "a"},
		{"ci", "citext", "Ann", "aNN"},
		{"u", "uuid", "{A0EEBC99-9C0B4EF8-BB6D6BB9-BD380A11}", "a0eebc99-9c0b-4ef8-bb6d-6bb9bd380a11"},
		{"b", "bool", "yes", "t"},
		{"at", "timestamptz", "2020-01-01 09:00+09", "2020-01-01 00:00Z"},
		{"span", "interval", "1 day", "24 hours"},
	}
	schema := "CREATE EXTENSION citext; CREATE TABLE keys ()"
	if pgtest.Value[bool](t, pgtest.Open(t, "postgres", pgtest.DSN(t)), "SELECT EXISTS (SELECT FROM pg_collation WHERE collprovider = 'i')") {
		schema += "; CREATE COLLATION blind (provider = icu, locale = '@colStrength=secondary', deterministic = false)"
		keys = append(keys, key{"loose", "text COLLATE blind", "Ann", "aNN"})
	} else {
		t.Log("a server without ICU has no collation under which different strings are equal")
	}
	for _, k := range keys {
		schema += "; ALTER TABLE keys ADD " + k.column + " " + k.kind + " UNIQUE"
	}
	each(t, schema, func(w *world) {
		for _, k := range keys {
			w.run(k.kind, func(w *world) {
				count := "SELECT count(*) FROM keys WHERE " + k.column + " = "
				for _, read := range []step{w.query(count+"$1", k.read), w.query(count + pq.QuoteLiteral(k.read))} {
					w.write("DELETE FROM keys")
					w.notices(read, func() { w.write("INSERT INTO keys (" + k.column + ") VALUES ('" + k.written + "')") })
				}
			})
		}
	})
}

func TestRowsAppliedByLogicalReplication(t *testing.T) {
	const table = "CREATE TABLE a (id int PRIMARY KEY, v int); INSERT INTO a VALUES (1, 1), (2, 2)"
	h := lease(t)
	dsn := h.database(t)
	publisher := pgtest.Open(t, "postgres", dsn)
	pgtest.Exec(t, publisher, table+"; CREATE PUBLICATION everything FOR TABLE a")
	h.each(t, table, func(w *world) {
		slot := w.roles.Replace("{app}")
		pgtest.Exec(w, publisher, "SELECT pg_create_logical_replication_slot($1, 'pgoutput')", slot)
		w.sudo("CREATE SUBSCRIPTION {app} CONNECTION " + pq.QuoteLiteral(dsn) + " PUBLICATION everything WITH (create_slot = false, copy_data = false)")
		defer w.sudo("DROP SUBSCRIPTION {app}")
		read := w.query(readA)
		w.notices(read, func() {
			pgtest.Exec(w, publisher, bumpA)
			pgtest.Eventually(w, "the row to arrive", func() bool { return read(w.Context(), w.plain) == read(w.Context(), publisher) })
		})
	})
}
