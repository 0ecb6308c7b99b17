//go:build unix && !linux

package pgserver

import (
	"os/exec"
	"strconv"
	"strings"
	"syscall"
)

// dieWithParent has no counterpart here. A server that outlives its owner ends
// when a later NewDir sweeps its directory away: PostgreSQL shuts down within a
// minute of losing its lock file.
func dieWithParent(*syscall.SysProcAttr) {}

func children(parent int) []int {
	var pids []int
	out, _ := exec.Command("pgrep", "-P", strconv.Itoa(parent)).Output()
	for _, field := range strings.Fields(string(out)) {
		if pid, err := strconv.Atoi(field); err == nil {
			pids = append(pids, pid)
		}
	}
	return pids
}
