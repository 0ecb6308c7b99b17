package differential

import (
	"database/sql"
	"fmt"
	"testing"

	"github.com/txcache/txcache"
	"github.com/txcache/txcache/internal/testkit/feedtest"
	"github.com/txcache/txcache/internal/testkit/pgtest"
)

// routinesSQL makes functions that are cached only if their bodies are understood, and
// a table of the same name in two schemas.
const routinesSQL = `CREATE EXTENSION pg_trgm; CREATE EXTENSION unaccent; CREATE SCHEMA other;
	CREATE TABLE stamps AS SELECT n AS id, timestamptz '2020-01-01' + n * interval '1 day' AS at FROM generate_series(0, 7) n;
	CREATE TABLE other.stamps AS TABLE stamps;
	CREATE FUNCTION day_of(bigint) RETURNS date STABLE LANGUAGE sql AS 'SELECT at::date FROM stamps WHERE id = $1';
	CREATE FUNCTION other_day_of(bigint) RETURNS date STABLE LANGUAGE sql SET search_path = other, public AS 'SELECT day_of($1)';
	CREATE FUNCTION stamp_of(bigint) RETURNS date STABLE LANGUAGE plpgsql AS
		'DECLARE r stamps%ROWTYPE; BEGIN SELECT * INTO r FROM stamps WHERE id = $1; RETURN r.at; END'`

// addRoutines adds routinesSQL, and a namesake of each table that nothing reads.
func (s *schema) addRoutines() {
	s.add("%s", routinesSQL)
	for _, t := range s.tables {
		s.add("CREATE TABLE other.%s AS SELECT 1 AS id", t.name)
	}
}

// sideWrite returns a write to a table that addRoutines made.
func (s *schema) sideWrite(d dice) write {
	text := fmt.Sprintf("UPDATE %s SET at = at + '1 day' WHERE id %% 2 = %d", pick(d, "stamps", "other.stamps"), d.IntN(2))
	if d.chance(40) {
		text = "UPDATE other." + pick(d, s.tables...).name + " SET id = id + 1"
	}
	return write{statements: []string{text}}
}

// routine returns an integer that a function gives for the integer c.
func (g *generator) routine(c column) string {
	if g.chance(25) {
		return fmt.Sprintf("(SELECT n FROM jsonb_to_record(jsonb_build_object('n', %s)) r (n int) WHERE %s::timestamptz > '2020-01-01')",
			c.name, g.param(pick(g.values, "2019-01-01", "2021-01-01")))
	}
	return "(" + pick(g.dice, "day_of", "other_day_of", "stamp_of") + "(" + c.name + ") - date '2020-01-01')"
}

func TestRoutinesAreCached(t *testing.T) {
	t.Parallel()
	const here, there = "UPDATE public.stamps SET at = at + '1 day'", "UPDATE other.stamps SET at = at + '1 day'"
	feedtest.Each(t, func(t *testing.T, feed feedtest.Feed) {
		db := open(t, feed, routinesSQL, itemsSQL)
		for _, block := range []string{
			"SELECT day_of(1)\nsurvives: " + there + "\nnotices: " + here,
			"SELECT stamp_of(1)\nsurvives: " + there + "\nnotices: " + here,
			"SELECT other_day_of(1)\nnotices: " + there,
			"SELECT id FROM items WHERE id % 2 = 1 AND unaccent(name) % $1\nargs: [\"lamps\"]\n" +
				"survives: UPDATE items SET note = 'new'\nnotices: UPDATE items SET name = 'desk'",
			"SELECT n FROM jsonb_to_record($1) r (n int), items WHERE id = n AND $2::timestamptz > '2020-01-01'\n" +
				`args: ["{\"n\": 1}", "2021-01-01"]` + "\nsurvives: " + here + "\nnotices: DELETE FROM items",
		} {
			db.runCase(block)
		}
	})
}

// The answer depends on a setting that the statement does not name.
func TestSettingOfAnExtensionIsInTheKey(t *testing.T) {
	t.Parallel()
	feedtest.Each(t, func(t *testing.T, feed feedtest.Feed) {
		db := open(t, feed, "CREATE EXTENSION pg_trgm", itemsSQL)
		count := func(threshold string) (n int, hit bool) {
			tx, err := db.cached.BeginTx(t.Context(), &sql.TxOptions{ReadOnly: true})
			if err != nil {
				t.Fatal(err)
			}
			defer func() { _ = tx.Rollback() }()
			pgtest.Exec(t, tx, "SET LOCAL pg_trgm.similarity_threshold = "+threshold)
			before := txcache.Stats(db.cached).Hits
			if err := tx.QueryRow("SELECT count(*) FROM items WHERE name % 'lamps'").Scan(&n); err != nil {
				t.Fatal(err)
			}
			return n, txcache.Stats(db.cached).Hits > before
		}
		pgtest.Eventually(t, "a hit under each threshold", func() bool {
			low, lowHit := count("0.1")
			high, highHit := count("0.9")
			if low != 1 || high != 0 {
				t.Fatalf("got %d and %d rows", low, high)
			}
			return lowHit && highHit
		})
	})
}
