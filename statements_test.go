package txcache_test

import (
	"context"
	"fmt"
	"strconv"
	"strings"
	"testing"

	"github.com/google/go-cmp/cmp"
	"github.com/google/go-cmp/cmp/cmpopts"

	"github.com/txcache/txcache"
	"github.com/txcache/txcache/memo"
)

const (
	allSelects = "txcache_selects=all"
	nameByID   = "SELECT name FROM items WHERE id = $1"
)

// statement returns the statistics whose name is name, spacing aside.
func (f *fixture) statement(name string) txcache.StatementStatistics {
	f.Helper()
	all := txcache.StatementStats(f.db)
	for _, s := range all {
		if strings.ReplaceAll(s.Name, " ", "") == strings.ReplaceAll(name, " ", "") {
			return s
		}
	}
	f.Fatalf("no %q among %+v", name, all)
	panic("unreachable")
}

// ownWrite is seen by the next read.
func (f *fixture) ownWrite(query string) {
	f.Helper()
	_, err := f.db.Exec(query)
	f.must(err)
}

func TestStatementStatsCountByKind(t *testing.T) {
	t.Parallel()
	f := installed(t, shop, allSelects)
	const join = "SELECT i.name || u.name FROM items i, users u WHERE i.id = $1 AND u.id = $2"
	f.in(f.db, "lampann", miss, join, 1, 1)
	f.in(f.db, "deskann", miss, join, 2, 1)
	for i := range 2 {
		f.ownWrite(fmt.Sprintf("UPDATE items SET name = '%d' WHERE id = 1", i))
		f.in(f.db, fmt.Sprint(i, "ann"), miss, join, 1, 1)
		f.in(f.db, "deskann", hit, join, 2, 1)
	}
	f.ownWrite("UPDATE users SET name = 'bob'")
	f.in(f.db, "deskbob", miss, join, 2, 1)
	f.read(f.Context(), "deskbob", hit, join, 2, 1)
	f.read(txcache.Bypass(f.Context()), "deskbob", uncached, join, 2, 1)

	name := memo.Cacheable("itemName", func(ctx context.Context, q memo.Querier, id int) (string, error) {
		return column(ctx, q, nameByID, id)
	})
	for _, how := range []outcome{miss, hit} {
		f.expect("desk", how, func() (string, error) { return name(f.Context(), f.db, 2) })
	}

	want := []txcache.StatementStatistics{{
		Name: join, Calls: 9, Hits: 3, Misses: 5, Uncached: 1, MissKinds: txcache.MissKinds{NeverSeen: 2, Invalidated: 3},
		Admitted: true, Precision: "keys", EndedBy: map[string]uint64{"items": 2, "users": 1},
	}, {
		Name: "itemName", Function: true, Calls: 2, Hits: 1, Misses: 1, MissKinds: txcache.MissKinds{NeverSeen: 1},
		Admitted: true, Precision: "keys",
	}, {
		Name: nameByID, Calls: 1, Misses: 1, MissKinds: txcache.MissKinds{NeverSeen: 1}, Admitted: true, Precision: "keys",
	}}
	got := txcache.StatementStats(f.db)
	if diff := cmp.Diff(want, got, cmpopts.IgnoreFields(want[0], "Saved", "Spent", "Cure")); diff != "" {
		t.Fatal(diff)
	}
	if got[0].Saved <= 0 || got[0].Spent <= 0 || got[1].Saved <= 0 || got[2].Saved != 0 {
		t.Errorf("only hits save time, and misses spend it: %+v", got)
	}
	if got := txcache.StatementStats(f.other); got != nil {
		t.Errorf("lib/pq has %+v", got)
	}
}

func TestStatementStatsAdmission(t *testing.T) {
	t.Parallel()
	f := installed(t, shop, allSelects)
	for id := 100; id == 100 || f.statement(nameByID).Admitted; id++ {
		if f.in(f.db, "", miss, nameByID, id); id == 5000 {
			t.Fatal("it is still admitted, and has never hit")
		}
	}
	if s := f.statement(nameByID); s.Hits != 0 || !strings.Contains(s.Cure, "seldom repeat") {
		t.Errorf("got %+v", s)
	}
	for i := 0; !f.statement(nameByID).Admitted; i++ {
		if got, err := column(f.Context(), f.db, nameByID, 1); got != "lamp" || err != nil || i == 5000 {
			t.Fatalf("repeat %d gave %q, %v, and it is not admitted", i, got, err)
		}
	}
	f.in(f.db, "lamp", hit, nameByID, 1)
	f.in(f.db, "desk", miss, nameByID, 2)
	f.in(f.db, "desk", hit, nameByID, 2)
}

