package schema

import (
	"cmp"
	"fmt"
	"maps"
	"regexp"
	"slices"
	"strconv"

	"github.com/txcache/txcache/internal/cache/tag"
	"github.com/txcache/txcache/internal/postgres/keypart"
)

// The most keys of each kind that a table has. Each costs its writers.
const (
	maxKeys    = 16 // of columns as they print
	maxDerived = 8  // others, of single values
	maxRanges  = 4
)

// candidates holds keys by their names, each with its best rank.
type candidates map[string]candidate

type candidate struct {
	key  keypart.Key
	rank int
}

func (c candidates) add(key keypart.Key, rank int) {
	if old, ok := c[keyID(key)]; !ok || rank < old.rank {
		c[keyID(key)] = candidate{key, rank}
	}
}

func keyID(key keypart.Key) string { return fmt.Sprintf("%q", key.Names()) }

// best returns the n keys of lowest rank, in order of name.
func (c candidates) best(n int) (keys []keypart.Key) {
	byName := func(a, b keypart.Key) int { return slices.Compare(a.Names(), b.Names()) }
	ranked := slices.SortedFunc(maps.Values(c), func(a, b candidate) int { return cmp.Or(cmp.Compare(a.rank, b.rank), byName(a.key, b.key)) })
	for _, c := range ranked[:min(len(ranked), n)] {
		keys = append(keys, c.key)
	}
	slices.SortFunc(keys, byName)
	return keys
}

// keys returns the leading prefixes of the family's indexes that t can hash, and the
// ranges that those indexes serve. Past the limits it prefers unique keys, then short ones.
func (t *table) keys(family []*table) (printed [][]string, derived []keypart.Key) {
	plain, others, ranges := candidates{}, candidates{}, candidates{}
	for _, member := range family {
		for _, ix := range member.Indexes {
			key := t.hashable(member.parts(ix))
			for i, p := range key {
				prefix, rank := key[:i+1:i+1], i+1
				if ix.Unique && len(prefix) == len(ix.Columns) {
					rank = 0
				}
				form := keypart.Types[t.column(p.Column).Base]
				ranged := form.Ordered() && (form != keypart.Integer || member.sortsBy(ix, i))
				if ranged {
					ranges.add(append(key[:i:i], keypart.Part{Column: p.Column, Form: form, Range: true}), i)
				}
				switch {
				case keypart.IsPrinted(prefix.Names()):
					plain.add(prefix, rank)
				case rank <= 1 || !ranged || form.NeedsExact(): // after other columns, a time is seldom sought but by range
					others.add(prefix, rank)
				}
			}
		}
	}
	exact := plain.best(maxKeys)
	for _, key := range exact {
		printed = append(printed, key.Names())
	}
	derived = others.best(maxDerived)
	exact = append(exact, derived...)
	maps.DeleteFunc(ranges, func(_ string, c candidate) bool {
		n := len(c.key) - 1
		values := append(c.key[:n:n], keypart.Exact(c.key[n].Column, c.key[n].Form))
		return c.key[n].Form.NeedsExact() && !slices.ContainsFunc(exact, func(key keypart.Key) bool { return slices.Equal(key, values) })
	})
	return printed, append(derived, ranges.best(maxRanges)...)
}

// sortsBy guesses whether the integer at position i of an index is there for its order.
func (t *table) sortsBy(ix index, i int) bool {
	return i == len(ix.Columns)-1 && !slices.Contains(t.References, ix.Columns[i])
}

// lowerCall matches the tree of lower(column), where the column may be a varchar or a domain.
var lowerCall = regexp.MustCompile(`^\{FUNCEXPR :funcid 870 [^{}]*(?:\{RELABELTYPE :arg )?\{VAR :varno 1 :varattno (\d+) `)

// parts returns the leading columns of an index of t, as far as they are columns or their lower().
func (t *table) parts(ix index) (key keypart.Key) {
	trees := topNodes(ix.Expressions)
	for _, number := range ix.Columns {
		lowered := number == 0 && len(trees) > 0
		if lowered {
			if m := lowerCall.FindStringSubmatch(trees[0]); m != nil {
				number, _ = strconv.Atoi(m[1])
			}
			trees = trees[1:]
		}
		i := slices.IndexFunc(t.Columns, func(c column) bool { return c.Number == number })
		if i < 0 {
			break
		}
		p := keypart.Exact(t.Columns[i].Name, keypart.Types[t.Columns[i].Base])
		if lowered {
			p.Form = keypart.Lower
		}
		key = append(key, p)
	}
	return key
}

// topNodes splits a list of expression trees.
func topNodes(list string) (trees []string) {
	start, depth := 0, 0
	for i, c := range list {
		switch c {
		case '{':
			if depth++; depth == 1 {
				start = i
			}
		case '}':
			if depth--; depth == 0 {
				trees = append(trees, list[start:i+1])
			}
		}
	}
	return trees
}

// hashable returns the leading parts of key that suit t.
func (t *table) hashable(key keypart.Key) keypart.Key {
	if i := slices.IndexFunc(key, func(p keypart.Part) bool { return !t.suits(p) }); i >= 0 {
		return key[:i]
	}
	return key
}

// suits reports whether the server and package keypart hash p alike, given its column's present type.
func (t *table) suits(p keypart.Part) bool {
	col := t.column(p.Column)
	switch form := keypart.Types[col.Base]; {
	case !col.Keyable || tag.KeyFromHash(t.HashProbe) != tag.KeyOf([]string{"probe"}, []string{"byte order"}):
		return false
	case p.Range:
		return p.Form == form && form.Ordered()
	case p.Form == keypart.Lower:
		return col.Collatable
	default:
		return p == keypart.Exact(p.Column, form)
	}
}

// allKeys returns Keys, then Derived.
func (s spec) allKeys() (keys []keypart.Key) {
	for _, names := range s.Keys {
		keys = append(keys, keypart.KeyNamed(names))
	}
	return append(keys, s.Derived...)
}

// dropKeys removes each key that has such a part.
func (s *spec) dropKeys(drop func(keypart.Part) bool) {
	s.Keys = slices.DeleteFunc(slices.Clone(s.Keys), func(names []string) bool { return slices.ContainsFunc(keypart.KeyNamed(names), drop) })
	s.Derived = slices.DeleteFunc(slices.Clone(s.Derived), func(key keypart.Key) bool { return slices.ContainsFunc(key, drop) })
}

func (s spec) tracking() tag.Tracking {
	tracking := tag.Tracking{Columns: s.Columns}
	for _, key := range s.allKeys() {
		tracking.Keys = append(tracking.Keys, key.Names())
	}
	return tracking
}

// tracking returns the part of s that still holds for t.
func (t *table) tracking(s spec) tag.Tracking {
	s.dropKeys(func(p keypart.Part) bool { return !t.suits(p) || t.column(p.Column).Labels != s.Labels[p.Column] })
	return s.tracking()
}

// keyColumns lists keys for people. A range is not told from the key of its values.
func keyColumns(tracking tag.Tracking) (keys [][]string) {
	for _, names := range tracking.Keys {
		columns := make([]string, len(names))
		for i, p := range keypart.KeyNamed(names) {
			if columns[i] = p.Column; p.Form == keypart.Lower {
				columns[i] = "lower(" + p.Column + ")"
			}
		}
		if len(columns) > 0 && !slices.ContainsFunc(keys, func(other []string) bool { return slices.Equal(columns, other) }) {
			keys = append(keys, columns)
		}
	}
	return keys
}
