package schema

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"

	"github.com/google/go-cmp/cmp"

	"github.com/txcache/txcache/internal/cache/tag"
	"github.com/txcache/txcache/internal/testkit/pgtest"
)

func TestWritesAreTagged(t *testing.T) {
	t.Parallel()
	c := installed(t, `CREATE TABLE t (id int PRIMARY KEY, n numeric, j json, doc text);
		CREATE TABLE child (id int REFERENCES t ON DELETE CASCADE); CREATE INDEX ON child (id)`)
	o, child := c.oid("t"), c.oid("child")
	c.expect(`INSERT INTO t VALUES (1, 1.0, '{}')`, tags(o, all, "id=1"))
	c.expect(`INSERT INTO t VALUES (2), (3)`, tags(o, all, "id=2", "id=3"))
	c.expect(`UPDATE t SET n = 1.00 WHERE id = 1`, tags(o, changed(1), "id=1"))
	c.expect(`UPDATE t SET j = '{ }' WHERE id = 1`, tags(o, changed(2), "id=1"))
	c.expect(`UPDATE t SET n = NULL`, tags(o, changed(1), "id=1"))
	c.expect(`UPDATE t SET id = 8 WHERE id = 3`, tags(o, changed(0), "id=3", "id=8"))
	c.expect(`UPDATE t SET n = n, j = j; UPDATE t SET n = n WHERE id = 1`)
	c.expect(`UPDATE t SET n = 1 WHERE false; DELETE FROM t WHERE false; INSERT INTO t SELECT 1 WHERE false`)
	c.expect(`BEGIN; DELETE FROM t; ROLLBACK`)
	c.expect(`BEGIN; SAVEPOINT s; DELETE FROM t; ROLLBACK TO s; INSERT INTO t VALUES (4); COMMIT`, tags(o, all, "id=4"))
	c.expect(`INSERT INTO t VALUES (4), (5) ON CONFLICT (id) DO UPDATE SET n = 5`, tags(o, changed(1), "id=4"), tags(o, all, "id=5"))
	c.expect(`WITH w AS (INSERT INTO child VALUES (5), (NULL) RETURNING id) SELECT * FROM w`, tags(child, all, "id=5", "id="))
	c.expect(`DELETE FROM t WHERE id = 5`, tags(o, all, "id=5"), tags(child, all, "id=5"))
	if pgtest.Version(t) >= 15 {
		c.expect(`MERGE INTO t USING (VALUES (2), (4), (6)) v (id) ON v.id = t.id WHEN MATCHED AND v.id = 2 THEN DELETE
			WHEN MATCHED THEN UPDATE SET n = 6 WHEN NOT MATCHED THEN INSERT VALUES (v.id)`,
			tags(o, all, "id=2", "id=6"), tags(o, changed(1), "id=4"))
	}
	c.exec(`UPDATE t SET doc = (SELECT string_agg(md5(i::text), '') FROM generate_series(1, 9000) i) WHERE id = 1`)
	c.expect(`UPDATE t SET n = 7 WHERE id = 1`, tags(o, changed(1, 3), "id=1")) // too large to compare
	c.expect(`TRUNCATE t CASCADE`, tags(o, all), tags(child, all))

	c.poll()
	tx := c.begin("")
	copyIn, err := tx.Prepare("COPY t (id) FROM STDIN")
	if err != nil {
		t.Fatal(err)
	}
	if _, err := copyIn.Exec(77); err != nil {
		t.Fatal(err)
	}
	if err := copyIn.Close(); err != nil {
		t.Fatal(err)
	}
	if err := tx.Commit(); err != nil {
		t.Fatal(err)
	}
	c.expectPoll("COPY", tags(o, all, "id=77"))
}

