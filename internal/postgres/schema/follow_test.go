package schema

import (
	"slices"
	"testing"

	"github.com/txcache/txcache/internal/postgres/wire"
	"github.com/txcache/txcache/internal/testkit/pgtest"
)

func (c *client) expectGrain(name string, coarse, provisional bool) {
	c.t.Helper()
	tables, oid := c.status().Tables, c.oid(name)
	r := tables[slices.IndexFunc(tables, func(t TableReport) bool { return t.OID == oid })]
	if !r.Tracked || r.Coarse != coarse || r.Provisional != provisional || len(r.Problems) > 0 {
		c.t.Errorf("status is %+v, want coarse %v and provisional %v", r, coarse, provisional)
	}
}

func TestNewPartitionsAreTracked(t *testing.T) {
	t.Parallel()
	owner, super := asOwner(t)
	owner.exec("CREATE TABLE p (id int PRIMARY KEY, n int) PARTITION BY RANGE (id)")
	super.install("p")
	owner.exec(`CREATE TABLE a PARTITION OF p FOR VALUES FROM (0) TO (10); CREATE TABLE other ();
		CREATE TABLE b (n int, id int NOT NULL) PARTITION BY LIST (id); CREATE TABLE b1 PARTITION OF b DEFAULT;
		ALTER TABLE p ATTACH PARTITION b FOR VALUES FROM (10) TO (20)`)
	owner.expectTracked(true, "p", "a", "b", "b1")
	owner.expectTracked(false, "other")
	owner.expectGrain("a", false, false)
	owner.expect("INSERT INTO a VALUES (1); INSERT INTO b1 (id) VALUES (11)", tags(owner.oid("a"), all, "id=1"), tags(owner.oid("b1"), all, "id=11"))
	owner.expect("UPDATE b SET n = 1", tags(owner.oid("b"), changed(1), "id=11"))
}

func TestNewTablesAreTrackedIfAllWereAskedFor(t *testing.T) {
	t.Parallel()
	owner, super := asOwner(t)
	super.setUp("CREATE TABLE p (id int PRIMARY KEY) PARTITION BY LIST (id)")
	owner.exec(`CREATE TABLE t (id serial PRIMARY KEY); CREATE TABLE copy AS TABLE t; SELECT * INTO picked FROM t;
		CREATE SCHEMA s CREATE TABLE inside (); CREATE TABLE heir () INHERITS (t); CREATE TEMP TABLE scratch ()`)
	for _, name := range []string{"t", "copy", "picked", "s.inside", "heir"} {
		owner.expectGrain(name, true, true)
	}
	if n := owner.number("SELECT count(*) FROM pg_trigger WHERE tgrelid = 'scratch'::regclass"); n != 0 {
		t.Errorf("a temporary table has %d triggers", n)
	}
	owner.expect("INSERT INTO t VALUES (1)", tags(owner.oid("t"), all))

	super.exec("CREATE TABLE loaded (LIKE p); ALTER TABLE p ATTACH PARTITION loaded DEFAULT")
	super.expectGrain("loaded", false, false)
	super.install()
	owner.expect("INSERT INTO t VALUES (2)", tags(owner.oid("t"), all, "id=2"))

	// Whatever keeps a table from being tracked, the command goes through.
	super.exec(`CREATE FUNCTION refuse() RETURNS event_trigger LANGUAGE plpgsql AS $$ BEGIN RAISE 'no'; END $$;
		CREATE EVENT TRIGGER refuse ON ddl_command_start WHEN TAG IN ('CREATE TRIGGER') EXECUTE FUNCTION refuse();
		ALTER EVENT TRIGGER refuse ENABLE ALWAYS`)
	owner.exec("CREATE TABLE bare ()")
	owner.expectTracked(false, "bare")
}

