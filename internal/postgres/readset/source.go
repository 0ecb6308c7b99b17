package readset

import (
	"slices"
	"strings"
	"unicode/utf8"

	"github.com/txcache/txcache/internal/encoding/sqltext"
)

// An origin says where SQL text came from, and so how its names resolve.
type origin uint8

const (
	inStatement  origin = iota // through the user's search path
	inPlan                     // likewise; the expressions that EXPLAIN printed
	inDefinition               // printed for us, with all but pg_catalog spelled out
	inBody                     // a function's: through its own search path, or a caller's
)

// A name is a possibly qualified name.
type name struct{ schema, name string }

// clone returns n without a hold on the text that it came from.
func (n name) clone() name { return name{strings.Clone(n.schema), strings.Clone(n.name)} }

// A source is SQL text that may run as part of the statement. Its lists hold all
// that it names, and may hold more.
type source struct {
	ts       sqltext.Tokens
	origin   origin
	function *function // whose body it is

	relationNames []name
	callNames     []name
	fieldNames    []name // x.f, which may call f(x)
	typeNames     []name
	words         map[string]bool // every identifier and operator
	aliased       map[string]bool // t, given "t AS x (a, b)", which renames its columns
	ctes          map[string]bool // the names that it may give to CTEs
	labels        map[string]bool // the names that it may give to columns that had others

	rows      map[string]bool // the names that it may give to relations
	counters  map[string]bool // and to the variables of loops
	variables []variable
	derives   bool // it may have columns that no relation, argument or variable declares

	into        bool // SELECT INTO, or a write
	foreignWord bool // an unquoted name that is not ASCII
	setOp       bool // UNION, INTERSECT or EXCEPT
	distinctOn  bool
	comparesSub bool // x IN (SELECT ...) or the like
	hidesExpr   bool // LIMIT or a window frame has more than a constant
	namesValues bool // a VALUES list holds a name

	// What the names resolved to, once the catalog is loaded.
	relations []*relation
	functions []*function
	passesRow bool // x.f may call one of those on a whole row
}

func newSource(ts sqltext.Tokens, from origin) *source {
	s := &source{ts: ts, origin: from, words: map[string]bool{}, aliased: map[string]bool{}, ctes: map[string]bool{}, labels: map[string]bool{}}
	s.rows, s.counters = map[string]bool{}, map[string]bool{}
	inFrom := []bool{false} // for each open bracket, whether a comma may precede a relation
	for i, t := range ts {
		top := len(inFrom) - 1
		switch {
		case t.Nesting() > 0:
			inFrom = append(inFrom, s.relationAt(i, inFrom[top]))
			s.derives = s.derives || inFrom[top+1]
			s.noteColumnTypes(i)
			s.comparesSub = s.comparesSub || s.comparesSubquery(i)
		case t.Nesting() < 0:
			inFrom = inFrom[:max(top, 1)]
		case t.Class == sqltext.Operator:
			s.words[t.Text] = true
		case t.IsName():
			s.words[t.Name()] = true
			s.noteName(i, inFrom[top])
			if s.isKeyword(i) {
				inFrom[top] = t.Is("from") || inFrom[top] && !t.Is("select")
				s.noteKeyword(i)
			}
		}
	}
	s.derives = s.derives || len(s.ctes)+len(s.aliased) > 0 || s.mentions("lateral", "record", "alias", "cursor")
	return s
}

// isKeyword reports whether the token at i is a word in a place where a reserved
// word keeps its meaning.
func (s *source) isKeyword(i int) bool {
	return s.ts[i].Class == sqltext.Word && !s.ts.At(i-1).Is(".")
}

// relationAt reports whether a relation's name could start at i.
func (s *source) relationAt(i int, inFrom bool) bool {
	before := s.ts.At(i - 1)
	return before.IsAny("from", "join", "table", "only") || inFrom && before.IsAny(",", "(")
}