// Older minor releases leave one of the two out of the transition tables.
func TestMergeBesideAnotherWriteIsLogged(t *testing.T) {
	t.Parallel()
	c := installed(t, counters)
	o := c.oid("t")
	write := "WITH w AS (UPDATE t SET n = n + 1 WHERE id = 1) MERGE INTO t USING (VALUES (2)) s (id) ON t.id = s.id WHEN MATCHED THEN UPDATE SET n = n + 1"
	if pgtest.Version(t) < 15 {
		write = "WITH merge AS (UPDATE t SET n = n + 1 WHERE id = 1) UPDATE t SET n = n + 1 WHERE id = 2"
	}
	c.poll()
	c.exec(write)
	changes := c.poll().Changes
	for _, read := range tags(o, changed(1), "id=1", "id=2") {
		if !slices.ContainsFunc(changes, read.Overlaps) {
			t.Errorf("%v is not among the changes %v", read, changes)
		}
	}

	old, err := readCatalog(t.Context(), c, true, o)
	if err != nil {
		t.Fatal(err)
	}
	old.tables[0].ServerVersion = 180000
	trackers := []tracker{old.tracker(old.tables[0], Fine)}
	c.exec(functionsSQL(trackers) + triggersSQL(trackers))
	c.expect(write, tags(o, all))
	c.expect("WITH w AS (DELETE FROM t WHERE id = 3) INSERT INTO t VALUES (-1)", tags(o, all, "id=3", "id=-1"))
}

func TestLargeWritesWiden(t *testing.T) {
	t.Parallel()
	c := installed(t, `CREATE TABLE t (id int PRIMARY KEY, n int)`)
	o := c.oid("t")
	var keys []string
	for i := range 500 {
		keys = append(keys, fmt.Sprint("id=", i+1))
	}
	c.expect(`INSERT INTO t SELECT generate_series(1, 500)`, tags(o, all, keys...))
	c.expect(`INSERT INTO t SELECT generate_series(501, 10001)`, tags(o, all))
	c.expect(`UPDATE t SET n = 1 WHERE id <= 500`, tags(o, changed(1), keys...))
	c.expect(`UPDATE t SET n = 2 WHERE id <= 10000; DELETE FROM t WHERE id = 1`, tags(o, changed(1)), tags(o, all, "id=1"))
	c.expect(`INSERT INTO t VALUES (1); UPDATE t SET n = 3`, tags(o, all))
	c.expect(`DO $$ BEGIN FOR i IN 0..39 LOOP UPDATE t SET n = 4 + i WHERE id / 500 = i % 20; END LOOP; END $$`, tags(o, changed(1)))
}

func TestKeys(t *testing.T) {
	t.Parallel()
	c := installed(t, `CREATE TYPE mood AS ENUM ('sad', 'ok'); CREATE DOMAIN d1 AS int8; CREATE DOMAIN d2 AS d1;
		CREATE TABLE t (a d2, b varchar(9), u uuid, f bool, m mood, c char(3), x int);
		CREATE INDEX ON t (a, b, c, x); CREATE INDEX ON t (u) INCLUDE (x); CREATE INDEX ON t (f, m);
		CREATE INDEX ON t (c); CREATE INDEX ON t ((x + 1), a); CREATE INDEX ON t (a)`)
	expectKeys := func(want ...[]string) {
		t.Helper()
		if got, _ := c.tracking("t"); !cmp.Equal(want, got.Keys) {
			t.Errorf("keys are %q, want %q", got.Keys, want)
		}
	}
	a, ab, f, fm, u := []string{"a"}, []string{"a", "b"}, []string{"f"}, []string{"f", "m"}, []string{"u"}
	expectKeys(a, ab, f, fm, u)
	c.expect(`INSERT INTO t VALUES ('007', 'żó ', 'A0EEBC999C0B4EF8BB6D6BB9BD380A11', 'yes', 'ok')`,
		tags(c.oid("t"), all, "a=7", "a=7,b=żó ", "f=t", "f=t,m=ok", "u=a0eebc99-9c0b-4ef8-bb6d-6bb9bd380a11"))

	c.exec(`ALTER TYPE mood RENAME VALUE 'ok' TO 'fine'; ALTER TABLE t ALTER b TYPE char(9)`)
	expectKeys(a, f, u)
	c.expectProblem("t", "keys have changed")
	c.install()
	expectKeys(a, f, fm, u)
	c.expectProblem("t", "")
}

