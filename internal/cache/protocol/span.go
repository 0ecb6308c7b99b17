package protocol

import (
	"fmt"
	"slices"

	"github.com/txcache/txcache/interval"
)

// A span holds the timestamps at which a transaction may yet be said to run: all from
// lo to hi or, if it has pins, only theirs.
//
// Invariants, once a transaction has read:
//  1. Every timestamp meets the transaction's freshness rule.
//  2. All that the transaction has read is valid at every timestamp.
//  3. Pins are of line, oldest first. The array is shared, and never written to.
//  4. The transaction holds a use of one, so that a miss has somewhere to run.
//  5. Once the session has run a statement, there is just one timestamp.
//
// Txn.check asserts all but the first in builds with the race detector.
type span struct {
	line   *timeline
	lo, hi interval.Timestamp
	pins   []*pin

	// These are from [Cache.fit].
	floor interval.Timestamp // see [lineState.floor]
	due   ticket             // of the newest mark, if it is time for another
}

func point(line *timeline, ts interval.Timestamp) span { return span{line: line, lo: ts, hi: ts} }

func spanOf(pins []*pin) span {
	first, last := pins[0].Snapshot(), pins[len(pins)-1].Snapshot()
	return span{line: first.line, lo: first.ts, hi: last.ts, pins: pins}
}

// admits reports whether a transaction may start at p.
func (s *span) admits(p *pin) bool {
	at := p.Snapshot()
	return at.line == s.line && at.ts >= max(s.lo, s.floor)
}

// within returns the part of s that valid contains, if there is any.
func (s *span) within(valid interval.Interval) (span, bool) {
	if valid.Empty() || valid.End <= s.lo || valid.Start > s.hi {
		return span{}, false
	}
	pins := s.pins
	if pins == nil {
		return span{line: s.line, lo: max(s.lo, valid.Start), hi: min(s.hi, valid.End-1)}, true
	}
	for len(pins) > 0 && pins[0].Snapshot().ts < valid.Start {
		pins = pins[1:]
	}
	for len(pins) > 0 && pins[len(pins)-1].Snapshot().ts >= valid.End {
		pins = pins[:len(pins)-1]
	}
	if len(pins) == 0 {
		return span{}, false
	}
	return spanOf(pins), true
}

// narrow makes s the transaction's span. It reports false, and changes nothing, if all
// of its pins have been released.
func (t *Txn) narrow(s span) bool {
	if s.pins == nil || slices.Contains(s.pins, t.held) {
		t.span = s
		return true
	}
	for i, p := range slices.Backward(s.pins) {
		if p.Acquire() {
			t.hold(p)
			t.span = spanOf(s.pins[:i+1])
			return true
		}
	}
	return false
}

// hold takes over a use of p, in place of the one that the transaction held.
func (t *Txn) hold(p *pin) {
	if t.held != nil {
		t.held.Release()
	}
	t.held = p
}

func (t *Txn) check() {
	if !asserting || t.footing != pinned && t.footing != own || t.failure != nil {
		return
	}
	s := &t.span
	ok := t.reads.valid.Contains(s.lo) && t.reads.valid.Contains(s.hi) && (!t.open || s.lo == s.hi) &&
		(t.footing == pinned) == (s.pins != nil) && (s.pins == nil || slices.Contains(s.pins, t.held))
	for i, p := range s.pins {
		ok = ok && p.Snapshot().line == s.line && (i == 0 || p.Snapshot().ts >= s.pins[i-1].Snapshot().ts)
	}
	if !ok {
		panic(fmt.Sprintf("txcache: a span of %d pins from %d to %d breaks its invariants; reads are valid in %v", len(s.pins), s.lo, s.hi, t.reads.valid))
	}
}
