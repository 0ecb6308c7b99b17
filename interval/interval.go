// Package interval defines txcache's logical clock and the validity intervals
// measured on it.
package interval

import "fmt"

// A Timestamp names one state of a database by the number of transactions that
// had finished by then. Equal timestamps mean equal data.
//
// Timestamps compare only within one epoch, that is, between two crashes,
// failovers or restores of the server.
type Timestamp uint64

// An Interval is the half-open range of timestamps [Start, End) over which a
// result is known to hold. The zero Interval is empty.
type Interval struct {
	Start, End Timestamp

	// StillValid reports that no change is known to have ended the interval:
	// End is only as far as anyone has looked, and may grow.
	StillValid bool
}

// At returns the interval that holds ts alone.
func At(ts Timestamp) Interval { return Interval{Start: ts, End: ts + 1} }

// Empty reports whether i holds no timestamp.
func (i Interval) Empty() bool { return i.End <= i.Start }

// Contains reports whether the result is known to hold at ts. A still-valid
// interval promises nothing from End on.
func (i Interval) Contains(ts Timestamp) bool { return i.Start <= ts && ts < i.End }

// Intersect returns the timestamps that both i and j contain, or the zero
// Interval if there are none. The result is still valid if both are.
func (i Interval) Intersect(j Interval) Interval {
	both := Interval{
		Start:      max(i.Start, j.Start),
		End:        min(i.End, j.End),
		StillValid: i.StillValid && j.StillValid,
	}
	if both.Empty() {
		return Interval{}
	}
	return both
}

// String formats i as "[2,5)", or as "[2,5+)" if it is still valid.
func (i Interval) String() string {
	switch {
	case i.Empty():
		return "empty"
	case i.StillValid:
		return fmt.Sprintf("[%d,%d+)", i.Start, i.End)
	}
	return fmt.Sprintf("[%d,%d)", i.Start, i.End)
}
