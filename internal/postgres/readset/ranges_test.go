package readset

import (
	"context"
	"database/sql/driver"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/txcache/txcache/internal/cache/tag"
	"github.com/txcache/txcache/internal/encoding/sqltext"
	"github.com/txcache/txcache/internal/postgres/keypart"
	"github.com/txcache/txcache/internal/postgres/wire"
	"github.com/txcache/txcache/internal/testkit/pgtest"
)

// trackPosts stands for the WAL feed.
func trackPosts(_ context.Context, _ wire.Querier, tables []uint32) (map[uint32]tag.Tracking, error) {
	tracking := tag.Tracking{Columns: strings.Fields("id topic rank day at price email"), Keys: [][]string{{"id"}, {"topic"}, {"rank"}, {}}}
	for _, key := range []keypart.Key{
		{keypart.Exact("day", keypart.Date)}, {keypart.Exact("at", keypart.Timestamptz)}, {keypart.Exact("price", keypart.Numeric)},
		{keypart.Exact("email", keypart.Lower)}, {{Column: "rank", Form: keypart.Integer, Range: true}},
		{{Column: "day", Form: keypart.Date, Range: true}}, {{Column: "at", Form: keypart.Timestamptz, Range: true}},
		{{Column: "topic"}, {Column: "at", Form: keypart.Timestamptz, Range: true}},
	} {
		tracking.Keys = append(tracking.Keys, key.Names())
	}
	return map[uint32]tag.Tracking{tables[0]: tracking}, nil
}

func TestDerivedKeys(t *testing.T) {
	t.Parallel()
	c := connect(t, pgtest.DSN(t))
	c.run(`CREATE TABLE posts (id int PRIMARY KEY, topic int, rank int, day date, at timestamptz, price numeric, email varchar(40));
		INSERT INTO posts (id, at) VALUES (1, '2024-01-01Z'), (2, NULL); SET TimeZone = UTC`)
	newYear := time.Date(2024, 1, 1, 1, 0, 0, 0, time.FixedZone("", 3600))
	type values = []driver.Value
	for _, test := range []struct {
		first, text string
		args, shown values
		want        string
	}{
		{text: "WHERE topic IS NULL", want: "[topic=](id)"},
		{text: "WHERE topic IS NOT NULL", want: "(id,topic)"},
		{text: "WHERE price = 1.50", want: "[price=1.5](id)"},
		{text: "WHERE price = $1::numeric(3,1)", args: values{"1.54"}, want: "(id,price)"},
		{text: "WHERE rank = 1.0", want: "(id,rank)"},
		{text: "WHERE day = $1", args: values{newYear}, want: "[day=2024-01-01](id)"},
		{text: "WHERE day = $1", args: values{"01/02/2024"}, want: "(id,day)"},
		{text: "WHERE day = $1::timestamptz", args: values{newYear}, want: "(id,day)"},
		{text: "WHERE at = $1", args: values{newYear}, want: "[at=2024-01-01 00:00:00+00](id)"},
		{text: "WHERE at = $1", args: values{[]byte("2024-01-01 00:00Z")}, want: "(id,at)"},
		{text: "WHERE at = '2024-01-01'", want: "[at=2024-01-01 00:00:00+00](id)"},
		{text: "WHERE at = '2024-01-01'", first: "SET LOCAL TimeZone = 'Asia/Tokyo'", want: "[at=2023-12-23 23:57:52+00..2024-01-09 00:02:07+00](id)"},
		{text: "WHERE lower(email) = lower($1)", args: values{"Ann@X"}, want: "[lower(email)=ann@x](id)"},
		{text: "WHERE upper(email) = 'A'", want: "(id,email)"},
		{text: "WHERE rank > 5 AND rank <= 1000", want: "[rank=6..1000](id)"},
		{text: "WHERE rank < 70", want: "[rank=..69](id)"},
		{text: "WHERE day >= '2024-01-01' AND day < '2024-02-01'", want: "[day=2024-01-01..2024-01-31](id)"},
		{text: "WHERE $1::date IS NULL OR day >= $1", args: values{"2024-01-01"}, want: "[day=2024-01-01..](id)"},
		{text: "WHERE $1::date IS NULL OR day >= $1", args: values{nil}, want: "(id,day)"},
		{text: "WHERE topic = 3 ORDER BY at DESC LIMIT 1", shown: values{int64(1)}, want: "[id=1](topic,at) [topic=3,at=2023-12-31 23:57:52+00..]()"},
		{text: "WHERE topic = 3 ORDER BY at DESC LIMIT 2", shown: values{int64(1)}, want: "[id=1](topic,at) [topic=3](at)"},
		{text: "ORDER BY at DESC LIMIT 1", shown: values{int64(2)}, want: "(at) [id=2](at)"},
		{text: "ORDER BY at DESC LIMIT 1", shown: values{int64(3)}, want: "(at) [id=3](at)"}, // the row has gone meanwhile
	} {
		c.begin()
		c.run(test.first + ";")
		st := sqltext.Parse("SELECT id FROM posts " + test.text)
		a, err := Analyze(t.Context(), c, st, trackPosts)
		if err != nil {
			t.Fatal(err)
		}
		x := a.Execute(st, named(test.args...))
		if test.shown != nil {
			x.Show(test.shown)
		}
		read, err := x.Read(t.Context(), c)
		lines, _ := x.Describe(t.Context(), c)
		if got := strings.ReplaceAll(strings.Join(lines, " "), "posts", ""); got != test.want || err != nil {
			t.Errorf("%s with %v: got %s, %v; want %s", test.text, test.args, got, err, test.want)
		}
		derived := slices.ContainsFunc([]string{"price=", "day=", "at=", "lower(", ".."}, func(part string) bool { return strings.Contains(test.want, part) })
		if slices.ContainsFunc(read.Tags, func(t tag.Tag) bool { return t.Key == tag.KeyOf(nil, nil) }) != derived {
			t.Errorf("%s: whether it has the key of no columns should be %v", test.text, derived)
		}
		c.run("ROLLBACK")
	}
}

func TestPageThatPrintsItsEdgeFetchesNothing(t *testing.T) {
	t.Parallel()
	c := connect(t, pgtest.DSN(t))
	c.run("CREATE TABLE posts (id int PRIMARY KEY, rank int, price numeric)")
	c.begin()
	st := sqltext.Parse("SELECT id, price, rank FROM posts ORDER BY rank LIMIT 2")
	a, err := Analyze(t.Context(), c, st, trackPosts)
	if err != nil {
		t.Fatal(err)
	}
	for want, ranks := range map[string][]driver.Value{"posts[rank=..9]()": {int64(3), int64(9)}, "posts(rank)": {int64(3), nil}} {
		x := a.Execute(st, nil)
		x.ShowColumns(func(i int) ([]driver.Value, bool) { return [][]driver.Value{{int64(1), int64(2)}, nil, ranks}[i], true })
		query, _ := x.Companion()
		if lines, _ := x.Describe(t.Context(), nil); query != "" || len(lines) != 3 || !slices.Contains(lines, want) {
			t.Errorf("got %q and companion %q, want %s and two rows", lines, query, want)
		}
	}
}
