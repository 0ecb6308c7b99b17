package walfeed

import (
	"fmt"
	"iter"
	"slices"
	"strconv"
	"strings"
)

// A snapshot is a pg_snapshot. It sees the transactions below xmax that are not open.
type snapshot struct {
	xmax uint64
	open []uint64 // sorted
}

func parseSnapshot(text string) (snapshot, error) {
	xids, err := parseNumbers(text)
	if err != nil || len(xids) < 2 {
		return snapshot{}, fmt.Errorf("txcache: malformed snapshot %q", text)
	}
	return snapshot{xids[1], xids[2:]}, nil
}

// parseNumbers reads the numbers of a snapshot or an array.
func parseNumbers(text string) (numbers []uint64, err error) {
	for field := range strings.FieldsFuncSeq(text, func(r rune) bool { return strings.ContainsRune(":,{}", r) }) {
		n, err := strconv.ParseUint(field, 10, 64)
		if err != nil {
			return nil, err
		}
		numbers = append(numbers, n)
	}
	return numbers, nil
}

// ts is the timestamp: how many transactions s sees.
func (s snapshot) ts() uint64 { return s.xmax - uint64(len(s.open)) }

func (s snapshot) sees(xid uint64) bool {
	_, open := slices.BinarySearch(s.open, xid)
	return xid < s.xmax && !open
}

// A step leads from one snapshot to a later one.
type step struct{ prev, next snapshot }

func (s step) size() uint64 { return s.next.ts() - s.prev.ts() }

// finished yields, in order, the transactions from first to last that next sees and
// prev does not.
func (s step) finished(first, last uint64) iter.Seq[uint64] {
	return func(yield func(uint64) bool) {
		from, _ := slices.BinarySearch(s.prev.open, first)
		for _, xid := range s.prev.open[from:] {
			if xid > last || s.next.sees(xid) && !yield(xid) {
				return
			}
		}
		for xid := max(first, s.prev.xmax); xid <= last && xid < s.next.xmax; xid++ {
			if s.next.sees(xid) && !yield(xid) {
				return
			}
		}
	}
}

// has reports whether finished would yield anything.
func (s step) has(first, last uint64) bool {
	for range s.finished(first, last) {
		return true
	}
	return false
}

// seesAll reports whether s sees every transaction from first to last.
func (s snapshot) seesAll(first, last uint64) bool {
	i, _ := slices.BinarySearch(s.open, first)
	return last < s.xmax && (i == len(s.open) || s.open[i] > last)
}

// widen returns the full transaction ID that ends in xid and is closest to near.
func widen(xid uint32, near uint64) uint64 { return near + uint64(int64(int32(xid-uint32(near)))) }
