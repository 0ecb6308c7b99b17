// Package pgtest gives tests real PostgreSQL servers on loopback, and ways to
// break them. A package that uses [DSN] needs
//
//	func TestMain(m *testing.M) { os.Exit(pgtest.Main(m)) }
//
// A server that cannot be started fails the test; nothing here skips one.
// $TXCACHE_PG_BIN chooses the version of PostgreSQL.
package pgtest

import (
	"context"
	"database/sql"
	"fmt"
	"os"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/txcache/txcache/internal/cli/pgserver"
)

// patience is how long Eventually waits. It is generous because only a failing
// test uses it up.
const patience = 20 * time.Second

// shared is the server behind DSN.
var shared struct {
	inMain atomic.Bool
	once   sync.Once
	server *pgserver.Server
	err    error
}

// names numbers databases and roles.
var names atomic.Int64

// Main runs the tests, then stops the shared server if any of them started it.
// It returns the exit status. The tests see no PG* variables.
func Main(m *testing.M) int {
	pgserver.ForgetEnv()
	shared.inMain.Store(true)
	status := m.Run()
	if shared.server != nil {
		if err := shared.server.Close(); err != nil {
			fmt.Fprintln(os.Stderr, "pgtest:", err)
			return 1
		}
	}
	return status
}

func sharedServer(t testing.TB) *pgserver.Server {
	t.Helper()
	if !shared.inMain.Load() {
		t.Fatal("pgtest: add func TestMain(m *testing.M) { os.Exit(pgtest.Main(m)) } to this package")
	}
	shared.once.Do(func() {
		shared.server, shared.err = pgserver.Start(context.Background(), options("", nil))
	})
	if shared.err != nil {
		t.Fatal(shared.err)
	}
	return shared.server
}

// DSN returns the key=value connection string of a new, empty database on the
// shared server, as the superuser "postgres". Later keys override earlier ones,
// so callers may append " user=x". The database is dropped when the test ends.
//
// Timestamps count the transactions of a whole server. A test that needs them
// to stand still must not run in parallel with others, or must use [Start].
func DSN(t testing.TB) string {
	t.Helper()
	s := sharedServer(t)
	name := createDatabase(t, s)
	t.Cleanup(func() { dropDatabase(t, s, name) })
	return s.DSN(name)
}

// Version returns the major version of the shared server, such as 15.
func Version(t testing.TB) int {
	t.Helper()
	return sharedServer(t).Version()
}

func createDatabase(t testing.TB, s *pgserver.Server) string {
	t.Helper()
	name := fmt.Sprintf("test_%d", names.Add(1))
	execOnce(t, s.DSN("postgres"), "CREATE DATABASE "+name+" TEMPLATE template0")
	return name
}

// dropDatabase first removes what would keep the database, or hold back the
// server for later tests: sessions, prepared transactions and slots.
func dropDatabase(t testing.TB, s *pgserver.Server, name string) {
	t.Helper()
	admin := open(t, "postgres", s.DSN("postgres"))
	defer admin.Close()
	Exec(t, admin, "SELECT pg_terminate_backend(pid) FROM pg_stat_activity WHERE datname = $1", name)
	var err error
	for deadline := time.Now().Add(patience); time.Now().Before(deadline); time.Sleep(10 * time.Millisecond) {
		var gid string
		if admin.QueryRow("SELECT quote_literal(gid) FROM pg_prepared_xacts WHERE database = $1", name).Scan(&gid) == nil {
			execOnce(t, s.DSN(name), "ROLLBACK PREPARED "+gid)
			continue
		}
		// This drops idle slots too, and fails while one is still in use.
		if _, err = admin.Exec("DROP DATABASE IF EXISTS " + name + " WITH (FORCE)"); err == nil {
			return
		}
	}
	t.Errorf("pgtest: dropping database %s: %v", name, err)
}

// Open opens a database that is closed when the test ends. It does not connect.
func Open(t testing.TB, driver, dsn string) *sql.DB {
	t.Helper()
	db := open(t, driver, dsn)
	t.Cleanup(func() { db.Close() })
	return db
}

func open(t testing.TB, driver, dsn string) *sql.DB {
	t.Helper()
	db, err := sql.Open(driver, dsn)
	if err != nil {
		t.Fatalf("sql.Open(%q, %q): %v", driver, dsn, err)
	}
	return db
}

// An Execer is a *sql.DB, a *sql.Conn or a *sql.Tx.
type Execer interface {
	ExecContext(ctx context.Context, query string, args ...any) (sql.Result, error)
}

// Exec runs a statement, and ends the test if it fails.
func Exec(t testing.TB, db Execer, query string, args ...any) {
	t.Helper()
	// Not t.Context, which is already cancelled when cleanups run.
	if _, err := db.ExecContext(context.Background(), query, args...); err != nil {
		t.Fatalf("%s: %v", query, err)
	}
}

// execOnce leaves no connection or goroutine behind, for tests that count them.
func execOnce(t testing.TB, dsn, query string) {
	t.Helper()
	db := open(t, "postgres", dsn)
	defer db.Close()
	Exec(t, db, query)
}

// Role creates a role that can log in, with further options of CREATE ROLE such
// as "REPLICATION", and returns its name, which is unique and needs no quoting.
func Role(t testing.TB, dsn, options string) string {
	t.Helper()
	name := fmt.Sprintf("role_%d", names.Add(1))
	execOnce(t, dsn, "CREATE ROLE "+name+" LOGIN "+options)
	return name
}

// Eventually polls cond until it holds, and ends the test if that takes 20
// seconds. what completes the phrase "waiting for".
func Eventually(t testing.TB, what string, cond func() bool) {
	t.Helper()
	deadline := time.Now().Add(patience)
	for pause := time.Millisecond; !cond(); pause = min(2*pause, 25*time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatalf("gave up after %v waiting for %s", patience, what)
		}
		time.Sleep(pause)
	}
}
