package measure

import (
	"bufio"
	"io"
	"os/exec"
	"testing"
)

func TestCPUCountsChildrenLivingAndDead(t *testing.T) {
	// The subshell does the work, and ends at the first line of input.
	cmd := exec.Command("sh", "-c", `(i=0; while [ $i -lt 100000 ]; do i=$((i+1)); done; echo; read -r _); echo; read -r _; true`)
	in, _ := cmd.StdinPipe()
	out, _ := cmd.StdoutPipe()
	if err := cmd.Start(); err != nil {
		t.Fatal(err)
	}
	lines := bufio.NewScanner(out)
	lines.Scan()
	living := CPU(cmd.Process.Pid)
	_, _ = io.WriteString(in, "\n")
	lines.Scan()
	dead := CPU(cmd.Process.Pid)
	in.Close()
	if err := cmd.Wait(); err != nil {
		t.Fatal(err)
	}
	want := cmd.ProcessState.UserTime() + cmd.ProcessState.SystemTime()
	if want < 4*clockTick || (living-want).Abs() > 3*clockTick || (dead-want).Abs() > 3*clockTick {
		t.Errorf("got %v with the child alive and %v after; the kernel reports %v", living, dead, want)
	}
}
