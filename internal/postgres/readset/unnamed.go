package readset

import "github.com/txcache/txcache/internal/encoding/sqltext"

// mayReadUnnamed reports whether s may read a column without spelling its name:
// by *, a natural join or a reference to a whole row.
func (s *source) mayReadUnnamed() bool {
	if s.passesRow {
		return true
	}
	ts := s.ts
	tables, aliases := map[string]bool{}, map[string]bool{}
	for _, r := range s.relations {
		tables[r.Name] = true
	}
	declarations := map[int]bool{} // the tokens that are surely no expression
	for i, t := range ts {
		if s.isKeyword(i) && t.IsAny("natural", "table") || isStar(ts, i) || isAliasedJoin(ts, i) {
			return true
		}
		if !tables[t.Name()] || ts.At(i+1).Is(".") {
			continue
		}
		alias, hasAlias := aliasAt(ts, i+1)
		if hasAlias {
			aliases[ts[alias].Name()] = true
		}
		if followsFrom(ts, i) {
			declarations[i], declarations[alias] = true, true
		}
	}
	// A name that is used must be declared too, so one occurrence is no use.
	occurrences, doubtful := map[string]int{}, map[string]bool{}
	for i, t := range ts {
		if name := t.Name(); (tables[name] || aliases[name]) && !ts.At(i+1).Is(".") {
			occurrences[name]++
			if doubtful[name] = doubtful[name] || !declarations[i]; doubtful[name] && occurrences[name] > 1 {
				return true
			}
		}
	}
	return false
}

// isStar reports whether the token at i stands for columns that are used.
func isStar(ts sqltext.Tokens, i int) bool {
	ignored := ts.At(i-3).Is("exists") && ts.At(i-1).Is("select") && ts.At(i+1).Is("from")
	return ts[i].Is("*") && (ts.At(i-1).Is(".") || ts.At(i+1).IsAny(",", "from", "into")) && !ignored
}

// isAliasedJoin reports whether the bracket at i may open "(a JOIN b ON c) alias".
func isAliasedJoin(ts sqltext.Tokens, i int) bool {
	if !ts[i].Is("(") || !ts.At(i-1).IsAny("from", "join", ",", "(") || ts.At(i+1).IsAny("select", "with") {
		return false
	}
	end := ts.Close(i)
	if _, hasAlias := aliasAt(ts, end+1); hasAlias {
		for _, t := range ts[i:end] {
			if t.Is("join") {
				return true
			}
		}
	}
	return false
}

// aliasAt returns the index of the alias, if one may follow a relation that ends
// before i, and else -1.
func aliasAt(ts sqltext.Tokens, i int) (int, bool) {
	if ts.At(i).Is("*") || ts.At(i).Is(")") && ts.At(i-3).Is("only") || ts.At(i).Is(")") && ts.At(i-5).Is("only") {
		i++
	}
	if ts.At(i).Is("as") {
		i++
	}
	if t := ts.At(i); !t.IsName() || t.IsAny("where", "on", "using", "join", "inner", "left", "right", "full", "cross",
		"group", "having", "window", "order", "limit", "offset", "fetch", "union", "intersect", "except") {
		return -1, false
	}
	return i, true
}

// followsFrom reports whether the qualified name that ends at i is surely that of
// a relation in a FROM clause.
func followsFrom(ts sqltext.Tokens, i int) bool {
	if after := ts.At(i + 1); after.Is("::") || after.Class == sqltext.Operator || after.IsAny("is", "isnull", "notnull", "operator") {
		return false // as in trim(FROM t::text)
	}
	if ts.At(i - 1).Is(".") {
		i -= 2
	}
	return ts.At(i-1).IsAny("from", "join") && !ts.At(i-2).IsAny("distinct", ".")
}
