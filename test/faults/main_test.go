package faults

import (
	"context"
	"database/sql"
	"flag"
	"log/slog"
	"os"
	"runtime"
	"testing"

	"github.com/txcache/txcache"
	"github.com/txcache/txcache/internal/testkit/feedtest"
	"github.com/txcache/txcache/internal/testkit/pgtest"
	"github.com/txcache/txcache/memo"
)

var (
	duration = flag.Duration("duration", 0, "how long TestFaults goes on; by default it causes each fault once")
	full     = flag.Bool("full", false, "run the tests of load at full size")

	readOnly = &sql.TxOptions{ReadOnly: true}
)

func TestMain(m *testing.M) {
	slog.SetDefault(slog.New(slog.DiscardHandler))
	os.Exit(pgtest.Main(m))
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// value returns the result of a query of one value.
func value[T any](t *testing.T, q memo.Querier, query string, args ...any) (v T) {
	t.Helper()
	must(t, q.QueryRowContext(t.Context(), query, args...).Scan(&v))
	return v
}

// heap returns the bytes that are live.
func heap() int64 {
	var m runtime.MemStats
	runtime.GC()
	runtime.ReadMemStats(&m)
	return int64(m.HeapAlloc)
}

func megabytes(n int64) float64 { return float64(n) / (1 << 20) }

const (
	selectPrice = "SELECT price FROM items WHERE id = 1"
	selectOther = "SELECT price FROM items WHERE id = 2"
)

// A shop is a small database, with a txcache client behind a proxy and a plain one.
type shop struct {
	*testing.T
	proxy     *pgtest.Proxy
	db, plain *sql.DB
}

// newShop installs feed, unless that is the zero Feed. keys are for txcache's DSN.
func newShop(t *testing.T, feed feedtest.Feed, dsn, keys string) *shop {
	s := &shop{T: t, proxy: pgtest.NewProxy(t, dsn), plain: pgtest.Open(t, "postgres", dsn)}
	s.plain.SetMaxIdleConns(0) // so that it outlives any fault
	s.write(`CREATE TABLE items (id int PRIMARY KEY, price int); INSERT INTO items VALUES (1, 10), (2, 20);
		CREATE UNLOGGED TABLE carts AS SELECT 1 AS id`)
	if feed.Name != "" {
		feed.Install(t, dsn)
	}
	s.db = feed.Open(t, s.proxy.DSN()+" "+keys)
	return s
}

func (s *shop) write(statement string) {
	s.Helper()
	pgtest.Exec(s, s.plain, statement)
}

// read runs a query of one number in a transaction of its own.
func (s *shop) read(ctx context.Context, query string, args ...any) (n int, hit bool, err error) {
	before := txcache.Stats(s.db).Hits
	tx, err := s.db.BeginTx(ctx, readOnly)
	if err != nil {
		return 0, false, err
	}
	defer tx.Rollback() //nolint:errcheck // it has only read
	err = tx.QueryRowContext(ctx, query, args...).Scan(&n)
	return n, txcache.Stats(s.db).Hits > before, err
}

// expect requires want from every fresh read, until one hits.
func (s *shop) expect(want int, query string, args ...any) {
	s.Helper()
	pgtest.Eventually(s, "a hit", func() bool {
		got, hit, err := s.read(txcache.Fresh(s.Context()), query, args...)
		if got != want || err != nil {
			s.Fatalf("%s: got %d, %v (hit: %t), want %d", query, got, err, hit, want)
		}
		return hit
	})
}
