package protocol

import (
	"fmt"
	"slices"

	"github.com/txcache/txcache/interval"
)

// A pinSet holds the pins at which a transaction may yet be said to run. It
// shares its array, and so is never written to.
//
// Invariants, for a transaction that has one:
//  1. It is not empty, and its pins are of one epoch, oldest first.
//  2. Every pin meets the transaction's freshness rule.
//  3. All that the transaction has read is valid at every pin.
//  4. Once the session runs at a pin, that is the only one.
//  5. Until then the transaction holds a use of one, so that a miss has
//     somewhere to run.
//
// Txn.check asserts all but the second in builds with the race detector.
type pinSet []*pin

func (s pinSet) line() *timeline            { return s[0].Snapshot().line }
func (s pinSet) oldest() interval.Timestamp { return s[0].Snapshot().TS }
func (s pinSet) newest() interval.Timestamp { return s[len(s)-1].Snapshot().TS }

// within returns the pins that valid contains.
func (s pinSet) within(valid interval.Interval) pinSet {
	for len(s) > 0 && s.oldest() < valid.Start {
		s = s[1:]
	}
	for len(s) > 0 && s.newest() >= valid.End {
		s = s[:len(s)-1]
	}
	return s
}

// narrow makes pins the transaction's pin set. It reports false, and changes
// nothing, if all of them have been released.
func (t *Txn) narrow(pins pinSet) bool {
	if t.at != nil || slices.Contains(pins, t.held) {
		t.pins = pins
		return true
	}
	for i, p := range slices.Backward(pins) {
		if p.Acquire() {
			t.hold(p)
			t.pins = pins[:i+1]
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

// settle picks the pin that the session is to run at. It prefers the newest that
// will last, since an entry made there serves longest if its rows keep changing.
func (t *Txn) settle() {
	for i, p := range slices.Backward(t.pins) {
		if t.at == nil && p.Lasting() && t.narrow(t.pins[i:i+1]) {
			break
		}
	}
	if t.at == nil {
		i := slices.Index(t.pins, t.held)
		t.at, t.pins = t.held, t.pins[i:i+1]
	}
}

func (t *Txn) check() {
	if !asserting || t.pins == nil || t.failure != nil {
		return
	}
	ok := len(t.pins) > 0
	for i, p := range t.pins {
		s := p.Snapshot()
		ok = ok && s.line == t.pins.line() && (i == 0 || s.TS >= t.pins[i-1].Snapshot().TS) && t.reads.valid.Contains(s.TS)
	}
	if t.at != nil {
		ok = ok && len(t.pins) == 1 && t.pins[0] == t.at
	} else {
		ok = ok && slices.Contains(t.pins, t.held)
	}
	if !ok {
		panic(fmt.Sprintf("txcache: a set of %d pins breaks its invariants; reads are valid in %v", len(t.pins), t.reads.valid))
	}
}
