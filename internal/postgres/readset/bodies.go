package readset

import (
	"slices"

	"github.com/txcache/txcache/internal/encoding/sqltext"
)

// A function's body has no plan, so this file looks in its tokens for the places where
// a string may become a date or time: casts and, in PL/pgSQL, any assignment.

// bodyMayReadClock reports whether f may convert text from outside to a date or time.
func (j *judge) bodyMayReadClock(f *function, r reach) bool {
	takes := func(set []uint32) bool {
		return slices.ContainsFunc(f.Arguments, func(oid uint32) bool { return j.contains(oid, set) })
	}
	converts := slices.ContainsFunc(r.sources, j.mayCastText) || f.Language == "plpgsql" &&
		slices.ContainsFunc(f.sources, func(s *source) bool { return s.origin == inBody && j.mayAssignText(s) })
	return converts && (len(r.relations) > 0 || takes(textTypes) || takes(jsonTypes) || takes(anyTypes) ||
		slices.ContainsFunc(f.Arguments, j.isTextType) ||
		slices.ContainsFunc(r.sources, func(s *source) bool { return s.mentions("current_setting", "||") }))
}

// mayCastText reports whether s may cast a string to a type that holds a time.
func (j *judge) mayCastText(s *source) bool {
	ts := s.ts
	for i, t := range ts {
		if t.Is("(") && ts.At(i-1).IsAny("cast", "treat") {
			parts := ts[i+1 : ts.Close(i)].Split("as")
			if slices.ContainsFunc(parts[len(parts)-1], j.isTimeType) && !j.isNoText(s, parts[0], 0) {
				return true
			}
		}
		if !j.isTimeType(t) {
			continue
		}
		if cast := castBefore(ts, i); cast > 0 {
			if start := operandStart(ts, cast); start < 0 || !j.isNoText(s, ts[start:cast], 0) {
				return true
			}
		} else if ts.At(i + 1).Is("(") {
			if !j.isNoText(s, ts[i+2:ts.Close(i+1)], 0) {
				return true
			}
		} else if ts.At(i-1).Is(".") && slices.Contains(timeTypeNames, t.Name()) && len(j.typesHeld(t.Name())) == 0 || ts.At(i-1).Is(".") && ts.At(i-2).Is(")") {
			return true // x.date may be date(x)
		}
	}
	return false
}

// isNoText reports whether ts is surely a time, a number or a literal. Literals are
// judged on their own.
func (j *judge) isNoText(s *source, ts sqltext.Tokens, depth int) bool {
	const maxDepth = 8
	if ts = unwrap(ts); len(ts) == 0 || depth > maxDepth {
		return false
	}
	all := func(parts []sqltext.Tokens) bool {
		return !slices.ContainsFunc(parts, func(part sqltext.Tokens) bool { return !j.isNoText(s, part, depth+1) })
	}
	if ts[0].Is("select") {
		return !s.setOp && all(ts[1:].Split("from")[:1])
	}
	for _, symbol := range []string{"+", "-", "*", "/"} {
		if parts := ts.Split(symbol); len(parts) > 1 {
			return all(parts)
		}
	}
	n := len(ts)
	switch {
	case n == 1 && (ts[0].Class == sqltext.String || ts[0].Is("null")):
		return true
	case n == 2 && ts[1].Class == sqltext.String:
		return j.allIn(j.typesSpelled(s, ts[:1]), times)
	case n > 4 && ts[n-4].Is("at") && ts[n-3].Is("time") && ts[n-2].Is("zone"):
		return all([]sqltext.Tokens{ts[:n-4]})
	case ts[0].IsAny("coalesce", "greatest", "least", "nullif", "min", "max") && ts.At(1).Is("(") && ts.Close(1) == n-1:
		overloaded := slices.ContainsFunc(j.functionShelf.byName[ts[0].Name()], func(f *function) bool {
			return f.OID >= firstUserOID && (f.Kind != "a" || j.allIn(f.Arguments, times, numbers))
		})
		return !overloaded && all(ts[2:n-1].Split(","))
	}
	return j.allIn(j.typesOf(s, ts), times, numbers, truths)
}

