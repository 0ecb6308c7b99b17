package statspage

import (
	"cmp"
	"fmt"
	"net/url"
	"slices"
	"strings"
	"time"

	"github.com/txcache/txcache"
)

type statement = txcache.StatementStatistics

// A column is one that the table can be sorted by.
type column struct {
	name, title, help string
	compare           func(a, b statement) int // smallest first
	words             bool                     // it is first sorted from A, and not from the largest
}

func by[K cmp.Ordered](key func(statement) K) func(a, b statement) int {
	return func(a, b statement) int { return cmp.Compare(key(a), key(b)) }
}

var columns = []column{
	{"name", "Statement or function", "Literals are shown as ?", by(func(s statement) string { return s.Name }), true},
	{"calls", "Calls", "Hits, misses and uncached reads", by(func(s statement) uint64 { return s.Calls }), false},
	{"hits", "Hits", "Answered from the cache", by(func(s statement) uint64 { return s.Hits }), false},
	{"rate", "Hit rate", "Hits over calls", by(hitRate), false},
	{"misses", "Misses", "Cacheable, but had to run", by(func(s statement) uint64 { return s.Misses }), false},
	{"uncached", "Uncached", "Could not be cached", by(func(s statement) uint64 { return s.Uncached }), false},
	{"saved", "Saved", "Hits times the mean time of a miss", by(func(s statement) time.Duration { return s.Saved }), false},
	{"spent", "Spent", "What caching has added to the misses", by(func(s statement) time.Duration { return s.Spent }), false},
	{"net", "Net", "Saved less spent", by(net), false},
	{"precision", "Ended by", "Which writes end its entries, and the misses that each table has caused", by(func(s statement) int {
		return slices.Index([]string{"keys", "table", "everything"}, s.Precision)
	}), false},
}

func hitRate(s statement) float64   { return float64(s.Hits) / float64(max(s.Calls, 1)) }
func net(s statement) time.Duration { return s.Saved - s.Spent }

// An order is how the table is sorted.
type order struct {
	column
	reverse bool
}

func orderOf(query url.Values) (order, error) {
	var names []string
	for _, c := range columns {
		if c.name == cmp.Or(query.Get("sort"), "calls") {
			return order{c, query.Has("reverse")}, nil
		}
		names = append(names, c.name)
	}
	return order{}, fmt.Errorf("sort must be one of %s", strings.Join(names, ", "))
}

func (o order) ascending() bool { return o.words != o.reverse }

// sorted never returns nil, which JSON would not show as a list.
func (o order) sorted(statements []statement) []statement {
	statements = append([]statement{}, statements...)
	slices.SortStableFunc(statements, func(a, b statement) int {
		if o.ascending() {
			return o.compare(a, b)
		}
		return o.compare(b, a)
	})
	return statements
}

func (o order) link() string {
	if o.reverse {
		return "?sort=" + o.name + "&reverse"
	}
	return "?sort=" + o.name
}
