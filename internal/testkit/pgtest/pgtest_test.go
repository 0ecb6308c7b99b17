package pgtest_test

import (
	"context"
	"database/sql"
	"os"
	"os/exec"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/txcache/txcache/internal/testkit/pgtest"
)

func TestMain(m *testing.M) { os.Exit(pgtest.Main(m)) }

func want[T comparable](t *testing.T, db *sql.DB, query string, want T) {
	t.Helper()
	if got := pgtest.Value[T](t, db, query); got != want {
		t.Fatalf("%s = %v; want %v", query, got, want)
	}
}

func TestColumnAndTell(t *testing.T) {
	db := pgtest.Open(t, "postgres", pgtest.DSN(t))
	if got := pgtest.Column[int](t, db, "SELECT generate_series(1, $1::int)", 3); !slices.Equal(got, []int{1, 2, 3}) {
		t.Errorf("Column = %v", got)
	}
	told := map[string]string{}
	for _, query := range []string{
		"SELECT 1 a", "SELECT 1 b", "SELECT 1::int8 a", "SELECT 2 a", "SELECT 1 a; SELECT 1 a", "SELECT ''::bytea a", "SELECT NULL::bytea a",
		"SELECT 1 / 0", "SELECT 1 / (2 - a) a FROM generate_series(1, 2) a",
	} {
		text := pgtest.Tell(db.Query(query))
		if other, same := told[text]; same || strings.Contains(query, "/") != strings.Contains(text, pgtest.Failure+"22012") {
			t.Errorf("%s is told as %q; so is %q", query, text, other)
		}
		told[text] = query
	}
}

func TestDatabaseIsDroppedWhateverHoldsIt(t *testing.T) {
	var name string
	t.Run("user", func(t *testing.T) {
		db := pgtest.Open(t, "postgres", pgtest.DSN(t))
		name = pgtest.Value[string](t, db, "SELECT current_database()")
		pgtest.Exec(t, db, "SELECT pg_create_logical_replication_slot('held', 'pgoutput')")
		pgtest.Exec(t, db, "BEGIN; CREATE TABLE t (); PREPARE TRANSACTION 'held'")
	})
	db := pgtest.Open(t, "postgres", pgtest.DSN(t))
	want(t, db, "SELECT count(*) FROM pg_database WHERE datname = '"+name+"'", 0)
	want(t, db, "SELECT count(*) FROM pg_replication_slots", 0)
	want(t, db, "SELECT current_setting('server_version_num')::int / 10000", pgtest.Version(t))
}

func TestCrashAndFailover(t *testing.T) {
	primary := pgtest.Start(t, "work_mem=7MB")
	dsn := primary.DSN(t)
	db := pgtest.Open(t, "postgres", dsn)
	db.SetMaxIdleConns(0)
	want(t, db, "SHOW work_mem", "7MB")
	pgtest.Exec(t, db, "CREATE TABLE kept AS SELECT 1 n; CREATE UNLOGGED TABLE lost AS SELECT 1 n")

	primary.Restart()
	want(t, db, "SELECT count(*) FROM lost", 1)
	primary.Kill()
	if db.Ping() == nil {
		t.Fatal("a killed server answered")
	}
	primary.Restart()
	want(t, db, "SELECT count(*) FROM lost", 0) // only a crash empties an unlogged table

	standby := primary.Standby(t)
	replica := pgtest.Open(t, "postgres", standby.Redirect(dsn))
	want(t, replica, "SELECT pg_is_in_recovery() AND count(*) = 1 FROM kept", true)
	pgtest.Exec(t, db, "INSERT INTO kept VALUES (2)")
	pgtest.Eventually(t, "the insert to reach the standby", func() bool {
		return replica.QueryRow("SELECT n FROM kept WHERE n = 2").Scan(new(int)) == nil
	})
	primary.Stop()
	standby.Promote()
	pgtest.Exec(t, replica, "INSERT INTO kept VALUES (3)")
	want(t, replica, "SELECT sum(n) FROM kept", 6)
}

func TestProxy(t *testing.T) {
	dsn := pgtest.DSN(t)
	proxy := pgtest.NewProxy(t, dsn)
	db := pgtest.Open(t, "postgres", proxy.DSN())
	want(t, db, "SELECT repeat('x', 5000)", strings.Repeat("x", 5000))
	if proxy.Bytes() < 5000 || proxy.Conns() != 1 {
		t.Fatalf("%d bytes on %d connections; want over 5000 on 1", proxy.Bytes(), proxy.Conns())
	}

	proxy.Stall()
	answer := make(chan error, 1)
	go func() { answer <- db.Ping() }()
	select {
	case err := <-answer:
		t.Fatalf("a stalled proxy answered: %v", err)
	case <-time.After(50 * time.Millisecond):
	}
	proxy.Resume()
	if err := <-answer; err != nil {
		t.Fatal(err)
	}

	conn, err := db.Conn(context.Background())
	if err != nil {
		t.Fatal(err)
	}
	defer conn.Close()
	second := pgtest.NewProxy(t, dsn)
	proxy.Retarget(second.Addr())
	proxy.Drop()
	if proxy.Conns() != 0 || conn.PingContext(context.Background()) == nil {
		t.Fatal("a connection survived Drop")
	}
	want(t, db, "SELECT 1", 1)
	if second.Conns() != 1 {
		t.Fatalf("the new target has %d connections; want 1", second.Conns())
	}
}

func TestProxyCountsTripsAndDials(t *testing.T) {
	proxy := pgtest.NewProxy(t, pgtest.DSN(t))
	for dials := int64(1); dials <= 2; dials++ {
		db := pgtest.Open(t, "postgres", proxy.DSN())
		want(t, db, "SELECT 1", 1)
		before := proxy.Trips()
		want(t, db, "SELECT length(repeat('x', 5)) -- "+strings.Repeat("long", 50_000), 5)
		want(t, db, "SELECT repeat('x', 200000)", strings.Repeat("x", 200_000))
		pgtest.Exec(t, db, "SELECT $1::int", 1) // lib/pq describes it, then runs it
		if trips := proxy.Trips() - before; trips != 4 || proxy.Dials() != dials {
			t.Errorf("%d trips and %d dials; want 4 and %d", trips, proxy.Dials(), dials)
		}
	}
}

func TestPgBouncerSharesOneBackend(t *testing.T) {
	dsn := pgtest.DSN(t)
	role := pgtest.Role(t, dsn, "")
	pooled := pgtest.PgBouncer(t, dsn) + " user=" + role
	first, second := pgtest.Open(t, "postgres", pooled), pgtest.Open(t, "postgres", pooled)
	want(t, first, "SELECT current_user", role)
	pgtest.Exec(t, first, "SET my.mark = 'first'")
	want(t, second, "SHOW my.mark", "first")
}

func TestTool(t *testing.T) {
	out, err := exec.Command(pgtest.Tool(t, "psql"), "-XAtc", "SELECT 6 * 7", pgtest.DSN(t)).CombinedOutput()
	if err != nil || strings.TrimSpace(string(out)) != "42" {
		t.Fatalf("psql: %v: %s", err, out)
	}
}

func TestStartForSuitsPgDump(t *testing.T) {
	dsn := pgtest.StartFor(t, "pg_dump").DSN(t)
	pgtest.Exec(t, pgtest.Open(t, "postgres", dsn), "CREATE TABLE dumped ()")
	out, err := exec.Command(pgtest.Tool(t, "pg_dump"), dsn).CombinedOutput()
	if err != nil || !strings.Contains(string(out), "CREATE TABLE public.dumped") {
		t.Fatalf("pg_dump: %v: %s", err, out)
	}
}
