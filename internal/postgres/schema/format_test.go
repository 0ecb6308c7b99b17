package schema

import (
	"bytes"
	"errors"
	"flag"
	"fmt"
	"io/fs"
	"os"
	"os/exec"
	"strings"
	"testing"

	"github.com/google/go-cmp/cmp"

	"github.com/txcache/txcache/internal/cache/tag"
	"github.com/txcache/txcache/internal/testkit/pgtest"
)

var freeze = flag.Bool("freeze", false, "store the script of this format in testdata, unless it is there already")

const items = "CREATE TABLE public.items (id int PRIMARY KEY, name text, price numeric);\n"

func (c *client) expectItemsTracked() {
	c.t.Helper()
	got, _ := c.tracking("items")
	if diff := cmp.Diff(tag.Tracking{Columns: []string{"id", "name", "price"}, Keys: [][]string{{"id"}}}, got); diff != "" {
		c.t.Errorf("tracking (-want +got):\n%s", diff)
	}
	o := c.oid("items")
	c.expect("INSERT INTO items VALUES (1), (2)", tags(o, all, "id=1", "id=2"))
	c.expect("UPDATE items SET price = 1 WHERE id = 1", tags(o, changed(2), "id=1"))
	c.expect("TRUNCATE items", tags(o, all))
}

// The stored script is what users' databases hold. It must never be edited.
func TestFormat1StillOpens(t *testing.T) {
	t.Parallel()
	if *freeze {
		freezeFormat(t)
	}
	for _, upgrade := range []bool{false, true} {
		c := connect(t, pgtest.DSN(t))
		before := c.objects()
		c.exec(releasedScript(t))
		if upgrade {
			c.install()
		}
		if r := c.status(); !r.Usable || !r.Events || r.Outdated == upgrade || r.Ticks != upgrade {
			t.Fatalf("status is %+v", r)
		}
		if !(home{Relations: sharedRelations, Functions: pgtest.Column[string](t, c.db,
			"SELECT proname FROM pg_proc WHERE pronamespace = 'txcache'::regnamespace")}).has(formatFunctions) {
			t.Error("a function is missing that a released process looks for")
		}
		c.expectItemsTracked()
		if o := c.oid("items"); ParseWatch(c.query(WatchSQL([]uint32{o}))[0])[o] == "" {
			t.Error("the table has no digest")
		}
		if err := Uninstall(t.Context(), c.db); err != nil {
			t.Fatal(err)
		}
		if c.exec("DROP TABLE items"); c.objects() != before {
			t.Errorf("Uninstall left:\n%s", c.objects())
		}
	}
}

// A released process that calls Install puts its own functions back.
func TestReleasedInstallLeavesTheTickWhole(t *testing.T) {
	t.Parallel()
	c := installed(t, items+"CREATE MATERIALIZED VIEW m AS TABLE items")
	c.ticks = true
	c.exec(strings.TrimPrefix(releasedScript(t), items))
	if r := c.status(); !r.Ticks || !r.Events || !r.Outdated {
		t.Fatalf("status is %+v", r)
	}
	c.expectItemsTracked()
	c.expect("REFRESH MATERIALIZED VIEW m", tags(Resurvey, all))
	c.expect("TRUNCATE items; DO $$ BEGIN FOR i IN 1..200 LOOP PERFORM txcache.trim(); END LOOP; END $$", tags(c.oid("items"), all))
}

func TestReleasedTriggersOnAPartitionedTableAreNotTrusted(t *testing.T) {
	t.Parallel()
	c := connect(t, pgtest.DSN(t))
	script, _, _ := strings.Cut(releasedScript(t), "CREATE OR REPLACE TRIGGER txcache_replica")
	c.exec(strings.Replace(script, "numeric);", "numeric) PARTITION BY LIST (id); CREATE TABLE rest PARTITION OF items DEFAULT;", 1) +
		`ALTER TABLE ONLY public.items ENABLE ALWAYS TRIGGER txcache_insert, ENABLE ALWAYS TRIGGER txcache_delete,
		ENABLE ALWAYS TRIGGER txcache_update, ENABLE ALWAYS TRIGGER txcache_truncate; END $table$; RESET ALL`)
	c.expectTracked(false, "items")
	c.expectProblem("items", "missed some writes to partitions; run txcache install")
	c.install()
	c.expectProblem("items", "")
	c.expect("INSERT INTO items VALUES (1)", tags(c.oid("items"), all, "id=1"))
}

func releasedScript(t *testing.T) string { return storedScript(t, "format1.sql") }

