package schema

import (
	"context"
	"database/sql"
	"database/sql/driver"
	"math"
	"os"
	"slices"
	"strconv"
	"strings"
	"sync"
	"testing"

	"github.com/google/go-cmp/cmp"
	"github.com/google/go-cmp/cmp/cmpopts"

	"github.com/txcache/txcache/internal/cache/tag"
	"github.com/txcache/txcache/internal/postgres/keypart"
	"github.com/txcache/txcache/internal/postgres/wire"
	"github.com/txcache/txcache/internal/testkit/pgtest"
)

// Roles and the oldest open transaction belong to the whole server. So tests that
// need Poll.Shared to stand still, or the log to age, do not run in parallel.
func TestMain(m *testing.M) { os.Exit(pgtest.Main(m)) }

// A client is one session, so its plans stay cached, and a reader of the feed.
type client struct {
	t     testing.TB
	dsn   string
	db    *sql.DB
	prev  string // the snapshot of the last poll
	watch []uint32
	all   bool
	ticks bool // it reads by txcache.tick
}

func connect(t testing.TB, dsn string) *client {
	db := pgtest.Open(t, "postgres", dsn)
	db.SetMaxOpenConns(1)
	return &client{t: t, dsn: dsn, db: db}
}

// installed returns a superuser's client of a new database that has run ddl and
// then Install.
func installed(t testing.TB, ddl string) *client {
	return connect(t, pgtest.DSN(t)).setUp(ddl)
}

// asOwner returns the client of an ordinary role that may create tables and
// schemas in a new database.
func asOwner(t testing.TB) (owner, super *client) {
	super = connect(t, pgtest.DSN(t))
	owner, role := super.newRole()
	super.exec("GRANT CREATE ON SCHEMA public TO " + role + "; GRANT CREATE ON DATABASE " + super.value("SELECT current_database()") + " TO " + role)
	return owner, super
}

func (c *client) newRole() (*client, string) {
	role := pgtest.Role(c.t, c.dsn, "")
	return connect(c.t, c.dsn+" user="+role), role
}

func (c *client) setUp(ddl string) *client {
	c.t.Helper()
	c.exec(ddl)
	c.install()
	return c
}

func (c *client) install(tables ...string) {
	c.t.Helper()
	if err := Install(c.t.Context(), c.db, Options{Tables: tables}); err != nil {
		c.t.Fatal(err)
	}
}

func (c *client) Query(ctx context.Context, script string) (results []wire.Result, err error) {
	conn, err := c.db.Conn(ctx)
	if err != nil {
		return nil, err
	}
	defer conn.Close()
	err = conn.Raw(func(raw any) error {
		results, err = wire.Conn{QueryerContext: raw.(driver.QueryerContext)}.Query(ctx, script)
		return err
	})
	return results, err
}

func (c *client) query(script string) []wire.Result {
	c.t.Helper()
	results, err := c.Query(c.t.Context(), script)
	if err != nil {
		c.t.Fatalf("%s: %v", script, err)
	}
	return results
}

func (c *client) exec(script string) {
	c.t.Helper()
	pgtest.Exec(c.t, c.db, script)
}

func (c *client) value(query string) string {
	c.t.Helper()
	return c.query(query)[0][0][0]
}

func (c *client) number(query string) int {
	c.t.Helper()
	n, err := strconv.Atoi(c.value(query))
	if err != nil {
		c.t.Fatal(err)
	}
	return n
}

func (c *client) oid(name string) uint32 {
	c.t.Helper()
	return uint32(c.number("SELECT $name$" + name + "$name$::regclass::oid"))
}

// begin opens a transaction that lasts at most until the test ends.
func (c *client) begin(mode string) *sql.Tx {
	c.t.Helper()
	tx, err := c.db.BeginTx(c.t.Context(), nil)
	if err != nil {
		c.t.Fatal(err)
	}
	if mode != "" {
		pgtest.Exec(c.t, tx, "SET TRANSACTION "+mode)
	}
	return tx
}

func (c *client) poll() Poll {
	c.t.Helper()
	p, _ := c.pollWith("SELECT 1")
	return p
}

func (c *client) pollSQL() string {
	if c.ticks {
		return TickSQL(c.prev)
	}
	return PollSQL(c.prev, c.watch, c.all)
}

