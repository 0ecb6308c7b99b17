package readset

import (
	"slices"

	"github.com/txcache/txcache/internal/encoding/sqltext"
)

// This file finds the types of simple operands in text that has no plan, or whose plan
// may leave them out. A name has the type of everything that it could stand for.

// A family is built-in types among which the server may convert unasked. It converts
// none of them to any other type, but for the object identifiers and a user's casts.
type family uint8

const (
	noFamily family = iota
	numbers
	texts
	times
	truths
)

var families = map[uint32]family{
	20: numbers, 21: numbers, 23: numbers, 700: numbers, 701: numbers, 1700: numbers,
	18: texts, 19: texts, 25: texts, 1042: texts, 1043: texts,
	1082: times, 1083: times, 1114: times, 1184: times, 1186: times, 1266: times, 16: truths,
}

// typeSpellings gives a type of the same family for the usual ways to write one.
var typeSpellings = map[string]uint32{
	"int": 23, "integer": 23, "int2": 21, "int4": 23, "int8": 20, "smallint": 21, "bigint": 20,
	"numeric": 1700, "decimal": 1700, "real": 700, "float": 701, "float4": 700, "float8": 701, "double precision": 701,
	"text": 25, "varchar": 1043, "character varying": 1043, "bool": 16, "boolean": 16,
	"date": 1082, "time": 1083, "interval": 1186, "timestamp": 1114, "timestamp without time zone": 1114,
	"timestamptz": 1184, "timestamp with time zone": 1184,
}

// allIn reports whether types is known, and each is in one of the families.
func (c *catalog) allIn(types []uint32, wanted ...family) bool {
	return len(types) > 0 && !slices.ContainsFunc(types, func(oid uint32) bool { return !slices.Contains(wanted, c.familyOf(oid)) })
}

func (c *catalog) familyOf(oid uint32) family {
	if t := c.types[oid]; t != nil && t.Kind == "d" {
		return c.familyOf(t.Base)
	}
	return families[oid]
}

// A variable is one that PL/pgSQL declares.
type variable struct {
	name           string
	start          int // the index of that name
	typeName, init sqltext.Tokens
}

func readVariables(ts sqltext.Tokens) (variables []variable) {
	declaring := false
	for i := 0; i < len(ts); i++ {
		if ts[i].IsAny("declare", "begin") {
			declaring = ts[i].Is("declare")
		} else if declaring {
			all := statementAt(ts, i)
			v := variable{name: ts[i].Name(), start: i, typeName: all[min(1, len(all)):]}
			if n := slices.IndexFunc(v.typeName, func(t sqltext.Token) bool { return t.IsAny(":=", "=", "default") }); n >= 0 {
				v.typeName, v.init = v.typeName[:n], v.typeName[n+1:]
			}
			v.typeName = slices.DeleteFunc(slices.Clone(v.typeName), func(t sqltext.Token) bool { return t.IsAny("constant", "not", "null") })
			variables, i = append(variables, v), i+len(all)
		}
	}
	return variables
}

// statementAt returns the tokens from i to the next semicolon.
func statementAt(ts sqltext.Tokens, i int) sqltext.Tokens {
	ts = ts[min(i, len(ts)):]
	if end := slices.IndexFunc(ts, func(t sqltext.Token) bool { return t.Is(";") }); end >= 0 {
		return ts[:end]
	}
	return ts
}

// unknownType is among a name's types if one of them could not be found.
const unknownType = 0

// typesSpelled returns the types that ts may name in s.
func (c *catalog) typesSpelled(s *source, ts sqltext.Tokens) (types []uint32) {
	n := len(ts)
	switch {
	case n > 2 && ts[n-2].Is("%") && ts[n-1].Is("type"):
		// Where it is a variable's, that one's type is not followed further.
		if slices.ContainsFunc(s.variables, func(v variable) bool { return n == 3 && v.name == ts[0].Name() }) {
			return []uint32{unknownType}
		}
		types = c.typesHeld(ts[n-3].Name())
	case n > 2 && ts[n-2].Is("%"):
		return c.typesSpelled(s, ts[:n-2])
	case n > 0 && ts[n-1].Is(")"):
		return c.typesSpelled(s, ts[:opening(ts, n-1)])
	case n > 0 && !ts[n-1].Is("]"):
		spelling := nameOfType(ts)
		for _, t := range c.typeShelf.byName[spelling] {
			types = append(types, t.OID)
		}
		if oid, ok := typeSpellings[spelling]; ok {
			types = append(types, oid)
		}
	}
	if len(types) == 0 {
		return []uint32{unknownType}
	}
	return types
}

// typesHeld returns the types of all columns and arguments of that name.
func (c *catalog) typesHeld(name string) (types []uint32) {
	for _, r := range c.relations {
		if col := r.column(name); col != nil {
			types = append(types, col.Type)
		}
	}
	for _, f := range c.called {
		for i, argument := range f.Names {
			if argument == name && i < len(f.Arguments) {
				types = append(types, f.Arguments[i])
			}
		}
	}
	return types
}

// typesOfName returns the types that the last part of a qualified name may have in s.
func (c *catalog) typesOfName(s *source, name string) []uint32 {
	if s.derives || slices.ContainsFunc(c.functionShelf.byName[name], func(f *function) bool { return f.TakesRow }) {
		return nil
	}
	types := c.typesHeld(name)
	for _, v := range s.variables {
		if v.name == name {
			types = append(types, c.typesSpelled(s, v.typeName)...)
		}
	}
	if s.rows[name] && len(types) > 0 {
		return append(types, unknownType)
	}
	if s.counters[name] {
		types = append(types, typeSpellings["int"])
	}
	return types
}

