package txcache_test

import (
	"context"
	"database/sql"
	"errors"
	"strings"
	"testing"
	"time"

	"github.com/google/go-cmp/cmp"
	"github.com/lib/pq"
	"go.uber.org/goleak"

	"github.com/txcache/txcache"
	"github.com/txcache/txcache/internal/testkit/pgtest"
	"github.com/txcache/txcache/memo"
)

const (
	itemName = "SELECT name FROM items WHERE id = $1"
	userName = "SELECT name FROM users WHERE id = $1"
)

func TestBadSettingsFailOpenByName(t *testing.T) {
	for keys, want := range map[string]string{
		"txcache_stalenes=1s":                       "txcache_stalenes",
		"txcache_staleness=soon":                    "txcache_staleness",
		"txcache_staleness=-1s":                     "txcache_staleness",
		"txcache_size=12XB":                         "txcache_size",
		"txcache_size=1KB":                          "txcache_size",
		"txcache_size=0":                            "txcache_size",
		"txcache_max_entry=NaN":                     "txcache_max_entry",
		"txcache_size=8MB txcache_max_entry=9MB":    "txcache_max_entry",
		"txcache_max_pins=0":                        "txcache_max_pins",
		"txcache_feed=pigeon":                       "txcache_feed",
		"txcache_feed=wal":                          "txcache/walfeed",
		"txcache_redis=redis://127.0.0.1:1":         "txcache/cluster",
		"postgres://u:secret@h/d?txcache_size=lots": "txcache_size",
		"postgres://u:secret@h:port/d":              "bad DSN",
	} {
		_, err := sql.Open("txcache", keys)
		if err == nil || !strings.Contains(err.Error(), want) || strings.Contains(err.Error(), "secret") {
			t.Errorf("Open(%q) gave %v, want an error with %q and no password", keys, err, want)
		}
	}
	for _, keys := range []string{"txcache_size=1.5gb", "txcache_size='64 MiB' txcache_max_entry=4096", "txcache_staleness=0"} {
		pgtest.Open(t, "txcache", keys)
	}
}

func TestCachesWithNothingInstalledAndOnlySelect(t *testing.T) {
	f := bare(t, shop, "")
	role := pgtest.Role(t, f.dsn, "")
	f.write("GRANT SELECT ON items TO " + role)
	f.db = pgtest.Open(t, "txcache", f.dsn+" user="+role)

	f.read(f.fresh(), "lamp", miss, itemName, 1)
	f.read(f.fresh(), "lamp", hit, itemName, 1)
	f.write("UPDATE items SET name = 'torch' WHERE id = 1")
	f.read(f.fresh(), "torch", miss, itemName, 1)
	f.read(t.Context(), "torch", hit, itemName, 1)
}

func TestWriteEvictsOnlyWhatItChanged(t *testing.T) {
	f := installed(t, shop, "")
	f.read(f.fresh(), "lamp", miss, itemName, 1)
	f.read(f.fresh(), "desk", miss, itemName, 2)
	f.read(f.fresh(), "ann", miss, userName, 1)
	f.write("UPDATE items SET name = 'torch' WHERE id = 1; UPDATE items SET price = 0")
	f.read(f.fresh(), "torch", miss, itemName, 1)
	f.read(f.fresh(), "desk", hit, itemName, 2)
	f.read(f.fresh(), "ann", hit, userName, 1)
	if diff := cmp.Diff(txcache.MissKinds{NeverSeen: 3, Invalidated: 1}, txcache.Stats(f.db).MissKinds); diff != "" {
		t.Error(diff)
	}

	f.must(txcache.Uninstall(t.Context(), f.other))
	f.write("UPDATE items SET name = 'bench' WHERE id = 2")
	f.read(f.fresh(), "bench", miss, itemName, 2)
	f.read(f.fresh(), "bench", hit, itemName, 2)
}

