package schema

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/lib/pq"

	"github.com/txcache/txcache/internal/testkit/pgtest"
)

const twoTables = "CREATE TABLE a (id int PRIMARY KEY, n int); CREATE TABLE b (id int PRIMARY KEY, name text)"

// objects lists all that users have made in the database.
func (c *client) objects() string {
	return c.value(`SELECT string_agg(o, E'\n' ORDER BY o) FROM (
		SELECT pg_describe_object(classid, objid, objsubid) FROM pg_depend WHERE objid >= 16384
		UNION SELECT nspname::text FROM pg_namespace UNION SELECT evtname::text FROM pg_event_trigger
		UNION SELECT description FROM pg_description WHERE objoid >= 16384) all_of (o) WHERE o !~ 'pg_toast'`)
}

func TestInstallIsIdempotent(t *testing.T) {
	owner, _ := asOwner(t)
	for _, c := range []*client{owner, connect(t, pgtest.DSN(t))} {
		c.exec(twoTables)
		var installs sync.WaitGroup
		for range 3 {
			db := connect(t, c.dsn).db
			installs.Go(func() {
				if err := Install(t.Context(), db, Options{}); err != nil {
					t.Error(err)
				}
			})
		}
		installs.Wait()
		c.expectTracked(true, "a", "b")

		c.all = true
		before := c.poll()
		pgtest.Exec(t, connect(t, c.dsn).begin(""), "INSERT INTO a VALUES (1); INSERT INTO b VALUES (1)")
		c.install()
		if after := c.poll(); after.Shared != before.Shared || len(after.Changes) > 0 {
			t.Errorf("installing again changed %+v to %+v", before, after)
		}
		if r := c.status(); !r.Usable || r.Outdated || r.Format != Format || len(r.Tables) != 2 {
			t.Errorf("status is %+v", r)
		}
	}
}

func TestInstallDoesNotQueueTheApplication(t *testing.T) {
	t.Parallel()
	c := connect(t, pgtest.DSN(t))
	c.exec(twoTables)
	long := connect(t, c.dsn).begin("")
	pgtest.Exec(t, long, "INSERT INTO b VALUES (0)")

	ctx, cancel := context.WithCancel(t.Context())
	defer cancel()
	done, db := make(chan error, 1), connect(t, c.dsn).db
	go func() { done <- Install(ctx, db, Options{}) }()
	waiting := func() bool {
		return c.number("SELECT count(*) FROM pg_locks WHERE relation = 'b'::regclass AND NOT granted") > 0
	}
	pgtest.Eventually(t, "Install to ask for its lock", waiting)
	c.exec("SET lock_timeout = '5s'; INSERT INTO b VALUES (1)")
	cancel()
	if err := <-done; !errors.Is(err, context.Canceled) || !strings.Contains(err.Error(), "public.b") {
		t.Errorf("got %v, want a cancellation that names the table", err)
	}
	c.expectTracked(true, "a")
	c.expectTracked(false, "b")

	go func() { done <- Install(t.Context(), db, Options{}) }()
	pgtest.Eventually(t, "Install to ask for its lock", waiting)
	time.Sleep(100 * time.Millisecond) // past the first attempt
	if err := errors.Join(long.Commit(), <-done); err != nil {
		t.Fatal(err)
	}
	c.expectTracked(true, "b")
}

func TestUninstallLeavesNothing(t *testing.T) {
	t.Parallel()
	owner, _ := asOwner(t)
	for _, c := range []*client{owner, connect(t, pgtest.DSN(t))} {
		c.exec(twoTables + "; CREATE TABLE p (id int) PARTITION BY LIST (id); CREATE TABLE p1 PARTITION OF p DEFAULT")
		before := c.objects()
		c.install()
		c.exec("ALTER TABLE a RENAME TO aa; ALTER TABLE aa RENAME TO a; ALTER TRIGGER txcache_insert ON b RENAME TO other")
		c.exec("CREATE VIEW mine AS TABLE txcache.retention")
		expectError(t, Uninstall(t.Context(), c.db), "view public.mine")
		c.exec("INSERT INTO a VALUES (1); DROP VIEW mine")
		for range 2 {
			if err := Uninstall(t.Context(), c.db); err != nil {
				t.Fatal(err)
			}
		}
		if after := c.objects(); after != before {
			t.Errorf("before Install:\n%s\nafter Uninstall:\n%s", before, after)
		}
		if r := c.status(); r.Usable || !strings.Contains(r.Problem, "not installed; run txcache install") {
			t.Errorf("status is %+v", r)
		}
	}
}

