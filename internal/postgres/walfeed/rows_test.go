package walfeed

import (
	"testing"

	"github.com/txcache/txcache/internal/testkit/pgtest"
)

// long is a value that is stored out of line.
const long = "(SELECT string_agg(md5(i::text), '') FROM generate_series(1, 1000) i)"

func TestRowsGiveKeysAndColumns(t *testing.T) {
	r := streaming(t, pgtest.DSN(t), items+`CREATE TABLE heap (a int);
		CREATE TYPE mood AS ENUM ('sad', 'glad');
		CREATE TABLE kinds (b bool, u uuid, m mood, f float8); CREATE INDEX ON kinds (b, u); CREATE INDEX ON kinds (m)`)
	r.write("INSERT INTO items VALUES (1, 'a', 1.0), (2, NULL, 2)", r.tags("items", all, "id=1", "id=2"))
	r.write("UPDATE items SET name = 'a', price = 1.0 WHERE id = 1")
	r.write("UPDATE items SET price = 1.00 WHERE id = 1", r.tags("items", changed(2), "id=1"))
	r.write("UPDATE items SET name = '' WHERE id = 2", r.tags("items", changed(1), "id=2"))
	r.write("UPDATE items SET id = 3 WHERE id = 2", r.tags("items", changed(0), "id=2", "id=3"))
	r.write("INSERT INTO items VALUES (1) ON CONFLICT (id) DO UPDATE SET name = 'b'", r.tags("items", changed(1), "id=1"))
	r.write("DELETE FROM items WHERE id = 3", r.tags("items", all, "id=3"))

	r.write("INSERT INTO heap VALUES (1)", r.tags("heap", all))
	r.write("UPDATE heap SET a = 2", r.tags("heap", changed(0)))
	r.write("DELETE FROM heap", r.tags("heap", all))
	r.write("TRUNCATE items, heap", r.tags("items", all), r.tags("heap", all))

	const u = "a0eebc99-9c0b-4ef8-bb6d-6bb9bd380a11"
	r.write("INSERT INTO kinds VALUES (true, upper('"+u+"')::uuid, NULL, 0.3)", r.tags("kinds", all, "b=t", "b=t,u="+u, "m="))
	r.write("UPDATE kinds SET m = 'glad'", r.tags("kinds", changed(2), "b=t", "b=t,u="+u, "m=", "m=glad"))
}

func TestDerivedKeysAndValuesThatCannotBeRead(t *testing.T) {
	r := streaming(t, pgtest.DSN(t), "CREATE TABLE e (n numeric UNIQUE, d date); CREATE INDEX ON e (n, d)")
	r.write("INSERT INTO e VALUES (1, '0044-03-15 BC')", r.tags("e", all))
	r.exec("DROP INDEX e_n_d_idx")
	r.must(Install(t.Context(), r.db, nil))
	r.settle()
	// The key of no columns is not among them.
	r.write("UPDATE e SET n = 2.50", r.tags("e", changed(0), "n:numeric=1", "n:numeric=2.5"))
}

func TestFloatsThatPrintAlikeByDefaultDiffer(t *testing.T) {
	dsn := pgtest.DSN(t) + " options='-c extra_float_digits=-5'"
	r := streaming(t, dsn, "CREATE TABLE f (x float8); INSERT INTO f VALUES (0.3)")
	r.write("UPDATE f SET x = 0.1::float8 + 0.2", r.tags("f", changed(0)))
}

func TestUnchangedValuesOutOfLine(t *testing.T) {
	r := streaming(t, pgtest.DSN(t), items+"CREATE INDEX ON items USING hash (name); INSERT INTO items VALUES (1, "+long+", 1)")
	var name string
	r.must(r.db.QueryRow("SELECT name FROM items").Scan(&name))
	r.write("UPDATE items SET price = 2", r.tags("items", changed(2), "id=1", "name="+name))
	r.write("UPDATE items SET name = name || 'x'", r.tags("items", changed(1), "id=1", "name="+name, "name="+name+"x"))
}

func TestGeneratedColumnsWiden(t *testing.T) {
	r := streaming(t, pgtest.DSN(t), `CREATE TABLE g (id int PRIMARY KEY, a int, twice int GENERATED ALWAYS AS (2 * a) STORED);
		CREATE INDEX ON g (twice)`)
	r.write("INSERT INTO g VALUES (1, 1)", r.tags("g", all, "id=1"))
	r.write("UPDATE g SET a = 2", r.tags("g", changed(1, 2), "id=1"))
	tracked, err := r.feed.Tracked(t.Context(), r.pin, []uint32{r.oid("g")})
	if keys := tracked[r.oid("g")].Keys; err != nil || len(keys) != 3 { // with its range, and the key of no columns
		t.Errorf("keys are %v, %v; want only id", keys, err)
	}
}