// The example of "Pinned snapshots" in Ports's account of TxCache's storage layer.
func TestPinnedSnapshotExample(t *testing.T) {
	for name, open := range map[string]func(*testing.T, string, string) *fixture{"bare": bare, "installed": installed} {
		t.Run(name, func(t *testing.T) {
			f := open(t, "CREATE TABLE test (x int); INSERT INTO test VALUES (1), (2), (3), (4)", "")
			pinned, err := txcache.Pin(t.Context(), f.db)
			f.must(err)
			defer pinned.Release()
			f.write("DELETE FROM test WHERE x = 4")
			f.write("DELETE FROM test WHERE x = 3")
			f.write("INSERT INTO test VALUES (5)")

			for _, how := range []outcome{miss, hit} {
				tx := f.begin(txcache.At(t.Context(), pinned))
				f.in(tx, "1,2,3,4", how, "SELECT * FROM test")
				valid, err := txcache.Validity(tx)
				if ts := pinned.Timestamp(); err != nil || !valid.Contains(ts) || valid.End != ts+1 || valid.StillValid {
					t.Errorf("validity is %v, %v; want it to end right after %d", valid, err, ts)
				}
				f.must(tx.Commit())
				f.read(f.fresh(), "1,2,5", how, "SELECT * FROM test")
			}
			pinned.Release()
			if _, err := f.db.BeginTx(txcache.At(t.Context(), pinned), readOnly); err == nil {
				t.Error("a transaction began at a released snapshot")
			}
		})
	}
}

func TestAllHitTransactionSendsNothing(t *testing.T) {
	f := installed(t, shop, "")
	proxy := pgtest.NewProxy(t, f.dsn)
	f.db = pgtest.Open(t, "txcache", proxy.DSN()+" txcache_staleness=1h")
	page := func(how outcome) {
		tx := f.begin(t.Context())
		pgtest.Exec(t, tx, "SET LOCAL TIME ZONE 'Asia/Tokyo'")
		f.in(tx, "lamp", how, itemName, 1)
		f.expect("ann", how, func() (name string, err error) {
			stmt, err := tx.Prepare(userName)
			f.must(err)
			return name, stmt.QueryRow(1).Scan(&name)
		})
		f.must(tx.Commit())
	}
	page(miss)
	page(hit)               // takes a pin
	f.db.SetMaxIdleConns(0) // nor does it dial
	pgtest.Eventually(t, "the pool to close", func() bool { return proxy.Conns() == 1 })
	// The pin looks for waiters now and then, so only some pages can show that none is sent.
	pgtest.Eventually(t, "a page that sends nothing", func() bool {
		before := proxy.Bytes()
		page(hit)
		return proxy.Bytes() == before
	})
}

func TestHitsNarrowThePinSet(t *testing.T) {
	f := installed(t, shop, "")
	old, err := txcache.Pin(t.Context(), f.db)
	f.must(err)
	defer old.Release()
	f.read(t.Context(), "lamp", miss, itemName, 1)
	f.write("UPDATE items SET name = 'torch'; UPDATE users SET name = 'bob'")
	f.read(f.fresh(), "bob", miss, userName, 1)
	f.read(f.fresh(), "bob", hit, userName, 1) // takes a second pin

	stale := txcache.AllowStale(t.Context(), time.Hour)
	tx := f.begin(stale)
	f.in(tx, "bob", hit, userName, 1)
	f.in(tx, "torch", miss, itemName, 1)
	f.must(tx.Commit())

	tx = f.begin(txcache.At(stale, old))
	f.in(tx, "lamp", hit, itemName, 1) // the older version lives on
	f.in(tx, "ann", miss, userName, 1)
}

