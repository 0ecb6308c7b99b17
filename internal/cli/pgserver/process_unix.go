//go:build unix

package pgserver

import (
	"errors"
	"os"
	"os/user"
	"strconv"
	"syscall"
)

const exeSuffix = ""

// serverAccount returns the user that servers run as, or nil for the current one.
func serverAccount() (*account, error) {
	if os.Geteuid() != 0 {
		return nil, nil
	}
	for _, name := range []string{"postgres", "nobody"} {
		u, err := user.Lookup(name)
		if err != nil {
			continue
		}
		uid, uidErr := strconv.ParseInt(u.Uid, 10, 64)
		gid, gidErr := strconv.ParseInt(u.Gid, 10, 64)
		if uidErr == nil && gidErr == nil {
			return &account{uint32(uid), uint32(gid)}, nil
		}
	}
	return nil, errors.New("txcache: PostgreSQL will not run as root, and there is no user postgres or nobody: add one, or run as another user")
}

func processAttr(owner *account) *syscall.SysProcAttr {
	attr := &syscall.SysProcAttr{Setpgid: true}
	if owner != nil {
		attr.Credential = &syscall.Credential{Uid: owner.uid, Gid: owner.gid}
	}
	dieWithParent(attr)
	return attr
}

// lockDir takes a lock that lasts until the file is closed or this process ends.
func lockDir(path string) (*os.File, error) {
	f, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	if err := syscall.Flock(int(f.Fd()), syscall.LOCK_EX|syscall.LOCK_NB); err != nil {
		f.Close()
		return nil, err
	}
	return f, nil
}

// killTree kills p and its children. PostgreSQL's children each lead a session
// of their own, so no process group holds them all. Stopping p first keeps it
// from starting more, and from reaping one whose id could then be reused.
func killTree(p *os.Process) {
	if p.Signal(syscall.SIGSTOP) != nil {
		return
	}
	for _, pid := range children(p.Pid) {
		_ = syscall.Kill(pid, syscall.SIGKILL)
	}
	_ = p.Kill()
}

// shutDown asks a postmaster for a fast shutdown or an immediate one.
func (s *Server) shutDown(immediate bool) error {
	if immediate {
		return s.process.cmd.Process.Signal(syscall.SIGQUIT)
	}
	return s.process.cmd.Process.Signal(syscall.SIGINT)
}
