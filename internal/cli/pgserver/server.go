// Package pgserver runs throwaway PostgreSQL servers on 127.0.0.1, for the
// demo, the benchmark and the tests. They trust every local connection and do
// not sync their files, so they must never hold data that matters.
package pgserver

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"time"
)

// patience bounds the wait for a server to start or stop.
const patience = time.Minute

var defaultSettings = []string{
	"listen_addresses=127.0.0.1",
	"unix_socket_directories=",
	"fsync=off",
	"full_page_writes=off",
	"wal_level=logical",
	"max_wal_senders=32",
	"max_replication_slots=32",
	"max_prepared_transactions=32",
	"max_connections=300",
	"shared_buffers=64MB",
	"timezone=UTC",
}

// Options configure Start. The zero value works.
type Options struct {
	// Settings are server parameters, each "name=value" with no quoting. They
	// override the defaults, and ALTER SYSTEM overrides them.
	Settings []string
	// Bin is the directory of the server's programs. If it is empty, Start uses
	// FindBin, and Fetch where no server is installed.
	Bin string
	// Progress, if not nil, is told of slow steps, such as a download.
	Progress func(message string)
}

// A Server is a PostgreSQL cluster in a temporary directory, with the
// superuser "postgres". Stop, Kill, Restart and Close must not be called
// concurrently with one another.
type Server struct {
	bin     string
	major   int
	port    int
	dir     *Dir
	process *Process // the latest postmaster, which may have ended
}

// Start makes a cluster and returns once it accepts connections. The context
// bounds only the start; the caller must Close the server.
func Start(ctx context.Context, opts Options) (*Server, error) {
	conf, err := configuration(slices.Concat(defaultSettings, opts.Settings))
	if err != nil {
		return nil, err
	}
	bin := opts.Bin
	if bin == "" {
		if bin, err = FindBin(); errors.Is(err, ErrNotInstalled) {
			bin, err = Fetch(ctx, opts.Progress)
		}
	}
	if err != nil {
		return nil, err
	}
	major, err := majorVersion(bin)
	if err != nil {
		return nil, fmt.Errorf("txcache: PostgreSQL does not run here: %w", err)
	}
	return create(ctx, bin, major, func(s *Server) error {
		if err := s.initdb(ctx); err != nil {
			return err
		}
		return s.dir.WriteFile("data/postgresql.conf", conf)
	})
}

// create starts a server on the data directory that fill makes.
func create(ctx context.Context, bin string, major int, fill func(*Server) error) (*Server, error) {
	dir, err := NewDir()
	if err != nil {
		return nil, err
	}
	s := &Server{bin: bin, major: major, dir: dir}
	if err = fill(s); err == nil {
		err = s.launchOnFreePort(ctx)
	}
	if err != nil {
		return nil, errors.Join(err, s.Close())
	}
	return s, nil
}