func TestFreshness(t *testing.T) {
	f := installed(t, shop, "txcache_staleness=1h")
	ctx := t.Context()
	f.read(ctx, "lamp", miss, itemName, 1)

	t.Log("its own writes, however made")
	pgtest.Exec(t, f.db, "UPDATE items SET name = 'a' WHERE id = 1")
	f.read(ctx, "a", miss, itemName, 1)
	f.in(f.db, "b", uncached, "UPDATE items SET name = 'b' WHERE id = 1 RETURNING name")
	f.read(ctx, "b", miss, itemName, 1)
	tx, err := f.db.Begin()
	f.must(err)
	pgtest.Exec(t, tx, "UPDATE items SET name = 'c' WHERE id = 1")
	f.in(tx, "c", uncached, itemName, 1)
	f.read(ctx, "b", hit, itemName, 1)
	f.must(tx.Commit())
	f.read(ctx, "c", miss, itemName, 1)

	t.Log("what it has read outside the cache")
	f.write("UPDATE items SET name = 'd' WHERE id = 1")
	f.read(txcache.Bypass(ctx), "d", uncached, itemName, 1)
	f.read(ctx, "d", miss, itemName, 1)

	t.Log("a token from another process")
	f.write("UPDATE items SET name = 'e' WHERE id = 1")
	token, err := txcache.Mark(ctx, pgtest.Open(t, "txcache", f.dsn))
	f.must(err)
	token, err = txcache.ParseToken(token.String())
	f.must(err)
	after := txcache.After(txcache.AllowStale(ctx, time.Hour), token)
	f.read(after, "e", miss, itemName, 1)
	f.read(after, "e", hit, itemName, 1)

	t.Log("the staleness bound")
	f.db = pgtest.Open(t, "txcache", f.dsn+" txcache_staleness=50ms")
	f.read(ctx, "e", miss, itemName, 1)
	f.write("UPDATE items SET name = 'f' WHERE id = 1")
	time.Sleep(50 * time.Millisecond)
	f.read(ctx, "f", miss, itemName, 1)
}

func TestSelectOutsideTransaction(t *testing.T) {
	f := installed(t, shop+"; CREATE SEQUENCE s", "")
	stale := func(query string) func() (string, error) {
		return func() (string, error) { return column(txcache.AllowStale(t.Context(), time.Minute), f.db, query) }
	}
	f.in(f.db, "ann", uncached, "SELECT name FROM users")
	f.expect("ann", miss, stale("SELECT name FROM users"))
	f.expect("ann", hit, stale("SELECT name FROM users"))
	f.expect("1", uncached, stale("SELECT nextval('s')"))
	f.expect("2", uncached, stale("SELECT nextval('s')"))
	f.expect("ann", uncached, stale("WITH gone AS (DELETE FROM users RETURNING name) SELECT * FROM gone"))
	f.read(t.Context(), "", miss, "SELECT name FROM users")
}

func TestLargeAndUnfinishedResults(t *testing.T) {
	f := installed(t, "CREATE TABLE big AS SELECT n, repeat('x', 99) s FROM generate_series(1, 3000) n", "txcache_max_entry=200KB")
	const query = "SELECT s FROM big WHERE n <= $1"
	want := func(n int) string { return strings.Repeat(","+strings.Repeat("x", 99), n)[1:] }

	tx := f.begin(t.Context())
	rows, err := tx.Query(query, 1500)
	f.must(err)
	rows.Next()
	f.must(rows.Close())
	f.in(tx, want(1500), miss, query, 1500)
	f.in(tx, want(1500), hit, query, 1500)
	f.in(tx, want(3000), uncached, query, 3000)
	f.in(tx, want(3000), uncached, query, 3000)
}

func TestOutdatedPin(t *testing.T) {
	f := installed(t, shop, "txcache_staleness=1h")
	f.read(t.Context(), "ann", miss, userName, 1)
	f.read(t.Context(), "lamp", miss, itemName, 1)
	moves, fails := f.begin(t.Context()), f.begin(t.Context())
	f.in(moves, "ann", hit, userName, 1)
	f.in(fails, "lamp", hit, itemName, 1)
	f.write("TRUNCATE items; INSERT INTO items VALUES (2, 'sofa')")

	f.in(moves, "sofa", miss, itemName, 2)
	_, err := column(t.Context(), fails, itemName, 2)
	if e, ok := errors.AsType[*pq.Error](err); !ok || e.Code != "40001" {
		t.Errorf("got %v, want SQLSTATE 40001", err)
	}
}