// noteName records the qualified name that ends at i, if one does.
func (s *source) noteName(i int, inFrom bool) {
	ts := s.ts
	n, start := name{name: ts[i].Name()}, i
	for ts.At(start-1).Is(".") && ts.At(start-2).IsName() {
		start -= 2
	}
	if start < i {
		n.schema = ts[i-2].Name()
	}
	before, after := ts.At(start-1), ts.At(i+1)
	if start == i {
		s.noteLabels(i)
		s.noteCTE(i)
	}
	if s.origin == inPlan && ts[i].Class == sqltext.Word && ts[i].Text != n.name {
		return // EXPLAIN prints keywords in capitals
	}
	keyword := start == i && !before.Is(".") && ts[i].Class == sqltext.Word && neverUserDefined[n.name]
	switch {
	case keyword:
	case after.Is("("), before.Is("."): // (x).f calls f(x), whatever x is
		if before.Is(".") {
			n.schema = ""
		}
		s.callNames = append(s.callNames, n)
	case start < i:
		s.fieldNames = append(s.fieldNames, name{name: n.name})
	}
	if after.Is(".") {
		return
	}
	if start < i && s.copiesType(i+1) { // t.c%TYPE needs the row type of t
		row := name{name: n.schema}
		if start < i-2 {
			row.schema = ts[i-4].Name()
		}
		s.typeNames = append(s.typeNames, row)
	}
	if s.origin != inPlan && s.relationAt(start, inFrom) {
		s.relationNames, s.rows[n.name], s.derives = append(s.relationNames, n), true, s.derives || after.Is("(")
		if alias, ok := aliasAt(ts, i+1); ok {
			s.rows[ts[alias].Name()] = true
		}
		if s.hasAliasList(i + 1) {
			s.aliased[n.name] = true
		}
	} else if !keyword && (before.IsAny("::", "as", ".") || after.Is("(") || after.Class == sqltext.String || s.origin == inBody) {
		s.typeNames = append(s.typeNames, n)
	}
}

// noteColumnTypes records each name in the bracket at open as a type, if it may define
// columns, as in "f() AS r (a int)" and XMLTABLE.
func (s *source) noteColumnTypes(open int) {
	ts := s.ts
	before := ts.At(open - 1)
	afterCall := ts.At(open-2).Is(")") || ts.At(open-2).Is("as") && ts.At(open-3).Is(")")
	defines := afterCall && ts.At(open+1).IsName() && ts.At(open+2).IsName() && !ts[open+1].Is("select") &&
		before.IsName() && !startsOperand(before) && !before.IsAny("over", "filter", "group")
	if s.origin == inPlan || !defines && !slices.Contains(syntaxReaders, before.Name()) {
		return
	}
	for i, end := open+2, ts.Close(open); i < end; i++ {
		if n := (name{name: ts[i].Name()}); n.name != "" && ts[i-1].Is(".") {
			s.typeNames = append(s.typeNames, name{ts[i-2].Name(), n.name})
		} else if n.name != "" && ts[i-1].IsName() {
			s.typeNames = append(s.typeNames, n)
		}
	}
}

// copiesType reports whether the token at i is the % of %TYPE or %ROWTYPE.
func (s *source) copiesType(i int) bool {
	next := s.ts.At(i + 2)
	return s.origin == inBody && s.ts.At(i).Is("%") && (s.ts.At(i+1).Is("rowtype") ||
		s.ts.At(i+1).Is("type") && next.IsAny(";", ":=", "=", "default", "not", "collate", "[", "array"))
}

// declares reports whether the token at i is surely such a %, and no operator.
func (s *source) declares(i int) bool {
	return s.copiesType(i) && slices.ContainsFunc(s.variables, func(v variable) bool { return v.start < i && i <= v.start+len(v.typeName)+1 })
}

// noteLabels records the name at i if it may be a label, and those after it if they
// may be the column list of a subquery or CTE.
func (s *source) noteLabels(i int) {
	ts, before := s.ts, s.ts.At(i-1)
	label := before.IsAny("as", ")", "]") || isConstant(before) ||
		before.IsName() && !before.IsAny("select", "by", "where", "and", "or", "on", "distinct", "having")
	if label {
		s.labels[ts[i].Name()] = true
	}
	if !ts.At(i + 1).Is("(") {
		return
	}
	end := i + 3
	for ts.At(end).Is(",") && ts.At(end+1).IsName() {
		end += 2
	}
	if ts.At(end).Is(")") && (label || ts.At(end+1).Is("as") && ts.At(end+2).IsAny("(", "materialized", "not")) {
		for _, t := range ts[i+2 : end] {
			s.labels[t.Name()] = true
		}
	}
}

// noteCTE records the name at i if "[(columns)] AS (" follows it.
func (s *source) noteCTE(i int) {
	ts, as := s.ts, i+1
	if !ts.At(i-1).IsAny("with", "recursive", ",") {
		return
	}
	if ts.At(as).Is("(") {
		as = ts.Close(as) + 1
	}
	if ts.At(as).Is("as") && ts.At(as+1).IsAny("(", "materialized", "not") {
		s.ctes[ts[i].Name()] = true
	}
}

