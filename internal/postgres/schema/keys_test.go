package schema

import (
	"encoding/json"
	"fmt"
	"math"
	"slices"
	"strings"
	"testing"

	"github.com/google/go-cmp/cmp"
	"github.com/lib/pq"

	"github.com/txcache/txcache/internal/cache/tag"
	"github.com/txcache/txcache/internal/postgres/keypart"
	"github.com/txcache/txcache/internal/testkit/pgtest"
)

// expectKeys checks all keys of a table, each written as "a,b~date".
func (c *client) expectKeys(name string, wal bool, want ...string) {
	c.t.Helper()
	track := Tracked
	if wal {
		track = TrackedByWAL
	}
	tracked, err := track(c.t.Context(), c, []uint32{c.oid(name)})
	if err != nil {
		c.t.Fatal(err)
	}
	var got []string
	for _, names := range tracked[c.oid(name)].Keys {
		got = append(got, strings.ReplaceAll(strings.Join(names, ","), "\x00", ""))
	}
	if diff := cmp.Diff(want, got); diff != "" {
		c.t.Errorf("keys of %s (-want +got):\n%s", name, diff)
	}
}

// rowKeys returns the tags that Go computes for the rows of t.
func (c *client) rowKeys(columns tag.Columns) (all []tag.Tag) {
	c.t.Helper()
	oid := c.oid("t")
	tracked, err := Tracked(c.t.Context(), c, []uint32{oid})
	if err != nil {
		c.t.Fatal(err)
	}
	for _, names := range tracked[oid].Keys {
		key, list := keypart.KeyNamed(names), []string{}
		for _, p := range key {
			list = append(list, "concat("+pq.QuoteIdentifier(p.Column)+")")
		}
		for _, row := range c.query("SELECT " + strings.Join(list, ",") + " FROM t")[0] {
			hashes, ok := key.Append(nil, row)
			if !ok {
				c.t.Fatalf("cannot read %q", row)
			}
			for _, hash := range hashes {
				all = append(all, tag.Tag{Table: oid, Key: hash, Columns: columns})
			}
		}
	}
	return all
}

func TestTriggersDeriveTheKeysThatGoDoes(t *testing.T) {
	t.Parallel()
	c := installed(t, `CREATE DOMAIN moment AS timestamp; CREATE DOMAIN address AS varchar(40);
		CREATE TABLE t (i int8, d date, at moment, z timestamptz, n numeric, s address, v int);
		CREATE INDEX ON t (i); CREATE INDEX ON t (d); CREATE INDEX ON t (at); CREATE INDEX ON t (n, z); CREATE UNIQUE INDEX ON t (z);
		CREATE INDEX ON t (lower(s), upper(s)); CREATE INDEX ON t (upper(s), lower(s)); CREATE INDEX ON t (lower(s || 'x'))`)
	c.expectKeys("t", false, "i", "at:timestamp", "d:date", "n:numeric", "s:lower", "z:timestamptz", "at~timestamp", "d~date", "i~integer", "z~timestamptz")
	c.setUp("DROP INDEX t_z_idx")
	c.exec("SET TimeZone = 'Asia/Kolkata'; SET bytea_output = escape; SET extra_float_digits = -10; SET standard_conforming_strings = off")
	write := func(statement string, want func() []tag.Tag) {
		t.Helper()
		c.poll()
		c.exec(statement)
		if diff := cmp.Diff(tag.Compact(want(), math.MaxInt), c.poll().Changes); diff != "" {
			t.Errorf("%s (-want +got):\n%s", statement, diff)
		}
	}
	rows := []string{
		"NULL, NULL, NULL, NULL, NULL, NULL",
		"-1, '1969-12-31', '1969-12-31 23:59:59.5', '1900-01-01 00:00Z', -0.50, 'İstanbul K É'",
		"9223372036854775807, 'infinity', 'infinity', 'infinity', 'NaN', ''",
		"-9223372036854775808, '-infinity', '-infinity', '-infinity', '-Infinity', 'ANN@X.ORG'",
		"4096, '0001-01-01', '0001-01-01', '9999-01-01Z', 1e20, 'a\tb'",
		"63, '9999-12-31', '2024-01-01 00:02:07.5', '2024-01-01 00:02:07.499999Z', 10.0, 'x'",
	}
	for _, row := range rows {
		write("INSERT INTO t VALUES ("+row+")", func() []tag.Tag { return c.rowKeys(all) })
		write("UPDATE t SET v = 1", func() []tag.Tag { return c.rowKeys(changed(6)) })
		was := c.rowKeys(changed(3))
		write("UPDATE t SET z = '2030-01-01Z'", func() []tag.Tag { return append(was, c.rowKeys(changed(3))...) })
		was = c.rowKeys(all)
		write("DELETE FROM t", func() []tag.Tag { return was })
	}
	write("INSERT INTO t VALUES ("+strings.Join(rows, "), (")+")", func() []tag.Tag { return c.rowKeys(all) })
	write("UPDATE t SET v = 1", func() []tag.Tag { return c.rowKeys(changed(6)) })
}