func TestSpentBudgetRunsWithoutAPin(t *testing.T) {
	f := installed(t, shop, "txcache_max_pins=1")
	pinned, err := txcache.Pin(t.Context(), f.db)
	f.must(err)
	f.write("UPDATE items SET name = 'torch'")
	f.read(f.fresh(), "torch", miss, itemName, 1)
	f.read(f.fresh(), "torch", miss, itemName, 1)
	if n := f.pins(); n != 1 {
		t.Errorf("%d pins, want 1", n)
	}
	pinned.Release()
	f.read(f.fresh(), "torch", hit, itemName, 1)
}

func TestClear(t *testing.T) {
	f := installed(t, shop, "")
	f.read(t.Context(), "lamp", miss, itemName, 1)
	f.must(txcache.Clear(t.Context(), f.db))
	f.read(t.Context(), "lamp", miss, itemName, 1)
	f.read(t.Context(), "lamp", hit, itemName, 1)
}

func TestAnotherDriversDB(t *testing.T) {
	f := bare(t, shop, "")
	if diff := cmp.Diff(txcache.Statistics{}, txcache.Stats(f.other)); diff != "" {
		t.Error(diff)
	}
	_, markErr := txcache.Mark(t.Context(), f.other)
	_, pinErr := txcache.Pin(t.Context(), f.other)
	tx, err := f.other.Begin()
	f.must(err)
	_, validityErr := txcache.Validity(tx)
	for _, err := range []error{markErr, pinErr, validityErr, txcache.Clear(t.Context(), f.other)} {
		if err == nil || !strings.HasPrefix(err.Error(), "txcache: ") {
			t.Errorf("got %v, want an error of ours", err)
		}
	}
	f.must(tx.Commit())
}

func TestCloseLeavesNothing(t *testing.T) {
	f := installed(t, shop, "")
	proxy := pgtest.NewProxy(t, f.dsn)
	running := goleak.IgnoreCurrent()
	base, err := pq.NewConnector(proxy.DSN())
	f.must(err)
	connector, err := txcache.NewConnector(base, txcache.Config{})
	f.must(err)
	f.db = sql.OpenDB(connector)
	_, err = txcache.Pin(t.Context(), f.db)
	f.must(err)
	f.write("UPDATE items SET price = 0")
	name := memo.Cacheable("name", func(ctx context.Context, q memo.Querier, id int) (string, error) {
		return column(ctx, q, itemName, id)
	})
	for _, how := range []outcome{miss, hit} {
		f.expect("lamp", how, func() (string, error) { return name(f.fresh(), f.db, 1) })
	}

	f.must(f.db.Close())
	f.must(connector.Close())
	if _, err := name(t.Context(), f.db, 1); err == nil {
		t.Error("a closed database answered")
	}
	pgtest.Eventually(t, "connections to close", func() bool { return proxy.Conns() == 0 && f.pins() == 0 })
	goleak.VerifyNone(t, running)
}

func TestIdleCacheHoldsNothingAndStillHits(t *testing.T) {
	f := installed(t, shop, "")
	proxy := pgtest.NewProxy(t, f.dsn)
	f.db = pgtest.Open(t, "txcache", proxy.DSN())
	f.db.SetMaxIdleConns(0)
	f.read(t.Context(), "lamp", miss, itemName, 1)
	f.read(t.Context(), "lamp", hit, itemName, 1)
	if n := f.count("SELECT count(*) FROM pg_locks WHERE locktype = 'relation' AND pid IN (SELECT pid FROM pg_stat_activity WHERE application_name = 'txcache pin')"); n != 0 || f.pins() != 1 {
		t.Errorf("%d pins hold %d table locks, want one with none", f.pins(), n)
	}
	pgtest.Eventually(t, "the pin's connection to close", func() bool { return proxy.Conns() == 0 })
	f.write("UPDATE users SET name = 'bob'")
	f.read(t.Context(), "lamp", hit, itemName, 1)
}