func TestAFunctionThatNeverRepeatsIsWorthTicksOnlyForItsParts(t *testing.T) {
	t.Parallel()
	f := installed(t, shop, "")
	pageOf := func(name, query string) func(n int) (string, error) {
		part := memo.Cacheable(name+"Part", func(ctx context.Context, q memo.Querier, id int) (string, error) {
			return column(ctx, q, query, id)
		})
		page := memo.Cacheable(name+"Page", func(ctx context.Context, q memo.Querier, _ int) (string, error) {
			if _, err := part(ctx, q, 2); err != nil {
				return "", err
			}
			return part(ctx, q, 1)
		})
		return func(n int) (string, error) { return page(f.Context(), f.db, n) }
	}
	shunned := func() uint64 { return txcache.Stats(f.db).Uncached["not admitted"] }

	dear := pageOf("dear", "SELECT count(*) + $1 FROM generate_series(1, 1000000)")
	for n := range 700 {
		if got, err := dear(n); got != "1000001" || err != nil {
			t.Fatalf("got %q, %v", got, err)
		}
	}
	if part := f.statement("dearPart"); part.Misses != 2 || shunned() != 0 {
		t.Errorf("%d reads were not admitted, and the part has %+v", shunned(), part)
	}

	futile := pageOf("futile", "SELECT price FROM items WHERE id = $1")
	for n := 0; shunned() == 0; n++ {
		f.ownWrite("UPDATE items SET price = " + strconv.Itoa(n))
		if got, err := futile(n); got != strconv.Itoa(n) || err != nil || n == 2000 {
			t.Fatalf("call %d gave %q, %v, and it still takes ticks", n, got, err)
		}
	}
}

func TestStatementStatsPrecisionReasonAndCure(t *testing.T) {
	t.Parallel()
	f := bare(t, shop+"; CREATE TABLE sessions (id int)", allSelects+" txcache_skip_tables=sessions")
	f.must(txcache.Install(f.Context(), f.other, "items"))
	cases := []struct{ query, precision, reason, cure string }{
		{"SELECT price FROM items WHERE id = $1", "keys", "", "change between reads"},
		{"SELECT sum(price) + $1 FROM items", "table", "", "indexed key"},
		{"SELECT name FROM users WHERE id = $1", "everything", "", "txcache install"},
		{"SELECT now(), $1::int", "", "clock: now", "Pass the time"},
		{"SELECT random() * $1", "", "volatile function: random", "STABLE"},
		{"SELECT id FROM items WHERE id = $1 FOR UPDATE", "", "writes or locks", ""},
		{"SELECT id FROM sessions WHERE id = $1", "", "skipped", ""},
	}
	for range 3 {
		f.ownWrite("UPDATE items SET price = price + 1")
		for _, c := range cases {
			rows, err := f.db.QueryContext(f.fresh(), c.query, 1)
			f.must(err)
			for rows.Next() {
			}
			f.must(rows.Err())
		}
	}
	for _, c := range cases {
		s, refused := f.statement(c.query), c.reason != ""
		if s.Calls != 3 || (s.Uncached == 3) != refused || s.Admitted == refused || s.Precision != c.precision ||
			!strings.HasPrefix(s.Reason, c.reason) || (s.Reason != "") != refused ||
			!strings.Contains(s.Cure, c.cure) || (s.Cure == "") != (c.cure == "") {
			t.Errorf("want %+v\ngot %+v", c, s)
		}
	}
}

