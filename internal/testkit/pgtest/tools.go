package pgtest

import (
	"fmt"
	"net"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/txcache/txcache/internal/cli/pgserver"
)

// Tool returns the path of a program such as psql, pg_dump or redis-server. It
// prefers the one that came with the server under test. Some builds come with
// no clients, and then the one returned may be of another version: see
// [StartFor].
func Tool(t testing.TB, name string) string {
	t.Helper()
	var candidates []string
	for _, find := range []func() (string, error){pgserver.FindBin, pgserver.Installed} {
		if bin, err := find(); err == nil {
			candidates = append(candidates, filepath.Join(bin, name))
		}
	}
	for _, candidate := range append(candidates, name, "/usr/sbin/"+name) {
		if path, err := exec.LookPath(candidate); err == nil {
			return path
		}
	}
	t.Fatalf("pgtest: %s is not installed; `make test` gets what the tests need", name)
	return ""
}

// PgBouncer starts a PgBouncer in transaction mode in front of dsn's server,
// until the test ends, and returns dsn with its address. Every database is
// reachable through it, as any role that exists by now.
func PgBouncer(t testing.TB, dsn string, settings ...string) string {
	t.Helper()
	host, serverPort, _ := net.SplitHostPort(address(t, dsn))
	port, err := pgserver.FreePort()
	Check(t, err)
	dir, err := pgserver.NewDir()
	Check(t, err)
	t.Cleanup(func() { Check(t, dir.Remove()) })

	db := open(t, "postgres", fmt.Sprintf("host=%s port=%s user=postgres dbname=postgres sslmode=disable", host, serverPort))
	defer db.Close()
	var users string
	Check(t, db.QueryRow(`SELECT string_agg(format(E'"%s" ""\n', rolname), '') FROM pg_roles WHERE rolcanlogin`).Scan(&users))
	Check(t, dir.WriteFile("users.txt", users))
	Check(t, dir.WriteFile("pgbouncer.ini", fmt.Sprintf(`[databases]
* = host=%s port=%s
[pgbouncer]
listen_addr = 127.0.0.1
listen_port = %d
unix_socket_dir =
auth_type = trust
auth_file = users.txt
pool_mode = transaction
max_client_conn = 300
ignore_startup_parameters = extra_float_digits
log_connections = 0
log_disconnections = 0
%s
`, host, serverPort, port, strings.Join(settings, "\n"))))

	p, err := dir.Run(Tool(t, "pgbouncer"), "pgbouncer.ini")
	Check(t, err)
	t.Cleanup(p.Kill)
	Eventually(t, "PgBouncer to listen", func() bool {
		select {
		case <-p.Done():
			t.Fatalf("pgtest: PgBouncer ended as it started:\n%s", p.Log())
		default:
		}
		return strings.Contains(p.Log(), "process up")
	})
	return withPort(dsn, port)
}

// Check ends the test if err is not nil.
func Check(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}