func TestWritesGoUnderTheTableThatStoresTheRow(t *testing.T) {
	r := streaming(t, pgtest.DSN(t), `CREATE TABLE p (id int PRIMARY KEY, v int) PARTITION BY RANGE (id);
		CREATE TABLE low PARTITION OF p FOR VALUES FROM (0) TO (10);
		CREATE TABLE high (v int, id int NOT NULL); ALTER TABLE p ATTACH PARTITION high DEFAULT;
		CREATE TABLE parent (v int); CREATE TABLE child (w int) INHERITS (parent); INSERT INTO child VALUES (1, 1)`)
	r.write("INSERT INTO p VALUES (1, 1)", r.tags("low", all, "id=1"))
	r.write("UPDATE p SET id = 11", r.tags("low", all, "id=1"), r.tags("high", all, "id=11"))
	r.write("UPDATE p SET v = 2", r.tags("high", changed(0), "id=11"))
	r.write("TRUNCATE p", r.tags("low", all), r.tags("high", all))
	r.write("UPDATE parent SET v = 2", r.tags("child", changed(0)))
}

func TestIncompleteOldRowsWiden(t *testing.T) {
	r := streaming(t, pgtest.DSN(t), items+`CREATE INDEX ON items (name); INSERT INTO items VALUES (1, 'a', 1);
		CREATE TABLE shared (LIKE items INCLUDING ALL); INSERT INTO shared VALUES (1, 'a', 1); CREATE PUBLICATION theirs FOR TABLE shared`)
	// Install left this one's identity alone, and so tracks only that key.
	r.write("UPDATE shared SET price = 2", r.tags("shared", changed(1, 2), "id=1"))
	r.write("UPDATE shared SET id = 2", r.tags("shared", changed(0, 1, 2), "id=1", "id=2"))
	r.write("DELETE FROM shared", r.tags("shared", all, "id=2"))

	r.exec("ALTER TABLE items REPLICA IDENTITY DEFAULT")
	r.settle()
	r.write("UPDATE items SET name = 'b'", r.tags("items", changed(1, 2)))
	r.write("DELETE FROM items", r.tags("items", all))
	r.write("INSERT INTO items VALUES (1, 'c')", r.tags("items", all, "id=1", "name=c"))
}

func TestColumnsGoByName(t *testing.T) {
	r := streaming(t, pgtest.DSN(t), items+"INSERT INTO items VALUES (1, 'a', 1)")
	r.write("UPDATE items SET price = 2", r.tags("items", changed(2), "id=1"))
	r.write("ALTER TABLE items ADD extra int; UPDATE items SET extra = 1", r.tags("items", changed(), "id=1"))
	r.write("ALTER TABLE items DROP name; UPDATE items SET price = 3", r.tags("items", changed(1, 2), "id=1"))
	r.write("ALTER TABLE items RENAME id TO number; DELETE FROM items", r.tags("items", all))

	r.must(Install(t.Context(), r.db, nil))
	r.settle()
	r.write("INSERT INTO items VALUES (5)", r.tags("items", all, "number=5"))
	r.write("UPDATE items SET extra = 1", r.tags("items", changed(2), "number=5"))
}

func TestNewPartitionsAndTablesAreStreamed(t *testing.T) {
	r := streaming(t, pgtest.DSN(t), `CREATE TABLE p (id int PRIMARY KEY, v text) PARTITION BY RANGE (id); CREATE INDEX ON p (v);
		CREATE TABLE low PARTITION OF p FOR VALUES FROM (0) TO (10)`)
	r.exec("CREATE TABLE high (v text, id int NOT NULL); INSERT INTO high VALUES (1, 11); CREATE TABLE heap (v int)")
	r.settle()
	r.write("UPDATE high SET v = 2; INSERT INTO heap VALUES (1)", r.tags("high", changed()), r.tags("heap", all))
	r.exec("ALTER TABLE p ATTACH PARTITION high FOR VALUES FROM (10) TO (20); CREATE TABLE rest PARTITION OF p DEFAULT")
	r.settle()
	r.write("INSERT INTO p VALUES (21, 1)", r.tags("rest", all, "id=21", "v=1"))
	r.write("UPDATE p SET v = 3 WHERE id > 10", r.tags("rest", changed(1), "id=21", "v=1", "v=3"), r.tags("high", changed()))
}
