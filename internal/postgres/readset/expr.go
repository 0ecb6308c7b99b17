package readset

import (
	"strings"

	"github.com/txcache/txcache/internal/encoding/sqltext"
)

// This file reads expressions as EXPLAIN prints them: every operator and every
// cast's operand in brackets of its own, keywords in capitals. Each reader
// accepts only the forms that it knows, so anything else just proves nothing.

// A ref is a reference to a column. The alias is empty where EXPLAIN omits it.
type ref struct{ alias, column string }

// A term is one side of an equality, without its casts.
type term struct {
	ts    sqltext.Tokens
	casts []string // the types named, without schema or []
	array bool     // it stands for its elements
}

// A comparison says that left equals one of right.
type comparison struct {
	left  term
	right []term
}

// An ordering says that greater exceeds less, or with no gap that it may also equal it.
type ordering struct {
	less, greater term
	gap           int
}

// A predicate is a conjunction of tests, and of choices between further
// predicates. It is implied by the expression that it was read from.
type predicate struct {
	comparisons []comparison
	orderings   []ordering
	nulls       []term // each IS NULL
	choices     [][]predicate
}

// unwrap removes the brackets around all of ts.
func unwrap(ts sqltext.Tokens) sqltext.Tokens {
	for ts.At(0).Is("(") && ts.Close(0) == len(ts)-1 {
		ts = ts[1 : len(ts)-1]
	}
	return ts
}

func readPredicate(ts sqltext.Tokens) (p predicate) {
	p.add(ts)
	return p
}

func (p *predicate) add(ts sqltext.Tokens) {
	ts = unwrap(ts)
	// CASE has no brackets, but each AND, OR or = inside it has.
	if arms := ts.Split("or"); len(arms) > 1 {
		choice := make([]predicate, len(arms))
		for i, arm := range arms {
			choice[i] = readPredicate(arm)
		}
		p.choices = append(p.choices, choice)
	} else if parts := ts.Split("and"); len(parts) > 1 {
		for _, part := range parts {
			p.add(part)
		}
	} else if sides := ts.Split("="); len(sides) == 2 {
		left, right := readTerm(sides[0], nil), sides[1]
		if right.At(0).Text == "ANY" {
			p.comparisons = append(p.comparisons, comparison{left, readArray(right[1:])})
		} else {
			p.addEquality(left, readTerm(right, nil))
			p.addEquality(readTerm(right, nil), left)
		}
	} else if n := len(ts); n > 2 && ts[n-2].Text == "IS" && ts[n-1].Text == "NULL" {
		p.nulls = append(p.nulls, readTerm(ts[:n-2], nil))
	} else if n == 1 && ts[0].Class == sqltext.Param {
		p.addEquality(term{ts: ts}, term{ts: sqltext.Tokens{{Class: sqltext.Word, Text: "true"}}})
	} else if n == 2 && ts[0].Text == "NOT" && ts[1].Class == sqltext.Param {
		p.addEquality(term{ts: ts[1:]}, term{ts: sqltext.Tokens{{Class: sqltext.Word, Text: "false"}}})
	} else {
		p.addOrdering(ts)
	}
}

// addEquality reads x = COALESCE(a, b) as a IS NULL OR x = a.
func (p *predicate) addEquality(left, right term) {
	ts := right.ts
	if ts.At(0).Text != "COALESCE" || !ts.At(1).Is("(") || ts.Close(1) != len(ts)-1 {
		p.comparisons = append(p.comparisons, comparison{left, []term{right}})
		return
	}
	first := readTerm(ts[2 : len(ts)-1].Split(",")[0], right.casts)
	p.choices = append(p.choices, []predicate{{nulls: []term{first}}, {comparisons: []comparison{{left, []term{first}}}}})
}

func (p *predicate) addOrdering(ts sqltext.Tokens) {
	for _, symbol := range []string{"<", "<=", ">", ">="} {
		sides := ts.Split(symbol)
		if len(sides) != 2 {
			continue
		}
		o := ordering{readTerm(sides[0], nil), readTerm(sides[1], nil), 2 - len(symbol)}
		if a, b := firstOfRow(sides[0]), firstOfRow(sides[1]); a != nil && b != nil {
			o = ordering{readTerm(a, nil), readTerm(b, nil), 0} // later fields may decide
		}
		if symbol[0] == '>' {
			o.less, o.greater = o.greater, o.less
		}
		p.orderings = append(p.orderings, o)
	}
}

