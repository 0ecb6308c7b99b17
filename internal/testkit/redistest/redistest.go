//go:build unix

// Package redistest starts real Redis servers on loopback, and breaks them.
//
// Tests use [Start], [StartCluster] and [StartSentinel]; programs use [Run]. A server that cannot
// be started is an error, never a reason to skip.
package redistest

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/txcache/txcache/internal/cli/pgserver"
)

const (
	startTimeout = 20 * time.Second
	portAttempts = 5 // another process can take a port between our choosing and using it
)

// ProgramEnv names the variable that holds the server's program, such as valkey-server.
const ProgramEnv = "TXCACHE_REDIS_SERVER"

// Program returns the path of the server that $TXCACHE_REDIS_SERVER names, or else of redis-server.
func Program() (string, error) {
	name := cmp.Or(os.Getenv(ProgramEnv), "redis-server")
	path, err := exec.LookPath(name)
	if err != nil {
		return "", fmt.Errorf("txcache: %s is not installed; `make test` gets Redis, or %s can name a server", name, ProgramEnv)
	}
	return filepath.Abs(path)
}

// A Server is one redis-server. It saves its data only on SAVE.
type Server struct {
	dir     *pgserver.Dir
	port    int
	args    []string
	starts  int
	process *pgserver.Process
}

// Run starts a server, which the caller must close. args are further arguments
// of redis-server, such as "--maxmemory", "64mb". In them, "{port}" stands for the
// server's port and "{spare}" for another that is free.
func Run(args ...string) (*Server, error) { return run("", args) }

// run gives a Sentinel the configuration conf.
func run(conf string, args []string) (*Server, error) {
	dir, err := pgserver.NewDir()
	if err != nil {
		return nil, err
	}
	s := &Server{dir: dir}
	for range portAttempts {
		if err = errors.Join(s.choosePorts(args), dir.WriteFile(sentinelFile, conf)); err != nil {
			break
		}
		if err = s.Restart(); err == nil {
			return s, nil
		}
	}
	return nil, errors.Join(err, s.Close())
}

// Pid returns the id of the server's latest process.
func (s *Server) Pid() int { return s.process.Pid() }

// Start is Run for a test, at whose end the server is closed.
func Start(t testing.TB, args ...string) *Server {
	t.Helper()
	return start(t, "", args)
}

func start(t testing.TB, conf string, args []string) *Server {
	t.Helper()
	s, err := run(conf, args)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() {
		if err := s.Close(); err != nil {
			t.Error(err)
		}
	})
	return s
}

func (s *Server) choosePorts(args []string) (err error) {
	if s.port, err = pgserver.FreePort(); err != nil {
		return err
	}
	spare, err := pgserver.FreePort()
	ports := strings.NewReplacer("{port}", strconv.Itoa(s.port), "{spare}", strconv.Itoa(spare))
	s.args = slices.Concat([]string{"--bind", "127.0.0.1", "--port", "{port}", "--save", "", "--appendonly", "no"}, args)
	for i, arg := range s.args {
		s.args[i] = ports.Replace(arg)
	}
	return err
}

// Addr returns the server's host:port.
func (s *Server) Addr() string { return net.JoinHostPort("127.0.0.1", strconv.Itoa(s.port)) }

// URL returns the server's address as a value for txcache_redis.
func (s *Server) URL() string { return "redis://" + s.Addr() }

// Kill ends the server with no warning.
func (s *Server) Kill() {
	if s.process != nil {
		s.process.Kill()
		s.process = nil
	}
}

// Restart kills the server if it is running, and starts it on the same port. It
// comes back with the data of its last SAVE, if any.
func (s *Server) Restart() error {
	s.Kill()
	program, err := Program()
	if err != nil {
		return err
	}
	s.starts++
	log := fmt.Sprintf("start%d.log", s.starts)
	args, ready := slices.Concat(s.args, []string{"--logfile", log}), "ready to accept connections"
	if slices.Contains(args, "--sentinel") { // which keeps its state in a file
		args, ready = slices.Insert(args, 0, sentinelFile), "+monitor"
	}
	if s.process, err = s.dir.Run(program, args...); err != nil {
		return err
	}
	ctx, cancel := context.WithTimeout(context.Background(), startTimeout)
	defer cancel()
	for !strings.Contains(strings.ToLower(s.read(log)), ready) {
		select {
		case <-s.process.Done():
			return fmt.Errorf("txcache: redis-server ended as it started:\n%s%s", s.process.Log(), s.read(log))
		case <-ctx.Done():
			return fmt.Errorf("txcache: redis-server did not start in time:\n%s", s.read(log))
		case <-time.After(5 * time.Millisecond):
		}
	}
	return nil
}

func (s *Server) read(name string) string {
	data, _ := os.ReadFile(filepath.Join(s.dir.Path, name))
	return string(data)
}

// Pause stops the running server where it is. Its connections stay open.
func (s *Server) Pause() { _ = syscall.Kill(s.process.Pid(), syscall.SIGSTOP) }

// Resume undoes Pause.
func (s *Server) Resume() { _ = syscall.Kill(s.process.Pid(), syscall.SIGCONT) }

// Close kills the server and removes its files.
func (s *Server) Close() error {
	s.Kill()
	return s.dir.Remove()
}
