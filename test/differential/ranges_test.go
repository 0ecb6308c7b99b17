package differential

import (
	"fmt"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/txcache/txcache/internal/testkit/feedtest"
	"github.com/txcache/txcache/internal/testkit/pgtest"
)

// An axis is an indexed column with a few values, which both reads and writes use. So
// writes fall on the bounds of reads, and those lie at and beside the ends of buckets.
type axis struct {
	column, typeName string
	values           [][]any // in rising order, each in several spellings
}

func integers(values ...int64) (spellings [][]any) {
	for _, n := range values {
		spellings = append(spellings, []any{n, "0" + strconv.FormatInt(n, 10)}[:1+min(max(n, 0), 1)])
	}
	return spellings
}

// moments spells times that lie so far from a multiple of 2^26 seconds, in 2025.
func moments(typeName string, offsets ...time.Duration) [][]any {
	spellings := [][]any{{"-infinity"}}
	east := time.FixedZone("", 5*3600+1800)
	for _, offset := range offsets {
		at := time.Unix(26<<26, 0).Add(offset).UTC()
		const layout = "2006-01-02 15:04:05.999999"
		switch wall := at.Format(layout); typeName {
		case "date":
			spellings = append(spellings, []any{at.Format(time.DateOnly), at, wall + "-11", at.Format("Jan 2 2006")})
		case "timestamp":
			spellings = append(spellings, []any{wall, at, at.Add(-400 * time.Nanosecond), wall + "+09", at.Format("Jan 2 2006 15:04:05.999999")})
		default: // the sessions are in the east
			spellings = append(spellings, []any{wall + "Z", at, at.In(east), at.In(east).Format(layout), wall + " UTC"})
		}
	}
	return append(spellings, []any{"infinity"})
}

func axes() []axis {
	const day, bucket = 24 * time.Hour, 256 * time.Second
	near := []time.Duration{-900 * day, -13 * day, -bucket - time.Second, -time.Second / 2, -time.Microsecond, 0, time.Microsecond,
		bucket - time.Second/2, bucket, 5 * time.Hour, 40 * day, 9000 * day}
	return []axis{
		{"i", "bigint", integers(-70, -1, 0, 63, 64, 65, 400, 4095, 4096, 300000, 1<<24, 1<<40, 1<<63-1)},
		{"d", "date", moments("date", -9000*day, -65*day, -day, 0, day, 2*day, 64*day, 400*day, 9000*day)},
		{"w", "timestamp", moments("timestamp", near...)},
		{"z", "timestamptz", moments("timestamptz", near...)},
		{"n", "numeric", [][]any{{"-0.5", -0.5, "-.50"}, {0, "-0.0", "0e3"}, {"1.5", "01.500", 1.5}, {10, "10.0", "1e1"}, {"Infinity", "inf"}, {"NaN", "nan"}}},
		{"s", "text", [][]any{{"", ""}, {"ann", "Ann", "ANN"}, {"bob", "BOB"}, {"kim", "\u212Aim", "KİM", "KIM"}, {"élan", "Élan", "ÉLAN"}}},
	}
}

func (a axis) value(d dice) any { return pick(d, pick(d, a.values...)...) }

func (a axis) stored(d dice) any {
	if d.chance(12) {
		return nil
	}
	return a.value(d)
}

