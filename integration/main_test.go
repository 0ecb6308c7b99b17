package integration

import (
	"context"
	"database/sql"
	_ "embed"
	"os"
	"strings"
	"testing"

	"github.com/google/go-cmp/cmp"

	"github.com/txcache/txcache"
	"github.com/txcache/txcache/internal/testkit/pgtest"
	"github.com/txcache/txcache/memo"
)

func TestMain(m *testing.M) { os.Exit(pgtest.Main(m)) }

//go:embed testdata/schema.sql
var schema string

var readOnly = &sql.TxOptions{ReadOnly: true}

var must = pgtest.Check

// A site is a database of users and their items, with the feed installed.
type site struct {
	dsn     string  // for txcache
	plain   string  // for lib/pq
	db      *sql.DB // through txcache
	outside *sql.DB // another client
}

// bareSite has no tables yet.
func bareSite(t *testing.T, keys ...string) *site {
	plain := pgtest.DSN(t)
	dsn := plain + " " + strings.Join(keys, " ")
	return &site{dsn, plain, pgtest.Open(t, "txcache", dsn), pgtest.Open(t, "postgres", plain)}
}

// lone makes txcache cache the SELECTs outside transactions too.
const lone = "txcache_selects=all"

// newSite adds keys to txcache's DSN.
func newSite(t *testing.T, keys ...string) *site {
	t.Helper()
	s := bareSite(t, keys...)
	pgtest.Exec(t, s.outside, schema)
	must(t, txcache.Install(t.Context(), s.outside))
	return s
}

// A page returns the name of a user and those of the user's items.
type page func(ctx context.Context, user int64) ([]string, error)

// A rename changes the name of an item.
type rename func(ctx context.Context, item int64, name string) error

func (s *site) rename(ctx context.Context, item int64, name string) error {
	_, err := s.db.ExecContext(ctx, "UPDATE items SET name = $2 WHERE id = $1", item, name)
	return err
}

// plainPage is a page in the SQL of database/sql, with PostgreSQL's placeholders.
func plainPage(ctx context.Context, q memo.Querier, user int64) ([]string, error) {
	var names string
	err := q.QueryRowContext(ctx, `SELECT concat(u.name, ' ', string_agg(i.name, ' ' ORDER BY i.id))
		FROM users u JOIN items i ON i.user_id = u.id WHERE u.id = $1 GROUP BY u.name`, user).Scan(&names)
	return strings.Fields(names), err
}

var memoPage = memo.Cacheable("memoPage", plainPage)

// on returns the page that calls f on q.
func on(q memo.Querier, f func(context.Context, memo.Querier, int64) ([]string, error)) page {
	return func(ctx context.Context, user int64) ([]string, error) { return f(ctx, q, user) }
}

// inTx returns the page that calls f in a read-only transaction.
func inTx(db *sql.DB, f func(context.Context, *sql.Tx, int64) ([]string, error)) page {
	return func(ctx context.Context, user int64) ([]string, error) {
		tx, err := db.BeginTx(ctx, readOnly)
		if err != nil {
			return nil, err
		}
		defer tx.Rollback() //nolint:errcheck // it has only read
		return f(ctx, tx, user)
	}
}

type outcome bool

const (
	hit  outcome = true
	miss outcome = false
)

// expect checks a page, and that either all of its reads hit or some missed.
func (s *site) expect(ctx context.Context, t *testing.T, read page, user int64, how outcome, want ...string) {
	t.Helper()
	before := txcache.Stats(s.db)
	got, err := read(ctx, user)
	must(t, err)
	if diff := cmp.Diff(want, got); diff != "" {
		t.Fatal(diff)
	}
	after := txcache.Stats(s.db)
	hits, misses := after.Hits-before.Hits, after.Misses-before.Misses
	if how == hit && (hits == 0 || misses > 0) || how == miss && misses == 0 || !cmp.Equal(before.Uncached, after.Uncached) {
		t.Fatalf("want hit=%v; got %d hits, %d misses, uncached %v", how, hits, misses, after.Uncached)
	}
}

// exercise shows that a page hits, outlives a write to other rows, and notices both
// another client's write and one through the tool.
func (s *site) exercise(t *testing.T, read page, write rename) {
	t.Helper()
	ctx := t.Context()
	s.expect(ctx, t, read, 1, miss, "ann", "lamp", "desk")
	s.expect(ctx, t, read, 2, miss, "bob", "kite")
	s.expect(ctx, t, read, 1, hit, "ann", "lamp", "desk")

	pgtest.Exec(t, s.outside, "INSERT INTO items (id, user_id, name) VALUES (4, 2, 'drum')")
	s.expect(txcache.Fresh(ctx), t, read, 1, hit, "ann", "lamp", "desk")
	s.expect(txcache.Fresh(ctx), t, read, 2, miss, "bob", "kite", "drum")

	must(t, write(ctx, 1, "lantern"))
	s.expect(ctx, t, read, 1, miss, "ann", "lantern", "desk")
	s.expect(ctx, t, read, 1, hit, "ann", "lantern", "desk")
	s.expect(ctx, t, read, 2, hit, "bob", "kite", "drum")
}

// exerciseMemo also shows that the hits were those of the named function itself.
func (s *site) exerciseMemo(t *testing.T, name string, read page, write rename) {
	t.Helper()
	s.exercise(t, read, write)
	if diff := cmp.Diff(txcache.FunctionStatistics{Hits: 4, Misses: 4}, txcache.Stats(s.db).Functions[name]); diff != "" {
		t.Error(diff)
	}
}

// ownWrite shows that a memoised call in a tool's read-write transaction sees what
// that has written, and that nobody else does.
func (s *site) ownWrite(t *testing.T, tx memo.Querier, rollback func() error) {
	t.Helper()
	ctx := t.Context()
	s.expect(ctx, t, on(s.db, memoPage), 2, miss, "bob", "kite")
	pgtest.Exec(t, tx, "UPDATE items SET name = 'drum' WHERE id = 3")
	got, err := memoPage(ctx, tx, 2)
	must(t, err)
	if diff := cmp.Diff([]string{"bob", "drum"}, got); diff != "" {
		t.Error(diff)
	}
	must(t, rollback())
	s.expect(ctx, t, on(s.db, memoPage), 2, hit, "bob", "kite")
}
