package schema

import (
	"errors"
	"io/fs"
	"os"
	"slices"
	"strings"
	"testing"

	"github.com/google/go-cmp/cmp"

	"github.com/txcache/txcache/internal/cache/tag"
	"github.com/txcache/txcache/internal/testkit/pgtest"
)

// everyIdentity has a table for each kind of replica identity, and some with odd names.
const everyIdentity = `CREATE TABLE keyed (id int PRIMARY KEY, v int); CREATE TABLE heap (v int);
	CREATE TABLE whole (v int); ALTER TABLE whole REPLICA IDENTITY FULL;
	CREATE TABLE nothing (id int PRIMARY KEY, v int); ALTER TABLE nothing REPLICA IDENTITY NOTHING;
	CREATE TABLE "o'd$table$ ""%s" ("i
d" int NOT NULL, v int); CREATE UNIQUE INDEX "In'dex" ON "o'd$table$ ""%s" ("i
d"); ALTER TABLE "o'd$table$ ""%s" REPLICA IDENTITY USING INDEX "In'dex";
	CREATE TABLE parted (v int) PARTITION BY LIST (v); CREATE TABLE part PARTITION OF parted FOR VALUES IN (1);
	CREATE UNLOGGED TABLE scratch (v int);`

func (c *client) publish(tables ...string) {
	c.t.Helper()
	if err := Install(c.t.Context(), c.db, Options{Tables: tables, WAL: true}); err != nil {
		c.t.Fatal(err)
	}
}

func (c *client) uninstall() {
	c.t.Helper()
	if err := Uninstall(c.t.Context(), c.db); err != nil {
		c.t.Fatal(err)
	}
}

func (c *client) identities() string {
	return c.value(`SELECT string_agg(concat_ws(' ', relname, relreplident,
			(SELECT indexrelid::regclass FROM pg_index WHERE indrelid = c.oid AND indisreplident)), E'\n' ORDER BY relname)
		FROM pg_class c WHERE relnamespace = 'public'::regnamespace AND relkind IN ('r', 'p')`) +
		c.value("SELECT string_agg(pubname, ' ') FROM pg_publication")
}

func (c *client) published() Published {
	c.t.Helper()
	p, err := ReadPublished(c.t.Context(), c)
	if err != nil {
		c.t.Fatal(err)
	}
	return p
}

// expectPublished checks what Status says of the tables, and that a reader agrees.
func (c *client) expectPublished(want bool, names ...string) {
	c.t.Helper()
	r := c.status()
	for _, name := range names {
		oid := c.oid(name)
		report := r.Tables[slices.IndexFunc(r.Tables, func(t TableReport) bool { return t.OID == oid })]
		tracked, err := TrackedByWAL(c.t.Context(), c, []uint32{oid})
		tracking, ok := tracked[oid]
		if c.value("SELECT relkind::text FROM pg_class WHERE oid = $n$"+name+"$n$::regclass") == partitionedTable {
			ok, tracking.Keys = want, report.Keys // its partitions decide
		}
		if err != nil || report.Tracked != want || ok != want || !slices.EqualFunc(report.Keys, keyColumns(tracking), slices.Equal) {
			c.t.Errorf("%s: status %+v, tracked %v, %v; want tracked: %v", name, report, tracked, err, want)
		}
	}
}

// publishers returns an ordinary owner's client, who gets no event triggers, and a
// superuser's. Each has a database of its own.
func publishers(t *testing.T) []*client {
	owner, _ := asOwner(t)
	return []*client{owner, connect(t, pgtest.DSN(t))}
}

func TestPublishAndRestore(t *testing.T) {
	for _, c := range publishers(t) {
		c.exec(everyIdentity)
		objects, identities := c.objects(), c.identities()
		c.publish()
		c.expectPublished(true, "keyed", `"o'd$table$ ""%s"`)
		c.expectPublished(c.status().Events || pgtest.Version(t) < 18, "heap", "whole", "nothing", "parted", "part")
		c.expectPublished(false, "scratch")
		if r := c.status(); !r.WAL || !r.Usable || slices.ContainsFunc(r.Tables, func(t TableReport) bool { return len(t.Problems) > 0 }) {
			t.Errorf("status is %+v", r)
		}
		c.exec("UPDATE heap SET v = 1; DELETE FROM nothing; UPDATE parted SET v = 1; UPDATE scratch SET v = 1")

		before := c.published().Version
		if c.publish(); c.published().Version != before {
			t.Error("a second Install changed something")
		}
		script, err := Script(t.Context(), c.db, Options{WAL: true})
		if err != nil {
			t.Fatal(err)
		}
		c.exec(script)
		c.exec("ALTER TABLE keyed RENAME TO spare; ALTER TABLE nothing RENAME TO keyed")
		c.uninstall()
		c.exec("ALTER TABLE keyed RENAME TO nothing; ALTER TABLE spare RENAME TO keyed")
		if diff := cmp.Diff(objects+identities, c.objects()+c.identities()); diff != "" {
			t.Errorf("Uninstall left (-before +after):\n%s", diff)
		}
	}
}

