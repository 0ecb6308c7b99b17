package simulation

import (
	"fmt"
	"slices"
	"time"

	"github.com/txcache/txcache/internal/testkit/blockdb"
	"github.com/txcache/txcache/interval"
)

// The tables. All but the last are read, and have width blocks.
const (
	busy      = iota
	quiet     // seldom written
	untracked // the feed leaves it out
	bulky     // a scan of it streams
	noise     // its writes crowd others out of the history

	width = 10
)

// A block is a table's number times width, plus a place in that table.
type block int

func (b block) table() int { return int(b) / width }
func (b block) id() blockdb.ID {
	return blockdb.ID(b.table()*blockdb.TableSize + int(b)%width)
}

// A state is the database for a while. The truth is the list of all states, in the
// order in which they were current, and is kept apart from the block store. A
// failover adds a copy of an earlier state.
type state struct {
	epoch  int
	ts     interval.Timestamp
	began  time.Time
	blocks [noise * width]int // each holds the index of the state that wrote it
}

type truth []state

func (h truth) current() int { return len(h) - 1 }

// currentAt returns the oldest state that was still current at t.
func (h truth) currentAt(t time.Time) int {
	i, _ := slices.BinarySearchFunc(h, t, func(s state, t time.Time) int { return s.began.Compare(t) })
	return max(i-1, 0)
}

// A sighting is what a transaction was told that a block holds.
type sighting struct {
	block block
	value int
}

func (s *state) explains(seen []sighting) bool {
	return !slices.ContainsFunc(seen, func(r sighting) bool { return s.blocks[r.block] != r.value })
}

// A window is the states that a freshness rule allows.
type window struct{ first, last int }

// explaining returns the states within w that explain seen.
func (h truth) explaining(seen []sighting, w window) (states []int) {
	for i := w.first; i <= min(w.last, h.current()); i++ {
		if h[i].explains(seen) {
			states = append(states, i)
		}
	}
	return states
}

func (h truth) check(seen []sighting, w window) error {
	if len(h.explaining(seen, w)) > 0 {
		return nil
	}
	if states := h.explaining(seen, window{0, h.current()}); len(states) > 0 {
		return fmt.Errorf("not fresh enough: %v is of states %v, and the rule allows %d to %d", seen, states, w.first, min(w.last, h.current()))
	}
	return fmt.Errorf("torn: no state explains %v", seen)
}

// checkValidity requires an epoch, among those that the transaction may have run
// in, all of whose timestamps in valid explain seen.
func (h truth) checkValidity(seen []sighting, w window, valid interval.Interval) error {
	for _, ran := range h.explaining(seen, w) {
		first, last := ran-int(h[ran].ts-valid.Start), ran+int(valid.End-1-h[ran].ts)
		if valid.Contains(h[ran].ts) && first >= 0 && last < len(h) && h[first].epoch == h[last].epoch &&
			len(h.explaining(seen, window{first, last})) == last-first+1 {
			return nil
		}
	}
	return fmt.Errorf("wrong validity: %v does not hold throughout %v", seen, valid)
}
