package readset

import (
	"sync/atomic"
	"time"
)

const (
	// A companion is dear if it takes this many times the statement's time, and
	// more than a busy machine adds to either.
	dearRatio = 3
	dearSlack = 500 * time.Microsecond

	// A dear run counts dearStrikes and any other takes one off, so one slow round
	// trip means nothing, yet arguments that are dear half of the time add up.
	dearStrikes = 2
	maxStrikes  = 8

	// A rest is long enough that the run which ends it adds about an eighth to the
	// cost of the statements that went without.
	restRatio = 8
	maxRest   = 4096
)

// An expense keeps the companion of one analysis from costing much more than its
// statements do. Races between callers only make its counts inexact.
type expense struct {
	strikes atomic.Int32
	rest    atomic.Int32 // the executions that are still to go without
}

func (e *expense) note(statement, companion time.Duration) {
	if companion <= dearRatio*statement+dearSlack {
		if n := e.strikes.Load(); n > 0 {
			e.strikes.CompareAndSwap(n, n-1)
		}
	} else if e.strikes.Add(dearStrikes) >= maxStrikes {
		e.strikes.Store(maxStrikes - dearStrikes)
		e.rest.Store(int32(min(restRatio*companion/max(statement, 1), maxRest)))
	}
}

// skip reports whether to do without the companion this time.
func (e *expense) skip() bool { return e.rest.Load() > 0 && e.rest.Add(-1) >= 0 }