func TestLaterTablesAcceptUpdates(t *testing.T) {
	c := connect(t, pgtest.DSN(t))
	c.exec(everyIdentity)
	c.publish()
	c.exec("SET check_function_bodies = off") // as in a restore, where nothing is published by itself
	c.exec("CREATE TABLE later (v int); CREATE TABLE other PARTITION OF parted DEFAULT; CREATE TABLE child () INHERITS (heap);" +
		"ALTER TABLE keyed DROP CONSTRAINT keyed_pkey, ADD g int")
	const writes = "UPDATE later SET v = 1; DELETE FROM parted; UPDATE heap SET v = 1; UPDATE keyed SET v = 1"
	c.exec(writes)
	c.expectPublished(false, "later", "other", "parted", "child")
	c.expectProblem("parted", "lacks some or all writes to public.other")
	c.expectProblem("keyed", "have changed")
	c.expectProblem("later", "")

	c.exec("DROP TABLE whole")
	c.publish()
	c.exec(writes)
	c.expectPublished(true, "later", "other", "parted", "child", "keyed")
	if records, tables := c.number("SELECT count(*) FROM pg_proc WHERE proname ~ '^wal_[0-9]'"), len(c.published().Tables); records != tables {
		t.Errorf("%d records for %d tables", records, tables)
	}
}

// With or without event triggers, the reader of the stream must be told to look again.
func TestChangesToThePublicationAreSchemaChanges(t *testing.T) {
	for _, c := range publishers(t) {
		c.exec(items)
		c.publish()
		notices := func(what string, change func()) {
			before, version := c.poll(), c.published().Version
			change()
			if after := c.poll(); after.Shared == before.Shared && !slices.Contains(after.Changes, tag.Schema) || c.published().Version == version {
				t.Errorf("%s went unnoticed", what)
			}
		}
		changes := []string{"ALTER PUBLICATION txcache DROP TABLE items", "ALTER PUBLICATION txcache SET (publish = 'insert')", "DROP PUBLICATION txcache"}
		if pgtest.Version(t) >= 15 {
			changes = append(changes, "ALTER PUBLICATION txcache SET TABLE items WHERE (id > 1)")
		}
		for _, change := range changes {
			notices(change, func() { c.exec(change) })
			c.expectPublished(false, "items")
			c.expectProblem("items", "lacks some or all writes")
			notices("Install after "+change, func() { c.publish() })
			c.expectPublished(true, "items")
		}
		c.exec("ALTER TABLE items ADD extra int; CREATE INDEX ON items (extra)")
		notices("a new column and key", func() { c.publish() })
		if c.uninstall(); c.identities() != "items d" {
			t.Errorf("Uninstall left %s", c.identities())
		}
	}
}

func TestTheEventTriggerKeepsUpdatesWorking(t *testing.T) {
	c := connect(t, pgtest.DSN(t))
	c.exec(everyIdentity)
	c.publish()
	changes := map[string]string{"heap": "REPLICA IDENTITY DEFAULT", "keyed": "REPLICA IDENTITY DEFAULT, DROP CONSTRAINT keyed_pkey"}
	if pgtest.Version(t) >= 18 {
		changes["whole"] = "ADD g int GENERATED ALWAYS AS (v) VIRTUAL"
	}
	for table, change := range changes {
		c.exec("ALTER TABLE " + table + " " + change + "; UPDATE " + table + " SET v = 1")
		c.expectPublished(false, table)
	}
	c.publish()
	c.expectPublished(true, "heap", "keyed")
	c.exec("UPDATE whole SET v = 1")
}

