package schema

import (
	"database/sql"
	"fmt"
	"regexp"
	"strings"
	"testing"

	"github.com/txcache/txcache/internal/testkit/pgtest"
)

// write runs n single-row updates of t, a hundred to a transaction.
func (c *client) write(n int) {
	c.t.Helper()
	c.exec(fmt.Sprintf(`DO $$ BEGIN FOR i IN 1..%d LOOP
		UPDATE t SET n = n + 1 WHERE id = i %% 100; IF i %% 100 = 0 THEN COMMIT; END IF; END LOOP; END $$`, n))
}

// fill does what the triggers of n statements do, but quicker.
func (c *client) fill(n int) {
	c.t.Helper()
	c.exec(fmt.Sprintf(`DO $$ BEGIN FOR i IN 1..%d / 85 LOOP
		INSERT INTO txcache.log SELECT pg_current_xact_id(), 1, -1, NULL FROM generate_series(1, 85);
		PERFORM txcache.trim(); COMMIT; END LOOP; END $$`, n))
}

const (
	counters     = "CREATE TABLE t (id int PRIMARY KEY, n int); INSERT INTO t SELECT generate_series(0, 199), 0"
	aMinuteLater = "UPDATE txcache.retention SET mark_time = mark_time - interval '61 s'"
)

func TestWritersTrimTheLogByAge(t *testing.T) {
	c := installed(t, counters)
	c.withoutDerivedKeys("t") // so that one poll can report 8,000 writes
	asleep, awake := connect(t, c.dsn), connect(t, c.dsn)
	asleep.poll()
	awake.poll()
	for round := range 4 {
		c.exec(aMinuteLater)
		c.write(8000)
		if p := awake.poll(); p.Lost || len(p.Changes) != 100 {
			t.Errorf("round %d: a reader that keeps up got %d changes, lost %v", round, len(p.Changes), p.Lost)
		}
	}
	if rows := c.status().LogRows; rows > 20000 || rows < 5000 {
		t.Errorf("the log has %d rows after 32,000 writes", rows)
	}
	if p := asleep.poll(); !p.Lost || len(p.Changes) > 0 {
		t.Errorf("a reader that slept got %d changes, lost %v", len(p.Changes), p.Lost)
	}
	c.exec("UPDATE t SET n = 0 WHERE id = 1")
	asleep.expectPoll("a write after the loss", tags(c.oid("t"), changed(1), "id=1"))
}

func TestLogIsBoundedWhileAWriterStaysOpen(t *testing.T) {
	c := installed(t, counters)
	reader, open := connect(t, c.dsn), connect(t, c.dsn).begin("")
	pgtest.Exec(t, open, "INSERT INTO txcache.log VALUES (pg_current_xact_id(), 9, -1, NULL)")
	c.fill(400000)
	if rows := c.status().LogRows; rows > 260000 {
		t.Errorf("the log has %d rows", rows)
	}
	reader.poll()
	if reader.poll().Lost {
		t.Error("a writer that is still open loses history")
	}
	if err := open.Commit(); err != nil {
		t.Fatal(err)
	}
	c.fill(500)
	if n := c.number("SELECT count(*) FROM txcache.log WHERE rel = 9"); n != 0 {
		t.Error("the late writer's row was not trimmed")
	}
	if !reader.poll().Lost {
		t.Error("the late writer's row is gone, and the reader was not told")
	}
}

func TestTrimmingNeverFailsAWrite(t *testing.T) {
	t.Parallel()
	// As pg-safeupdate demands.
	for _, statement := range regexp.MustCompile(`(?s)(DELETE FROM|UPDATE) txcache\..*?;`).FindAllString(shared().install, -1) {
		if !strings.Contains(statement, "WHERE") {
			t.Errorf("no WHERE in %s", statement)
		}
	}
	c := installed(t, counters+`; CREATE SEQUENCE refusals;
		CREATE FUNCTION refuse() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN RAISE 'no %', nextval('public.refusals'); END $$`)
	c.exec(`UPDATE txcache.retention SET cap_tick = -5000;
		CREATE TRIGGER refuse BEFORE UPDATE ON txcache.retention EXECUTE FUNCTION refuse()`)
	c.write(1500)
	if c.value("SELECT is_called FROM refusals") != "true" {
		t.Error("no write tried to trim")
	}
	pgtest.Exec(t, connect(t, c.dsn).begin(""), "LOCK txcache.retention")
	c.exec("SELECT txcache.trim()")
}

func TestScriptThatEmptiesEveryTableIsNoticed(t *testing.T) {
	t.Parallel()
	each := func(format string) string {
		return `DO $$ DECLARE r regclass; BEGIN FOR r IN SELECT oid FROM pg_class WHERE relkind = 'r' AND oid >= 16384 ORDER BY oid
			LOOP EXECUTE format('` + format + `', r); END LOOP; END $$;`
	}
	owner, _ := asOwner(t)
	for _, c := range []*client{owner.setUp(counters), installed(t, counters)} {
		for _, script := range []string{
			each("DELETE FROM %s"), each("TRUNCATE %s"), "DELETE FROM txcache.log",
			each("ALTER TABLE %s DISABLE TRIGGER ALL") + each("DELETE FROM %s") + each("ALTER TABLE %s ENABLE TRIGGER ALL"),
		} {
			for _, c.ticks = range []bool{false, true, true} {
				before := c.poll()
				c.exec("INSERT INTO t VALUES (-1); DELETE FROM t")
				c.exec(script)
				if p := c.poll(); !p.Lost && p.Shared == before.Shared {
					t.Errorf("the feed gave %+v after %s", p, script)
				}
			}
		}
		c.install()
		c.expect("INSERT INTO t VALUES (1)", tags(c.oid("t"), all, "id=1"))
	}
}

// Two writers that touch nothing in common overlap and both try to trim, while
// there are rows to delete.
func TestStrictWritersGainNoConflicts(t *testing.T) {
	c := installed(t, counters+"; CREATE TABLE u (LIKE t INCLUDING ALL); INSERT INTO u TABLE t")
	other := connect(t, c.dsn)
	for _, level := range []string{"SERIALIZABLE", "REPEATABLE READ"} {
		c.fill(12000)
		c.exec(aMinuteLater)
		c.fill(12000)
		c.exec(aMinuteLater)
		swept := c.value("SELECT swept FROM txcache.retention")
		for round := range 30 {
			txs := []*sql.Tx{c.begin("ISOLATION LEVEL " + level), other.begin("ISOLATION LEVEL " + level)}
			for step := range 4 {
				i := (step + round) % 2
				pgtest.Exec(t, txs[i], "UPDATE "+[]string{"t", "u"}[i]+" SET n = n + 1 WHERE id = 1; SELECT txcache.trim()")
				if step >= 2 && round%3 == 0 { // the other goes on with an old snapshot
					pgtest.Exec(t, txs[i], "COMMIT; BEGIN")
				}
			}
			for _, tx := range txs {
				if err := tx.Commit(); err != nil {
					t.Fatalf("%s, round %d: %v", level, round, err)
				}
			}
		}
		if c.value("SELECT swept FROM txcache.retention") == swept {
			t.Errorf("%s writers did not trim", level)
		}
	}
}
