package txcachetest_test

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/DATA-DOG/go-sqlmock"
	"github.com/google/go-cmp/cmp"

	"github.com/txcache/txcache"
	"github.com/txcache/txcache/memo"
	"github.com/txcache/txcache/txcachetest"
)

func TestWriteEvictsItsTableOnly(t *testing.T) {
	f := newFixture(t)
	f.miss(items, "lamp")
	f.miss(users, "ann")
	f.hit(items, "lamp")
	f.Write("items")
	f.hit(users, "ann")
	f.miss(items, "lantern")
	f.hit(items, "lantern")

	got := txcache.Stats(f.db)
	if diff := cmp.Diff(txcache.MissKinds{NeverSeen: 2, Invalidated: 1}, got.MissKinds); diff != "" || got.Hits != 3 || got.Resets != 0 {
		t.Errorf("%+v: %s", got, diff)
	}
	f.Write()
	f.miss(users, "bob")
	f.miss(items, "torch")
}

func TestTablesAreFoundAnywhere(t *testing.T) {
	for _, c := range []struct{ query, table string }{
		{"SELECT 1 FROM users u JOIN public.ITEMS i ON true", "items"},
		{"SELECT 1 FROM users ORDER BY (SELECT max(id) FROM items)", "public.items"},
		{"WITH x AS (TABLE items) SELECT 1 FROM x", "Items"},
		{`SELECT 1 FROM sales."Order Lines"`, `"Order Lines"`},
		{`SELECT 1 FROM "Items"`, "Items"},
	} {
		t.Run(c.query, func(t *testing.T) {
			f := newFixture(t)
			query := c.query + " -- bids"
			f.miss(query, "old")
			f.Write("bids")
			f.hit(query, "old")
			f.Write(c.table)
			f.miss(query, "new")
		})
	}
}

func TestViews(t *testing.T) {
	const top = "SELECT * FROM top()"
	f := newFixture(t)
	f.miss(top, "undeclared")
	f.miss(users, "ann")
	f.View("top", "cheap")
	f.View("cheap", "items", "top") // a cycle does no harm
	f.miss(top, "old")
	f.hit(top, "old")
	f.Write("items")
	f.miss(top, "new")

	f.miss(items, "lamp")
	f.Write("cheap")
	f.miss(items, "lantern")
	f.hit(users, "ann")
}

func TestWriteShowsEvenUnderAllowStale(t *testing.T) {
	f := newFixture(t)
	ctx := txcache.AllowStale(t.Context(), time.Hour)
	for i := range 50 {
		f.expect(items, fmt.Sprint(i))
		f.scan(f.db.QueryRowContext(ctx, items), fmt.Sprint(i))
		f.scan(f.db.QueryRowContext(ctx, items), fmt.Sprint(i))
		f.Write("items")
	}
}

func TestTransactionKeepsItsSnapshot(t *testing.T) {
	f := newFixture(t)
	f.miss(items, "lamp")
	f.miss(users, "ann")
	pin, err := txcache.Pin(t.Context(), f.db)
	f.must(err)
	defer pin.Release()

	tx := f.begin(t.Context())
	f.scan(tx.QueryRow(items), "lamp")
	f.Write("items", "users")
	f.miss(users, "bob")
	f.scan(tx.QueryRow(users), "ann")
	valid, err := txcache.Validity(tx)
	if f.must(err); !valid.Contains(pin.Timestamp()) || valid.Contains(pin.Timestamp()+1) || valid.StillValid {
		t.Errorf("validity is %v, want it to end after %v", valid, pin.Timestamp())
	}
	f.must(tx.Commit())

	tx = f.begin(txcache.At(t.Context(), pin))
	f.scan(tx.QueryRow(users), "ann")
	f.must(tx.Commit())
	f.hit(users, "bob")
}

func TestControls(t *testing.T) {
	f := newFixture(t)
	f.miss(items, "lamp")
	token, err := txcache.Mark(t.Context(), f.db)
	f.must(err)
	tx := f.begin(txcache.After(txcache.Fresh(t.Context()), token))
	f.scan(tx.QueryRow(items), "lamp")
	f.must(tx.Commit())

	f.expect(items, "bypassed")
	tx = f.begin(txcache.Bypass(t.Context()))
	f.scan(tx.QueryRow(items), "bypassed")
	f.must(tx.Commit())
	f.hit(items, "lamp")

	f.must(txcache.Clear(t.Context(), f.db))
	f.miss(items, "lantern")
}

func TestNestedCalls(t *testing.T) {
	page := memo.Cacheable("page", func(ctx context.Context, q memo.Querier, id int) (string, error) {
		var seller string
		if err := q.QueryRowContext(ctx, users).Scan(&seller); err != nil {
			return "", err
		}
		name, err := itemName(ctx, q, id)
		return seller + "'s " + name, err
	})
	f := newFixture(t)
	call := func(want string) {
		t.Helper()
		got, err := page(t.Context(), f.db, 7)
		if f.must(err); got != want {
			t.Fatalf("got %q, want %q", got, want)
		}
	}
	f.expect(users, "ann")
	f.expect(items+" WHERE id = $1", "lamp")
	call("ann's lamp")
	call("ann's lamp")
	f.Write("users")
	f.expect(users, "bob")
	call("bob's lamp")
	f.Write("items")
	f.expect(items+" WHERE id = $1", "lantern")
	call("bob's lantern")

	want := map[string]txcache.FunctionStatistics{"page": {Hits: 1, Misses: 3}, "itemName": {Hits: 1, Misses: 2}}
	if diff := cmp.Diff(want, txcache.Stats(f.db).Functions); diff != "" {
		t.Error(diff)
	}
}

