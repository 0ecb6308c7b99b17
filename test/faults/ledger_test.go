package faults

import (
	"fmt"
	"math"
	"slices"
	"sync"
	"time"
)

// Each writer has cells of its own, and so a history of its own, which the others'
// commits overlap and overtake.
const (
	writers   = 4
	cellsEach = 48
	cells     = writers * cellsEach
	// remembered versions of a writer's cells outlast any transaction.
	remembered = 1 << 13
)

// An instant is a time on this process's monotonic clock.
type instant = time.Duration

const forever = instant(math.MaxInt64)

var start = time.Now()

func now() instant { return time.Since(start) }

// A span includes both its ends.
type span struct{ from, until instant }

// A version is all of one writer's cells after one commit. Its span covers the time
// for which it was current: from before the commit was sent, until after the next
// was acknowledged.
type version struct {
	span
	commit int              // its number, unless a failover has brought an older version back
	values [cellsEach]int32 // the commit that wrote each cell; zero if it has no row
}

// A ledger is the true history. It is safe for concurrent use.
type ledger struct {
	mu       sync.RWMutex
	versions [writers][remembered]version
	newest   [writers]int
}

func newLedger() *ledger {
	l := new(ledger)
	for w := range writers {
		l.versions[w][0].until = forever
	}
	return l
}

func (l *ledger) atLocked(w, n int) *version { return &l.versions[w][n%remembered] }

func (l *ledger) oldestLocked(w int) int { return max(l.newest[w]-remembered+1, 0) }

// mayBeCurrentLocked returns the version of a commit, if the database may be at it.
func (l *ledger) mayBeCurrentLocked(w, commit int) (version, error) {
	for n := l.newest[w]; n >= l.oldestLocked(w); n-- {
		if v := l.atLocked(w, n); v.commit == commit && v.until == forever {
			return *v, nil
		}
	}
	return version{}, fmt.Errorf("lost write: the database has writer %d at commit %d of %d", w, commit, l.newest[w])
}

// expected returns the cells that go with a commit which the database says is the last.
func (l *ledger) expected(w, commit int) ([cellsEach]int32, error) {
	l.mu.RLock()
	defer l.mu.RUnlock()
	v, err := l.mayBeCurrentLocked(w, commit)
	return v.values, err
}

// propose numbers a commit that follows parent, sets some cells and may delete one.
func (l *ledger) propose(w, parent int, set, deleted []int) (int, error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	v, err := l.mayBeCurrentLocked(w, parent)
	if err != nil {
		return 0, err
	}
	l.newest[w]++
	v.from, v.commit = now(), l.newest[w]
	for _, cell := range set {
		v.values[cell%cellsEach] = int32(v.commit)
	}
	for _, cell := range deleted {
		v.values[cell%cellsEach] = 0
	}
	*l.atLocked(w, v.commit) = v
	return v.commit, nil
}

// withdraw is for a commit that was never sent.
func (l *ledger) withdraw(w, commit int) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.atLocked(w, commit).until = -1
}

// acknowledge ends the versions before commit, including any whose fate was unknown.
func (l *ledger) acknowledge(w, commit int) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.endLocked(w, commit, now())
}

func (l *ledger) endLocked(w, before int, at instant) {
	for n := before - 1; n >= l.oldestLocked(w); n-- {
		if v := l.atLocked(w, n); v.until == forever {
			v.until = at
		} else if v.until >= 0 {
			break
		}
	}
}

// failOver notes that the primary died, and that its successor has w at commit. It
// returns how many commits that is behind.
func (l *ledger) failOver(w, commit int, died instant) int {
	l.mu.Lock()
	defer l.mu.Unlock()
	v := *l.atLocked(w, commit)
	v.span = span{now(), forever}
	l.newest[w]++
	l.endLocked(w, l.newest[w], died)
	*l.atLocked(w, l.newest[w]) = v
	return l.newest[w] - 1 - commit
}

// A sighting is what a transaction was told that a cell holds.
type sighting struct {
	Cell  int
	Value int32
}

// A rule is the least that a transaction must see.
type rule struct {
	since   instant
	commits [writers]int
}

// check reports whether one instant that meets r explains seen.
func (l *ledger) check(seen []sighting, r rule) error {
	l.mu.RLock()
	defer l.mu.RUnlock()
	switch {
	case l.explainsLocked(seen, r):
		return nil
	case l.explainsLocked(seen, rule{}):
		return fmt.Errorf("stale: %v is older than %v ago, or than commits %v", seen, now()-r.since, r.commits)
	}
	return fmt.Errorf("torn: no instant explains %v", seen)
}

func (l *ledger) explainsLocked(seen []sighting, r rule) bool {
	possible := []span{{max(r.since, 0), forever}}
	for w, commit := range r.commits {
		if commit >= l.oldestLocked(w) {
			possible[0].from = max(possible[0].from, l.atLocked(w, commit).from)
		}
	}
	since := possible[0].from
	for w := range writers {
		mine := slices.DeleteFunc(slices.Clone(seen), func(s sighting) bool { return s.Cell/cellsEach != w })
		if len(mine) > 0 {
			possible = intersect(possible, l.spansLocked(w, mine, r.commits[w], since))
		}
	}
	return len(possible) > 0
}

// spansLocked returns when w's cells may have been as seen, at commit first or later.
func (l *ledger) spansLocked(w int, seen []sighting, first int, since instant) (spans []span) {
	for n := l.newest[w]; n >= max(first, l.oldestLocked(w)); n-- {
		v := l.atLocked(w, n)
		switch last := len(spans) - 1; {
		case v.until < 0:
		case v.until < since:
			return spans
		case slices.ContainsFunc(seen, func(s sighting) bool { return v.values[s.Cell%cellsEach] != s.Value }):
		case last >= 0 && v.until >= spans[last].from:
			spans[last].from = v.from
		default:
			spans = append(spans, v.span)
		}
	}
	return spans
}

func intersect(these, those []span) (both []span) {
	for _, a := range these {
		for _, b := range those {
			if s := (span{max(a.from, b.from), min(a.until, b.until)}); s.from <= s.until {
				both = append(both, s)
			}
		}
	}
	return both
}