func TestWideTableSharesBitsAndCapsKeys(t *testing.T) {
	t.Parallel()
	ddl := "CREATE TABLE t (c0 int);"
	for i := 1; i < 70; i++ {
		ddl += fmt.Sprintf("ALTER TABLE t ADD c%d int; CREATE INDEX ON t (c%[1]d);", i)
	}
	c := installed(t, ddl+"CREATE UNIQUE INDEX ON t (c68, c69); INSERT INTO t VALUES (1)")
	got, _ := c.tracking("t")
	if len(got.Keys) != maxKeys || !slices.ContainsFunc(got.Keys, func(k []string) bool { return len(k) == 2 }) {
		t.Errorf("keys are %q, want %d with the unique one", got.Keys, maxKeys)
	}
	c.poll()
	c.exec("UPDATE t SET c61 = 1, c65 = 1")
	if got := c.poll().Changes; len(got) == 0 || got[0].Columns != changed(61, 65) {
		t.Errorf("changes are %v", got)
	}
}

func TestWritesOutliveMigrations(t *testing.T) {
	t.Parallel()
	c := installed(t, `CREATE TABLE t (id int PRIMARY KEY, a int, b text, z int); INSERT INTO t VALUES (1, 1), (2, 2)`)
	o := c.oid("t")
	// Each write runs on one row and on two, since those are separate paths.
	both := func(set func(int) string, columns tag.Columns) {
		t.Helper()
		c.expect("UPDATE t SET "+set(1)+" WHERE id = 1", tags(o, columns, "id=1"))
		c.expect("UPDATE t SET "+set(2), tags(o, columns, "id=1", "id=2"))
	}
	set := func(format string) func(int) string { return func(i int) string { return fmt.Sprintf(format, i) } }
	both(set("a = 1%d"), changed(1))

	c.exec("ALTER TABLE t ADD added int DEFAULT 5")
	c.expect("UPDATE t SET added = 5; UPDATE t SET added = 5 WHERE id = 1")
	both(set("added = nullif(%d, 1)"), changed())
	c.exec("ALTER TABLE t ADD more int DEFAULT 5")
	c.expect("UPDATE t SET more = NULL", tags(o, changed(), "id=1", "id=2"))
	c.expectProblem("t", "columns have changed")

	c.exec("ALTER TABLE t ALTER a TYPE numeric")
	both(set("a = round(12, %d)"), changed(1))

	c.exec("ALTER TABLE t RENAME a TO x; ALTER TABLE t RENAME z TO a; ALTER TABLE t RENAME x TO z")
	both(set("z = %d"), changed(3))

	for _, ddl := range []string{"RENAME b TO bb", "DROP bb", "RENAME id TO key"} {
		c.exec("ALTER TABLE t " + ddl)
		c.expect("UPDATE t SET z = z + 1", tags(o, all))
		c.expect("UPDATE t SET z = z + 1 WHERE a = 1 OR ctid = (SELECT min(ctid) FROM t)", tags(o, all))
	}
	c.expect("INSERT INTO t VALUES (3); DELETE FROM t WHERE key = 3", tags(o, all))

	c.exec("ALTER TABLE t RENAME key TO id; CREATE SCHEMA s; ALTER TABLE t SET SCHEMA s; SET search_path = s")
	c.install()
	both(set("added = 7%d"), changed(3))
	c.exec("DROP TABLE t")
	c.install()
	if n := c.number("SELECT count(*) FROM pg_proc WHERE proname ~ '^track_[0-9a-f]{20}$'"); n != 0 {
		t.Errorf("%d unused functions remain", n)
	}
}

func TestOneRowComparesStoredValues(t *testing.T) {
	t.Parallel()
	ddl := `CREATE TABLE t (gone int, s text, v varchar, b bytea, f float8, c char(2), i interval, a int[], at timestamptz,
		twice float8 GENERATED ALWAYS AS (f * 2) STORED); ALTER TABLE t DROP gone; CREATE TABLE twin (LIKE t);`
	if pgtest.Version(t) >= 18 {
		ddl += "ALTER TABLE t ADD length int GENERATED ALWAYS AS (length(s)) VIRTUAL;"
	}
	c := installed(t, ddl+`INSERT INTO t VALUES ('a', 'a', 'a', 0, 'a', '1 day', '{1}', 'epoch'); INSERT INTO twin DEFAULT VALUES`)
	for set, columns := range map[string]tag.Columns{
		"s = NULL": changed(0), "v = 'a '": changed(1), "b = ''": changed(2), "f = '-0'": changed(3, 8), "c = 'b'": changed(4),
		"i = '24 hours'": changed(5), "a = '[0:0]={1}'": changed(6), "at = at + '1 microsecond'": changed(7),
	} {
		c.expect("UPDATE t SET "+set, tags(c.oid("t"), columns))
	}
	c.expect("UPDATE t SET s = s, f = f")
	c.expect("UPDATE twin SET v = ''", tags(c.oid("twin"), changed(1))) // the same function, another layout
	connect(t, c.dsn).exec("ALTER TABLE t ALTER v TYPE bpchar")
	c.expect("UPDATE t SET v = 'a  '", tags(c.oid("t"), changed(1)))
}

