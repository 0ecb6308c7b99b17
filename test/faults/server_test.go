package faults

import (
	"os"
	"testing"

	"github.com/txcache/txcache/internal/postgres"
	"github.com/txcache/txcache/internal/testkit/pgtest"
)

// killPins ends the backends that hold pins of dsn's database, and returns how many.
func killPins(t *testing.T, dsn string) int {
	t.Helper()
	admin := pgtest.Open(t, "postgres", dsn)
	defer admin.Close()
	return value[int](t, admin, `SELECT count(pg_terminate_backend(pid, 10000)) FROM pg_stat_activity
		WHERE datname = current_database() AND application_name = $1`, postgres.PinName)
}

// crashBackend kills a backend of its own. The postmaster survives that, but ends all
// the others and recovers from the WAL.
func crashBackend(t *testing.T, dsn string) {
	t.Helper()
	admin := pgtest.Open(t, "postgres", dsn)
	defer admin.Close()
	witness, err := admin.Conn(t.Context())
	must(t, err)
	defer witness.Close()
	victim, err := os.FindProcess(value[int](t, admin, "SELECT pg_backend_pid()"))
	must(t, err)
	must(t, victim.Kill())
	pgtest.Eventually(t, "the other backends to end", func() bool { return witness.PingContext(t.Context()) != nil })
	pgtest.Eventually(t, "recovery", func() bool { return admin.Ping() == nil })
}

// detachedStandby returns a standby that has what primary has now, and gets no more.
func detachedStandby(t *testing.T, primary *pgtest.Server, dsn string) *pgtest.Server {
	t.Helper()
	standby := primary.Standby(t)
	admin := pgtest.Open(t, "postgres", standby.Redirect(dsn))
	defer admin.Close()
	pgtest.Exec(t, admin, "ALTER SYSTEM SET primary_conninfo = ''")
	pgtest.Exec(t, admin, "SELECT pg_reload_conf()")
	pgtest.Eventually(t, "streaming to stop", func() bool {
		return value[bool](t, admin, "SELECT current_setting('primary_conninfo') = '' AND NOT EXISTS (SELECT FROM pg_stat_wal_receiver)")
	})
	return standby
}
