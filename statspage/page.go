package statspage

import (
	"cmp"
	"fmt"
	"html/template"
	"maps"
	"slices"
	"strconv"
	"time"

	"github.com/txcache/txcache"
)

// A page is what page.html shows.
type page struct {
	report
	order order
	Style template.CSS
}

type heading struct {
	Title, Help, Link string
	Sorted            string // a value of aria-sort
}

// Headings link to the table in their order, or in reverse if it is in that order already.
func (p page) Headings() (headings []heading) {
	for _, c := range columns {
		h := heading{c.title, c.help, order{c, false}.link(), "none"}
		if c.name == p.order.name {
			h.Link, h.Sorted = order{c, !p.order.reverse}.link(), "descending"
			if p.order.ascending() {
				h.Sorted = "ascending"
			}
		}
		headings = append(headings, h)
	}
	return headings
}

func (p page) JSONLink() string { return p.order.link() + "&format=json" }

// Sum adds up the table.
func (p page) Sum() (sum statement) {
	for _, s := range p.Statements {
		sum.Calls += s.Calls
		sum.Hits += s.Hits
		sum.Misses += s.Misses
		sum.Uncached += s.Uncached
	}
	return sum
}

var formats = template.FuncMap{
	"count": count, "duration": duration, "net": net, "kinds": kinds, "largest": largest, "opening": opening,
	// Rounding down keeps a statement that has missed from showing 100%.
	"rate":      func(s statement) string { return fmt.Sprintf("%d%%", s.Hits*100/max(s.Calls, 1)) },
	"megabytes": func(n int64) string { return fmt.Sprintf("%.1f MB", float64(n)/(1<<20)) },
}

func count(n uint64) string {
	digits := strconv.FormatUint(n, 10)
	for i := len(digits) - 3; i > 0; i -= 3 {
		digits = digits[:i] + "," + digits[i:]
	}
	return digits
}

func duration(d time.Duration) string {
	switch {
	case d.Abs() >= time.Minute:
		return d.Round(time.Second).String()
	case d.Abs() >= time.Second:
		return fmt.Sprintf("%.1f s", d.Seconds())
	}
	return fmt.Sprintf("%.1f ms", d.Seconds()*1000)
}

// opening returns the start of a long text, or nothing for a short one.
func opening(text string) string {
	const long, shown = 240, 160
	if letters := []rune(text); len(letters) > long {
		return string(letters[:shown])
	}
	return ""
}

type tally struct {
	Name  string
	Count uint64
}

// largest returns the counts that are not zero, largest first.
func largest(counts map[string]uint64) (tallies []tally) {
	for _, name := range slices.Sorted(maps.Keys(counts)) {
		if counts[name] > 0 {
			tallies = append(tallies, tally{name, counts[name]})
		}
	}
	slices.SortStableFunc(tallies, func(a, b tally) int { return cmp.Compare(b.Count, a.Count) })
	return tallies
}

func kinds(k txcache.MissKinds) []tally {
	return largest(map[string]uint64{
		"never seen": k.NeverSeen, "invalidated": k.Invalidated, "evicted": k.Evicted, "no fitting pin": k.NoFittingPin,
	})
}