func TestOddNamesStayNames(t *testing.T) {
	t.Parallel()
	const name = `"Odd; 's"."t$table$ $body$""\"`
	columns := []string{`"a'b""\$body$"`, "total", "cols", "keys", "was", "now", "found", "i", "image", "txcache_old", `"new"`, "tg_op", `"select"`, `"{{x}} %s"`}
	c := installed(t, `CREATE SCHEMA "Odd; 's"; CREATE TABLE empty ();
		CREATE TABLE `+name+` (`+strings.Join(columns, " int, ")+` int, PRIMARY KEY (`+columns[0]+`), UNIQUE (total))`)
	o, key := c.oid(name), `a'b"\$body$=`
	c.expect("INSERT INTO "+name+" VALUES (1, 3), (2, 4)", tags(o, all, key+"1", key+"2", "total=3", "total=4"))
	for i := 2; i < len(columns); i++ {
		update := "UPDATE " + name + " SET " + columns[i]
		c.expect(update+" = 1 WHERE total = 3", tags(o, changed(i), key+"1", "total=3"))
		c.expect(update+" = 2", tags(o, changed(i), key+"1", key+"2", "total=3", "total=4"))
	}
	c.expect("INSERT INTO empty DEFAULT VALUES", tags(c.oid("empty"), all))
	if err := Uninstall(t.Context(), c.db); err != nil {
		t.Fatal(err)
	}
}

func TestPartitions(t *testing.T) {
	t.Parallel()
	c := connect(t, pgtest.DSN(t))
	c.exec(`CREATE TABLE p (id int, n int) PARTITION BY RANGE (id); CREATE TABLE other ();
		CREATE TABLE low PARTITION OF p FOR VALUES FROM (0) TO (10); CREATE INDEX ON low (id);
		CREATE TABLE high (n int, id int); ALTER TABLE p ATTACH PARTITION high FOR VALUES FROM (10) TO (20)`)
	c.install("low")
	c.expectTracked(true, "p", "low", "high")
	c.expectTracked(false, "other")
	p, low, high := c.oid("p"), c.oid("low"), c.oid("high")
	c.expect("INSERT INTO p VALUES (1), (2), (11)", tags(p, all, "id=1", "id=2", "id=11"))
	c.expect("UPDATE low SET n = 1 WHERE id = 1", tags(low, changed(1), "id=1"))
	c.expect("UPDATE high SET n = 1", tags(high, changed(0)))
	c.expect("UPDATE p SET id = 12 WHERE id = 2", tags(p, changed(0), "id=2", "id=12"))

	c.exec(`CREATE FUNCTION swallow() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN RETURN NULL; END';
		CREATE TRIGGER swallow BEFORE INSERT ON high FOR EACH ROW EXECUTE FUNCTION swallow()`)
	c.expect("UPDATE p SET id = 13 WHERE id = 1", tags(p, all, "id=1", "id="))
	c.expect("TRUNCATE p", tags(p, all), tags(low, all), tags(high, all))

	c.exec("CREATE TABLE later PARTITION OF p DEFAULT")
	c.exec("DROP TRIGGER txcache_insert ON later")
	c.expectTracked(false, "later")
	c.expectProblem("p", "public.later is not tracked")
	c.exec("ALTER TABLE p DETACH PARTITION low")
	c.expect("INSERT INTO low VALUES (3)", tags(low, all, "id=3"))
}

