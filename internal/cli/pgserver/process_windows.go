package pgserver

import (
	"errors"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"syscall"
)

const exeSuffix = ".exe"

func serverAccount() (*account, error) { return nil, nil }

func processAttr(*account) *syscall.SysProcAttr {
	return &syscall.SysProcAttr{CreationFlags: syscall.CREATE_NEW_PROCESS_GROUP}
}

// lockDir relies on Windows refusing to remove a file that is open.
func lockDir(path string) (*os.File, error) {
	name := filepath.Join(path, "lock")
	if err := os.Remove(name); err != nil && !errors.Is(err, fs.ErrNotExist) {
		return nil, err
	}
	return os.Create(name)
}

func killTree(p *os.Process) {
	_ = exec.Command("taskkill", "/F", "/T", "/PID", strconv.Itoa(p.Pid)).Run()
	_ = p.Kill()
}

// shutDown asks a postmaster for a fast shutdown or an immediate one.
func (s *Server) shutDown(immediate bool) error {
	mode := "fast"
	if immediate {
		mode = "immediate"
	}
	return exec.Command(program(s.bin, "pg_ctl"), "stop", "-W", "-m", mode, "-D", s.DataDir()).Run()
}
