package readset

import (
	"context"
	"database/sql/driver"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/google/go-cmp/cmp"

	"github.com/txcache/txcache/internal/cache/tag"
	"github.com/txcache/txcache/internal/cache/upstream"
	"github.com/txcache/txcache/internal/encoding/sqltext"
	"github.com/txcache/txcache/internal/postgres/wire"
	"github.com/txcache/txcache/internal/testkit/pgtest"
)

const sellerOfItem = "SELECT u.name FROM items i JOIN users u ON u.id = i.seller WHERE i.id = $1"

func (c *client) oids(kind string, names ...string) []uint32 {
	c.tb.Helper()
	var oids []uint32
	for _, name := range names {
		n, _ := strconv.ParseUint(c.run("SELECT " + quoteLiteral(name) + "::" + kind + "::oid")[0][0][0], 10, 32)
		oids = append(oids, uint32(n))
	}
	slices.Sort(oids)
	return oids
}

func (c *client) read(a *Analysis, st *sqltext.Statement, args ...driver.Value) Read {
	c.tb.Helper()
	read, err := a.Execute(st, named(args...)).Read(context.Background(), c)
	if err != nil {
		c.tb.Fatal(err)
	}
	return read
}

func key(column, value string) uint32 { return tag.KeyOf([]string{column}, []string{value}) }

func TestKeyOfAgreesWithServer(t *testing.T) {
	c := connect(t, pgtest.DSN(t))
	rng, letters := rand.New(rand.NewPCG(1, 2)), []rune("az09 ',\\é值😀")
	for length := range 60 {
		value := make([]rune, length)
		for i := range value {
			value[i] = letters[rng.IntN(len(letters))]
		}
		h, _ := strconv.ParseInt(c.run(`SELECT hashtext(concat('k=', ` + quoteLiteral(string(value)) + `) COLLATE "C")`)[0][0][0], 10, 32)
		if got := key("k", string(value)); got != tag.KeyFromHash(int32(h)) {
			t.Errorf("%q: got %x, the server has %x", string(value), got, uint32(h))
		}
	}
}

func TestReadGivesTags(t *testing.T) {
	c, _ := loadSchema(t)
	c.run("ALTER TABLE items ADD added int")
	items := c.oids("regclass", "items")[0]
	c.begin()
	a, _ := c.analyze("SELECT name, added FROM items WHERE id IN (1, 2)")
	other := sqltext.Parse("SELECT name, added  FROM items /* other */ WHERE id IN (7, 08, 7);")
	before := c.trips
	got := c.read(a, other)
	columns := tag.Presence | tag.Column(0) | tag.Column(2) | tag.AnyColumn
	want := Read{Tags: tag.Compact([]tag.Tag{
		{Table: items, Key: key("id", "7"), Columns: columns}, {Table: items, Key: key("id", "8"), Columns: columns},
	}, 2)}
	if diff := cmp.Diff(want, got); diff != "" || c.trips != before {
		t.Errorf("after %d round trips: %s", c.trips-before, diff)
	}

	a, st := c.analyze("SELECT 1 FROM items WHERE id = ANY ($1)")
	for n, want := range map[int]int{maxKeys: maxKeys, maxKeys + 1: 1} {
		ids := make([]string, n)
		for i := range ids {
			ids[i] = strconv.Itoa(i)
		}
		if tags := c.read(a, st, []byte("{"+strings.Join(ids, ",")+"}")).Tags; len(tags) != want || (tags[0].Key == 0) != (want == 1) {
			t.Errorf("%d keys gave %d tags, the first %v", n, len(tags), tags[0])
		}
	}
	a, st = c.analyze("SELECT 1 FROM items WHERE id = $1")
	for arg, want := range map[string]uint32{"007": key("id", "7"), "1234": 0} {
		if got := c.read(a, st, []byte(arg)).Tags[0].Key; got != want {
			t.Errorf("[]byte(%q) gave key %x, want %x", arg, got, want)
		}
	}
	if c.read(a, st).Reason.Kind != kindFailed {
		t.Error("a missing argument went unnoticed")
	}

	a, err := Analyze(t.Context(), c, st, nil)
	if err != nil || !c.read(a, st, int64(1)).Untracked {
		t.Errorf("with nothing installed: %+v, %v", a, err)
	}
}