// configuration turns settings into the text of postgresql.conf.
func configuration(settings []string) (string, error) {
	var b strings.Builder
	escape := strings.NewReplacer(`'`, `''`, `\`, `\\`, "\n", `\n`)
	for _, setting := range settings {
		name, value, ok := strings.Cut(setting, "=")
		if !ok {
			return "", fmt.Errorf("txcache: server setting %q is not of the form name=value", setting)
		}
		fmt.Fprintf(&b, "%s = '%s'\n", name, escape.Replace(value))
	}
	return b.String(), nil
}

func (s *Server) initdb(ctx context.Context) error {
	p, err := s.dir.Run(program(s.bin, "initdb"), "-D", s.DataDir(),
		"--username=postgres", "--auth=trust", "--encoding=UTF8", "--locale=C", "--no-sync")
	if err != nil {
		return err
	}
	select {
	case <-ctx.Done():
		p.Kill()
		return fmt.Errorf("txcache: starting PostgreSQL: %w", ctx.Err())
	case <-p.done:
	}
	if p.err != nil {
		return fmt.Errorf("txcache: initdb: %w\n%s", p.err, p.Log())
	}
	return nil
}

// launchOnFreePort tries again when another process takes the port first.
func (s *Server) launchOnFreePort(ctx context.Context) (err error) {
	for range 5 {
		if s.port, err = FreePort(); err != nil {
			return err
		}
		if err = s.launch(ctx); err == nil || !strings.Contains(err.Error(), "could not bind") {
			break
		}
	}
	return err
}

func (s *Server) launch(ctx context.Context) error {
	ctx, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	p, err := s.dir.Run(program(s.bin, "postgres"), "-D", s.DataDir(), "-p", strconv.Itoa(s.port))
	if err != nil {
		return err
	}
	s.process = p
	for !s.ready() {
		select {
		case <-p.done:
			return fmt.Errorf("txcache: PostgreSQL ended as it started:\n%s", p.Log())
		case <-ctx.Done():
			s.halt(true)
			return fmt.Errorf("txcache: starting PostgreSQL: %w", ctx.Err())
		case <-time.After(5 * time.Millisecond):
		}
	}
	return nil
}

// ready reads the postmaster's state as pg_ctl does. Unlike a connection, that
// cannot mistake another server on the same port for ours.
func (s *Server) ready() bool {
	const pidLine, statusLine = 0, 7
	b, _ := os.ReadFile(filepath.Join(s.DataDir(), "postmaster.pid"))
	lines := strings.Split(string(b), "\n")
	return len(lines) > statusLine &&
		strings.TrimSpace(lines[pidLine]) == strconv.Itoa(s.process.Pid()) &&
		strings.TrimSpace(lines[statusLine]) == "ready"
}

// DSN returns the key=value connection string of a database, as the superuser.
func (s *Server) DSN(database string) string {
	return fmt.Sprintf("host=127.0.0.1 port=%d user=postgres dbname=%s sslmode=disable", s.port, database)
}

// ForgetEnv unsets this process's PG* variables. They describe the user's own
// server, and some, such as PGHOSTADDR, would send a Server's DSN there.
func ForgetEnv() {
	for _, v := range os.Environ() {
		if name, _, _ := strings.Cut(v, "="); strings.HasPrefix(name, "PG") {
			_ = os.Unsetenv(name)
		}
	}
}

// Port returns the server's port, which Restart keeps.
func (s *Server) Port() int { return s.port }

// Pid returns the process id of the latest postmaster.
func (s *Server) Pid() int { return s.process.Pid() }

// Version returns the server's major version, such as 15.
func (s *Server) Version() int { return s.major }

// Bin returns the directory of the server's programs.
func (s *Server) Bin() string { return s.bin }

// DataDir returns the cluster's data directory.
func (s *Server) DataDir() string { return filepath.Join(s.dir.Path, "data") }

// Log returns the end of the server's log.
func (s *Server) Log() string { return s.process.Log() }

// Stop shuts the server down cleanly, ending its sessions, and keeps its data.
func (s *Server) Stop() { s.halt(false) }

// Kill crashes the server: the postmaster and its children get SIGKILL.
func (s *Server) Kill() { s.process.Kill() }

func (s *Server) halt(immediate bool) {
	if s.process == nil {
		return
	}
	if s.shutDown(immediate) == nil {
		select {
		case <-s.process.done:
		case <-time.After(patience):
		}
	}
	s.process.Kill()
}

// Restart stops the server if it is running, and starts it on the same port.
func (s *Server) Restart(ctx context.Context) error {
	s.Stop()
	// Killed backends may hold the old shared memory for a moment, and an
	// outgoing connection may have borrowed the port.
	deadline := time.Now().Add(5 * time.Second)
	for {
		err := s.launch(ctx)
		if err == nil || ctx.Err() != nil || time.Now().After(deadline) {
			return err
		}
		time.Sleep(50 * time.Millisecond)
	}
}

// Close stops the server and deletes its data. It may be called more than once.
func (s *Server) Close() error {
	s.halt(true)
	return s.dir.Remove()
}
