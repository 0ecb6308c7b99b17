package schema

import (
	"fmt"
	"os"
	"slices"
	"strings"
	"testing"

	"github.com/txcache/txcache/internal/testkit/pgtest"
)

func (c *client) expectIdentity(table, want string) {
	c.t.Helper()
	if got := c.value("SELECT relreplident::text FROM pg_class WHERE oid = '" + table + "'::regclass"); got != want {
		c.t.Errorf("%s has replica identity %s, want %s", table, got, want)
	}
}

func (c *client) expectUntrackable(table, why string) {
	c.t.Helper()
	c.expectPublished(false, table)
	c.expectProblem(table, "")
	tables, oid := c.status().Tables, c.oid(table)
	if r := tables[slices.IndexFunc(tables, func(r TableReport) bool { return r.OID == oid })]; !strings.Contains(r.Untrackable, why) {
		c.t.Errorf("%s is left out because %q, want %q", table, r.Untrackable, why)
	}
}

// Each migration runs on a table of its own, in schema %[1]s.
func TestNoMigrationLeavesWritesFailing(t *testing.T) {
	const (
		keyed   = "CREATE TABLE t (id int PRIMARY KEY, v int)"
		keyless = "CREATE TABLE t (id int, v int)"
		derived = "CREATE TABLE t (id int PRIMARY KEY, v int, g int GENERATED ALWAYS AS (v) STORED)"
		indexed = "CREATE TABLE t (id int NOT NULL, v int); CREATE UNIQUE INDEX ix ON t (id); ALTER TABLE t REPLICA IDENTITY USING INDEX ix"
		parted  = "CREATE TABLE p (id int PRIMARY KEY, v int) PARTITION BY RANGE (id); CREATE TABLE t PARTITION OF p DEFAULT"
		stored  = " ADD h int GENERATED ALWAYS AS (v) STORED"
		virtual = " ADD h int GENERATED ALWAYS AS (v) VIRTUAL"

		before18, from18, always = 1, 2, 3
	)
	migrations := []struct {
		table, ddl string
		since      int  // the first version that has it
		published  bool // afterwards, given event triggers
		guarded    int  // the versions on which only event triggers make it safe
	}{
		{table: keyed, ddl: "ALTER TABLE t DROP CONSTRAINT t_pkey", published: true, guarded: from18},
		{table: keyed, ddl: "ALTER TABLE t" + stored, published: true},
		{table: keyed, ddl: "ALTER TABLE t" + stored + "; ALTER TABLE t DROP id", guarded: from18},
		{table: keyed, ddl: "ALTER TABLE t" + stored + "; CREATE PUBLICATION %[1]s FOR TABLE t", published: true},
		{table: keyed, ddl: "ALTER TABLE t" + virtual, since: 18, published: true},
		{table: keyed, ddl: "ALTER TABLE t REPLICA IDENTITY NOTHING", guarded: always},
		{table: keyed, ddl: "CREATE PUBLICATION %[1]s FOR TABLE t (id)", since: 15, published: true, guarded: before18},
		{table: keyless, ddl: "ALTER TABLE t" + stored},
		{table: keyless, ddl: "ALTER TABLE t" + virtual, since: 18},
		{table: derived, ddl: "CREATE PUBLICATION %[1]s FOR TABLE t", published: true},
		{table: derived, ddl: "ALTER TABLE t ALTER id TYPE bigint", published: true},
		{table: derived, ddl: "ALTER TABLE t DROP CONSTRAINT t_pkey", guarded: always},
		{table: derived, ddl: "ALTER TABLE t DROP CONSTRAINT t_pkey, ADD PRIMARY KEY (g)", guarded: from18},
		{table: derived, ddl: "ALTER TABLE t REPLICA IDENTITY FULL", guarded: from18},
		{table: "CREATE DOMAIN d int; " + strings.Replace(derived, "id int", "id d", 1), ddl: "DROP DOMAIN d CASCADE", guarded: always},
		{table: derived, ddl: "ALTER TABLE t DROP CONSTRAINT t_pkey, ADD PRIMARY KEY (id, v)", published: true},
		{table: indexed, ddl: "DROP INDEX ix", guarded: always},
		{table: parted, ddl: "ALTER TABLE p" + virtual, since: 18, published: true},
		{table: parted, ddl: "ALTER TABLE p" + stored + "; ALTER TABLE p DROP CONSTRAINT p_pkey", guarded: from18},
		{table: parted, ddl: "CREATE PUBLICATION %[1]s FOR TABLE p (id) WITH (publish_via_partition_root)", since: 15, published: true, guarded: before18},
	}
	clients, version, era := publishers(t), pgtest.Version(t), before18
	if version >= 18 {
		era = from18
	}
	for _, c := range clients {
		owner := c == clients[0]
		for i, m := range migrations {
			c.exec(fmt.Sprintf("CREATE SCHEMA m%d; SET search_path = m%[1]d; %s; INSERT INTO t VALUES (1, 1)", i, m.table))
		}
		c.publish()
		for i, m := range migrations {
			if version < m.since {
				continue
			}
			c.exec(fmt.Sprintf("SET search_path = %[1]s; "+m.ddl, fmt.Sprint("m", i)))
			if owner && m.guarded&era != 0 { // status says so, and Install mends it below
				c.expectProblem("t", "fail")
			} else if _, err := c.db.Exec("UPDATE t SET v = 2; DELETE FROM t"); err != nil {
				t.Errorf("%s; %s: %v", m.table, m.ddl, err)
			}
			if _, published := c.published().Tables[c.oid("t")]; !owner && published != m.published {
				t.Errorf("%s; %s: published is %v", m.table, m.ddl, published)
			}
		}
		c.publish()
		for i := range migrations {
			c.exec(fmt.Sprintf("UPDATE m%d.t SET v = 3", i))
		}
		for _, r := range c.status().Tables {
			if len(r.Problems) > 0 || r.Tracked == (r.Untrackable != "") {
				t.Errorf("after another Install: %+v", r)
			}
		}
	}
}

