package hazards

import (
	"context"
	"database/sql"
	"strings"
	"testing"
	"time"

	"github.com/txcache/txcache"
	"github.com/txcache/txcache/internal/testkit/pgtest"
	"github.com/txcache/txcache/memo"
)

// These are about what a session and its ticks have to survive.

// cacheAll reconnects the application with lone SELECTs cached.
func (w *world) cacheAll() {
	w.db = w.feed.Open(w, w.appDSN+allSelects)
}

func (w *world) beginRead(ctx context.Context) *sql.Tx {
	w.Helper()
	tx, err := w.db.BeginTx(ctx, readOnly)
	w.must(err)
	w.Cleanup(func() { _ = tx.Rollback() })
	return tx
}

func (w *world) awaitWaiter() {
	pgtest.Eventually(w, "a reader to wait for the lock", func() bool {
		return pgtest.Value[bool](w, w.admin, "SELECT EXISTS (SELECT FROM pg_locks WHERE NOT granted)")
	})
}

const twoTables = `CREATE TABLE a (id int PRIMARY KEY, v int); INSERT INTO a SELECT n, n FROM generate_series(1, 9) n;
	CREATE TABLE b (id int PRIMARY KEY, v int); INSERT INTO b TABLE a;`

func TestMoveKeepsLocalSettings(t *testing.T) {
	w := once(t, twoTables+`CREATE SCHEMA tenant; CREATE TABLE tenant.a AS SELECT 1 id, 777 v;
		GRANT USAGE ON SCHEMA tenant TO {app}; GRANT SELECT ON tenant.a TO {app}`)
	read := w.query("SELECT v FROM a WHERE id = 1")
	w.pin()
	ctx := txcache.AllowStale(w.Context(), time.Hour)
	tx := w.beginRead(ctx)
	w.exec("SET LOCAL search_path = tenant")(ctx, tx)
	w.write("ALTER TABLE tenant.a ADD extra int")
	w.cached(w.query("SELECT v FROM a WHERE id = 2"))
	if seen := read(ctx, tx) + pgtest.TellError(tx.Commit()); !strings.Contains(seen, "777") {
		t.Fatal(seen)
	}
	w.same(read)
}

func TestEarlierSettersAreNotForgotten(t *testing.T) {
	w := once(t, twoTables+`CREATE TABLE docs (owner text, body text); INSERT INTO docs VALUES ('u1', 'secret1'), ('u2', 'secret2');
		ALTER TABLE docs ENABLE ROW LEVEL SECURITY; CREATE POLICY p ON docs USING (owner = current_setting('app.who', true))`)
	at, read := w.pin(), w.query("SELECT body FROM docs")
	login := func(who string) step {
		return w.script("SET LOCAL app.who = " + who + " | SET LOCAL app.locale = " + who)
	}
	var txs []*sql.Tx
	for i, who := range []string{"u1", "u2"} {
		txs = append(txs, w.beginRead(at))
		steps(login(who), w.query("SELECT v FROM a WHERE id = $1", i))(at, txs[i])
	}
	transact(at, w.db, steps(login("u3"), read))
	for i, who := range []string{"u1", "u2"} {
		w.equal(transact(w.Context(), w.plain, func(ctx context.Context, q memo.Querier) string {
			login(who)(ctx, q)
			return read(ctx, q)
		}), read(at, txs[i]))
	}
}

func TestFirstTemporaryTable(t *testing.T) {
	w := once(t, twoTables)
	w.cached(w.query("SELECT v FROM a WHERE id = $1", 1))
	conn, err := w.db.Conn(w.Context())
	w.must(err)
	defer conn.Close()
	pgtest.Exec(w, conn, "SELECT 2 id, 777 v INTO TEMP a")
	read := w.query("SELECT v FROM a WHERE id = $1", 2)
	if seen := transact(w.Context(), conn, read); !strings.Contains(seen, "777") {
		t.Fatal(seen)
	}
	w.same(read)
}

func TestGuardOfAbortedTransaction(t *testing.T) {
	w := once(t, twoTables)
	w.cacheAll()
	count, first := w.query("SELECT count(*) FROM a"), true
	memoised(func(ctx context.Context, q memo.Querier) string {
		w.query("SELECT v FROM b WHERE id = 1")(ctx, q)
		if first {
			first = false
			w.write("TRUNCATE a; INSERT INTO a TABLE b")
		}
		return count(ctx, q) + w.query("SELECT 1 / (v - v) FROM b")(ctx, q)
	})(w.Context(), w.db)
	w.equal(count(w.Context(), w.plain), count(w.Context(), w.db))
}

