package pgserver

import (
	"bufio"
	"fmt"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"testing"
	"time"
)

func TestServerDiesWithItsOwner(t *testing.T) {
	const ownerEnv = "TXCACHE_TEST_OWNER"
	if os.Getenv(ownerEnv) != "" {
		s, err := Start(t.Context(), Options{})
		check(t, err)
		defer s.Close()
		fmt.Println(s.DataDir())
		_, _ = io.Copy(io.Discard, os.Stdin) // until killed
		return
	}

	owner := exec.Command(os.Args[0], "-test.run=^"+t.Name()+"$")
	owner.Env = append(os.Environ(), ownerEnv+"=1")
	stdin, err := owner.StdinPipe()
	check(t, err)
	defer stdin.Close()
	stdout, err := owner.StdoutPipe()
	check(t, err)
	check(t, owner.Start())
	line := bufio.NewScanner(stdout)
	line.Scan()
	// The postmaster removes this file as it ends.
	pidFile := filepath.Join(line.Text(), "postmaster.pid")
	_, err = os.Stat(pidFile)
	check(t, err)
	defer os.RemoveAll(filepath.Dir(line.Text()))

	check(t, owner.Process.Kill())
	_ = owner.Wait()
	for deadline := time.Now().Add(20 * time.Second); err == nil; _, err = os.Stat(pidFile) {
		if time.Now().After(deadline) {
			t.Fatal("the server outlived its owner")
		}
		time.Sleep(10 * time.Millisecond)
	}
}