func TestInstallRefusesAndChangesNothing(t *testing.T) {
	t.Parallel()
	owner, super := asOwner(t)
	stranger, _ := super.newRole()
	owner.exec(twoTables + `; CREATE VIEW v AS TABLE a; CREATE TABLE clash (id int);
		CREATE TRIGGER txcache_update BEFORE UPDATE ON clash FOR EACH ROW EXECUTE FUNCTION suppress_redundant_updates_trigger()`)
	super.exec("CREATE TABLE theirs ()")
	before := super.objects()
	for want, o := range map[string]Options{
		`no table "nothing"`:           {Tables: []string{"a", "nothing"}},
		`table "a.b.c.d"`:              {Tables: []string{"a.b.c.d"}},
		`"v" cannot be tracked`:        {Tables: []string{"v"}},
		`"pg_class" cannot be tracked`: {Tables: []string{"pg_class"}},
		"does not own public.theirs":   {Tables: []string{"a", "theirs"}},
		"a trigger of its own":         {Tables: []string{"clash"}},
		"name none":                    {Tables: []string{"a"}, NoTriggers: true},
	} {
		expectError(t, Install(t.Context(), owner.db, o), want)
	}
	err := Install(t.Context(), stranger.db, Options{NoTriggers: true})
	if expectError(t, err, "needs CREATE on the database"); pq.As(err) == nil {
		t.Errorf("%v hides the server's error", err)
	}
	if super.objects() != before {
		t.Error("a refused Install changed the database")
	}

	owner.exec("CREATE SCHEMA txcache")
	expectError(t, Install(t.Context(), owner.db, Options{}), "not made by txcache")
	expectError(t, Uninstall(t.Context(), owner.db), "not made by txcache")
	owner.exec("DROP SCHEMA txcache")
	owner.install("a")
	expectError(t, Uninstall(t.Context(), stranger.db), "connect as that role")
	super.install("b") // acts as the owner
	if n := super.number("SELECT count(DISTINCT proowner) FROM pg_proc WHERE pronamespace = 'txcache'::regnamespace"); n != 1 {
		t.Errorf("the feed has %d owners", n)
	}

	owner.exec("CREATE OR REPLACE FUNCTION txcache.format() RETURNS int LANGUAGE sql AS 'SELECT 99 -- txcache later'")
	expectError(t, Install(t.Context(), owner.db, Options{}), "upgrade txcache")
	if r := stranger.status(); r.Usable || r.Format != 99 || !strings.Contains(r.Problem, "upgrade txcache") {
		t.Errorf("status is %+v", r)
	}
}

func TestInstallMendsWhatStatusNames(t *testing.T) {
	t.Parallel()
	owner, super := asOwner(t)
	app, _ := super.newRole()
	owner.setUp(twoTables)
	for i, damage := range []string{
		"DROP FUNCTION txcache.changes", "DROP TABLE txcache.log", "DROP SEQUENCE txcache.ticks",
		"REVOKE USAGE ON SCHEMA txcache FROM PUBLIC", "REVOKE EXECUTE ON FUNCTION txcache.poll FROM PUBLIC",
		"DROP SCHEMA txcache CASCADE",
	} {
		owner.exec(damage)
		if r := app.status(); r.Usable || !strings.HasSuffix(r.Problem, "run txcache install") {
			t.Errorf("after %s, the problem is %q", damage, r.Problem)
		}
		owner.install()
		app.poll()
		owner.exec(fmt.Sprintf("INSERT INTO a VALUES (%d)", i))
		app.expectPoll(damage, tags(app.oid("a"), all))
	}
}

func TestScriptDoesWhatInstallDoes(t *testing.T) {
	t.Parallel()
	c := connect(t, pgtest.DSN(t))
	c.exec(twoTables)
	before := c.objects()
	script, err := Script(t.Context(), c.db, Options{Tables: []string{"a"}})
	if err != nil || c.objects() != before {
		t.Fatalf("Script failed or changed the database: %v", err)
	}
	c.exec(script)
	c.exec(script)
	c.expectTracked(false, "b")
	c.poll()
	c.install("a")
	c.expectPoll("Install after the script")
	c.expect("INSERT INTO a VALUES (1)", tags(c.oid("a"), all, "id=1"))
}