func TestObjectsAndLock(t *testing.T) {
	c, _ := loadSchema(t)
	c.run(`CREATE TYPE pair AS (a int, b int); CREATE VIEW nested AS SELECT name FROM offers;
		CREATE FUNCTION twice(int) RETURNS int IMMUTABLE LANGUAGE sql AS 'SELECT $1 * 2'; CREATE TABLE "a""b" (x int)`)
	for _, tc := range []struct {
		text                        string
		relations, functions, types []string
		lock                        string
	}{
		{text: `SELECT now() FROM users, "a""b"`, relations: []string{"users", `"a""b"`},
			lock: `LOCK TABLE ONLY "public"."users", ONLY "public"."a""b" IN ACCESS SHARE MODE`},
		{text: "SELECT n FROM bids LEFT JOIN users ON users.id = bidder", relations: []string{"bids", "users"},
			lock: `LOCK TABLE ONLY "public"."users", ONLY "public"."bids" IN ACCESS SHARE MODE`},
		{text: "TABLE nested", relations: []string{"nested", "offers", "items", "users"}, types: []string{"state"}},
		{text: "TABLE events_a", relations: []string{"events", "events_a"}},
		{text: "SELECT '(1,2)'::pair", relations: []string{"pair"}},
		{text: "SELECT twice(id) FROM regions", relations: []string{"regions"}, functions: []string{"twice"}},
	} {
		c.begin()
		a, _ := c.analyze(tc.text)
		got := []any{a.Relations, a.Functions, a.Types, a.Lock, a.Opaque}
		want := []any{c.oids("regclass", tc.relations...), c.oids("regproc", tc.functions...), c.oids("regtype", tc.types...), tc.lock, false}
		if diff := cmp.Diff(want, got); diff != "" {
			t.Errorf("%s: %s", tc.text, diff)
		}
		c.run(a.Lock + "; ROLLBACK")
	}
}

func TestTransactionIsLeftAsFound(t *testing.T) {
	_, dsn := loadSchema(t)
	for name, dsn := range map[string]string{"direct": dsn, "pgbouncer": pgtest.PgBouncer(t, dsn)} {
		t.Run(name, func(t *testing.T) {
			c := connect(t, dsn)
			c.begin()
			c.run("SET LOCAL enable_seqscan = off; SET LOCAL quote_all_identifiers = on")
			const state = `SELECT name, setting FROM pg_settings; SELECT name FROM pg_prepared_statements;
				SELECT relation FROM pg_locks WHERE pid = pg_backend_pid() AND relation >= 16384`
			before := c.run(state)
			for text, cacheable := range map[string]bool{
				sellerOfItem: true, "SELECT ) (": false, "SELECT FROM FROM": false, "SELECT * FROM missing": false,
				"SELECT div(1, 0)": false /* fails after PREPARE */, "SELECT '\xff'::text": false, "SELECT $2::int": false,
			} {
				a, _ := c.analyze(text)
				if (a.Reason == upstream.Reason{}) != cacheable {
					t.Errorf("%q: %v", text, a.Reason)
				}
				if diff := cmp.Diff(before, c.run(state)); diff != "" {
					t.Errorf("%q: %s", text, diff)
				}
			}
			if _, err := c.Query(t.Context(), release); wire.Code(err) != "3B001" {
				t.Errorf("releasing the savepoint again: %v", err)
			}
			if a, _ := c.analyze(sellerOfItem); !a.Transient {
				t.Errorf("in a failed transaction: %+v", a)
			}
		})
	}
}