func TestDeadPooledConnection(t *testing.T) {
	w := once(t, twoTables)
	for name, read := range map[string]func(context.Context, *sql.DB, step) string{
		"tx":   func(ctx context.Context, db *sql.DB, s step) string { return transact(ctx, db, s) },
		"lone": func(ctx context.Context, db *sql.DB, s step) string { return s(ctx, db) },
		"memo": func(ctx context.Context, db *sql.DB, s step) string { return memoised(s)(ctx, db) },
	} {
		w.run(name, func(w *world) {
			w.cacheAll()
			for id := range 2 {
				s := w.query("SELECT v FROM a WHERE id = $1", id+1)
				w.equal(read(w.Context(), w.plain, s), read(w.fresh(), w.db, s))
				w.sudo("SELECT pg_terminate_backend(pid, 5000) FROM pg_stat_activity WHERE usename = '{app}'")
			}
		})
	}
}

func TestHitThenMissWithNoSpareConnection(t *testing.T) {
	w := once(t, twoTables)
	first, second := w.query("SELECT v FROM a WHERE id = 1"), w.query("SELECT v FROM b WHERE id = 1")
	want := transact(w.Context(), w.owner, steps(first, second))
	w.sudo("ALTER ROLE {app} CONNECTION LIMIT 1")
	w.db.SetMaxOpenConns(1)
	transact(w.Context(), w.db, first)
	w.equal(want, transact(w.Context(), w.db, steps(first, second)))
	w.hit(func() { second(txcache.AllowStale(w.Context(), time.Hour), w.db) })
}

func TestReadAfterTheFirstTickFailed(t *testing.T) {
	w := once(t, twoTables)
	lock, err := w.admin.Begin()
	w.must(err)
	pgtest.Exec(w, lock, "LOCK txcache.log")
	tx, err := w.db.BeginTx(context.Background(), readOnly)
	w.must(err)
	read := w.query("SELECT v FROM a WHERE id = 1")
	ctx, cancel := context.WithTimeout(w.Context(), 100*time.Millisecond) // before the tick gives up
	defer cancel()
	read(ctx, tx)
	w.must(lock.Rollback())
	if seen := read(w.Context(), tx); !strings.Contains(seen, failure) {
		w.equal(read(w.Context(), w.plain), seen)
	}
	_ = tx.Rollback()
	pgtest.Eventually(t, "a hit", func() bool {
		_, got := w.same(read)
		return got.hits > 0
	})
}

func TestLockWaitSparesPins(t *testing.T) {
	w := once(t, twoTables)
	w.db.SetMaxOpenConns(1)
	w.cached(w.query("SELECT v FROM a WHERE id = $1", 1))
	at := w.pin()
	pgtest.Exec(w, w.db, "UPDATE b SET v = 0 WHERE id = 9")
	lock, err := w.admin.Begin()
	w.must(err)
	pgtest.Exec(w, lock, "LOCK a")
	done := make(chan string)
	go func() { done <- transact(w.Context(), w.db, w.query("SELECT v FROM a WHERE id = $1", 2)) }()
	w.awaitWaiter()
	pgtest.Exec(w, lock, "SELECT pg_sleep(1.2); UPDATE a SET v = 0 WHERE id = 9")
	w.must(lock.Commit())
	<-done
	read := w.query("SELECT v FROM b WHERE id = 1")
	w.equal(transact(w.Context(), w.plain, read), transact(at, w.db, read))
}

func TestSlowTickAcrossAnUndoneChange(t *testing.T) {
	w := once(t, twoTables+"CREATE SCHEMA {app}; GRANT USAGE ON SCHEMA {app} TO {app}")
	w.cacheAll()
	read := w.query("SELECT v FROM b WHERE id = 1")
	transact(w.Context(), w.db, w.query("SELECT v FROM a WHERE id = $1", 1))
	lock, err := w.admin.Begin()
	w.must(err)
	pgtest.Exec(w, lock, "LOCK a")
	done := make(chan string)
	go func() { done <- transact(w.Context(), w.db, w.query("SELECT v FROM a WHERE id = $1", 2)) }()
	w.awaitWaiter()
	w.write("CREATE VIEW {app}.b AS SELECT id, 777 v FROM public.b; GRANT SELECT ON {app}.b TO {app}")
	read(w.fresh(), w.db)
	w.hit(func() { w.equal(read(w.Context(), w.plain), read(w.fresh(), w.db)) })
	w.write("DROP VIEW {app}.b")
	w.must(lock.Commit())
	<-done
	w.equal(read(w.Context(), w.plain), read(w.fresh(), w.db))
}

func TestOneSessionsTickFailsNoOther(t *testing.T) {
	w := once(t, twoTables)
	w.cacheAll()
	first, second := w.query("SELECT v FROM a WHERE id = 1"), w.query("SELECT v FROM b WHERE id = 1")
	w.sudo("GRANT {red} TO {app}; REVOKE SELECT ON pg_class FROM PUBLIC; GRANT SELECT ON pg_class TO {app}")
	w.cached(first)
	tx := w.beginRead(w.Context())
	w.hit(func() { first(w.Context(), tx) })
	conn, err := w.db.Conn(w.Context())
	w.must(err)
	defer conn.Close()
	w.exec("SET ROLE {red}")(w.Context(), conn)
	w.write("CREATE TABLE other ()")
	for began := time.Now(); time.Since(began) < 300*time.Millisecond; { // each failure doubles the rest
		w.query("SELECT 1")(w.fresh(), conn)
	}
	w.equal(second(w.Context(), w.plain), second(w.Context(), tx))
}