func TestInstallMendsWhatNoEventTriggerDid(t *testing.T) {
	c := connect(t, pgtest.DSN(t))
	c.exec(everyIdentity)
	c.publish()
	c.exec("DROP EVENT TRIGGER txcache_ddl; DROP EVENT TRIGGER txcache_drop; ALTER TABLE heap REPLICA IDENTITY DEFAULT")
	c.expectProblem("heap", "updates of it fail")
	if pgtest.Version(t) >= 18 {
		c.exec("ALTER TABLE keyed ADD g int GENERATED ALWAYS AS (v) VIRTUAL")
		c.expectProblem("keyed", "updates can fail")
	}
	c.publish()
	c.exec("UPDATE heap SET v = 1; UPDATE keyed SET v = 1")
	c.expectProblem("heap", "")
	c.expectProblem("keyed", "")
}

func TestUsersPublicationsKeepWorking(t *testing.T) {
	c := connect(t, pgtest.DSN(t))
	c.exec(everyIdentity + "CREATE INDEX ON keyed (v); CREATE PUBLICATION theirs FOR TABLE keyed")
	if pgtest.Version(t) >= 15 {
		c.exec("ALTER PUBLICATION theirs SET TABLE keyed (id)") // which rules out the full identity
	}
	c.publish()
	c.exec("UPDATE keyed SET v = 1")
	if keys := printedOnly(c.published().Tables[c.oid("keyed")]).Keys; len(keys) != 1 {
		t.Errorf("keys are %v; want only the identity", keys)
	}
	c.exec("ALTER PUBLICATION theirs ADD TABLE heap")
	c.uninstall()
	c.exec("UPDATE heap SET v = 1")
}

func TestPublishRefuses(t *testing.T) {
	c, super := asOwner(t)
	c.exec(everyIdentity)
	install := func(tables ...string) error { return Install(t.Context(), c.db, Options{Tables: tables, WAL: true}) }
	expectError(t, install("scratch"), "it is unlogged")
	super.exec("CREATE TABLE theirs (v int)")
	expectError(t, install(), "does not own public.theirs")
	c.exec("CREATE PUBLICATION txcache")
	expectError(t, install("keyed"), "publication txcache was not made by txcache")
	c.install("keyed")
	c.uninstall()
	if n := c.number("SELECT count(*) FROM pg_publication"); n != 1 {
		t.Error("Uninstall dropped the user's publication")
	}
}

// The stored script is what users' databases hold. It must never be edited.
func TestWALFormat1StillOpens(t *testing.T) {
	const path = "testdata/wal1.sql"
	if _, err := os.Stat(path); *freeze && errors.Is(err, fs.ErrNotExist) {
		c := connect(t, pgtest.DSN(t))
		c.exec(items)
		script, err := Script(t.Context(), c.db, Options{WAL: true})
		if err := errors.Join(err, os.WriteFile(path, []byte(items+script), 0o644)); err != nil {
			t.Fatal(err)
		}
	}
	script, err := os.ReadFile(path)
	if err != nil {
		t.Fatal(err)
	}
	for _, upgrade := range []bool{false, true} {
		c := connect(t, pgtest.DSN(t))
		if c.exec(string(script)); upgrade {
			c.publish()
		}
		c.expectPublished(true, "items")
		want := tag.Tracking{Columns: []string{"id", "name", "price"}, Keys: [][]string{{"id"}}}
		if diff := cmp.Diff(want, printedOnly(c.published().Tables[c.oid("items")])); diff != "" {
			t.Errorf("tracking (-want +got):\n%s", diff)
		}
		if c.uninstall(); c.identities() != "items d" || strings.Contains(c.objects(), "txcache") {
			t.Errorf("Uninstall left %s and\n%s", c.identities(), c.objects())
		}
	}
}

func TestPublicationSurvivesDumpAndRestore(t *testing.T) {
	t.Parallel()
	server := pgtest.StartFor(t, "pg_dump")
	source := connect(t, server.DSN(t))
	source.exec(everyIdentity)
	identities := source.identities()
	source.publish()
	dump := runTool(t, nil, "pg_dump", "--format=custom", source.dsn)
	for _, again := range []bool{false, true} {
		c := connect(t, server.DSN(t))
		runTool(t, dump, "pg_restore", "--exit-on-error", "--dbname", c.dsn)
		c.expectPublished(true, "keyed", "heap")
		if c.expectProblem("keyed", "restored from a dump"); again {
			c.publish()
			c.expectProblem("keyed", "")
		}
		if c.uninstall(); c.identities() != identities {
			t.Errorf("Uninstall left (-before +after):\n%s", cmp.Diff(identities, c.identities()))
		}
	}
}