func TestFailedTrackerIsTransient(t *testing.T) {
	c, _ := loadSchema(t)
	c.begin()
	a, err := Analyze(t.Context(), c, sqltext.Parse(sellerOfItem), func(ctx context.Context, q wire.Querier, _ []uint32) (map[uint32]tag.Tracking, error) {
		_, err := q.Query(ctx, "TABLE missing")
		return nil, err
	})
	if err != nil || !a.Transient || a.Reason.Kind != kindFailed {
		t.Errorf("%+v, %v", a, err)
	}
	c.run("SELECT 1")
}

func TestCancelledAnalysisIsAnError(t *testing.T) {
	c, _ := loadSchema(t)
	c.begin()
	ctx, cancel := context.WithCancel(t.Context())
	_, err := Analyze(ctx, c, sqltext.Parse(sellerOfItem), func(context.Context, wire.Querier, []uint32) (map[uint32]tag.Tracking, error) {
		cancel()
		return nil, ctx.Err()
	})
	if path := c.run("SHOW search_path")[0][0][0]; !errors.Is(err, context.Canceled) || !strings.Contains(path, "public") {
		t.Errorf("got %v, and search_path %s", err, path)
	}
}

func TestFailedCompanionWidens(t *testing.T) {
	c, dsn := loadSchema(t)
	users := c.oids("regclass", "users")[0]
	c.begin()
	a, st := c.analyze(sellerOfItem)
	other := connect(t, dsn)
	other.run("BEGIN; LOCK TABLE items")
	if got := c.read(a, st, int64(1)).Tags[0]; got.Table != users || got.Key != 0 {
		t.Errorf("while items is locked: %v", got)
	}
	other.run("COMMIT")
	if got := c.read(a, st, int64(1)).Tags[0]; got.Table != users || got.Key != key("id", "10") {
		t.Errorf("afterwards: %v", got)
	}
}

func TestCompanionWithTooManyKeysIsSkippedForAWhile(t *testing.T) {
	c, _ := loadSchema(t)
	users := c.oids("regclass", "users")[0]
	c.run("INSERT INTO bids SELECT 3, n, n FROM generate_series(1, 300) n")
	c.run("BEGIN")
	a, st := c.analyze("SELECT u.name FROM bids b JOIN users u ON u.id = b.bidder WHERE b.item = $1")
	expect := func(item int64, wantTrips int, wantKey uint32) {
		t.Helper()
		before := c.trips
		if got := c.read(a, st, item).Tags[0]; got.Table != users || got.Key != wantKey || c.trips-before != wantTrips {
			t.Fatalf("item %d: %v after %d round trips, want key %x after %d", item, got, c.trips-before, wantKey, wantTrips)
		}
	}
	expect(3, 1, 0)
	expect(2, 1, key("id", "10"))
	c.run("DELETE FROM bids WHERE n > 1")
	for range futileSkips {
		expect(3, 0, 0)
	}
	expect(3, 1, key("id", "1"))
	expect(3, 1, key("id", "1"))
}

// An argument must stay a value even if the session reads backslashes in the old way.
func TestCompanionQuotesForAnySession(t *testing.T) {
	c, _ := loadSchema(t)
	c.run(`UPDATE users SET email = 'a\''\' WHERE id = 10`)
	c.begin()
	a, st := c.analyze("SELECT r.name FROM users u JOIN regions r ON r.id = u.region WHERE u.email = ANY ($1)")
	c.run("SET LOCAL standard_conforming_strings = off")
	for _, array := range []string{`{"a\\'\\"}`, `{"a\\'\\",b}`} {
		if got := c.read(a, st, array).Tags[0]; got.Key != key("id", "1") {
			t.Errorf("%s gave %v", array, got)
		}
	}
}

// The judge looks at the built-in functions that a statement names, but believes
// built-in operators and casts. Those that are not immutable must be known to use
// only the time zone, locale and text search settings, or types that it refuses.
func TestBuiltinOperatorsAndCastsAreHarmless(t *testing.T) {
	c := connect(t, pgtest.DSN(t))
	const known = `^((date|timestamp|timestamptz|interval)_(eq|ne|lt|le|gt|ge|pl|mi)_\w+|ts_match_t[tq]|anytextcat|textanycat|` +
		`date|time|timetz|timestamp|timestamptz|money|numeric|xml|regclass)$`
	names := c.run(`SELECT DISTINCT proname, proname ~ '` + known + `' FROM pg_proc WHERE provolatile <> 'i'
		AND oid IN (SELECT oprcode FROM pg_operator UNION SELECT castfunc FROM pg_cast)`)[0]
	if len(names) == 0 {
		t.Fatal("the server lists none")
	}
	for _, row := range names {
		if row[1] != "true" {
			t.Errorf("%s is not immutable", row[0])
		}
	}
}