const derivedTables = `CREATE TABLE derived (id int PRIMARY KEY, v int, g int GENERATED ALWAYS AS (v) STORED);
	CREATE TABLE loose (v int, g int GENERATED ALWAYS AS (v) STORED);
	CREATE TABLE odd (v int, g int GENERATED ALWAYS AS (v) STORED PRIMARY KEY);`

// asRestoredInto18 gives the publication what a dump from an earlier version does.
func (c *client) asRestoredInto18() {
	if pgtest.Version(c.t) >= 18 {
		c.exec("ALTER PUBLICATION txcache SET (publish_generated_columns = none)")
	}
}

func TestGeneratedColumnsStayOutOfTheIdentity(t *testing.T) {
	c := connect(t, pgtest.DSN(t))
	c.exec(derivedTables)
	c.publish()
	c.expectPublished(true, "derived")
	c.expectIdentity("derived", defaultIdentity)
	c.expectUntrackable("loose", "generated column")
	c.expectUntrackable("odd", "generated column")
	c.asRestoredInto18()
	c.exec("UPDATE derived SET v = 1; UPDATE loose SET v = 1; UPDATE odd SET v = 1")
	c.exec("CREATE PUBLICATION mine FOR ALL TABLES; UPDATE derived SET v = 1")
}

func TestWithoutEventTriggersVersion18GoesByKeys(t *testing.T) {
	const tables = items + derivedTables + "CREATE TABLE heap (v int);"
	c, _ := asOwner(t)
	c.exec(tables)
	script, err := Script(t.Context(), c.db, Options{WAL: true})
	if err != nil {
		t.Fatal(err)
	}
	c.exec(script)
	c.expectPublished(true, "items", "derived")
	if pgtest.Version(t) >= 18 {
		c.expectIdentity("items", defaultIdentity)
		c.expectUntrackable("heap", "without event triggers")
		expectError(t, Install(t.Context(), c.db, Options{Tables: []string{"heap"}, WAL: true}), "without event triggers")
	} else {
		c.expectIdentity("items", fullIdentity)
		c.expectPublished(true, "heap")
	}

	// The same script does more for a superuser.
	super := connect(t, pgtest.DSN(t))
	super.exec(tables + script)
	super.expectPublished(true, "items", "derived", "heap")
	super.expectIdentity("items", fullIdentity)
}

