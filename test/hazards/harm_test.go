package hazards

import (
	"context"
	"database/sql"
	"fmt"
	"net"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/txcache/txcache"
	"github.com/txcache/txcache/internal/testkit/pgtest"
	"github.com/txcache/txcache/memo"
)

// These show that txcache lets the server's other clients, and its own, do what lib/pq does.

// patiently returns a context that ends long after anything here should have.
func (w *world) patiently() context.Context {
	ctx, cancel := context.WithTimeout(w.Context(), 20*time.Second)
	w.Cleanup(cancel)
	return ctx
}

// keepReading runs s under ctx, until the function that it returns is called.
func (w *world) keepReading(ctx context.Context, s step) (stop func()) {
	want, done := transact(w.Context(), w.plain, s), make(chan struct{})
	var reader sync.WaitGroup
	reader.Go(func() {
		for {
			if got := transact(ctx, w.db, s); got != want {
				w.Errorf("got\n%swant\n%s", got, want)
				return
			}
			select {
			case <-done:
				return
			case <-time.After(5 * time.Millisecond):
			}
		}
	})
	return func() { close(done); reader.Wait() }
}

func TestPinsGiveWayInASmallPool(t *testing.T) {
	w := once(t, oneTable)
	dsn := pgtest.PgBouncer(w, w.appDSN, "default_pool_size = 2")
	first, second := *w, *w
	var pinned, over sync.WaitGroup
	var pages []func()
	pinned.Add(2)
	for i, process := range []*world{&first, &second} {
		process.db = w.feed.Open(w, dsn)
		hit, miss := w.query(readA), w.query("SELECT v FROM a WHERE id = $1", 100+i)
		want := transact(w.Context(), w.plain, steps(hit, miss))
		transact(w.Context(), process.db, hit)
		pages = append(pages, func() {
			got := transact(w.patiently(), process.db, func(ctx context.Context, q memo.Querier) string {
				seen := hit(ctx, q)
				pinned.Done()
				pinned.Wait()
				return seen + miss(ctx, q)
			})
			if s := txcache.Stats(process.db); got != want || s.Hits == 0 {
				t.Errorf("after %d hits, got\n%swant\n%s", s.Hits, got, want)
			}
		})
	}
	for _, page := range pages {
		over.Go(page)
	}
	over.Wait()
}

func TestPinsGiveWayAtAConnectionLimit(t *testing.T) {
	const limit = 3
	w := once(t, oneTable)
	w.sudo(fmt.Sprint("ALTER ROLE {app} CONNECTION LIMIT ", limit))
	w.db.SetMaxOpenConns(limit)
	want := w.query(readA)(w.Context(), w.owner)
	transact(w.Context(), w.db, w.query(readA))
	w.hit(func() { w.equal(want, transact(w.Context(), w.db, w.query(readA))) })
	if txcache.Stats(w.db).Pins == 0 {
		t.Fatal("there is no pin")
	}
	var writers []*sql.Tx
	for id := range limit {
		tx, err := w.db.Begin()
		w.must(err)
		pgtest.Exec(t, tx, "UPDATE a SET v = 0 WHERE id = $1", 100+id)
		writers = append(writers, tx)
	}
	for _, tx := range writers {
		w.must(tx.Commit())
	}
	w.equal(want, transact(w.Context(), w.db, w.query(readA)))
	w.hit(func() { w.equal(want, w.query(readA)(txcache.AllowStale(w.Context(), time.Second), w.db)) })
}

func TestPinsLetAnIndexBeBuilt(t *testing.T) {
	w := once(t, oneTable)
	for _, ctx := range []context.Context{w.Context(), txcache.AllowStale(w.Context(), 30*time.Second)} {
		stop := w.keepReading(ctx, w.query(readA))
		pgtest.Eventually(t, "a pin", func() bool { return txcache.Stats(w.db).Pins > 0 })
		builder, err := w.owner.Conn(w.Context())
		w.must(err)
		pgtest.Exec(t, builder, "SET lock_timeout = '5s'")
		pgtest.Exec(t, builder, "CREATE INDEX CONCURRENTLY ON a (v)")
		w.must(builder.Close())
		stop()
	}
}

func TestReadWaitsOnlyForWhatItTouches(t *testing.T) {
	each(t, `CREATE TABLE whole (id int) PARTITION BY LIST (id); CREATE TABLE one PARTITION OF whole FOR VALUES IN (1);
		CREATE TABLE two PARTITION OF whole FOR VALUES IN (2); INSERT INTO whole VALUES (1), (2); CREATE TABLE steady AS SELECT 1 AS v;
		CREATE SCHEMA {app}; GRANT USAGE ON SCHEMA {app} TO {app}; CREATE TABLE {app}.items AS SELECT 1 AS v; GRANT SELECT ON {app}.items TO {app};
		CREATE TABLE public.items (v int); CREATE TABLE doomed (v int)`, func(w *world) {
		for _, c := range []change{
			{"a pruned partition", "SELECT id FROM whole WHERE id = 1", "TRUNCATE two"},
			{"a hidden table", "SELECT v FROM items", "TRUNCATE public.items"},
			{"a table that is being dropped", "SHOW work_mem", "DROP TABLE doomed"},
		} {
			w.run(c.name, func(w *world) {
				read := func(ctx context.Context, q memo.Querier) string { return pgtest.Tell(q.QueryContext(ctx, c.query)) }
				page := steps(w.query("SELECT v FROM steady"), read)
				w.cached(w.query("SELECT v FROM steady"))
				want := transact(w.Context(), w.plain, page)
				snapshot, err := txcache.Pin(w.Context(), w.db)
				w.must(err)
				defer snapshot.Release()
				at := txcache.At(w.patiently(), snapshot)
				other, err := w.owner.Begin()
				w.must(err)
				pgtest.Exec(w, other, c.write)
				w.equal(want, transact(at, w.db, page))
				w.equal(want, transact(txcache.Fresh(w.patiently()), w.db, page))
				w.must(other.Commit())
				w.equal(want, transact(at, w.db, page))
			})
		}
	})
}