func TestAScriptMayCopyATableWithItsTriggers(t *testing.T) {
	t.Parallel()
	c := installed(t, `CREATE TABLE t (id int PRIMARY KEY); CREATE SCHEMA tenant;
		CREATE PROCEDURE clone() LANGUAGE plpgsql AS $$
		DECLARE def text;
		BEGIN
			EXECUTE 'CREATE TABLE tenant.t (LIKE public.t INCLUDING ALL)';
			FOR def IN SELECT pg_get_triggerdef(oid) FROM pg_trigger WHERE tgrelid = 'public.t'::regclass LOOP
				EXECUTE replace(def, ' public.t ', ' tenant.t ');
			END LOOP;
		END $$`)
	c.exec("CALL clone()")
	c.expectTracked(false, "tenant.t")
	c.install()
	c.expect("INSERT INTO tenant.t VALUES (1)", tags(c.oid("tenant.t"), all, "id=1"))
}

func TestUsersEventTriggersSeeOnlyTheirCommands(t *testing.T) {
	t.Parallel()
	c := installed(t, `CREATE TABLE audit (tag text); CREATE TABLE p (id int) PARTITION BY LIST (id);
		CREATE FOREIGN DATA WRAPPER none; CREATE SERVER far FOREIGN DATA WRAPPER none`)
	c.exec(`CREATE FUNCTION audit() RETURNS event_trigger LANGUAGE plpgsql AS 'BEGIN INSERT INTO audit VALUES (TG_TAG); END';
		CREATE EVENT TRIGGER watch ON ddl_command_end EXECUTE FUNCTION audit()`)
	after := c.query("CREATE TABLE t (); CREATE FOREIGN TABLE f PARTITION OF p DEFAULT SERVER far; SHOW session_replication_role")
	if role := slices.Concat(after...)[0][0]; role != "origin" {
		t.Errorf("the transaction went on in role %s", role)
	}
	c.expectGrain("t", true, true)
	c.expectGrain("p", true, false)
	if got := c.value("SELECT string_agg(tag, ', ' ORDER BY tag) FROM audit"); got != "CREATE FOREIGN TABLE, CREATE TABLE" {
		t.Errorf("the user's event trigger saw %s", got)
	}
}

func TestLoadWithTriggersOffLeavesTheTableTracked(t *testing.T) {
	t.Parallel()
	c := installed(t, twoTables)
	a := c.oid("a")
	both := slices.Concat(tags(0, all), tags(a, all))
	c.expect("ALTER TABLE a DISABLE TRIGGER ALL", both)
	c.expectTracked(false, "a")
	c.expect("INSERT INTO a VALUES (1)")
	c.expect("ALTER TABLE a ENABLE TRIGGER ALL", both)
	c.expect("ALTER TABLE a DISABLE TRIGGER USER; INSERT INTO a VALUES (2); ALTER TABLE a ENABLE TRIGGER USER", both)
	c.expectGrain("a", false, false)
	c.expect("INSERT INTO a VALUES (3)", tags(a, all, "id=3"))
	c.expect("ALTER TABLE a ADD more int", tags(0, all))
	c.expect("DROP TRIGGER txcache_delete ON a", both)
}

func TestCoarseTriggersNeedNoTemporaryFiles(t *testing.T) {
	t.Parallel()
	c := installed(t, "CREATE TABLE t (id int PRIMARY KEY, doc text)")
	const load = `SET LOCAL work_mem = '64kB'; SET LOCAL temp_file_limit = '64kB';
		INSERT INTO t SELECT generate_series(1, 1000), repeat('x', 500); UPDATE t SET id = -id; DELETE FROM t`
	if _, err := c.db.Exec(load); wire.Code(err) != "53400" {
		t.Errorf("got %v, want the limit exceeded", err)
	}
	choose := func(grain Grain) {
		t.Helper()
		if err := Install(t.Context(), c.db, Options{Tables: []string{"t"}, Grain: grain}); err != nil {
			t.Fatal(err)
		}
	}
	choose(Coarse)
	c.install()
	c.expectGrain("t", true, false)
	c.expect(load, tags(c.oid("t"), all))
	choose(Fine)
	c.expectGrain("t", false, false)

	before := c.status().TempFileLimit
	c.exec("ALTER ROLE " + pgtest.Role(t, c.dsn, "") + " IN DATABASE " + c.value("SELECT current_database()") + " SET temp_file_limit = '8MB'")
	if before || !c.status().TempFileLimit {
		t.Error("status does not follow a role's temp_file_limit")
	}
}
