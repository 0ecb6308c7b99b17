package hazards

import (
	"bytes"
	"database/sql"
	"fmt"
	"log/slog"
	"strings"
	"sync"
	"testing"

	"github.com/lib/pq"

	"github.com/txcache/txcache"
	"github.com/txcache/txcache/internal/testkit/pgtest"
)

const oneTable = "CREATE TABLE a (id int PRIMARY KEY, v int); INSERT INTO a SELECT n, n FROM generate_series(1, 500) n"

func TestPgBouncerInTransactionMode(t *testing.T) {
	each(t, oneTable+"; CREATE VIEW shown AS TABLE a;"+tenants, func(w *world) {
		w.connect(pgtest.PgBouncer(w, w.appDSN))
		// Whatever one client has prepared goes missing once others share the backends.
		for _, clients := range []int{1, 4} {
			w.db.SetMaxIdleConns(clients)
			var wg sync.WaitGroup
			for client := range clients {
				wg.Go(func() {
					for i := range 45 {
						id, c := (clients+client)*50+i, tenancies[0]
						page := steps(w.query("SELECT v FROM a WHERE id = $1", id), w.query("SELECT v FROM shown WHERE id = $1", id), w.query(c.query))
						if i%2 == 0 {
							page = steps(w.setLocal(c, i/2%2), page)
						}
						if want, got := transact(w.Context(), w.plain, page), transact(w.Context(), w.db, page); got != want {
							w.Errorf("got\n%swant\n%s", got, want)
						}
					}
				})
			}
			wg.Wait()
		}
		if !strings.Contains(w.feed.RoleOptions, "REPLICATION") { // PgBouncer may not pass that on
			w.survives(w.query(readA), "UPDATE a SET v = 0 WHERE id = 2")
		}
		w.notices(w.query(readA), func() { w.write(bumpA) })
		at := w.pin()
		w.write("TRUNCATE a")
		w.fails("40001", transact(at, w.db, w.query("SELECT v FROM a WHERE id = $1", 499)))
	})
}

func TestConnectionsThatChange(t *testing.T) {
	w := once(t, oneTable)
	w.db.SetMaxOpenConns(1)
	t.Log("prepared guards are discarded")
	for id := range 80 {
		if id == 40 {
			pgtest.Exec(w, w.db, "DISCARD ALL")
		}
		w.cached(w.query("SELECT v FROM a WHERE id = $1", id))
	}

	t.Log("new connections get other defaults")
	w.db.SetMaxIdleConns(0)
	w.plain.SetMaxIdleConns(0)
	span := func(id int) step { return w.query("SELECT v * interval '1 day' FROM a WHERE id = $1", id) }
	w.notices(span(1), func() {
		w.sudo("ALTER ROLE {app} SET IntervalStyle = iso_8601")
		w.cached(span(2))
	})
}

// logged connects the application anew, and returns a count of a phrase in its log.
func (w *world) logged(dsn string) func(phrase string) int {
	base, err := pq.NewConnector(dsn)
	w.must(err)
	log := new(lockedBuffer)
	connector, err := txcache.NewConnector(base, txcache.Config{Logger: slog.New(slog.NewTextHandler(log, nil))})
	w.must(err)
	db := sql.OpenDB(connector)
	w.Cleanup(func() { db.Close() })
	w.plain, w.db = pgtest.Open(w, "postgres", dsn), db
	return log.count
}

type lockedBuffer struct {
	mu   sync.Mutex
	text bytes.Buffer
}

func (b *lockedBuffer) Write(p []byte) (int, error) {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.text.Write(p)
}

func (b *lockedBuffer) count(phrase string) int {
	b.mu.Lock()
	defer b.mu.Unlock()
	return strings.Count(b.text.String(), phrase)
}