// shapes has, by name, queries with # for the axis and ? for one of its values.
var shapes = []struct {
	name, axes string
	texts      []string
}{
	{"null", "idzns", []string{
		"SELECT id, v FROM t WHERE # IS NULL", "SELECT id FROM t WHERE # IS NULL OR id = 3",
		"SELECT t.id, o.v FROM t JOIN t o ON o.id = t.k WHERE t.# IS NULL",
	}},
	{"padded", "iz", []string{"SELECT t.id FROM t LEFT JOIN t o ON o.id = t.k + 1 WHERE o.# IS NULL"}},
	{"equal", "dwzn", []string{
		"SELECT id, v FROM t WHERE # = ?", "SELECT id, v FROM t WHERE # IN (?, ?)", "SELECT id FROM t WHERE k = 1 AND # = ?",
		"SELECT o.id, o.v FROM t JOIN t o USING (#) WHERE t.id = 2",
	}},
	{"lower", "s", []string{
		"SELECT id, v FROM t WHERE lower(#) = lower(?)", "SELECT id FROM t WHERE lower(#) = ?",
		`SELECT id, v FROM t WHERE lower(# COLLATE turkish) = lower(? COLLATE turkish)`,
		`SELECT id, v FROM t WHERE lower(# COLLATE neutral) IN (lower(?), lower(?))`,
	}},
	{"range", "idwz", []string{
		"SELECT id, v FROM t WHERE # BETWEEN ? AND ?", "SELECT id, v FROM t WHERE # >= ? AND # < ?", "SELECT id, v FROM t WHERE # > ?",
		"SELECT sum(v) FROM t WHERE ? >= #", "SELECT id FROM t WHERE k = 0 AND # > ? AND # <= ?", "SELECT id, v FROM t WHERE (#, id) > (?, 5)",
	}},
	{"page", "idwz", []string{
		"SELECT id, v FROM t ORDER BY # DESC, id LIMIT 4", "SELECT id, v FROM t ORDER BY #, id LIMIT 2 OFFSET 1",
		"SELECT #, v FROM t ORDER BY # DESC NULLS LAST, id LIMIT 3", "SELECT id, v FROM t ORDER BY # NULLS FIRST, id LIMIT 4",
		"SELECT id, # FROM t WHERE k = 1 ORDER BY # DESC, id LIMIT 2", "SELECT # FROM t WHERE k = 0 ORDER BY # LIMIT 5",
		"SELECT id, v FROM t WHERE (#, id) < (?, 9) ORDER BY # DESC, id DESC LIMIT 2", "SELECT id FROM t WHERE # > ? ORDER BY #, id LIMIT 3",
		"SELECT id, v FROM t WHERE k = 1 ORDER BY # DESC FETCH FIRST 2 ROWS WITH TIES",
	}},
}

// collationsSQL makes do with C on a server that was built without ICU.
const collationsSQL = `DO $$ BEGIN
	CREATE COLLATION turkish FROM "tr-x-icu"; CREATE COLLATION neutral FROM "und-x-icu";
EXCEPTION WHEN undefined_object THEN
	CREATE COLLATION turkish FROM "C"; CREATE COLLATION neutral FROM "C";
END $$`

// TestAxes reads by NULL, dates, times, numbers, lower(), ranges and pages, between writes
// that move one row along one axis or out of the table.
func TestAxes(t *testing.T) {
	t.Parallel()
	feedtest.Each(t, func(t *testing.T, feed feedtest.Feed) {
		needless, exposed := map[string]int{}, map[string]int{}
		for i, a := range axes() {
			d := newDice(*seed + uint64(i))
			script := fmt.Sprintf("CREATE TABLE t (id int PRIMARY KEY, k int, v int, %s %s); CREATE INDEX ON t (%[1]s); CREATE INDEX ON t (k, %[1]s)", a.column, a.typeName)
			if a.typeName == "text" {
				script += "; CREATE INDEX ON t (lower(s));" + collationsSQL
			}
			db := openWith(t, feed, "timezone=Asia/Kolkata", script)
			a.check(db, d, func(shape string, hit bool) {
				if exposed[shape]++; !hit {
					needless[shape]++
				}
			})
		}
		for _, shape := range shapes {
			share := 100 * needless[shape.name] / exposed[shape.name]
			t.Logf("%s: %d%% of %d reads miss needlessly", shape.name, share, exposed[shape.name])
			if shape.name != "padded" && share > 40 {
				t.Errorf("%s: that is too many", shape.name)
			}
		}
	})
}