// typesOf returns the types that ts may have in s, or nil unless it is a number, a
// parameter, a name, a cast or a call.
func (c *catalog) typesOf(s *source, ts sqltext.Tokens) (types []uint32) {
	ts = unwrap(ts)
	if len(ts) == 0 {
		return nil
	}
	if parts := ts.Split("::"); len(parts) > 1 {
		// Only the last type may have several words.
		n := len(parts[len(parts)-1])
		if operandStart(ts, len(ts)-n-1) != 0 || ts.At(len(ts)-2).Is("%") {
			return nil
		}
		return c.typesSpelled(s, ts[len(ts)-n:])
	}
	last := ts[len(ts)-1]
	switch n := last.Index(); {
	case operandStart(ts, len(ts)) != 0:
	case last.Class == sqltext.Number:
		return []uint32{typeSpellings["numeric"]}
	case n > 0 && s.function != nil:
		if f := s.function; n <= len(f.Arguments) && len(f.Arguments) == f.Inputs {
			return f.Arguments[n-1 : n]
		}
		return s.function.Arguments
	case n > 0 && s.origin == inStatement && n <= len(c.paramTypes):
		return c.paramTypes[n-1 : n]
	case last.IsName() && !sessionKeywords[last.Name()]:
		return c.typesOfName(s, last.Name())
	case last.Is(")"):
		open := opening(ts, len(ts)-1)
		if ts[0].Is("cast") && open == 1 {
			parts := ts[2 : len(ts)-1].Split("as")
			return c.typesSpelled(s, parts[len(parts)-1])
		}
		called := ts.At(open - 1).Name()
		if len(c.typeShelf.byName[called]) > 0 || called == "name" { // it may be a cast
			return nil
		}
		for _, f := range c.functionShelf.byName[called] {
			types = append(types, f.Result)
		}
	}
	return types
}

// operandStart returns the index at which the constant, qualified name, call or bracket
// that ends before end starts, with any simple casts. It returns -1 for anything else.
func operandStart(ts sqltext.Tokens, end int) int {
	i := end - 1
	if ts.At(i).Is(")") {
		i = opening(ts, i)
		if before := ts.At(i - 1); before.IsAny("over", "filter", "group", "array", "row", "any", "all", "some", "in", "exists") {
			return -1
		} else if !before.IsName() || startsOperand(before) {
			return i
		}
		i--
	} else if isConstant(ts.At(i)) {
		if before := ts.At(i - 1); before.IsName() && !startsOperand(before) {
			return -1
		}
		return i
	}
	if !ts.At(i).IsName() || ts[i].Is("end") {
		return -1
	}
	for ts.At(i-1).Is(".") && ts.At(i-2).IsName() {
		i -= 2
	}
	switch before := ts.At(i - 1); {
	case before.Is("::"):
		return operandStart(ts, i-1)
	case before.Is("."), before.IsName() && !startsOperand(before):
		return -1
	}
	return i
}

// startsOperand reports whether an expression starts after the keyword t.
func startsOperand(t sqltext.Token) bool {
	return t.IsAny("select", "where", "and", "or", "not", "on", "when", "then", "else", "having", "by", "case",
		"return", "if", "elsif", "while", "between", "distinct", "limit", "offset", "next", "from")
}

// binds reports whether an operator takes the operand beside it before t could.
func binds(operator string, t sqltext.Token) bool {
	if t.Class != sqltext.Operator {
		return t.Class == sqltext.End || t.IsAny("(", ")", ",", ";", ":=", "as", "end", "order", "group", "is", "in", "loop") || startsOperand(t)
	}
	return t.IsAny("=", "<>", "!=", "<", ">", "<=", ">=") || slices.Contains([]string{"*", "/", "%"}, operator) && t.IsAny("+", "-")
}

// mayChoose reports whether the server may take the operator at i in s for o.
func (c *catalog) mayChoose(o operator, s *source, i int) bool {
	ts := s.ts
	if ts[i].Is("*") && (ts.At(i+1).IsAny(",", "from", "into") || ts.At(i+1).Is(")") && !ts.At(opening(ts, i+1)-1).Is("operator")) {
		return false // it stands for columns
	}
	if start := operandStart(ts, i); start >= 0 && binds(o.Name, ts.At(start-1)) && !startsOperand(ts.At(i-1)) &&
		!c.mayConvert(c.typesOf(s, ts[start:i]), o.Left, o) {
		return false
	}
	const longestOperand = 64
	for end := i + 2; end <= min(len(ts), i+longestOperand); end++ {
		if !ts.At(end).Is("(") && binds(o.Name, ts.At(end)) && operandStart(ts, end) == i+1 {
			return c.mayConvert(c.typesOf(s, ts[i+1:end]), o.Right, o)
		}
	}
	return true
}

// mayConvert reports whether a value of one of the types may be an operand of o that is
// declared with type to.
func (c *catalog) mayConvert(types []uint32, to uint32, o operator) bool {
	const oidType, regconfig, regdictionary = 26, 3734, 3769
	if len(types) == 0 || to == 0 || slices.Contains(o.Open, to) || slices.Contains(objectTypes, to) ||
		to == oidType || to == regconfig || to == regdictionary {
		return true
	}
	return slices.ContainsFunc(types, func(oid uint32) bool {
		from := c.familyOf(oid)
		return from == noFamily || from == families[to] || slices.ContainsFunc(c.database.Operators, func(cast operator) bool {
			return cast.Name == "" && cast.Right == to && (c.familyOf(cast.Left) == from || cast.Left == oid)
		})
	})
}