func TestInstallMendsWhatTheFirstReleaseLeft(t *testing.T) {
	script, err := os.ReadFile("testdata/wal1.sql")
	if err != nil {
		t.Fatal(err)
	}
	c := connect(t, pgtest.DSN(t))
	c.exec(string(script))
	c.exec("ALTER TABLE items ADD g numeric GENERATED ALWAYS AS (price) STORED")
	c.asRestoredInto18()
	if c.expectProblem("items", "its updates can fail"); !c.status().Outdated {
		t.Error("status does not say that the event trigger is out of date")
	}
	c.publish()
	c.expectPublished(true, "items")
	c.expectProblem("items", "")
	c.exec("CREATE PUBLICATION mine FOR ALL TABLES; UPDATE items SET price = 1")
}

func TestTheWALFeedKeepsTheEventTriggersThatItHas(t *testing.T) {
	script, err := os.ReadFile("testdata/wal1.sql")
	if err != nil {
		t.Fatal(err)
	}
	c := connect(t, pgtest.DSN(t))
	c.exec("ALTER DATABASE " + c.value("SELECT current_database()") + " OWNER TO pg_monitor")
	c.exec(string(script))
	c.publish()
	if r := c.status(); !r.Events || r.Outdated {
		t.Errorf("status is %+v", r)
	}
	c.exec("SET txcache.event_triggers = off")
	if c.publish(); c.status().Events {
		t.Error("the event triggers stay though they are switched off")
	}
}

func TestLongValuesAreNotCopiedIntoTheWAL(t *testing.T) {
	c := connect(t, pgtest.DSN(t))
	c.exec("CREATE TABLE files (id int PRIMARY KEY, reads int, body text); ALTER TABLE files ALTER body SET STORAGE EXTERNAL")
	c.publish()
	c.exec("INSERT INTO files VALUES (1, 0, repeat('x', 1 << 20))")
	c.expectProblem("files", "fill the WAL")
	c.publish()
	c.expectPublished(true, "files")
	before := c.value("SELECT pg_current_wal_insert_lsn()")
	c.exec("UPDATE files SET reads = 1")
	if n := c.number("SELECT pg_current_wal_insert_lsn() - '" + before + "'"); n > 1<<19 {
		t.Errorf("the update wrote %d bytes", n)
	}
}

func TestARowFilterKeepsTheIdentityThatItNeeds(t *testing.T) {
	if pgtest.Version(t) < 15 {
		t.Skip("no row filters")
	}
	c := connect(t, pgtest.DSN(t))
	c.exec(items)
	c.publish()
	c.exec("CREATE PUBLICATION mine FOR TABLE items WHERE (name = 'a')")
	c.publish()
	c.uninstall()
	c.exec("UPDATE items SET price = 1")
}

func TestASubscriptionGoesOn(t *testing.T) {
	t.Parallel()
	server := pgtest.Start(t, "wal_retrieve_retry_interval=50ms")
	source, target := connect(t, server.DSN(t)), connect(t, server.DSN(t))
	const table = "CREATE TABLE t (id int NOT NULL, v int); CREATE UNIQUE INDEX ix ON t (id); ALTER TABLE t REPLICA IDENTITY USING INDEX ix;"
	source.exec(table + "CREATE PUBLICATION mine FOR TABLE t")
	source.exec("SELECT pg_create_logical_replication_slot('mine', 'pgoutput')")
	target.exec(table)
	target.publish()
	target.expectPublished(true, "t")
	target.exec("CREATE SUBSCRIPTION mine CONNECTION $$" + source.dsn + "$$ PUBLICATION mine WITH (create_slot = false, copy_data = false)")
	target.publish()
	source.exec("INSERT INTO t VALUES (1, 1); UPDATE t SET v = 2")
	pgtest.Eventually(t, "the update", func() bool { return target.number("SELECT count(*) FROM t WHERE v = 2") == 1 })
	target.exec("DROP SUBSCRIPTION mine")
}

func TestATableInUseDoesNotHoldUpOthers(t *testing.T) {
	c := connect(t, pgtest.DSN(t))
	c.exec("CREATE TABLE a (v int); CREATE TABLE b (v int)")
	other := connect(t, c.dsn)
	tx := connect(t, c.dsn).begin("")
	pgtest.Exec(t, tx, "SELECT FROM b")
	done := make(chan error)
	go func() { done <- Install(t.Context(), c.db, Options{WAL: true}) }()
	pgtest.Eventually(t, "the idle table", func() bool { return len(other.published().Tables) == 1 })
	other.exec("INSERT INTO a VALUES (1)")
	_ = tx.Rollback()
	if err := <-done; err != nil {
		t.Fatal(err)
	}
	c.expectPublished(true, "a", "b")
}
