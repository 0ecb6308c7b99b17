package txcache_test

import (
	"context"
	"database/sql"
	"fmt"
	"testing"
	"time"

	"github.com/txcache/txcache"
	"github.com/txcache/txcache/internal/testkit/pgtest"
	"github.com/txcache/txcache/memo"
)

const desk = `
CREATE TYPE state AS ENUM ('open', 'shut'); CREATE DOMAIN email AS text;
CREATE TABLE people (id uuid PRIMARY KEY, email email UNIQUE);
CREATE TABLE tickets (slug text PRIMARY KEY, owner uuid, state state, opened timestamptz);
INSERT INTO people SELECT md5(n::text)::uuid, n || '@example.com' FROM generate_series(1, 9) n;
INSERT INTO tickets SELECT 't' || n, md5(n::text)::uuid, 'open', '2020-01-01' FROM generate_series(1, 9) n;
CREATE TABLE elsewhere (v int)`

const ticketOwner = "SELECT p.email FROM tickets t JOIN people p ON p.id = t.owner WHERE slug = $1 AND state = $2 AND opened < $3"

// counted gives f a client whose round trips can be counted.
func (f *fixture) counted(driver, keys string) (trips func(func()) int64, proxy *pgtest.Proxy) {
	proxy = pgtest.NewProxy(f, f.dsn)
	f.db = pgtest.Open(f, driver, proxy.DSN()+" "+keys)
	return func(work func()) int64 {
		before := proxy.Trips()
		work()
		return proxy.Trips() - before
	}, proxy
}

func (f *fixture) owner(ctx context.Context, q memo.Querier, n int) {
	f.Helper()
	got, err := column(ctx, q, ticketOwner, fmt.Sprint("t", n), "open", time.Date(2021, 1, 1, 0, 0, 0, 0, time.UTC))
	if f.must(err); got != fmt.Sprint(n, "@example.com") {
		f.Fatalf("ticket %d is of %q", n, got)
	}
}

func TestAMissTakesNoMoreRoundTripsThanLibPQ(t *testing.T) {
	f := installed(t, desk, "")
	call := memo.Cacheable("owner", func(ctx context.Context, q memo.Querier, n int) (bool, error) {
		f.owner(ctx, q, n)
		return true, nil
	})
	inTx := func(read func(*sql.Tx, int)) func(int) {
		return func(n int) {
			tx := f.begin(t.Context())
			read(tx, n)
			f.must(tx.Commit())
		}
	}
	must := func(_ bool, err error) { f.must(err) }
	plain := inTx(func(tx *sql.Tx, n int) { f.owner(t.Context(), tx, n) })
	trips, _ := f.counted("postgres", "")
	plain(1)
	budget := trips(func() { plain(2) })

	for name, page := range map[string]func(int){
		"a query":               plain,
		"a call":                inTx(func(tx *sql.Tx, n int) { must(call(t.Context(), tx, n)) }),
		"a call on the *sql.DB": func(n int) { must(call(t.Context(), f.db, n)) },
	} {
		trips, _ := f.counted("txcache", "")
		page(1)
		pgtest.Exec(t, f.db, "INSERT INTO elsewhere VALUES (1)")
		if got := trips(func() { page(2) }); got > budget {
			t.Errorf("%s took %d round trips, and lib/pq %d", name, got, budget)
		}
		// It has stored an entry, and one with the keys of the join.
		pgtest.Exec(t, f.db, "UPDATE people SET email = email || '.' WHERE email LIKE '9%'")
		f.expect("", hit, func() (string, error) { page(2); return "", nil })
	}
}

func TestAWarmPageOfLoneSelects(t *testing.T) {
	f := installed(t, desk, "")
	const staleness = 200 * time.Millisecond
	trips, proxy := f.counted("txcache", fmt.Sprint("txcache_selects=all txcache_staleness=", staleness))
	page := func() {
		for n := range 6 {
			f.owner(t.Context(), f.db, n+1)
		}
	}
	page()
	for range 3 {
		f.write("INSERT INTO elsewhere VALUES (1)")
		time.Sleep(staleness)
		before := txcache.Stats(f.db).Hits
		if got := trips(page); got > 3 || got == 0 || txcache.Stats(f.db).Hits != before+6 {
			t.Errorf("%d round trips for %d hits", got, txcache.Stats(f.db).Hits-before)
		}
		if proxy.Dials() != 1 || f.pins() != 0 {
			t.Errorf("%d connections were dialled, and %d are idle in a transaction", proxy.Dials(), f.pins())
		}
	}
}

func TestWhatNeverHitsStopsCostingRoundTrips(t *testing.T) {
	const query = "SELECT count(*) FROM tickets t JOIN people p ON p.id = t.owner WHERE slug = $1"
	f := installed(t, desk, "")
	n := 0
	for name, read := range map[string]func(){
		"alone":            func() { n++; f.in(f.db, "0", miss, query, fmt.Sprint(n)) },
		"in a transaction": func() { n++; f.read(t.Context(), "0", miss, query, fmt.Sprint(n)) },
	} {
		trips, _ := f.counted("txcache", "txcache_selects=all")
		for range 600 {
			read()
		}
		ticks := txcache.Stats(f.db).Ticks
		if got, want := trips(read), map[bool]int64{true: 2, false: 4}[name == "alone"]; got != want || txcache.Stats(f.db).Ticks != ticks {
			t.Errorf("%s: %d round trips and %d ticks, want %d and none", name, got, txcache.Stats(f.db).Ticks-ticks, want)
		}
		// A key that does come back is admitted.
		for _, how := range []outcome{miss, miss, hit} {
			f.in(f.db, "1", how, query, "t1")
		}
	}
}