func TestConcurrentMissesReachTheMockOnce(t *testing.T) {
	f := newFixture(t)
	f.ExpectQuery(items + " WHERE id = $1").WillDelayFor(20 * time.Millisecond).WillReturnRows(f.NewRows([]string{"name"}).AddRow("lamp"))
	var wg sync.WaitGroup
	for range 16 {
		wg.Go(func() {
			if got, err := itemName(t.Context(), f.db, 7); got != "lamp" || err != nil {
				t.Errorf("got %q, %v", got, err)
			}
		})
	}
	wg.Wait()
}

func TestPreparedStatement(t *testing.T) {
	f := newFixture(t)
	read := func(want string) {
		t.Helper()
		tx := f.begin(t.Context())
		stmt, err := tx.Prepare(items)
		f.must(err)
		f.scan(stmt.QueryRow(), want)
		f.must(tx.Commit())
	}
	f.ExpectPrepare(items).WillBeClosed()
	f.expect(items, "lamp")
	read("lamp")
	f.ExpectPrepare(items)
	read("lamp")
	f.Write("items")
	f.ExpectPrepare(items)
	f.expect(items, "lantern")
	read("lantern")
}

func TestErrorsAreNotCached(t *testing.T) {
	f := newFixture(t)
	broken := errors.New("broken")
	f.ExpectQuery(items).WillReturnError(broken)
	f.ExpectQuery(items).WillReturnRows(f.NewRows([]string{"name"}).AddRow("lamp").RowError(0, broken))
	for range 2 {
		tx := f.begin(t.Context())
		if err := tx.QueryRow(items).Scan(new(string)); !errors.Is(err, broken) {
			t.Errorf("got %v", err)
		}
		f.must(tx.Rollback())
	}
	f.miss(items, "lamp")
}

func TestUncacheable(t *testing.T) {
	for query, reason := range map[string]string{
		"SELECT now()": "clock",
		"SELECT 1 FROM items WHERE day = CURRENT_DATE": "clock",
		"SELECT 'today'::date":                         "clock",
		"SELECT 1 FROM items ORDER BY random()":        "volatile function",
		"SELECT pg_try_advisory_lock(1)":               "volatile function",
		"SELECT 1 FROM items FOR UPDATE":               "writes or locks",
		"SELECT 1 FROM pg_catalog.pg_class":            "system catalog",
		"SELECT (1":                                    "too complex",
		"SHOW timezone":                                "not a query",
	} {
		t.Run(query, func(t *testing.T) {
			f := newFixture(t)
			f.miss(query, "first")
			f.miss(query, "second")
			if diff := cmp.Diff(map[string]uint64{reason: 2}, txcache.Stats(f.db).Uncached); diff != "" {
				t.Error(diff)
			}
			f.expect(query, "alone")
			f.scan(f.db.QueryRowContext(txcache.AllowStale(t.Context(), time.Hour), query), "alone")
		})
	}
}

func TestTenantsHaveEntriesOfTheirOwn(t *testing.T) {
	const set = "SELECT set_config('app.tenant', $1, true)"
	f := newFixture(t)
	for round := range 2 {
		for _, tenant := range []string{"a", "b"} {
			if f.expectExec(set); round == 0 {
				f.expect(items, tenant)
			}
			tx := f.begin(t.Context())
			_, err := tx.Exec(set, tenant)
			f.must(err)
			f.scan(tx.QueryRow(items), tenant)
			f.must(tx.Commit())
		}
	}
	f.miss(items, "no tenant")
}

func TestPingAndCloseReachTheMock(t *testing.T) {
	db, mock, err := txcachetest.Wrap(sqlmock.New(sqlmock.MonitorPingsOption(true)))
	if err != nil {
		t.Fatal(err)
	}
	db.SetMaxIdleConns(0)
	mock.ExpectPing()
	mock.ExpectPing()
	mock.ExpectClose()
	if err := errors.Join(db.Ping(), db.Ping(), db.Close(), mock.ExpectationsWereMet()); err != nil {
		t.Error(err)
	}
}

func TestBadInput(t *testing.T) {
	broken := errors.New("broken")
	if _, _, err := txcachetest.Wrap(nil, nil, broken); !errors.Is(err, broken) {
		t.Errorf("got %v", err)
	}
	if _, _, err := txcachetest.Wrap(nil, nil, nil); err == nil || !strings.Contains(err.Error(), "sqlmock.New") {
		t.Errorf("got %v", err)
	}
	f := newFixture(t)
	f.miss(items, "lamp")
	for want, call := range map[string]func(){
		`"items, users" is not a name`: func() { f.Write("items", "items, users") },
		`"" is not a name`:             func() { f.Write("") },
		`"public." is not a name`:      func() { f.View("items", "public.") },
		`needs the tables`:             func() { f.View("items") },
	} {
		func() {
			defer func() {
				if got := fmt.Sprint(recover()); !strings.Contains(got, want) {
					t.Errorf("panic is %q, want %q", got, want)
				}
			}()
			call()
		}()
	}
	f.hit(items, "lamp")
}