// passesThrough checks that nothing is cached on dsn, and that the log says why once.
func (w *world) passesThrough(dsn, why string) {
	w.Helper()
	count := w.logged(dsn)
	w.db.SetMaxIdleConns(0)
	read := w.query(readA + " AND current_setting('transaction_isolation') <> 'repeatable read'")
	for _, s := range []step{read, memoised(read), prepared("SELECT v FROM a WHERE id = $1", 1)} {
		if seen := w.uncached(s); strings.Contains(seen, failure) {
			w.Fatal(seen)
		}
	}
	w.equal(read(w.Context(), w.plain), memoised(read)(w.Context(), w.db))
	if n, pins := count(why), txcache.Stats(w.db).PinsTaken; n != 1 || pins > 0 {
		w.Errorf("the log says %q %d times, and %d pins were taken", why, n, pins)
	}
}

func TestUnsupportedServer(t *testing.T) {
	w := newWorld(t, lease(t).database(t), mode{}, oneTable)
	w.sudo("ALTER FUNCTION pg_catalog.current_setting(text) RENAME TO true_setting")
	for _, major := range []int{13, 99} {
		w.sudo(fmt.Sprintf(`CREATE OR REPLACE FUNCTION pg_catalog.current_setting(text) RETURNS text LANGUAGE sql
			RETURN CASE $1 WHEN 'server_version_num' THEN '%d0001' ELSE true_setting($1) END`, major))
		w.passesThrough(w.appDSN, fmt.Sprint("PostgreSQL ", major))
	}
}

func TestSerializableByDefault(t *testing.T) {
	w := once(t, oneTable)
	w.sudo("ALTER ROLE {app} SET default_transaction_isolation = serializable")
	w.passesThrough(w.appDSN, "serializable")
	read, repeatable := w.query(readA), &sql.TxOptions{ReadOnly: true, Isolation: sql.LevelRepeatableRead}
	want := transactWith(w.Context(), w.db, repeatable, read)
	w.hit(func() { w.equal(want, transactWith(w.Context(), w.db, repeatable, read)) })
	w.equal(want, w.uncached(read))
}

func TestStandbyAndReload(t *testing.T) {
	t.Parallel()
	primary := pgtest.Start(t, "timezone=UTC")
	w := newWorld(t, primary.DSN(t), usual, oneTable)

	w.run("reload", func(w *world) {
		// Nothing is written, so all of this happens at one timestamp.
		reload := func(style string) {
			w.sudo("ALTER SYSTEM SET IntervalStyle = " + style)
			w.sudo("SELECT pg_reload_conf()")
			pgtest.Eventually(w, "the reload", func() bool {
				return transact(w.Context(), w.db, w.query("SHOW IntervalStyle")) == transact(w.Context(), w.plain, w.query("SHOW IntervalStyle")) &&
					strings.Contains(w.query("SHOW IntervalStyle")(w.Context(), w.plain), style)
			})
		}
		span := func(id int) step { return w.query("SELECT v * interval '1 day' FROM a WHERE id = $1", id) }
		w.notices(span(1), func() { reload("iso_8601") })

		w.sudo("ALTER SYSTEM SET IntervalStyle = postgres")
		w.sudo("SELECT pg_reload_conf()")
		pgtest.Eventually(w, "the reload", func() bool { return strings.Contains(span(2)(w.Context(), w.plain), "2 days") })
		transact(w.Context(), w.db, span(2)) // a miss that the reload takes unawares
		w.cached(span(1))
		reload("iso_8601")
		w.cached(span(2))
	})

	w.run("standby", func(w *world) {
		standby := primary.Standby(w)
		w.passesThrough(standby.Redirect(w.appDSN), "standby")
		standby.Promote()
		w.owner = pgtest.Open(w, "postgres", standby.Redirect(w.dsn))
		read := w.query(readA)
		pgtest.Eventually(w, "hits after promotion", func() bool { _, t := w.same(read); return t.hits > 0 })
		w.notices(read, func() { w.write(bumpA) })
	})
}