func TestDerivedKeysRunNoCastOfAUser(t *testing.T) {
	t.Parallel()
	c := connect(t, pgtest.DSN(t))
	c.exec("CREATE TYPE odd AS ENUM ('a'); CREATE SEQUENCE calls")
	for i, kind := range [][2]string{{"int", "x"}, {"date", "x"}, {"timestamptz", "x"}, {"numeric", "x"}, {"text", "lower(x)"}} {
		name := fmt.Sprint("t", i)
		c.setUp(fmt.Sprintf(`CREATE TABLE %s (x %s, v int); CREATE INDEX i ON %[1]s (%[3]s);
			CREATE FUNCTION to_%[2]s(odd) RETURNS %[2]s IMMUTABLE LANGUAGE plpgsql AS 'BEGIN PERFORM nextval(''public.calls''); RETURN NULL; END';
			CREATE CAST (odd AS %[2]s) WITH FUNCTION to_%[2]s(odd) AS IMPLICIT`, name, kind[0], kind[1]))
		c.exec(fmt.Sprintf("INSERT INTO %s VALUES (NULL); DELETE FROM %[1]s; DROP INDEX i; ALTER TABLE %[1]s ALTER x TYPE odd USING NULL", name))
		for _, write := range []string{"INSERT INTO %s VALUES ('a')", "UPDATE %s SET v = 1", "DELETE FROM %s"} {
			c.expect(fmt.Sprintf(write, name), tags(c.oid(name), all))
		}
		c.exec(fmt.Sprintf("DROP CAST (odd AS %s)", kind[0]))
	}
	if c.value("SELECT is_called::text FROM calls") != "false" {
		t.Error("a trigger ran the user's cast")
	}
}

// A released process knows of a spec only its format, columns, keys and labels.
func TestUpgradeAddsDerivedKeysOutOfAReleasedReadersSight(t *testing.T) {
	t.Parallel()
	for file, wal := range map[string]bool{"format1.sql": false, "wal1.sql": true} {
		c := connect(t, pgtest.DSN(t))
		c.exec(storedScript(t, file))
		c.exec("CREATE INDEX ON items (price); CREATE INDEX ON items (lower(name))")
		c.expectKeys("items", wal, "id")
		c.expectProblem("items", "run txcache install")
		if err := Install(t.Context(), c.db, Options{WAL: wal}); err != nil {
			t.Fatal(err)
		}
		known, want := "{1 [[id]]}", []string{"id", "name:lower", "price:numeric", "id~integer"}
		if wal { // with the key of no columns
			known, want = "{1 [[id] []]}", slices.Insert(want, 1, "")
		}
		c.expectKeys("items", wal, want...)
		c.expectProblem("items", "")

		stored := `SELECT convert_from(rtrim(tgargs, decode('00', 'hex')), 'UTF8') FROM pg_trigger WHERE tgname = 'txcache_update'`
		if wal {
			stored = "SELECT substr(prosrc, 13) FROM pg_proc WHERE proname ~ '^wal_[0-9]'"
		}
		var released struct {
			Format int
			Keys   [][]string
		}
		if err := json.Unmarshal([]byte(c.value(stored)), &released); err != nil || fmt.Sprint(released) != known {
			t.Errorf("%s: a released process sees %v, %v", file, released, err)
		}
		if !wal {
			c.poll()
			c.exec("INSERT INTO items VALUES (7, 'a', 1)")
			if got := c.poll().Changes; !slices.Contains(got, tags(c.oid("items"), all, "id=7")[0]) {
				t.Errorf("the key that it knows is not among %v", got)
			}
		}
	}
}
