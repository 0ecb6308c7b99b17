package measure

import (
	"bytes"
	"os"
	"strconv"
	"time"
)

// clockTick is the unit of /proc/pid/stat on every architecture that Go supports.
const clockTick = 10 * time.Millisecond

// CPU returns the processor time of a process and its children, living and dead, whose
// threads last as long as they do. Without /proc it returns zero. The living are timed to
// the nanosecond, and the dead, all together, to two clock ticks.
func CPU(pid int) time.Duration {
	parent := strconv.Itoa(pid)
	for {
		_, dead := stat(parent)
		total := dead
		entries, _ := os.ReadDir("/proc")
		for _, e := range entries {
			if name := e.Name(); name == parent || name[0] <= '9' && parentOf(name) == parent {
				total += running(name)
			}
		}
		// A child that ended meanwhile may be in neither sum.
		if _, now := stat(parent); now == dead {
			return total
		}
	}
}

func parentOf(pid string) string {
	parent, _ := stat(pid)
	return parent
}

// stat returns a process's parent, and the time of the children that it has waited for.
func stat(pid string) (parent string, dead time.Duration) {
	const ppid, cutime, cstime = 1, 13, 14 // after the name, which may hold anything
	data, _ := os.ReadFile("/proc/" + pid + "/stat")
	fields := bytes.Fields(data[bytes.LastIndexByte(data, ')')+1:])
	if len(fields) <= cstime {
		return "", 0
	}
	return string(fields[ppid]), (number(fields[cutime]) + number(fields[cstime])) * clockTick
}

func running(pid string) (total time.Duration) {
	threads, _ := os.ReadDir("/proc/" + pid + "/task")
	for _, thread := range threads {
		data, _ := os.ReadFile("/proc/" + pid + "/task/" + thread.Name() + "/schedstat")
		first, _, _ := bytes.Cut(data, []byte(" "))
		total += number(first)
	}
	return total
}

func number(text []byte) time.Duration {
	n, _ := strconv.ParseInt(string(text), 10, 64)
	return time.Duration(n)
}
