package schema

import (
	"testing"

	"github.com/txcache/txcache/internal/testkit/pgtest"
)

func TestMergeIntoPartitionsIsLoggedWhole(t *testing.T) {
	t.Parallel()
	c := installed(t, `CREATE TABLE p (id int, state text, merge_count int) PARTITION BY LIST (state); CREATE INDEX ON p (id);
		CREATE TABLE open PARTITION OF p FOR VALUES IN ('open'); CREATE TABLE rest PARTITION OF p DEFAULT;
		INSERT INTO p VALUES (1, 'open'), (2, 'open');
		CREATE FUNCTION run(command text) RETURNS void LANGUAGE plpgsql AS 'BEGIN EXECUTE command; END'`)
	p := c.oid("p")
	c.expect("UPDATE p SET merge_count = 1 WHERE id = 2", tags(p, changed(2), "id=2"))
	c.expect("DO $$ BEGIN UPDATE p SET state = 'x' WHERE id = 2; END $$", tags(p, changed(1), "id=2"))
	c.expect("SELECT run('UPDATE p SET merge_count = 2 WHERE id = 2')", tags(p, changed(2), "id=2"))
	if pgtest.Version(t) < 15 {
		return
	}
	const move = `MeRgE INTO p USING (VALUES (1)) s (id) ON p.id = s.id
		WHEN MATCHED THEN UPDATE SET state = CASE state WHEN 'open' THEN 'done' ELSE 'open' END`
	c.exec("CREATE FUNCTION move() RETURNS void LANGUAGE sql AS $$" + move + "$$; PREPARE move AS " + move + ";" +
		"CREATE PROCEDURE step() LANGUAGE plpgsql AS $$ BEGIN " + move + "; END $$")
	for _, write := range []string{
		move, "EXPLAIN ANALYZE/**/" + move, "SELECT move() -- update", "EXECUTE move -- update", "CALL step() -- update",
		"SELECT run('MER' || $$" + move[3:] + "$$)", "SELECT run('EXECUTE move -- update')", "DO $$ BEGIN PERFORM move() /* update */; END $$",
	} {
		c.expect(write, tags(p, all))
	}
	c.expect("MERGE INTO p USING (VALUES (2), (3)) s (id) ON p.id = s.id WHEN MATCHED THEN DELETE WHEN NOT MATCHED THEN INSERT VALUES (s.id)",
		tags(p, all, "id=2", "id=3"))
}

func TestRoutedRowsHaveNoGeneratedKeys(t *testing.T) {
	t.Parallel()
	c := installed(t, `CREATE TABLE u (gone int, id int, email text, low text GENERATED ALWAYS AS (lower(email)) STORED) PARTITION BY LIST (id);
		ALTER TABLE u DROP gone; CREATE INDEX ON u (low); CREATE INDEX ON u (id);
		CREATE TABLE one PARTITION OF u FOR VALUES IN (1); CREATE TABLE rest PARTITION OF u DEFAULT`)
	u := c.oid("u")
	if got, _ := c.tracking("u"); len(got.Keys) != 1 || got.Keys[0][0] != "id" {
		t.Errorf("keys are %q", got.Keys)
	}
	c.expect("INSERT INTO u (id) VALUES (1), (3), (4)", tags(u, all, "id=1", "id=3", "id=4"))
	c.expect("UPDATE u SET id = 2, email = 'X' WHERE id = 1", tags(u, changed(0, 1, 2), "id=1", "id=2"))
	c.expect("UPDATE u SET id = 1, email = 'X' WHERE id > 2", tags(u, changed(0, 1, 2), "id=1", "id=3", "id=4"))

	c.exec("ALTER TABLE u DROP low, DROP email, ADD email text GENERATED ALWAYS AS (id::text) STORED")
	c.expectTracked(false, "u")
	c.expectProblem("u", "generated column")
}
