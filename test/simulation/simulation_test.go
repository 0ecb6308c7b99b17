package simulation

import (
	"flag"
	"os"
	"runtime"
	"runtime/debug"
	"strings"
	"testing"
	"testing/synctest"

	"github.com/google/go-cmp/cmp"
)

var (
	seeds    = flag.Uint64("seeds", 30, "how many seeds to run")
	onlySeed = flag.Uint64("seed", 0, "the one seed to run")
)

// Between two gates, goroutines that one event has woken run in the runtime's order.
// That is fixed on one processor with no collector, unless the machine stalls the
// process just then, or the race detector shuffles them.
func TestMain(m *testing.M) {
	runtime.GOMAXPROCS(1)
	debug.SetGCPercent(-1)
	os.Exit(m.Run())
}

func run(t *testing.T, seed uint64) (w *world) {
	t.Helper()
	synctest.Test(t, func(*testing.T) { w = simulate(seed) })
	if runtime.GC(); w.failure != nil {
		t.Fatalf("%s\nreplay: go test ./test/simulation -seed %d -v", strings.Join(w.log[max(len(w.log)-30, 0):], "\n"), seed)
	}
	return w
}

func TestSimulation(t *testing.T) {
	if *onlySeed != 0 {
		synctest.Test(t, func(t *testing.T) {
			w := simulate(*onlySeed)
			if t.Log(strings.Join(w.log, "\n")); w.failure != nil {
				t.Error(w.failure)
			}
		})
		return
	}
	calm, stormy := map[string]int{}, map[string]int{}
	for seed := range *seeds {
		w, totals := run(t, seed+1), stormy
		if w.calm {
			totals = calm
		}
		for name, n := range w.counts {
			totals[name] += n
		}
	}
	t.Logf("with no faults: %v\nwith faults: %v", calm, stormy)

	atLeast := func(percent int, what string, part, whole int) {
		if 100*part < percent*whole {
			t.Errorf("%s: %d of %d, want at least %d%%", what, part, whole, percent)
		}
	}
	atLeast(30, "hits with no faults", calm["hits"], calm["hits"]+calm["misses"])
	atLeast(20, "hits with faults", stormy["hits"], stormy["hits"]+stormy["misses"])
	atLeast(75, "commits with faults", stormy["commits"], stormy["transactions"])
	for _, name := range []string{
		"failover", "pins killed", "pin fails", "tick fails", "truncation", "redefinition", "garbled reads", "calls run again", "lone reads", "lone calls", "history lost", "settings reloaded", "query fails",
		"cancellation", "doubt", "clear", "flood", "evicted", "invalidated", "no fitting pin", "no pin", "conflicts",
		"shared hits", "peeks", "streamed rows", "validities",
	} {
		if stormy[name] == 0 {
			t.Errorf("no run reached %q", name)
		}
	}
}

func TestSeedReplays(t *testing.T) {
	if *onlySeed != 0 {
		return
	}
	for seed := range *seeds / 10 {
		first, second := run(t, seed+1), run(t, seed+1)
		if diff := cmp.Diff(first.log, second.log); diff != "" {
			t.Errorf("seed %d ran in two ways:\n%.1500s", seed+1, diff)
		}
	}
}
