package txcache_test

import (
	"context"
	"database/sql"
	"log/slog"
	"os"
	"strings"
	"testing"

	"github.com/google/go-cmp/cmp"

	"github.com/txcache/txcache"
	"github.com/txcache/txcache/internal/testkit/pgtest"
	"github.com/txcache/txcache/memo"
)

func TestMain(m *testing.M) {
	slog.SetDefault(slog.New(slog.DiscardHandler))
	os.Exit(pgtest.Main(m))
}

var readOnly = &sql.TxOptions{ReadOnly: true}

const shop = `
CREATE TABLE items (id int PRIMARY KEY, name text, price int);
CREATE TABLE users (id int PRIMARY KEY, name text);
INSERT INTO items VALUES (1, 'lamp', 10), (2, 'desk', 20);
INSERT INTO users VALUES (1, 'ann')`

// A fixture is a database with a txcache client and another client.
type fixture struct {
	*testing.T
	dsn   string
	db    *sql.DB
	other *sql.DB
}

// bare returns a fixture with nothing installed. keys are added to txcache's DSN.
func bare(t *testing.T, schema, keys string) *fixture {
	dsn := pgtest.DSN(t)
	f := &fixture{t, dsn, pgtest.Open(t, "txcache", dsn+" "+keys), pgtest.Open(t, "postgres", dsn)}
	pgtest.Exec(t, f.other, schema)
	return f
}

func installed(t *testing.T, schema, keys string) *fixture {
	f := bare(t, schema, keys)
	f.must(txcache.Install(t.Context(), f.other))
	return f
}

func (f *fixture) must(err error) {
	f.Helper()
	if err != nil {
		f.Fatal(err)
	}
}

func (f *fixture) write(query string) {
	f.Helper()
	pgtest.Exec(f, f.other, query)
}

func (f *fixture) begin(ctx context.Context) *sql.Tx {
	f.Helper()
	tx, err := f.db.BeginTx(ctx, readOnly)
	f.must(err)
	f.Cleanup(func() { _ = tx.Rollback() })
	return tx
}

// column returns the values of a one-column query, joined by commas.
func column(ctx context.Context, q memo.Querier, query string, args ...any) (string, error) {
	rows, err := q.QueryContext(ctx, query, args...)
	if err != nil {
		return "", err
	}
	defer rows.Close()
	var values []string
	for rows.Next() {
		var value string
		if err := rows.Scan(&value); err != nil {
			return "", err
		}
		values = append(values, value)
	}
	return strings.Join(values, ","), rows.Err()
}

// An outcome is how a read changed the statistics.
type outcome string

const (
	hit      outcome = "hit"
	miss     outcome = "miss"
	uncached outcome = "uncached"
)

// expect checks what read returns, and how it was answered.
func (f *fixture) expect(want string, how outcome, read func() (string, error)) {
	f.Helper()
	before := txcache.Stats(f.db)
	got, err := read()
	f.must(err)
	after, was := txcache.Stats(f.db), uncached
	if after.Misses > before.Misses {
		was = miss
	} else if after.Hits > before.Hits {
		was = hit
	}
	if diff := cmp.Diff([]string{want, string(how)}, []string{got, string(was)}); diff != "" {
		f.Fatalf("(-want +got)\n%s\nuncached: %v", diff, after.Uncached)
	}
}

// in checks a query in an open transaction.
func (f *fixture) in(tx memo.Querier, want string, how outcome, query string, args ...any) {
	f.Helper()
	f.expect(want, how, func() (string, error) { return column(f.Context(), tx, query, args...) })
}

// read checks a query in a transaction of its own.
func (f *fixture) read(ctx context.Context, want string, how outcome, query string, args ...any) {
	f.Helper()
	tx := f.begin(ctx)
	f.in(tx, want, how, query, args...)
	f.must(tx.Commit())
}

func (f *fixture) fresh() context.Context { return txcache.Fresh(f.Context()) }

// count returns a number from the other client.
func (f *fixture) count(query string) (n int) {
	f.Helper()
	f.must(f.other.QueryRow(query).Scan(&n))
	return n
}

// pins counts the transactions that are open and idle.
func (f *fixture) pins() int {
	return f.count("SELECT count(*) FROM pg_stat_activity WHERE datname = current_database() AND state = 'idle in transaction'")
}
