package survey

import (
	"database/sql/driver"
	"math"
	"os"
	"slices"
	"strings"
	"testing"

	"github.com/lib/pq"

	"github.com/txcache/txcache/internal/cache/tag"
	"github.com/txcache/txcache/internal/postgres/wire"
	"github.com/txcache/txcache/internal/testkit/pgtest"
)

func TestMain(m *testing.M) { os.Exit(pgtest.Main(m)) }

func TestWhatEachCommandChanges(t *testing.T) {
	connector, err := pq.NewConnector(pgtest.DSN(t))
	pgtest.Check(t, err)
	conn, err := connector.Connect(t.Context())
	pgtest.Check(t, err)
	defer conn.Close()
	run := func(script string) []wire.Result {
		results, err := wire.Conn{QueryerContext: conn.(driver.QueryerContext)}.Query(t.Context(), script)
		pgtest.Check(t, err)
		return results
	}
	take := func() (s *Survey, print string) {
		results := run("BEGIN; " + strings.ReplaceAll(GlanceSQL+"; "+StareSQL, "$1", "''") + "; " + SQL + "; COMMIT")
		return Parse(results[2]), results[0][0][0] + results[1][0][0]
	}
	run(`CREATE TABLE a (id int, v int); CREATE VIEW shown AS TABLE a; CREATE MATERIALIZED VIEW kept AS TABLE a;
		CREATE TYPE mood AS ENUM ('sad'); CREATE FUNCTION f() RETURNS int RETURN 1; CREATE SCHEMA other`)

	// A name means that its entries end, and with ! that an older snapshot is misread too.
	for _, c := range [][2]string{
		{"INSERT INTO a VALUES (1, 1); ANALYZE a; COMMENT ON TABLE a IS 'x'; REFRESH MATERIALIZED VIEW kept", ""},
		{"CREATE TEMP TABLE a (); CREATE INDEX ON pg_temp.a ((1)); CREATE TYPE pg_temp.mood AS ENUM (); DISCARD TEMP", ""},
		{"CREATE SCHEMA empty", ""},
		{"GRANT SELECT ON a TO PUBLIC", "a"},
		{"ALTER TABLE a SET (fillfactor = 50)", "a"},
		{"CREATE INDEX ON a (v)", "a"},
		{"CREATE UNIQUE INDEX ON a (id)", "a a!"},
		{"ALTER TABLE a RENAME v TO w", "a a!"},
		{"CREATE POLICY p ON a USING (true)", "a a!"},
		{"ALTER VIEW shown SET (security_barrier)", "shown shown!"},
		{"CREATE TABLE other.shown ()", "shown shown shown! shown!"},
		{"CREATE TABLE child () INHERITS (a)", "a a! child child!"},
		{"CREATE FUNCTION g() RETURNS int RETURN 2", "g g!"},
		{"CREATE FUNCTION abs(text) RETURNS int RETURN 2", "abs abs! everything"},
		{"CREATE OR REPLACE FUNCTION f() RETURNS int RETURN 3", "everything f f! routines!"},
		{"ALTER TYPE mood RENAME VALUE 'sad' TO 'glad'", "everything mood mood! routines!"},
		{"ALTER SCHEMA empty RENAME TO void", "everything"},
	} {
		old, before := take()
		run(c[0])
		next, after := take()
		var got []string
		for _, changed := range tag.Compact(Compare(old, next), math.MaxInt) {
			switch {
			case changed == tag.Schema:
				got = append(got, "everything")
			case changed == AnyRoutine:
				got = append(got, "routines!")
			case changed.IsTable():
				got = append(got, next.objects[changed.Table].bare())
			case changed != tag.Redefined:
				got = append(got, next.objects[changed.Key].bare()+"!")
			}
		}
		if slices.Sort(got); strings.Join(got, " ") != c[1] || c[1] != "" && before == after {
			t.Errorf("%s: got %q with prints %s and %s, want %q", c[0], got, before, after, c[1])
		}
	}
}

func TestRefreshed(t *testing.T) {
	want := []tag.Tag{tag.Refreshed, tag.Table(20), tag.Refreshed, tag.Table(30)}
	if got := Refreshed("10:1,20:1,40:1", "10:1,20:2,30:1"); !slices.Equal(got, want) {
		t.Errorf("got %v, want %v", got, want)
	}
}