// pollWith also runs a query in the poll's snapshot.
func (c *client) pollWith(query string) (Poll, wire.Result) {
	c.t.Helper()
	results := c.query("BEGIN ISOLATION LEVEL REPEATABLE READ READ ONLY; SELECT pg_catalog.pg_current_snapshot();" +
		c.pollSQL() + ";" + query + "; COMMIT")
	p, err := ParsePoll(results[1])
	if err != nil {
		c.t.Fatal(err)
	}
	c.prev = results[0][0][0]
	return p, results[2]
}

// expect runs a write and checks that the feed reports exactly want.
func (c *client) expect(write string, want ...[]tag.Tag) {
	c.t.Helper()
	c.poll()
	c.exec(write)
	c.expectPoll(write, want...)
}

func (c *client) expectPoll(what string, want ...[]tag.Tag) {
	c.t.Helper()
	expectChanges(c.t, what, c.poll(), slices.Concat(want...))
}

func expectChanges(t testing.TB, what string, p Poll, want []tag.Tag) {
	t.Helper()
	diff := cmp.Diff(tag.Compact(want, math.MaxInt), withoutBuckets(p.Changes), cmpopts.EquateEmpty())
	if diff != "" || p.Lost {
		t.Errorf("%s: lost %v, changes (-want +got):\n%s", what, p.Lost, diff)
	}
}

// tags returns a tag for each key, written as "a=1,b=2", or with none for all rows.
func tags(table uint32, columns tag.Columns, keys ...string) []tag.Tag {
	if len(keys) == 0 {
		return []tag.Tag{{Table: table, Columns: columns}}
	}
	var out []tag.Tag
	for _, key := range keys {
		var names, values []string
		for part := range strings.SplitSeq(key, ",") {
			name, value, _ := strings.Cut(part, "=")
			names, values = append(names, name), append(values, value)
		}
		out = append(out, tag.Tag{Table: table, Key: tag.KeyOf(names, values), Columns: columns})
		ranged := keypart.KeyNamed(names)
		ranged[len(names)-1].Form, ranged[len(names)-1].Range = keypart.Integer, true
		if hashes, ok := ranged.Append(nil, values); ok {
			for _, hash := range hashes {
				buckets.Store(hash, true)
			}
		}
	}
	return out
}

// buckets holds those of each integer that a test has named.
var buckets sync.Map

// withoutBuckets leaves those to the tests of derived keys.
func withoutBuckets(changes []tag.Tag) []tag.Tag {
	return slices.DeleteFunc(slices.Clone(changes), func(t tag.Tag) bool { _, is := buckets.Load(t.Key); return is })
}

// printedOnly leaves out the derived keys.
func printedOnly(t tag.Tracking) tag.Tracking {
	t.Keys = slices.DeleteFunc(t.Keys, func(names []string) bool { return len(names) == 0 || !keypart.IsPrinted(names) })
	return t
}

const all = tag.AllColumns

// changed returns what an UPDATE of the columns at these indexes logs.
func changed(indexes ...int) tag.Columns {
	columns := tag.AnyColumn
	for _, i := range indexes {
		columns |= tag.Column(i)
	}
	return columns
}

func (c *client) tracking(name string) (tag.Tracking, bool) {
	c.t.Helper()
	oid := c.oid(name)
	tracked, err := Tracked(c.t.Context(), c, []uint32{oid})
	if err != nil {
		c.t.Fatal(err)
	}
	tracking, ok := tracked[oid]
	return printedOnly(tracking), ok
}

func (c *client) expectTracked(want bool, names ...string) {
	c.t.Helper()
	for _, name := range names {
		if _, got := c.tracking(name); got != want {
			c.t.Errorf("%s is tracked: %v, want %v", name, got, want)
		}
	}
}

func (c *client) status() Report {
	c.t.Helper()
	r, err := Status(c.t.Context(), c)
	if err != nil {
		c.t.Fatal(err)
	}
	return r
}

func (c *client) expectProblem(name, want string) {
	c.t.Helper()
	r, oid := c.status(), c.oid(name)
	i := slices.IndexFunc(r.Tables, func(t TableReport) bool { return t.OID == oid })
	if got := strings.Join(r.Tables[i].Problems, "\n"); !strings.Contains(got, want) || want == "" && got != "" {
		c.t.Errorf("problems of %s: %q, want %q", name, got, want)
	}
}

func expectError(t testing.TB, err error, want string) {
	t.Helper()
	if err == nil || !strings.HasPrefix(err.Error(), "txcache: ") || !strings.Contains(err.Error(), want) {
		t.Errorf("got error %v, want one about %q", err, want)
	}
}