// hasAliasList reports whether the tokens from i are "[AS] alias (".
func (s *source) hasAliasList(i int) bool {
	if s.ts.At(i).IsAny("*", ")") {
		i++
	}
	if s.ts.At(i).Is("as") {
		i++
	}
	alias := s.ts.At(i)
	return alias.IsName() && s.ts.At(i+1).Is("(") && !alias.IsAny("where", "on", "using", "join", "having",
		"union", "intersect", "except", "limit", "offset", "and", "or", "in")
}

func (s *source) noteKeyword(i int) {
	ts := s.ts
	switch t := ts[i]; {
	case t.Is("into") && !ts.At(i-1).Is("as"):
		s.into = true
	case t.Is("for"):
		if slices.ContainsFunc(statementAt(ts, i), func(t sqltext.Token) bool { return t.Is("..") }) {
			s.counters[ts.At(i+1).Name()] = true
		}
	case t.IsAny("union", "intersect", "except"):
		s.setOp = true
	case t.Is("on") && ts.At(i-1).Is("distinct"):
		s.distinctOn = true
	case t.IsAny("limit", "offset"):
		s.hidesExpr = s.hidesExpr || !s.constantAt(i+1)
	case t.IsAny("first", "next") && ts.At(i-1).Is("fetch"):
		s.hidesExpr = s.hidesExpr || !s.constantAt(i+1) && !ts.At(i+1).IsAny("row", "rows")
	case t.IsAny("preceding", "following"):
		// The server allows no column of this query here, but does an outer one's.
		plain := ts.At(i-1).Is("unbounded") || isConstant(ts.At(i-1)) && ts.At(i-2).IsAny("rows", "range", "groups", "between", "and", "interval")
		s.hidesExpr = s.hidesExpr || !plain
	case t.Is("values"):
		for j := i + 1; ts.At(j).Is("("); j++ {
			for end := ts.Close(j); j < end; j++ {
				s.namesValues = s.namesValues || ts[j].IsName() && !ts[j-1].Is("::") && !ts[j].IsAny("null", "true", "false")
			}
			if j++; !ts.At(j).Is(",") {
				break
			}
		}
	}
	s.foreignWord = s.foreignWord || !isASCII(ts[i].Text)
}

func isASCII(text string) bool {
	return !strings.ContainsFunc(text, func(r rune) bool { return r >= utf8.RuneSelf })
}

// constantAt reports whether the expression at i is one constant, perhaps cast.
func (s *source) constantAt(i int) bool {
	if !isConstant(s.ts.At(i)) && !s.ts.At(i).IsAny("all", "null") {
		return false
	}
	if i++; s.ts.At(i).Is("::") && s.ts.At(i+1).IsAny("integer", "bigint", "int") {
		i += 2
	}
	after := s.ts.At(i)
	return after.Class == sqltext.End || after.IsAny(")", ";", "limit", "offset", "fetch", "row", "rows", "for")
}

func isConstant(t sqltext.Token) bool {
	return t.Class == sqltext.Number || t.Class == sqltext.String || t.Class == sqltext.Param
}

// comparesSubquery reports whether the bracket at open may hold a subquery that
// is compared with a value or a row.
func (s *source) comparesSubquery(open int) bool {
	i := open
	for s.ts.At(i).Is("(") {
		i++
	}
	before := s.ts.At(open - 1)
	return s.ts.At(i).IsAny("select", "with", "values", "table") &&
		(before.IsAny("in", "any", "some", "all", ")") || before.Class == sqltext.Operator && s.ts.At(open-2).Is(")"))
}

// mentions reports whether s holds any of the identifiers.
func (s *source) mentions(words ...string) bool {
	for _, word := range words {
		if s.words[word] {
			return true
		}
	}
	return false
}

// settingAt returns the name that the call of current_setting at i reads.
func settingAt(ts sqltext.Tokens, i int) (string, bool) {
	setting, ok := ts.At(i + 2).Value()
	after := i + 3
	if ts.At(after).Is("::") && ts.At(after+1).Is("text") {
		after += 2
	}
	ok = ok && isASCII(setting) // the server folds ASCII only
	return strings.ToLower(setting), ok && ts.At(i+1).Is("(") && ts.At(after).IsAny(")", ",")
}
