package pgserver

import (
	"cmp"
	"fmt"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"strings"
	"time"
)

// dirPrefix marks the temporary directories that NewDir may sweep away.
const dirPrefix = "txcache-server-"

// A Dir is a temporary directory in which server programs run. It belongs to
// the current user or, because PostgreSQL refuses to run as root, to postgres
// or nobody when that user is root.
type Dir struct {
	Path  string
	owner *account // nil for the current user
	lock  *os.File // held until Remove; tells other processes that Path is in use
}

// NewDir makes a Dir, and removes those that dead processes left behind.
// $TXCACHE_SERVER_DIR, if set, takes the place of the temporary directory.
func NewDir() (*Dir, error) {
	parent := cmp.Or(os.Getenv("TXCACHE_SERVER_DIR"), os.TempDir())
	sweep(parent)
	owner, err := serverAccount()
	if err != nil {
		return nil, err
	}
	path, err := os.MkdirTemp(parent, dirPrefix)
	if err != nil {
		return nil, fmt.Errorf("txcache: no room for a temporary server (set TMPDIR): %w", err)
	}
	d := &Dir{Path: path, owner: owner}
	if d.lock, err = lockDir(path); err == nil {
		err = d.own(path)
	}
	if err != nil {
		_ = d.Remove()
		return nil, fmt.Errorf("txcache: preparing %s: %w", path, err)
	}
	return d, nil
}

// sweep removes the Dirs under root that nobody holds. It spares young ones,
// whose makers may not have locked them yet.
func sweep(root string) {
	entries, _ := os.ReadDir(root)
	for _, e := range entries {
		if !e.IsDir() || !strings.HasPrefix(e.Name(), dirPrefix) {
			continue
		}
		if info, err := e.Info(); err != nil || time.Since(info.ModTime()) < time.Minute {
			continue
		}
		path := filepath.Join(root, e.Name())
		if lock, err := lockDir(path); err == nil {
			_ = (&Dir{Path: path, lock: lock}).Remove()
		}
	}
}

// Remove deletes the directory. The programs running in it must have ended.
func (d *Dir) Remove() error {
	if d.lock != nil {
		d.lock.Close()
	}
	return os.RemoveAll(d.Path)
}

// WriteFile writes a file, named relative to d, that d's programs can read.
func (d *Dir) WriteFile(name, content string) error {
	path := filepath.Join(d.Path, name)
	if err := os.WriteFile(path, []byte(content), 0o600); err != nil {
		return err
	}
	return d.own(path)
}

func (d *Dir) own(path string) error {
	if d.owner == nil {
		return nil
	}
	return os.Lchown(path, int(d.owner.uid), int(d.owner.gid))
}

type account struct{ uid, gid uint32 }

// A Process is a program running in a Dir. It is outside the terminal's
// process group, so Ctrl-C leaves its owner to stop it in good order. On Linux
// it also ends with this process, however that ends.
type Process struct {
	cmd  *exec.Cmd
	log  string
	done chan struct{}
	err  error // set before done is closed
}

// Run starts a program as d's owner, with its output appended to a log in d.
// PG* variables, which describe the user's own server, are withheld from it.
func (d *Dir) Run(program string, args ...string) (*Process, error) {
	p := &Process{
		cmd:  exec.Command(program, args...),
		log:  filepath.Join(d.Path, filepath.Base(program)+".log"),
		done: make(chan struct{}),
	}
	log, err := os.OpenFile(p.log, os.O_CREATE|os.O_APPEND|os.O_WRONLY, 0o600)
	if err != nil {
		return nil, fmt.Errorf("txcache: starting %s: %w", program, err)
	}
	defer log.Close()
	p.cmd.Dir, p.cmd.Stdout, p.cmd.Stderr = d.Path, log, log
	p.cmd.SysProcAttr = processAttr(d.owner)
	p.cmd.Env = []string{"LC_ALL=C"}
	for _, v := range os.Environ() {
		if !strings.HasPrefix(v, "PG") && !strings.HasPrefix(v, "LC_ALL=") {
			p.cmd.Env = append(p.cmd.Env, v)
		}
	}

	started := make(chan error)
	go func() {
		// Linux signals the child when the thread that started it ends, so
		// that thread is kept for as long as the child lives.
		runtime.LockOSThread()
		defer runtime.UnlockOSThread()
		err := p.cmd.Start()
		started <- err
		if err == nil {
			p.err = p.cmd.Wait()
			close(p.done)
		}
	}()
	if err := <-started; err != nil {
		if d.owner != nil {
			return nil, fmt.Errorf("txcache: starting %s as user %d, who must be able to reach it and %s: %w", program, d.owner.uid, d.Path, err)
		}
		return nil, fmt.Errorf("txcache: starting %s: %w", program, err)
	}
	return p, nil
}

// Pid returns the process's id.
func (p *Process) Pid() int { return p.cmd.Process.Pid }

// Done is closed once the process has ended.
func (p *Process) Done() <-chan struct{} { return p.done }

// Kill ends the process and its children with no warning, and waits for it.
func (p *Process) Kill() {
	select {
	case <-p.done:
	default:
		killTree(p.cmd.Process)
		<-p.done
	}
}

// Log returns the last few kilobytes of the process's output.
func (p *Process) Log() string {
	b, _ := os.ReadFile(p.log)
	return strings.TrimSpace(string(b[max(0, len(b)-4096):]))
}

// FreePort returns a TCP port of 127.0.0.1 that was free a moment ago.
func FreePort() (int, error) {
	l, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		return 0, fmt.Errorf("txcache: no free port on 127.0.0.1: %w", err)
	}
	defer l.Close()
	return l.Addr().(*net.TCPAddr).Port, nil
}