func TestInheritance(t *testing.T) {
	t.Parallel()
	c := installed(t, `CREATE TABLE parent (id int PRIMARY KEY); CREATE TABLE child (id int NOT NULL, stamp int);
		INSERT INTO child VALUES (1, 0);
		CREATE FUNCTION stamp() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN NEW.stamp := OLD.stamp + 1; RETURN NEW; END';
		CREATE TRIGGER stamp BEFORE UPDATE ON child FOR EACH ROW EXECUTE FUNCTION stamp()`)
	c.exec("ALTER TABLE child INHERIT parent")
	c.expectTracked(false, "parent")
	c.expectProblem("child", "parent public.parent is not tracked")
	c.install("child")
	c.expect("UPDATE parent SET id = id", tags(c.oid("parent"), changed(), "id=1"))
	c.exec("INSERT INTO child VALUES (2, 0)")
	c.expect("UPDATE parent SET id = id", tags(c.oid("parent"), changed(), "id=1", "id=2"))
}

func TestForeignPartitionKeepsTakingWrites(t *testing.T) {
	t.Parallel()
	c := connect(t, pgtest.StartFor(t, "pg_dump").DSN(t)) // a full build, which has postgres_fdw
	c.setUp(`CREATE EXTENSION postgres_fdw; CREATE TABLE remote (id int); CREATE TABLE p (id int) PARTITION BY LIST (id)`)
	c.exec(fmt.Sprintf(`CREATE SERVER self FOREIGN DATA WRAPPER postgres_fdw OPTIONS (host '127.0.0.1', port '%s', dbname '%s');
		CREATE USER MAPPING FOR postgres SERVER self;
		CREATE FOREIGN TABLE f PARTITION OF p DEFAULT SERVER self OPTIONS (table_name 'remote')`,
		c.value("SHOW port"), c.value("SELECT current_database()")))
	const writes = "INSERT INTO p VALUES (1); UPDATE p SET id = 2; DELETE FROM p"
	c.expectTracked(true, "p")
	c.expectProblem("p", "")
	c.expectTracked(false, "f")
	c.expect(writes, tags(c.oid("p"), all), tags(c.oid("remote"), all))

	c.setUp("ALTER TABLE p DETACH PARTITION f")
	c.exec("DROP EVENT TRIGGER txcache_ddl; ALTER TABLE p ATTACH PARTITION f DEFAULT")
	c.expectProblem("p", "gained a foreign child")
	c.install()
	c.exec(writes)
}

func TestTriggersThatMayNotFire(t *testing.T) {
	t.Parallel()
	c := installed(t, "CREATE TABLE t (id int PRIMARY KEY)")
	before := c.status().LogRows
	c.expect("SET session_replication_role = replica; INSERT INTO t SELECT generate_series(1, 50); RESET ALL", tags(c.oid("t"), all))
	if n := c.status().LogRows - before; n != 2 {
		t.Errorf("the statement logged %d rows, want one for each of two triggers", n)
	}
	for _, ddl := range []string{
		"ALTER TABLE t DISABLE TRIGGER txcache_delete",
		"ALTER TABLE t DISABLE TRIGGER txcache_replica",
		"DROP TRIGGER txcache_truncate ON t",
		"DROP EVENT TRIGGER txcache_ddl; ALTER TABLE t DISABLE TRIGGER ALL; ALTER TABLE t ENABLE TRIGGER ALL",
	} {
		c.exec(ddl)
		c.expectTracked(false, "t")
		c.expectProblem("t", "trigger txcache_")
		c.install()
		c.expectTracked(true, "t")
	}
}

func TestLogicalReplicationAndTwoPhaseCommit(t *testing.T) {
	t.Parallel()
	server := pgtest.StartFor(t, "pg_dump", "wal_level=logical", "max_prepared_transactions=2")
	const ddl = "CREATE TABLE t (id int PRIMARY KEY, n int)"
	source, c := connect(t, server.DSN(t)).setUp(ddl), connect(t, server.DSN(t)).setUp(ddl)
	o := c.oid("t")
	c.expect("BEGIN; INSERT INTO t VALUES (9); PREPARE TRANSACTION 'x'")
	c.exec("INSERT INTO t VALUES (8)")
	c.expectPoll("a later write", tags(o, all, "id=8"))
	c.exec("COMMIT PREPARED 'x'")
	c.expectPoll("COMMIT PREPARED", tags(o, all, "id=9"))

	source.exec("CREATE PUBLICATION pub FOR ALL TABLES")
	source.exec("SELECT pg_create_logical_replication_slot('sub', 'pgoutput')")
	c.exec("CREATE SUBSCRIPTION sub CONNECTION '" + source.dsn + "' PUBLICATION pub WITH (create_slot = false, copy_data = false)")
	for _, step := range [][2]string{{"INSERT INTO t VALUES (1, 1)", "1"}, {"UPDATE t SET n = 2", "2"}, {"DELETE FROM t", ""}} {
		c.poll()
		source.exec(step[0])
		pgtest.Eventually(t, "the subscriber", func() bool { return c.value("SELECT sum(n) FROM t") == step[1] })
		c.expectPoll(step[0], tags(o, all))
	}
}

