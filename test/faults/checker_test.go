package faults

import (
	"fmt"
	"strings"
	"testing"
	"time"
)

func TestLedgerFindsAnomalies(t *testing.T) {
	const a, b, other = 0, 1, cellsEach
	l := newLedger()
	commit := func(w, parent int, set ...int) instant {
		time.Sleep(time.Millisecond)
		n, err := l.propose(w, parent, set, nil)
		must(t, err)
		l.acknowledge(w, n)
		time.Sleep(time.Millisecond)
		return now()
	}
	commit(0, 0, a, b)
	second := commit(0, 1, a, b)
	third := commit(1, 0, other)
	time.Sleep(time.Millisecond)
	l.failOver(0, 1, third)
	l.failOver(1, 1, third)
	_, err := l.propose(0, 3, nil, nil)
	if err == nil {
		t.Error("a commit that was never made passed for the last")
	}

	for _, c := range []struct {
		seen []sighting
		rule rule
		want string
	}{
		{[]sighting{{a, 2}, {b, 2}, {other, 0}}, rule{since: second}, "<nil>"},
		{[]sighting{{a, 1}, {b, 2}}, rule{}, "torn"},
		{[]sighting{{a, 0}, {other, 1}}, rule{}, "torn"},
		{[]sighting{{other, 0}}, rule{since: third}, "stale"},
		{[]sighting{{a, 0}}, rule{commits: [writers]int{1}}, "stale"},
		{[]sighting{{a, 1}, {other, 1}}, rule{since: now()}, "<nil>"},
		{[]sighting{{a, 2}}, rule{since: now()}, "stale"},
	} {
		if got := fmt.Sprint(l.check(c.seen, c.rule)); !strings.HasPrefix(got, c.want) {
			t.Errorf("%v under %v: got %s, want %s", c.seen, c.rule, got, c.want)
		}
	}
	if _, err := l.expected(1, 0); err == nil {
		t.Error("an acknowledged commit was lost unnoticed")
	}
}