// check calls note for each read whose answer a write has not changed.
func (a axis) check(db *database, d dice, note func(shape string, hit bool)) {
	const rows = 14
	insert := "INSERT INTO t VALUES ($1, $1 % 2, 0, $2)"
	for id := range rows {
		pgtest.Exec(db.t, db.plain, insert, id, a.stored(d))
	}
	type read struct {
		query
		shape string
		last  answer
	}
	var reads []*read
	for _, shape := range shapes {
		for _, text := range shape.texts {
			if strings.Contains(shape.axes, a.column) {
				reads = append(reads, &read{shape: shape.name, query: query{text: strings.ReplaceAll(text, "#", a.column)}})
			}
		}
	}
	for _, r := range reads {
		for r.ordered = strings.Contains(r.text, "LIMIT"); strings.Contains(r.text, "?"); {
			r.args = append(r.args, nil)
			r.text = strings.Replace(r.text, "?", "$"+strconv.Itoa(len(r.args)), 1)
		}
	}
	var write query
	for step := range *writes * 2 {
		id, bounds := d.IntN(rows), []any(nil)
		for _, r := range reads {
			renewed := step == 0 || len(r.args) > 0 && d.chance(10)
			for i := 0; renewed && i < len(r.args); i++ {
				r.args[i] = a.value(d)
			}
			got, hit := db.askFresh(r.query)
			want := ask(db.t, db.plain, r.query)
			if got != want || want.code != "" {
				db.t.Fatalf("%s\nwith %v (hit: %v) after %s with %v gave\n%s\nwant\n%s", r.text, r.args, hit, write.text, write.args, got, want)
			}
			if !renewed && want == r.last {
				note(r.shape, hit)
			}
			r.last, bounds = want, append(bounds, r.args...)
		}
		value := a.stored(d)
		if len(bounds) > 0 && d.chance(30) {
			value = pick(d, bounds...)
		}
		write = pick(d,
			query{text: insert + " ON CONFLICT (id) DO UPDATE SET " + a.column + " = $2", args: []any{id, value}},
			query{text: insert + " ON CONFLICT (id) DO UPDATE SET v = t.v + 1", args: []any{id, value}},
			query{text: insert + " ON CONFLICT (id) DO UPDATE SET v = 0, " + a.column + " = $2", args: []any{id + d.IntN(3), value}},
			query{text: "DELETE FROM t WHERE id = $1", args: []any{id}})
		pgtest.Exec(db.t, db.plain, write.text, write.args...)
	}
}

// TestCornersOfAxes has the cases that chance seldom makes.
func TestCornersOfAxes(t *testing.T) {
	t.Parallel()
	feedtest.Each(t, func(t *testing.T, feed feedtest.Feed) {
		db := open(t, feed, `CREATE TABLE t (id int PRIMARY KEY, v int, at timestamp); CREATE INDEX ON t (at);
			CREATE TABLE links (id int, target int); INSERT INTO links VALUES (1, 4);
			INSERT INTO t VALUES (1, 0, '2025-01-01'), (2, 0, '2025-02-01')`)
		for _, block := range []string{
			// A short page has no edge, and nor has one that ends in NULL.
			"SELECT id, v FROM t ORDER BY at LIMIT 3\nnotices: INSERT INTO t VALUES (3, 0, NULL)\nnotices: INSERT INTO t VALUES (5, 0, '2035-01-01')",
			"SELECT at FROM t ORDER BY at DESC LIMIT 5\nnotices: INSERT INTO t VALUES (6, 0, '1999-01-01')\nsurvives: INSERT INTO t VALUES (7, 0, '1990-01-01')",
			"SELECT l.id FROM links l LEFT JOIN t ON t.id = l.target WHERE t.at IS NULL\nnotices: INSERT INTO t VALUES (4, 0, '2025-03-01')",
			"SELECT id FROM t ORDER BY id DESC LIMIT 2\nsurvives: DELETE FROM t WHERE id = 5\nnotices: INSERT INTO t VALUES (2000000000, 0, NULL)",
			"SELECT count(*) FROM t WHERE id BETWEEN 100 AND 5000\nsurvives: INSERT INTO t VALUES (99), (5001)\nnotices: INSERT INTO t VALUES (5000)",
			"SELECT v FROM t WHERE at = '2024-12-31 23:59:59.9999996'\nnotices: UPDATE t SET v = 1 WHERE id = 1\n" +
				"survives: INSERT INTO t VALUES (8, 0, '2025-01-01 00:00:00.000001')",
		} {
			db.runCase(block)
		}
	})
}