// mayAssignText reports whether PL/pgSQL may put a string where a time belongs.
func (j *judge) mayAssignText(s *source) bool {
	f, ts := s.function, s.ts
	timed := j.namesTimeType(s) || j.holdTime(f.Arguments) || j.contains(f.Result, timeTypes) ||
		s.mentions("record") && j.readsColumnOf(timeTypes)
	for _, v := range s.variables {
		if j.isTimed(s, v.name) {
			if timed = true; v.init != nil && !j.fits(s, j.typesSpelled(s, v.typeName), v.init) {
				return true
			}
		}
	}
	if !timed {
		return false
	}
	for i, t := range ts {
		rest := statementAt(ts, i+1)
		switch {
		case t.IsAny("alias", "cursor", "call"):
			return true
		case t.Is("return") && !rest.At(0).Is("query"):
			if rest.At(0).Is("next") {
				rest = rest[1:]
			}
			if len(rest) > 0 && j.contains(f.Result, timeTypes) && !j.fits(s, []uint32{f.Result}, rest) {
				return true
			}
		case t.IsAny("into", "for", "foreach"):
			if j.mayFetchText(s, i) {
				return true
			}
		case t.IsAny(";", "begin", "then", "else", "loop"):
			if n := targetLength(rest); rest.At(n).IsAny(":=", "=") && j.targetIsTimed(s, rest[:n]) &&
				!j.fits(s, j.typesOf(s, rest[:n]), rest[n+1:]) {
				return true
			}
		}
	}
	return false
}

func (j *judge) holdTime(types []uint32) bool {
	return slices.ContainsFunc(types, func(oid uint32) bool { return j.contains(oid, timeTypes) })
}

// isTimed reports whether a variable or argument of that name may hold a time.
func (j *judge) isTimed(s *source, name string) bool {
	f := s.function
	for i, argument := range f.Names {
		if argument == name && i < len(f.Arguments) && j.contains(f.Arguments[i], timeTypes) {
			return true
		}
	}
	return slices.ContainsFunc(s.variables, func(v variable) bool {
		if v.name != name {
			return false
		}
		if copied := slices.IndexFunc(v.typeName, func(t sqltext.Token) bool { return t.Is("%") }); copied > 0 {
			types := j.typesSpelled(s, v.typeName[:min(copied+2, len(v.typeName))])
			return j.holdTime(types) || slices.Contains(types, unknownType)
		}
		return slices.ContainsFunc(v.typeName, j.isTimeType)
	})
}

// targetLength returns how many tokens the variable, field or element at the start of ts has.
func targetLength(ts sqltext.Tokens) int {
	if !ts.At(0).IsName() && ts.At(0).Class != sqltext.Param {
		return 0
	}
	n := 1
	for {
		switch {
		case ts.At(n).Is(".") && ts.At(n+1).IsName():
			n += 2
		case ts.At(n).Is("["):
			n = min(ts.Close(n)+1, len(ts))
		default:
			return n
		}
	}
}

func (j *judge) targetIsTimed(s *source, target sqltext.Tokens) bool {
	if len(target) > 1 { // a field, an element, or a variable with its block's label
		types := j.typesOf(s, target)
		return len(types) == 0 || j.holdTime(types) || j.isTimed(s, target[len(target)-1].Name())
	}
	return target.At(0).Class == sqltext.Param && j.holdTime(s.function.Arguments) || len(target) == 1 && j.isTimed(s, target[0].Name())
}

// fits reports whether assigning value to one of the types converts no text.
func (j *judge) fits(s *source, types []uint32, value sqltext.Tokens) bool {
	if len(types) == 1 && types[0] != unknownType && slices.Equal(types, j.typesOf(s, value)) {
		return true
	}
	return j.isNoText(s, value, 0)
}

