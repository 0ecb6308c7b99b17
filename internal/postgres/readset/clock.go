package readset

import (
	"maps"
	"slices"

	"github.com/txcache/txcache/internal/encoding/sqltext"
)

// judgeClock looks for the ways to read the clock without calling a function.
// The input routines of date and time types take 'now' and 'today', whether that
// is a literal, an argument or a stored string; and a time with time zone takes
// its offset from today's date.
func (j *judge) judgeClock() {
	for i, oid := range j.plan.paramTypes {
		if j.contains(oid, timeTypes) {
			j.clockParams[i+1] = true
		}
		if j.contains(oid, timetzTypes) {
			j.refuse(kindClock, "time with time zone")
		}
	}
	usesTimes := slices.ContainsFunc(j.sources, j.namesTimeType) || j.readsColumnOf(timeTypes)
	for _, s := range j.sources {
		for i := range s.ts {
			j.judgeTimeToken(s, i, usesTimes)
		}
	}
	if j.mentions("zone", "timezone", "local") && j.readsColumnOf(timetzTypes) {
		j.refuse(kindClock, "time with time zone")
	}
}

func (j *judge) judgeTimeToken(s *source, i int, usesTimes bool) {
	const converts = "text may be converted to a date or time"
	ts := s.ts
	t, before := ts[i], ts.At(i-1)
	switch {
	case t.Name() == "timetz", t.Is("with") && ts.At(i+1).Is("time") && (before.Is("time") || ts.At(i-4).Is("time") && before.Is(")")):
		j.refuse(kindClock, "time with time zone")
	case s.origin != inPlan && slices.Contains(textReaders, t.Name()):
		if j.readerMayGiveTime(s, i) {
			j.refuse(kindClock, "a document's text may be converted to a date or time")
		}
	case t.Class == sqltext.String:
		// A statement's shape has a parameter wherever the server can infer the
		// literal's type, and the server prints definitions with times resolved.
		if s.origin == inStatement || s.origin == inBody {
			value, ok := t.Value()
			if !ts.At(i-2).Is("current_setting") && (sqltext.NamesClock(value) || !ok && usesTimes) {
				j.refuse(kindClock, "a literal may stand for the current date or time")
			}
		}
	case !j.isTimeType(t):
	case s.origin == inPlan:
		if cast := castBefore(ts, i); cast > 0 && ts[cast-1].Is(")") && j.mayBeText(ts[opening(ts, cast-1):cast], 0) {
			j.refuse(kindClock, converts)
		}
	case j.plan.hidesExpr && s.origin != inBody:
		// The plan may not show this cast. Only the simplest operands are known.
		cast := castBefore(ts, i)
		if operand := ts.At(cast - 1); cast > 0 && (isConstant(operand) || j.isTimeColumn(operand)) {
			j.markClockParam(operand.Index())
		} else if cast > 0 || before.Is("as") && ts.At(i+1).IsAny(")", "(", "with", "without", "[") || ts.At(i+1).Is("(") {
			j.refuse(kindClock, converts)
		}
	}
}

func (j *judge) markClockParam(n int) {
	if n > 0 {
		j.clockParams[n] = true
	}
}

// castBefore returns the index of the "::" before the type name at i, or zero.
func castBefore(ts sqltext.Tokens, i int) int {
	if ts.At(i - 1).Is(".") {
		i -= 2
	}
	if ts.At(i - 1).Is("::") {
		return i - 1
	}
	return 0
}

// opening returns the index of the bracket that the one at end closes.
func opening(ts sqltext.Tokens, end int) int {
	for i, depth := end, 0; i > 0; i-- {
		if depth += ts[i].Nesting(); depth == 0 {
			return i
		}
	}
	return 0
}

func (j *judge) isTimeType(t sqltext.Token) bool {
	word := t.Name()
	return slices.Contains(timeTypeNames, word) ||
		slices.ContainsFunc(j.typeShelf.byName[word], func(t *dataType) bool { return j.contains(t.OID, timeTypes) })
}

func (j *judge) namesTimeType(s *source) bool {
	for i, t := range s.ts {
		// A table's name is also that of its row type.
		start := i
		if s.ts.At(i - 1).Is(".") {
			start -= 2
		}
		if j.isTimeType(t) && !s.ts.At(i+1).Is(".") && !s.ts.At(start-1).IsAny("from", "join") {
			return true
		}
	}
	return false
}