func storedScript(t *testing.T, file string) string {
	script, err := os.ReadFile("testdata/" + file)
	if err != nil {
		t.Fatal(err)
	}
	return string(script)
}

func freezeFormat(t *testing.T) {
	path := fmt.Sprintf("testdata/format%d.sql", Format)
	if _, err := os.Stat(path); !errors.Is(err, fs.ErrNotExist) {
		t.Fatalf("%s exists already", path)
	}
	c := connect(t, pgtest.DSN(t))
	c.exec(items)
	script, err := Script(t.Context(), c.db, Options{})
	if err == nil {
		err = os.WriteFile(path, []byte(items+script), 0o644)
	}
	if err != nil {
		t.Fatal(err)
	}
}

func TestDumpAndRestore(t *testing.T) {
	t.Parallel()
	source := connect(t, pgtest.StartFor(t, "pg_dump").DSN(t))
	// The dump's transaction IDs lie in the future of the server that restores it.
	source.exec("DO $$ BEGIN FOR i IN 1..3000 LOOP PERFORM pg_current_xact_id(); COMMIT; END LOOP; END $$")
	source.setUp(items + "CREATE ROLE backup LOGIN; GRANT SELECT ON items TO backup")
	source.exec("INSERT INTO items VALUES (9); DELETE FROM items; SELECT txcache.trim();" +
		"UPDATE txcache.retention SET horizon = born, swept = born, mark = born")
	source.exec("GRANT SELECT ON txcache.log TO backup")
	dump := runTool(t, nil, "pg_dump", "--format=custom", source.dsn+" user=backup")

	c := connect(t, pgtest.StartFor(t, "pg_dump").DSN(t))
	c.exec("CREATE ROLE backup")
	for range 2 { // the second time over the first
		runTool(t, dump, "pg_restore", "--exit-on-error", "--clean", "--if-exists", "--dbname", c.dsn)
		if r := c.status(); !r.Usable || !r.Events || r.Outdated {
			t.Fatalf("status is %+v", r)
		}
		c.expectProblem("items", "")
		c.expectItemsTracked()
		c.exec("SELECT txcache.trim()")
		if n := c.number("SELECT count(*) FROM txcache.log WHERE xid > pg_current_xact_id()"); n != 0 {
			t.Errorf("%d log rows from the other server remain", n)
		}
	}

	// A dump of one table has its triggers, which must not meet those of a new table.
	dump = runTool(t, nil, "pg_dump", "--format=custom", "--table=items", c.dsn)
	runTool(t, dump, "pg_restore", "--exit-on-error", "--clean", "--dbname", c.dsn)
	c.expectItemsTracked()

	// An ordinary owner can dump and restore what a superuser installed.
	c.exec("CREATE ROLE shop LOGIN")
	c.exec("CREATE DATABASE shop OWNER shop")
	c.exec("CREATE DATABASE copy OWNER shop")
	super, restored := connect(t, c.dsn+" dbname=shop"), connect(t, c.dsn+" dbname=copy user=shop")
	super.setUp("SET ROLE shop;" + items + "RESET ROLE")
	dump = runTool(t, nil, "pg_dump", "--format=custom", super.dsn+" user=shop")
	runTool(t, dump, "pg_restore", "--no-owner", "--no-acl", "-1", "--dbname", restored.dsn)
	restored.expectItemsTracked()
	// That owner can also empty every table and load its data again.
	super.poll()
	dump = runTool(t, nil, "pg_dump", "--format=custom", "--data-only", super.dsn+" user=shop")
	super.exec("SET ROLE shop; DELETE FROM txcache.log; TRUNCATE txcache.retention; RESET ROLE")
	runTool(t, dump, "pg_restore", "-1", "--dbname", super.dsn+" user=shop")
	if !super.poll().Lost {
		t.Error("the emptied log went unnoticed")
	}
	super.expectItemsTracked()
	if r := super.status(); r.Events || r.Outdated {
		t.Errorf("status is %+v", r)
	}
	if r := super.setUp("SET txcache.event_triggers = on").status(); !r.Events || r.Outdated {
		t.Errorf("with event triggers asked for, status is %+v", r)
	}
}

func runTool(t *testing.T, input []byte, tool string, args ...string) []byte {
	t.Helper()
	var stderr strings.Builder
	cmd := exec.CommandContext(t.Context(), pgtest.Tool(t, tool), args...)
	cmd.Stdin, cmd.Stderr = bytes.NewReader(input), &stderr
	out, err := cmd.Output()
	if err != nil {
		t.Fatalf("%s: %v\n%s", tool, err, &stderr)
	}
	return out
}