func TestStatementStatsForgetAReasonThatIsCured(t *testing.T) {
	t.Parallel()
	f := installed(t, shop+"; CREATE FUNCTION seven() RETURNS int LANGUAGE plpgsql AS 'BEGIN RETURN 7; END'", allSelects)
	const query = "SELECT seven()"
	f.in(f.db, "7", uncached, query)
	if s := f.statement(query); s.Reason != "volatile function: seven" {
		t.Errorf("got %+v", s)
	}
	f.ownWrite("ALTER FUNCTION seven IMMUTABLE")
	f.in(f.db, "lamp", miss, nameByID, 1) // an uncached read does not look for schema changes
	f.in(f.db, "7", miss, query)
	f.in(f.db, "7", hit, query)
	if s := f.statement(query); s.Reason != "" || s.Cure != "" || !s.Admitted {
		t.Errorf("got %+v", s)
	}
}

func TestStatementStatsAreBounded(t *testing.T) {
	t.Parallel()
	f := installed(t, shop, allSelects+" txcache_skip_statements=rare") // which spares each an analysis
	const shapes = 1300
	for _, how := range []outcome{miss, hit, hit} {
		f.in(f.db, "lamp", how, nameByID, 1)
	}
	for i := range shapes {
		f.in(f.db, "1", uncached, "SELECT 1 AS rare"+strconv.Itoa(i))
	}
	f.in(f.db, "1", uncached, "SELECT 1 AS rare WHERE 1 IN (1"+strings.Repeat(" + 0", 2000)+")")
	all, calls := txcache.StatementStats(f.db), uint64(0)
	for _, s := range all {
		if calls += s.Calls; len(s.Name) > 2100 {
			t.Errorf("a name has %d bytes", len(s.Name))
		}
	}
	if len(all) > 1001 || calls != 3+shapes+1 {
		t.Errorf("%d shapes have %d calls", len(all), calls)
	}
	if rest, busy := f.statement(""), f.statement(nameByID); rest.Calls < shapes-1000 || busy.Hits != 2 {
		t.Errorf("the rest are %+v, and the busiest is %+v", rest, busy)
	}
}

func TestStatementStatsHoldNoValues(t *testing.T) {
	t.Parallel()
	f := installed(t, shop, allSelects+" txcache_skip_statements=SECRETSKIP")
	queries := []string{
		`SELECT name FROM items WHERE name = $1 AND price <> 31337`,
		`SELECT 'secret', E'it\'s secret', N'secret', $$secret$$, $a$ $$ secret $a$, $1::text`,
		"SELECT 'a'\n'secret', U&'secret', x'31337', b'1', 3.1337e4, .31337, -31337, $1::text",
		"SELECT /* secret /* secret */ secret */ $1::text -- secret",
		"/*+ secret */ SELECT $1::text AS hinted",
		"SELECT $1::text AS skipped /* SECRETSKIP */",
		"SELECT current_setting('secret.secret', true), $1::text",
		"SELECT current_setting($1, true)",
		"SELECT now(), 'secret', $1::text",
		"SELECT interval '31337 s', $1::text",
		"SELECT 'secret'::int, $1::text",
		"SELECT $1::text::int",
		"SELECT 'secret'::regclass, $1::text",
		"SELECT set_config('app.user', $1, true), 'secret'",
		"SELECT $1::text, 'secret",
		"SELECT $1::text /* secret",
		"SELECT $1::text, '" + strings.Repeat("secret", 5000) + "'",
		"EXPLAIN SELECT 'secret', $1::text",
		"WITH w AS (UPDATE users SET name = 'secret' RETURNING id) SELECT $1::text FROM w",
	}
	echo := memo.Cacheable("echo", func(ctx context.Context, q memo.Querier, query string) (string, error) {
		return column(ctx, q, query, "secret")
	})
	for _, query := range queries { // many fail, and the server's message quotes the value
		_, _ = column(f.Context(), f.db, query, "secret")
		_, _ = echo(f.Context(), f.db, query)
	}
	all := txcache.StatementStats(f.db)
	if len(all) < len(queries)/2 {
		t.Errorf("only these were counted: %+v", all)
	}
	for _, s := range all {
		s.Saved, s.Spent = 0, 0
		if text := strings.ToLower(fmt.Sprintf("%+v", s)); strings.Contains(text, "secret") || strings.Contains(text, "1337") {
			t.Error(text)
		}
	}
}