// firstOfRow returns the first field of ROW(...), or nil for anything else.
func firstOfRow(ts sqltext.Tokens) sqltext.Tokens {
	if ts.At(0).Text != "ROW" || !ts.At(1).Is("(") || ts.Close(1) != len(ts)-1 || len(ts) < 4 {
		return nil
	}
	return ts[2 : len(ts)-1].Split(",")[0]
}

// readTerm strips casts, and NULLIF, which gives its first argument or nothing.
func readTerm(ts sqltext.Tokens, casts []string) term {
	for {
		ts = unwrap(ts)
		if operand, typeName, ok := readCast(ts); ok {
			ts, casts = operand, append(casts[:len(casts):len(casts)], nameOfType(typeName))
		} else if ts.At(0).Text == "NULLIF" && ts.At(1).Is("(") && ts.Close(1) == len(ts)-1 && ts.At(2).Is("current_setting") {
			ts = ts[2 : len(ts)-1].Split(",")[0]
		} else {
			return term{ts: ts, casts: casts}
		}
	}
}

func readArray(ts sqltext.Tokens) []term {
	whole := readTerm(ts, nil)
	if ts = whole.ts; ts.At(0).Text != "ARRAY" || !ts.At(1).Is("[") || ts.Close(1) != len(ts)-1 {
		whole.array = true
		return []term{whole}
	}
	var terms []term
	for _, element := range ts[2 : len(ts)-1].Split(",") {
		terms = append(terms, readTerm(element, whole.casts))
	}
	return terms
}

// readCast reads "(operand)::type" or "'literal'::type".
func readCast(ts sqltext.Tokens) (operand, typeName sqltext.Tokens, ok bool) {
	end := 1
	if ts.At(0).Is("(") {
		end = ts.Close(0) + 1
	}
	if !ts.At(end).Is("::") || !ts.At(end+1).IsName() {
		return nil, nil, false
	}
	for _, t := range ts[end+1:] {
		// Capitals are a keyword that goes on with the expression, such as IS or COLLATE.
		if t.Class == sqltext.Operator || t.Is("::") || t.Class == sqltext.Word && t.Text != t.Name() {
			return nil, nil, false
		}
	}
	return ts[:end], ts[end+1:], true
}

// nameOfType returns a type's name without its schema or array brackets. A type
// with a modifier, which may cut a value short, gets a name that matches no type.
func nameOfType(ts sqltext.Tokens) string {
	if n := len(ts); n > 2 && ts[n-2].Is("[") && ts[n-1].Is("]") {
		ts = ts[:n-2]
	}
	if ts.At(1).Is(".") {
		ts = ts[2:]
	}
	words := make([]string, len(ts))
	for i, t := range ts {
		if words[i] = t.Name(); !t.IsName() {
			return ""
		}
	}
	return strings.Join(words, " ")
}

func readRef(ts sqltext.Tokens) (ref, bool) {
	switch {
	case len(ts) == 3 && ts[0].IsName() && ts[1].Is(".") && ts[2].IsName():
		return ref{ts[0].Name(), ts[2].Name()}, true
	case len(ts) == 1 && isPrintedName(ts[0]):
		return ref{column: ts[0].Name()}, true
	}
	return ref{}, false
}

// isPrintedName reports whether EXPLAIN printed t as a name, not as a keyword.
func isPrintedName(t sqltext.Token) bool {
	return t.Class == sqltext.Quoted || t.Class == sqltext.Word && t.Text == t.Name() && !t.IsAny("true", "false")
}

// refsIn returns every column that ts may refer to. A whole row has no column.
func refsIn(ts sqltext.Tokens) []ref {
	var refs []ref
	for i, t := range ts {
		switch {
		case !isPrintedName(t) || ts.At(i-1).IsAny(".", "::"):
		case ts.At(i + 1).Is("."):
			refs = append(refs, ref{t.Name(), ts.At(i + 2).Name()})
		case !ts.At(i + 1).Is("("):
			refs = append(refs, ref{column: t.Name()})
		}
	}
	return refs
}