func TestOurStatementsAreFew(t *testing.T) {
	t.Parallel()
	w := newWorld(t, pgtest.Start(t, "shared_preload_libraries=pg_stat_statements").DSN(t), usual, oneTable)
	w.sudo("CREATE EXTENSION pg_stat_statements")
	pages := func(from int) int {
		for id := from; id < from+30; id++ {
			pgtest.Exec(t, w.db, "UPDATE a SET v = v + 1 WHERE id = 500")
			page := steps(w.query(readA), w.query("SELECT v FROM a WHERE id = $1", id))
			w.equal(transact(w.Context(), w.plain, page), transact(w.Context(), w.db, page))
		}
		return pgtest.Value[int](t, w.admin, "SELECT count(*) FROM pg_stat_statements")
	}
	if before, after := pages(10), pages(40); after > before+3 || txcache.Stats(w.db).Hits < 50 {
		t.Errorf("%d statements became %d, with %d hits", before, after, txcache.Stats(w.db).Hits)
	}
}

func TestTimeoutsOfTheServer(t *testing.T) {
	w := once(t, oneTable)
	timeout := "idle_in_transaction_session_timeout"
	if pgtest.Value[int](t, w.admin, "SELECT current_setting('server_version_num')::int") >= 170000 {
		timeout = "transaction_timeout"
	}
	w.sudo("ALTER ROLE {app} SET " + timeout + " = '1500ms'")
	w.cached(w.query(readA))
	stale := txcache.AllowStale(w.Context(), time.Hour)
	for began, id := time.Now(), 2; time.Since(began) < 2*time.Second; id++ {
		seen := transact(stale, w.db, func(ctx context.Context, q memo.Querier) string {
			seen := w.query(readA)(ctx, q)
			w.write(bumpA) // so that it cannot move
			time.Sleep(50 * time.Millisecond)
			return seen + w.query("SELECT v FROM a WHERE id = $1", id)(ctx, q)
		})
		if strings.Contains(seen, failure) {
			t.Fatal(seen)
		}
	}
}

func TestCatalogsThatCannotBeRead(t *testing.T) {
	each(t, oneTable+"; CREATE VIEW shown AS TABLE a", func(w *world) {
		w.cached(w.query("SELECT v FROM shown WHERE id = 1"))
		w.sudo("REVOKE SELECT ON pg_proc FROM PUBLIC")
		for range 2 {
			for id := range 3 {
				read := w.query("SELECT v FROM shown WHERE id = $1", id)
				w.same(steps(read, w.query("SELECT abs(v) FROM a WHERE id = $1", id)))
				w.equal(read(w.Context(), w.plain), memoised(read)(w.Context(), w.db))
				w.equal(read(w.Context(), w.plain), read(txcache.AllowStale(w.Context(), time.Second), w.db))
			}
			w.connect(w.appDSN)
		}
		w.sudo("GRANT SELECT ON pg_proc TO PUBLIC")
		pgtest.Eventually(w, "a hit", func() bool {
			_, t := w.same(w.query(readA))
			return t.hits > 0
		})
	})
}

func TestNoErrorOfOursIsLogged(t *testing.T) {
	t.Parallel()
	server := pgtest.Start(t)
	w := newWorld(t, server.DSN(t), usual, `CREATE DOMAIN email AS text NOT NULL; CREATE TABLE users (id int PRIMARY KEY, e email UNIQUE);
		INSERT INTO users VALUES (1, 'a@b'); CREATE TABLE posts (id int PRIMARY KEY, author int); INSERT INTO posts VALUES (1, 1)`)
	w.cached(w.query("SELECT id FROM users WHERE e = $1::email", "a@b"))
	w.cached(w.query("SELECT e FROM posts p JOIN users u ON u.id = author WHERE p.id = $1", 1))
	if log := server.Log(); strings.Contains(log, "ERROR") || strings.Contains(log, "WARNING") {
		t.Error(log)
	}
}

func TestPinsGetPastASilentHost(t *testing.T) {
	w := once(t, oneTable)
	silent, sound := pgtest.NewProxy(t, w.appDSN), pgtest.NewProxy(t, w.appDSN)
	silent.Stall()
	_, first, _ := net.SplitHostPort(silent.Addr())
	_, second, _ := net.SplitHostPort(sound.Addr())
	w.db = w.feed.Open(w, w.appDSN+" host=127.0.0.1,127.0.0.1 port="+first+","+second+" connect_timeout=4")
	defer w.keepReading(w.Context(), w.query(readA))()
	pgtest.Eventually(t, "a hit at a pin", func() bool {
		s := txcache.Stats(w.db)
		return s.Pins > 0 && s.Hits > 0
	})
}