func TestSchemaNewerThanSnapshotIsTransient(t *testing.T) {
	c, dsn := loadSchema(t)
	c.begin()
	c.run("SELECT 1")
	connect(t, dsn).run(`ALTER TABLE regions RENAME TO old; CREATE TABLE regions (id int); CREATE TABLE fresh (id int);
		CREATE FUNCTION roll() RETURNS float8 LANGUAGE plpgsql AS 'BEGIN RETURN random(); END'`)
	for _, text := range []string{"TABLE regions", "TABLE fresh", "SELECT roll()"} {
		if a, _ := c.analyze(text); !a.Transient || a.Reason.Kind != kindFailed {
			t.Errorf("%s: %+v", text, a)
		}
	}
}

func TestSearchPathCannotRedirectOurQueries(t *testing.T) {
	c, _ := loadSchema(t)
	c.run(`CREATE SCHEMA shadow; CREATE TABLE shadow.pg_class (); CREATE TABLE shadow.pg_prepared_statements ();
		CREATE DOMAIN shadow.int8 AS text; CREATE TEMP TABLE pg_proc ();
		CREATE FUNCTION shadow.concat(bigint) RETURNS text LANGUAGE sql AS 'SELECT ''0''';
		CREATE FUNCTION shadow.hashtext(text) RETURNS int LANGUAGE sql AS 'SELECT 0';
		SET search_path = shadow, pg_catalog, public`)
	got := describeCase(t, c, "args: [1]\n"+sellerOfItem)
	if diff := cmp.Diff([]string{"items[id=1](seller)", "users[id=10](name)", "+ 1 companion"}, got); diff != "" {
		t.Error(diff)
	}
}

func TestOtherEncodingsGetNoKeys(t *testing.T) {
	dsn := pgtest.DSN(t)
	c := connect(t, dsn)
	name := fmt.Sprintf("latin_%x", rand.Uint32())
	c.run("CREATE DATABASE " + name + " ENCODING LATIN1 LOCALE 'C' TEMPLATE template0")
	t.Cleanup(func() { c.run("DROP DATABASE " + name + " WITH (FORCE)") })
	latin := connect(t, dsn+" dbname="+name)
	latin.run("CREATE TABLE t (k text PRIMARY KEY, v int, w int)")
	if got := describeCase(t, latin, "SELECT v FROM t WHERE k = 'é'"); !slices.Equal(got, []string{"t(k,v)"}) {
		t.Error(got)
	}
}

func TestPastTheLimitsTheServerIsNotAsked(t *testing.T) {
	c := connect(t, pgtest.DSN(t))
	for _, text := range []string{
		"SELECT '" + strings.Repeat("x", sqltext.MaxBytes) + "'",
		"SELECT " + strings.Repeat("1+", sqltext.MaxTokens/2) + "1",
		"SELECT " + strings.Repeat("(", sqltext.MaxDepth+1) + "1" + strings.Repeat(")", sqltext.MaxDepth+1),
	} {
		if a, _ := c.analyze(text); a.Reason.Kind != kindComplex || c.trips != 0 {
			t.Errorf("%.20s: %v after %d round trips", text, a.Reason, c.trips)
		}
	}
}

func TestReasonsQuoteNoLiteral(t *testing.T) {
	c, _ := loadSchema(t)
	c.begin()
	if a, _ := c.analyze("SELECT 'secret'::int"); a.Reason == (upstream.Reason{}) || strings.Contains(a.Reason.String(), "secret") {
		t.Error(a.Reason)
	}
}