// mayFetchText is mayAssignText for the INTO, FOR or FOREACH at i.
func (j *judge) mayFetchText(s *source, i int) bool {
	ts, end := s.ts, i+1
	if ts.At(end).Is("strict") {
		end++
	}
	var targets []sqltext.Tokens
	for {
		n := targetLength(ts[min(end, len(ts)):])
		if targets, end = append(targets, ts[min(end, len(ts)):min(end+n, len(ts))]), end+n; n == 0 || !ts.At(end).Is(",") {
			break
		}
		end++
	}
	if !slices.ContainsFunc(targets, func(target sqltext.Tokens) bool { return j.targetIsTimed(s, target) }) {
		return false
	}
	query := statementAt(ts, end+1)
	if ts[i].Is("into") {
		start := i
		for depth := 0; start > 0 && !ts[start].Is(";") && (depth != 0 || !ts[start].Is("select")); start-- {
			depth += ts[start].Nesting()
		}
		query = slices.Concat(ts[start:i], statementAt(ts, end))
	}
	clauses := query.Split("from")
	if s.setOp || !query.At(0).Is("select") || ts[i].Is("foreach") || clauses[0].At(len(clauses[0])-1).Is("distinct") {
		return true
	}
	items := clauses[0][1:].Split(",")
	row := j.rowOf(j.typesOf(s, targets[0]))
	if slices.ContainsFunc(items, func(item sqltext.Tokens) bool { return item.At(len(item) - 1).Is("*") }) {
		return len(targets) != 1 || len(items) != 1 || len(clauses) < 2 || !j.selectsRow(s, row, items[0], clauses[1])
	}
	for n, item := range items {
		switch {
		case len(targets) == 1 && row != nil:
			if n < len(row.Columns) && j.contains(row.Columns[n].Type, timeTypes) && !j.fits(s, []uint32{row.Columns[n].Type}, item) {
				return true
			}
		case n < len(targets) && !j.targetIsTimed(s, targets[n]) && len(targets) > 1:
		case !j.isNoText(s, item, 0):
			return true
		}
	}
	return false
}

// rowOf returns the relation whose row type is the only one of types, if there is one.
func (j *judge) rowOf(types []uint32) *relation {
	if len(types) != 1 || j.types[types[0]] == nil {
		return nil
	}
	return j.relations[j.types[types[0]].Relation]
}

// selectsRow reports whether a star, with that FROM clause, starts with the columns of r.
func (j *judge) selectsRow(s *source, r *relation, star, from sqltext.Tokens) bool {
	n := targetLength(from)
	if r == nil || s.derives || s.mentions("natural", "using") || from.At(n-1).Name() != r.Name || len(j.relationShelf.byName[r.Name]) != 1 {
		return false
	}
	if alias, ok := aliasAt(from, n); ok {
		n = alias + 1
	}
	return len(star) == 1 || len(star) == 3 && star[0].Name() == from[n-1].Name()
}

// readerMayGiveTime reports whether the call of one of textReaders at i may convert a
// document's strings to a type that holds a time.
func (j *judge) readerMayGiveTime(s *source, i int) bool {
	ts, reader := s.ts, s.ts[i].Name()
	if ts.At(i + 1).Is("(") {
		end := ts.Close(i + 1)
		columns := end + 1
		if ts.At(columns).Is("as") {
			columns++
		}
		if ts.At(columns).IsName() && !startsOperand(ts[columns]) && !ts[columns].IsAny("join", "using") {
			columns++
		}
		defined := ts.At(columns).Is("(")
		switch first := ts[i+2 : end].Split(",")[0]; {
		case slices.Contains(recordReaders, reader) && defined:
			return slices.ContainsFunc(ts[columns+1:ts.Close(columns)].Split(","), func(column sqltext.Tokens) bool {
				return len(column) < 2 || slices.ContainsFunc(column[1:], j.isTimeType)
			})
		case slices.Contains(syntaxReaders, reader):
			return slices.ContainsFunc(ts[i+2:end], j.isTimeType)
		case !defined && first.At(0).Is("null") && j.rowOf(j.typesOf(s, first)) != nil:
			return j.holdTime(j.typesOf(s, first))
		}
	}
	return j.any(j.namesTimeType) || j.hasTimeType()
}