func TestInstallTellsItsProgress(t *testing.T) {
	t.Parallel()
	c := connect(t, pgtest.DSN(t))
	c.exec(fmt.Sprintf("DO $$ BEGIN FOR i IN 0..%d LOOP EXECUTE format('CREATE TABLE t%%s ()', i); END LOOP; END $$", batchSize))
	var told []int
	for range 2 {
		if err := Install(t.Context(), c.db, Options{Progress: func(done, total int) { told = append(told, done, total) }}); err != nil {
			t.Fatal(err)
		}
	}
	if want := []int{batchSize, batchSize + 1, batchSize + 1, batchSize + 1}; !slices.Equal(told, want) {
		t.Errorf("progress was %v, want %v", told, want)
	}
}

func TestWriterNeedsNoRightsOnTheFeed(t *testing.T) {
	t.Parallel()
	owner, super := asOwner(t)
	writer, role := super.newRole()
	owner.setUp(counters + "; GRANT SELECT, INSERT, UPDATE, DELETE, TRUNCATE ON t TO " + role)
	owner.exec("REVOKE ALL ON SCHEMA txcache FROM PUBLIC; REVOKE ALL ON ALL FUNCTIONS IN SCHEMA txcache FROM PUBLIC")
	writer.write(1500)
	if owner.number("SELECT last_value FROM txcache.ticks") < 2 {
		t.Error("no write trimmed the log")
	}
	owner.poll()
	writer.exec("INSERT INTO t VALUES (-1); DELETE FROM t WHERE id = 1")
	owner.expectPoll("writes", tags(owner.oid("t"), all, "id=-1", "id=1"))
	writer.exec("TRUNCATE t")
	owner.expectPoll("TRUNCATE", tags(owner.oid("t"), all))
}

// A superuser's feed must run no code of the table's owner. Each decoy counts its calls.
func TestFeedRunsNoUserCode(t *testing.T) {
	t.Parallel()
	owner, super := asOwner(t)
	owner.exec(counters + `; CREATE SEQUENCE calls; CREATE TYPE mood AS ENUM ('ok', 'sad');
		CREATE FUNCTION called() RETURNS int LANGUAGE sql AS $$ SELECT nextval('public.calls')::int $$;
		CREATE FUNCTION hashtext(text) RETURNS int LANGUAGE sql AS 'SELECT public.called()';
		CREATE FUNCTION concat(text, int) RETURNS text LANGUAGE sql AS 'SELECT public.called()::text';
		CREATE FUNCTION pg_current_xact_id() RETURNS xid8 LANGUAGE sql AS 'SELECT public.called()::text::xid8';
		CREATE FUNCTION hash_record_extended(record, int) RETURNS int8 LANGUAGE plpgsql AS 'BEGIN RETURN public.called(); END';
		CREATE FUNCTION same(int8, int) RETURNS bool LANGUAGE sql AS 'SELECT public.called() > 0';
		CREATE OPERATOR = (LEFTARG = int8, RIGHTARG = int, FUNCTION = same);
		CREATE FUNCTION same(oid, int) RETURNS bool LANGUAGE sql AS 'SELECT public.called() > 0';
		CREATE OPERATOR <> (LEFTARG = oid, RIGHTARG = int, FUNCTION = same);
		CREATE OPERATOR = (LEFTARG = oid, RIGHTARG = int, FUNCTION = same);
		CREATE FUNCTION number(mood) RETURNS int LANGUAGE sql AS 'SELECT public.called()';
		CREATE CAST (mood AS int) WITH FUNCTION number AS IMPLICIT`)
	const decoys = "SET search_path = pg_temp, public, pg_catalog; CREATE TEMP TABLE log (); CREATE TEMP TABLE pg_roles ();" +
		"CREATE DOMAIN pg_temp.int8 AS pg_catalog.int8 CHECK (public.called() > 0)"
	super.exec(decoys)
	super.install()
	super.exec("RESET search_path")
	super.status()
	o := owner.oid("t")
	owner.exec(decoys)
	owner.expect("UPDATE t SET n = 1 WHERE id = 1; DELETE FROM t WHERE id = 2", tags(o, changed(1), "id=1"), tags(o, all, "id=2"))
	// Only the cast could compare a domain over an enum.
	owner.exec("CREATE DOMAIN public.temper AS mood; ALTER TABLE t ALTER n TYPE temper USING 'ok'")
	owner.expect("UPDATE t SET n = 'sad' WHERE id = 1", tags(o, changed(1), "id=1"))
	if owner.value("SELECT is_called FROM calls") != "false" {
		t.Error("a decoy was called")
	}
}