// isTimeColumn reports whether t can only name a column that holds a time.
func (j *judge) isTimeColumn(t sqltext.Token) bool {
	found := false
	for _, r := range j.relations {
		if col := r.column(t.Name()); col != nil {
			if found = true; !slices.Contains(timeTypes, col.Type) {
				return false
			}
		}
	}
	return found && !j.any(func(s *source) bool { return s.labels[t.Name()] || len(s.aliased) > 0 })
}

// hasTimeType reports whether a user-defined type or a column in use holds a time.
func (j *judge) hasTimeType() bool {
	for _, t := range j.types {
		if j.contains(t.OID, timeTypes) {
			return true
		}
	}
	return j.mentions("json_populate_record", "json_populate_recordset", "jsonb_populate_record",
		"jsonb_populate_recordset", "populate_record") && j.readsColumnOf(timeTypes)
}

// readsColumnOf reports whether a column of one of the types may be read.
func (j *judge) readsColumnOf(set []uint32) bool {
	for _, r := range j.relations {
		for _, col := range r.Columns {
			if j.contains(col.Type, set) && (j.mentions(col.Name) || j.printed.mentions(col.Name, "*")) {
				return true
			}
		}
	}
	return false
}

// isTextType reports whether the type is a string, or an extension's that may be.
func (j *judge) isTextType(oid uint32) bool {
	if t := j.types[oid]; t != nil && t.Relation == 0 {
		return t.Kind == "b" && t.Element == 0 || j.isTextType(t.Base) || j.isTextType(t.Element)
	}
	return j.contains(oid, textTypes)
}

// mayBeText reports whether a plan's expression may give a string. Parameters
// count as no string, and are checked at each execution instead.
func (j *judge) mayBeText(ts sqltext.Tokens, depth int) bool {
	ts = unwrap(ts)
	anyOf := func(exprs []sqltext.Tokens) bool {
		return len(exprs) == 0 || slices.ContainsFunc(exprs, func(e sqltext.Tokens) bool { return j.mayBeText(e, depth+1) })
	}
	const maxDepth, maxSteps = 16, 10_000
	if j.textSteps++; len(ts) == 0 || depth > maxDepth || j.textSteps > maxSteps {
		return true
	}
	if sub := j.plan.initPlanOf(ts); sub != nil {
		return anyOf(sub.output)
	}
	if n := j.plan.paramOf(ts); n > 0 {
		j.markClockParam(n)
		return false
	}
	if ref, ok := readRef(ts); ok {
		return j.refMayBeText(ref, anyOf)
	}
	for i, nesting := 0, 0; i < len(ts) && !ts[0].Is("case"); i++ {
		if nesting += ts[i].Nesting(); nesting == 0 && (ts[i].Class == sqltext.Operator || ts[i].Text == "AT") {
			return !ts[i].IsAny("+", "-", "*", "/", "at")
		}
	}
	if operand, typeName, ok := readCast(ts); ok {
		if j.isTimeType(typeName[0]) || typeName[0].IsAny("integer", "bigint", "interval") {
			return false
		}
		return j.plan.paramOf(unwrap(operand)) == 0 || j.mayBeText(operand, depth+1)
	}
	if !ts[0].IsName() || !ts.At(1).Is("(") || ts[0].Is("case") {
		return ts[0].Class != sqltext.Number
	}
	var always, never = true, true
	for _, f := range j.functionShelf.byName[ts[0].Name()] {
		text := j.isTextType(f.Result)
		always, never = always && text, never && !text && !slices.Contains(anyTypes, f.Result)
	}
	if always != never { // both hold for a keyword such as COALESCE
		return always
	}
	return anyOf(ts[2:ts.Close(1)].Split(","))
}

func (j *judge) refMayBeText(ref ref, anyOf func([]sqltext.Tokens) bool) bool {
	s := j.plan.scanNamed[ref.alias]
	if ref.alias == "" && len(j.plan.scans) == 1 {
		s = j.plan.scans[0]
	}
	if s != nil {
		col := s.members[0].column(ref.column)
		return col == nil || s.renamed || j.isTextType(col.Type)
	}
	n := j.plan.nodeNamed[ref.alias]
	if ref.alias == "" && len(j.plan.nodeNamed) == 1 {
		n = slices.Collect(maps.Values(j.plan.nodeNamed))[0]
	}
	if n == nil {
		return true
	}
	outputs := j.plan.outputsBehind(n)
	for _, e := range outputs {
		if inner, ok := readRef(e); ok && inner.column == ref.column && !j.any(func(s *source) bool { return s.labels[ref.column] }) {
			return anyOf([]sqltext.Tokens{e})
		}
	}
	return anyOf(outputs)
}
