package pgtest

import (
	"context"
	"path/filepath"
	"testing"

	"github.com/txcache/txcache/internal/cli/pgserver"
)

// A Server is a PostgreSQL server that one test has to itself. Its methods end
// that test when they fail, so call them from the test's goroutine.
type Server struct {
	t      testing.TB
	server *pgserver.Server
}

// Start starts a private server, which is removed when the test ends. Each
// setting is "name=value", with no quoting. Autovacuum is off unless one says
// otherwise.
func Start(t testing.TB, settings ...string) *Server {
	t.Helper()
	s, err := pgserver.Start(context.Background(), options("", settings))
	return adopt(t, s, err)
}

// StartFor is Start with the server that came with Tool(t, tool). Tests of
// pg_dump need it: that refuses a server newer than itself, and the server
// under test may have come with no clients.
func StartFor(t testing.TB, tool string, settings ...string) *Server {
	t.Helper()
	s, err := pgserver.Start(context.Background(), options(filepath.Dir(Tool(t, tool)), settings))
	return adopt(t, s, err)
}

// options turns autovacuum off by default. Automatic ANALYZE takes transaction
// ids, which would move timestamps under a test at random.
func options(bin string, settings []string) pgserver.Options {
	return pgserver.Options{Bin: bin, Settings: append([]string{"autovacuum=off"}, settings...)}
}

func adopt(t testing.TB, s *pgserver.Server, err error) *Server {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() {
		if t.Failed() {
			t.Logf("end of the log of the server on port %d:\n%s", s.Port(), s.Log())
		}
		if err := s.Close(); err != nil {
			t.Error(err)
		}
	})
	return &Server{t, s}
}

// DSN creates an empty database and returns its connection string, as the
// superuser. A standby cannot create one: use [Server.Redirect].
func (s *Server) DSN(t testing.TB) string {
	t.Helper()
	return s.server.DSN(createDatabase(t, s.server))
}

// Redirect returns dsn with its address changed to this server's. It names a
// primary's database on a standby.
func (s *Server) Redirect(dsn string) string { return withPort(dsn, s.server.Port()) }

// Version returns the server's major version, such as 15.
func (s *Server) Version() int { return s.server.Version() }

// DataDir returns the server's data directory.
func (s *Server) DataDir() string { return s.server.DataDir() }

// Log returns the end of the server's log.
func (s *Server) Log() string { return s.server.Log() }

// Kill crashes the server: the postmaster and its children get SIGKILL.
func (s *Server) Kill() { s.server.Kill() }

// Stop shuts the server down cleanly.
func (s *Server) Stop() { s.server.Stop() }

// Restart stops the server if it is running, starts it on the same port, and
// returns once it accepts connections.
func (s *Server) Restart() {
	s.t.Helper()
	if err := s.server.Restart(context.Background()); err != nil {
		s.t.Fatal(err)
	}
}

// Standby starts an asynchronous streaming replica that already has all that s
// has committed. Sessions on s are not disturbed.
func (s *Server) Standby(t testing.TB) *Server {
	t.Helper()
	standby, err := s.server.Standby(context.Background())
	return adopt(t, standby, err)
}

// Promote turns a standby into a primary, and returns once it takes writes.
func (s *Server) Promote() {
	s.t.Helper()
	if err := s.server.Promote(context.Background()); err != nil {
		s.t.Fatal(err)
	}
}