func TestPoolerFullOfTransactions(t *testing.T) {
	w := once(t, twoTables)
	w.connect(pgtest.PgBouncer(w, w.appDSN))
	hit := w.query("SELECT v FROM b WHERE id = 1")
	transact(w.Context(), w.db, hit)
	for range 20 - 1 { // leave the pooler one backend
		tx, err := w.plain.Begin()
		w.must(err)
		defer tx.Rollback() //nolint:errcheck // it has only read
	}
	ctx, cancel := context.WithTimeout(w.Context(), 2*time.Second)
	defer cancel()
	page := steps(w.query("SELECT v FROM a WHERE id = 1"), hit, w.query("SELECT v FROM a WHERE id = 2"))
	w.equal(transact(ctx, w.plain, page), transact(ctx, w.db, page))
}

// Every table and view always holds one number, which only grows.
func TestSlowFunctionHoldsUpNoReader(t *testing.T) {
	w := once(t, twoTables)
	read := w.query("SELECT v FROM a WHERE id = 1")
	memoised(func(ctx context.Context, q memo.Querier) string {
		seen := read(ctx, q)
		other, cancel := context.WithTimeout(w.Context(), 3*time.Second)
		defer cancel()
		w.equal(seen, transact(other, w.db, read))
		return seen
	})(w.Context(), w.db)
}

func TestRoleMadeAgain(t *testing.T) {
	w := once(t, twoTables+"GRANT SELECT ON a TO PUBLIC; ALTER TABLE a ENABLE ROW LEVEL SECURITY")
	w.connect(w.dsn)
	w.sudo("ALTER ROLE {red} BYPASSRLS")
	w.notices(w.script("SET LOCAL ROLE {red} | SELECT count(*) FROM a"), func() { w.sudo("DROP ROLE {red}; CREATE ROLE {red}") })
}

func TestLockedLogHoldsUpNoReader(t *testing.T) {
	w := once(t, twoTables)
	w.cacheAll()
	w.query("SELECT v FROM a WHERE id = 2")(w.Context(), w.db)
	lock, err := w.admin.Begin()
	w.must(err)
	defer lock.Rollback() //nolint:errcheck // it has only locked
	pgtest.Exec(w, lock, "LOCK txcache.log")
	ctx, cancel := context.WithTimeout(w.Context(), 5*time.Second)
	defer cancel()
	read := w.query("SELECT v FROM a WHERE id = 1")
	w.equal(read(ctx, w.plain), read(ctx, w.db))
	w.must(ctx.Err())
}

func TestLockIsOnTheTableThatIsRead(t *testing.T) {
	w := once(t, twoTables+`CREATE SCHEMA tenant; CREATE TABLE tenant.a AS TABLE a; GRANT USAGE ON SCHEMA tenant TO {app}; GRANT SELECT ON tenant.a TO {app}`)
	w.db.SetMaxOpenConns(1)
	w.cached(w.query("SELECT v FROM a WHERE id = $1", 1))
	pgtest.Exec(w, w.db, "SELECT set_config('search_path', 'tenant', false)")
	tx := w.beginRead(w.Context())
	w.query("SELECT v FROM a WHERE id = $1", 2)(w.Context(), tx)
	w.write("BEGIN; LOCK public.a NOWAIT; COMMIT")
}

func TestLockTimeoutAbortsTheTransaction(t *testing.T) {
	w := once(t, twoTables)
	w.connect(w.appDSN + " lock_timeout=20")
	w.cached(w.query("SELECT v FROM a WHERE id = $1", 1))
	lock, err := w.admin.Begin()
	w.must(err)
	defer lock.Rollback() //nolint:errcheck // it has only locked
	pgtest.Exec(w, lock, "LOCK a")
	page := steps(w.query("SELECT v FROM a WHERE id = $1", 2), w.query("SELECT v FROM b WHERE id = 1"))
	w.equal(transact(w.Context(), w.plain, page), transact(w.Context(), w.db, page))
}

func TestPreparedLiteralAfterReanalysis(t *testing.T) {
	w := once(t, twoTables)
	w.cacheAll()
	const text = "SELECT extract(epoch FROM timestamptz '2020-01-01')::int8 FROM a WHERE id = $1"
	conn, err := w.db.Conn(w.Context())
	w.must(err)
	defer conn.Close()
	w.query(text, 1)(w.Context(), conn)
	stmt, err := conn.PrepareContext(w.Context(), text)
	w.must(err)
	pgtest.Exec(w, conn, "SET TimeZone = 'Asia/Tokyo'")
	w.write("ANALYZE a")
	pgtest.Tell(stmt.QueryContext(txcache.Bypass(w.Context()), 2))
	pgtest.Exec(w, conn, "RESET TimeZone")
	pgtest.Tell(stmt.QueryContext(w.Context(), 3))
	w.equal(w.query(text, 3)(w.Context(), w.plain), w.query(text, 3)(w.Context(), w.db))
}
