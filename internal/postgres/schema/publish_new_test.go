package schema

import (
	"slices"
	"testing"

	"github.com/google/go-cmp/cmp"

	"github.com/txcache/txcache/internal/testkit/pgtest"
)

func TestNewPartitionsArePublished(t *testing.T) {
	c := connect(t, pgtest.DSN(t))
	c.exec(`CREATE TABLE p (id int PRIMARY KEY, v int) PARTITION BY RANGE (id); CREATE INDEX ON p (v);
		CREATE TABLE p0 PARTITION OF p FOR VALUES FROM (0) TO (10); CREATE TABLE parent (v int)`)
	c.publish("p", "parent")
	c.exec(`SET lock_timeout = '7s'; BEGIN; CREATE TABLE p1 PARTITION OF p FOR VALUES FROM (10) TO (20)`)
	if got := c.value("SHOW lock_timeout"); got != "7s" {
		t.Errorf("lock_timeout has become %s", got)
	}
	c.exec(`COMMIT; CREATE TABLE p2 (id int NOT NULL, v int) PARTITION BY HASH (id);
		CREATE TABLE p20 PARTITION OF p2 FOR VALUES WITH (MODULUS 1, REMAINDER 0);
		CREATE TABLE child () INHERITS (parent); CREATE TABLE unrelated (v int)`)
	c.expectPublished(false, "p20", "unrelated")
	c.exec("ALTER TABLE p ATTACH PARTITION p2 DEFAULT")
	c.expectPublished(true, "p", "p1", "p20", "child")
	tables := c.published().Tables
	for _, name := range []string{"p1", "p20"} {
		c.expectProblem(name, "")
		if diff := cmp.Diff(tables[c.oid("p0")], tables[c.oid(name)]); diff != "" {
			t.Errorf("%s is tracked otherwise than p0:\n%s", name, diff)
		}
	}
	c.exec("UPDATE p SET v = 1; UPDATE parent SET v = 1")
	c.uninstall()
	for _, name := range []string{"p1", "p20", "child"} {
		c.expectIdentity(name, defaultIdentity)
	}
}

func TestNewTablesArePublishedIfAllWere(t *testing.T) {
	c := connect(t, pgtest.DSN(t))
	c.exec(items)
	c.publish()
	c.publish("items")
	c.exec(derivedTables + `CREATE TABLE heap AS SELECT 1 AS v; CREATE SCHEMA s CREATE TABLE inner_one (v int);
		CREATE UNLOGGED TABLE scratch (v int); CREATE TEMP TABLE brief (v int);
		CREATE PUBLICATION mine FOR ALL TABLES; CREATE TABLE shared (id int PRIMARY KEY, v int); DROP PUBLICATION mine`)
	c.expectPublished(true, "derived", "heap", "s.inner_one", "shared")
	c.expectPublished(false, "loose", "odd", "scratch")
	c.expectIdentity("shared", defaultIdentity)
	for _, name := range []string{"derived", "loose", "odd", "heap", "s.inner_one", "scratch", "brief", "shared"} {
		c.exec("UPDATE " + name + " SET v = 2")
	}
	provisional := func() bool {
		return slices.ContainsFunc(c.status().Tables, func(r TableReport) bool { return r.Provisional })
	}
	if c.expectProblem("heap", ""); !provisional() {
		t.Error("status does not say that Install would track the new tables more finely")
	}
	if c.publish(); provisional() {
		t.Error("Install left a new table as it was")
	}
}

func TestCreatingATableDoesNotWaitForThePublication(t *testing.T) {
	c := connect(t, pgtest.DSN(t))
	c.publish()
	open := connect(t, c.dsn).begin("")
	pgtest.Exec(t, open, "CREATE TABLE slow (v int)")
	c.exec("SET statement_timeout = '20s'; CREATE TABLE quick (v int); UPDATE quick SET v = 1")
	if err := open.Commit(); err != nil {
		t.Fatal(err)
	}
	c.expectPublished(true, "slow")
}