func TestTriggersLeaveTheSessionAlone(t *testing.T) {
	t.Parallel()
	c := installed(t, "CREATE TABLE t (id serial PRIMARY KEY, n int)")
	c.exec(`DO $$
		DECLARE expected float8; touched int; path text := current_setting('search_path');
		BEGIN
			PERFORM setseed(0.5); expected := random(); PERFORM setseed(0.5);
			FOR i IN 1..1500 LOOP
				INSERT INTO t DEFAULT VALUES;
				ASSERT FOUND AND lastval() = i;
				UPDATE t SET n = 1 WHERE id = i;
				GET DIAGNOSTICS touched = ROW_COUNT;
				ASSERT touched = 1;
			END LOOP;
			ASSERT random() = expected AND current_setting('search_path') = path;
		END $$`)
	if c.number("SELECT last_value FROM txcache.ticks") < 2 {
		t.Error("no write trimmed the log")
	}
	if n := c.number("SELECT count(*) FROM txcache.log WHERE xmin <> xid::xid AND xid = (SELECT xid FROM txcache.log ORDER BY 1 DESC LIMIT 1)"); n != 0 {
		t.Errorf("%d log rows were written by subtransactions", n)
	}
}

// Every keyed read of one column whose answer a write changed must overlap a tag.
func TestRandomWritesAreNeverMissed(t *testing.T) {
	t.Parallel()
	c := installed(t, `CREATE TABLE t (k int, a int, b int) PARTITION BY HASH (k); CREATE INDEX ON t (k);
		CREATE TABLE t0 PARTITION OF t FOR VALUES WITH (MODULUS 2, REMAINDER 0);
		CREATE TABLE t1 PARTITION OF t FOR VALUES WITH (MODULUS 2, REMAINDER 1)`)
	o, rng := c.oid("t"), rand.New(rand.NewPCG(1, 2))
	const read = `SELECT k, array_agg(a ORDER BY a), array_agg(b ORDER BY b), count(t.*)
		FROM generate_series(0, 5) k LEFT JOIN t USING (k) GROUP BY k ORDER BY k`
	writes := []string{
		"INSERT INTO t VALUES (%d, %d, 0), (1, 2, 3)", "DELETE FROM t WHERE k = %d AND a <> %d",
		"UPDATE t SET k = %d WHERE a = %d", "UPDATE t SET a = %d WHERE k = %d", "UPDATE t SET a = b, b = a WHERE k IN (%d, %d)",
		"UPDATE t SET k = (k + %d) %% 6, b = (b + %d) %% 6",
	}
	before, differences := c.query(read)[0], 0
	c.poll()
	for range 300 {
		write := fmt.Sprintf(writes[rng.IntN(len(writes))], rng.IntN(6), rng.IntN(6))
		c.exec(write)
		changes, after := c.poll().Changes, c.query(read)[0]
		for k := range after {
			for column := 1; column <= 2; column++ {
				if before[k][column] == after[k][column] && before[k][3] == after[k][3] {
					continue
				}
				differences++
				reader := tags(o, tag.Presence|tag.Column(0)|tag.Column(column), fmt.Sprint("k=", k))[0]
				if !slices.ContainsFunc(changes, reader.Overlaps) {
					t.Fatalf("%s changed column %d at k=%d, but logged %v", write, column, k, changes)
				}
			}
		}
		before = after
	}
	if differences < 300 {
		t.Errorf("only %d answers changed", differences)
	}
}
