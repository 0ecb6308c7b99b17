package readset

import (
	"slices"
	"strings"
	"unicode/utf8"

	"github.com/txcache/txcache/internal/encoding/sqltext"
	"github.com/txcache/txcache/internal/postgres/keypart"
)

// A value is where the values that a column is compared with come from. With
// none of param, setting, from, fetch and operation set, it is the constant in text.
type value struct {
	text    string
	array   bool // the constant or parameter stands for its elements
	param   int
	setting string
	from    *scan  // with text as the column's name, until the keyer resolves it
	fetch   *fetch // with text as the expression that it selects

	operation operation
	operands  []value
	class     class // of the operands
}

// isConstant reports whether v is known without asking the server.
func (v value) isConstant() bool { return v.from == nil && v.fetch == nil && v.setting == "" }

// An equality says that a column equals one of the values, or if it is ranged that it
// lies in one of them. Unless a value is null, the column is then not NULL.
type equality struct {
	column string
	class  class
	values []value
	ranged bool
}

// part returns the name that a key's part must have for e to give its values.
func (e equality) part() string {
	if e.ranged {
		return keypart.Part{Column: e.column, Form: e.class.form(), Range: true}.Name()
	}
	return keypart.Exact(e.column, e.class.form()).Name()
}

// isDirect reports whether e's values are the column's own.
func (e equality) isDirect() bool { return !e.ranged && e.class != loweredClass }

func (e equality) has(op operation) bool {
	return slices.ContainsFunc(e.values, func(v value) bool { return v.operation == op })
}

func (e equality) equal(other equality) bool {
	return e.column == other.column && e.class == other.class && slices.EqualFunc(e.values, other.values, value.equal)
}

func (e equality) isConstant() bool {
	return !slices.ContainsFunc(e.values, func(v value) bool { return !v.isConstant() })
}

func (e equality) mayFail() bool { return slices.ContainsFunc(e.values, value.mayFail) }

// A condition is a conjunction of equalities on one scan's columns, and of
// choices between further conditions.
type condition struct {
	equalities []equality
	choices    [][]condition
}

func (c *condition) and(other condition) {
	c.equalities, c.choices = append(c.equalities, other.equalities...), append(c.choices, other.choices...)
}

// findLimits gives each scan a condition such that removing the rows that fail
// it, whatever the tables hold, leaves the statement's result as it is.
func (k *keyer) findLimits() {
	for _, s := range k.plan.scans {
		filters := make([]condition, len(s.nodes))
		for i, n := range s.nodes {
			for _, e := range slices.Concat(n.expressions["Filter"], n.expressions["Index Cond"]) {
				filters[i].and(k.conditionOn(s, n, readPredicate(e), nil))
			}
		}
		// A partition's own constraints can simplify its filter.
		if !slices.ContainsFunc(filters, func(c condition) bool { return !sameCondition(c, filters[0]) }) {
			s.limits = filters[0]
		}
	}
	for _, join := range k.plan.nodes {
		if join.joinType == "" {
			continue
		}
		for _, label := range []string{"Join Filter", "Hash Cond", "Merge Cond", "Filter"} {
			for _, e := range join.expressions[label] {
				p := readPredicate(e)
				for _, s := range k.plan.scans {
					if side, groups, ok := k.pathTo(s, join); ok && (label == "Filter" || join.dropsUnmatched(side)) {
						s.limits.and(k.conditionOn(s, join, p, groups))
					}
				}
			}
		}
	}
}

func sameCondition(a, b condition) bool {
	return slices.EqualFunc(a.equalities, b.equalities, equality.equal) &&
		slices.EqualFunc(a.choices, b.choices, func(a, b []condition) bool { return slices.EqualFunc(a, b, sameCondition) })
}

// dropsUnmatched reports whether a row from the given side has no effect unless
// it meets the join's condition.
func (n *node) dropsUnmatched(side string) bool {
	switch n.joinType {
	case "Inner", "Semi", "Right Semi":
		return true
	case "Left", "Anti":
		return side == "Inner"
	case "Right", "Right Anti":
		return side == "Outer"
	}
	return false
}

// pathTo reports whether an equality that join applies can be applied at s
// instead. It returns the side of the join that s is on, and the nodes between
// that let through only equalities on their grouping columns.
//
// Another join is no obstacle: where removing a row makes it add one padded with
// NULLs, that row fails the equality too.
func (k *keyer) pathTo(s *scan, join *node) (side string, groups []*node, ok bool) {
	for n := s.top; n.parent != nil && !n.isSubplan(); n = n.parent {
		switch above := n.parent; {
		case above == join:
			return n.role, groups, true
		case above.joinType != "", above.kind == "Sort", above.kind == "Hash", above.kind == "Materialize", above.kind == "Result":
		case (above.kind == "Aggregate" || above.kind == "Group") && !above.groupingSets:
			groups = append(groups, above)
		case above.kind == "Unique" && n.kind == "Sort" && !k.any(func(s *source) bool { return s.distinctOn }):
			groups = append(groups, n)
		default:
			return "", nil, false
		}
	}
	return "", nil, false
}

// conditionOn returns what p, which is evaluated at node at, says about s.
func (k *keyer) conditionOn(s *scan, at *node, p predicate, groups []*node) (c condition) {
	passes := func(col *column) bool {
		return !slices.ContainsFunc(groups, func(g *node) bool { return !k.groupsBy(g, s, col) })
	}
	for _, cmp := range p.comparisons {
		if e, ok := k.loweredEquality(s, cmp); ok && len(groups) == 0 {
			c.equalities = append(c.equalities, e)
		}
		target, col, class := k.columnOf(cmp.left)
		if target != s || class == noClass || !passes(col) {
			continue
		}
		e := equality{column: col.Name, class: class}
		for _, t := range cmp.right {
			if v, ok := k.valueOf(t, class, at); ok && v.from != s {
				e.values = append(e.values, v)
			}
		}
		if len(e.values) == len(cmp.right) {
			c.equalities = append(c.equalities, e)
		}
	}
	c.equalities = append(c.equalities, rangesOf(k.boundsOn(s, p, passes))...)
	for _, t := range p.nulls {
		// Above its scan, an outer join can make a column NULL.
		if target, col, class := k.columnOf(t); target == s && class != noClass && at.scan == s {
			c.equalities = append(c.equalities, equality{column: col.Name, class: class, values: []value{{operation: null}}})
		}
	}
	for _, arms := range p.choices {
		var (
			choice    []condition
			guards    []value
			unlimited bool
		)
		for _, arm := range arms {
			if on := k.conditionOn(s, at, arm, groups); len(on.equalities)+len(on.choices) > 0 {
				choice = append(choice, on)
			} else if guard := k.guardOf(arm); guard != nil {
				guards = append(guards, guard...)
			} else {
				unlimited = true
			}
		}
		switch {
		case unlimited || len(choice) == 0:
		case len(choice) == 1:
			c.and(choice[0].guarded(guards))
		default:
			c.and(condition{choices: [][]condition{choice}}.guarded(guards))
		}
	}
	return c
}

// loweredEquality reads lower(column) = constant, where the constant may be in lower() too.
func (k *keyer) loweredEquality(s *scan, cmp comparison) (equality, bool) {
	inner, lowered := k.insideLower(cmp.left)
	target, col, class := k.columnOf(inner)
	if !lowered || target != s || class != textClass {
		return equality{}, false
	}
	e := equality{column: col.Name, class: loweredClass}
	for _, t := range cmp.right {
		t, _ = k.insideLower(t)
		v, ok := k.constantOf(t, textClass)
		if !ok {
			return equality{}, false
		}
		e.values = append(e.values, v)
	}
	return e, true
}

// insideLower returns the argument if t is a call of the built-in lower, and otherwise t.
func (k *keyer) insideLower(t term) (_ term, isCall bool) {
	if ts := t.ts; ts.At(0).Text == "lower" && ts.At(1).Is("(") && ts.Close(1) == len(ts)-1 && !t.array && k.castsKeep(t, textClass) && k.isBuiltin("lower") {
		return readTerm(ts[1:], nil), true
	}
	return t, false
}

// isBuiltin reports whether a name can mean no function of a user's.
func (k *keyer) isBuiltin(function string) bool {
	return !slices.ContainsFunc(k.functionShelf.byName[function], isUsers)
}

func isUsers(f *function) bool { return f.OID >= firstUserOID }

func (k *keyer) groupsBy(group *node, s *scan, col *column) bool {
	keys := slices.Concat(group.expressions["Group Key"], group.expressions["Sort Key"])
	return slices.ContainsFunc(keys, func(e sqltext.Tokens) bool {
		other, otherCol, class := k.columnOf(readTerm(e, nil))
		return other == s && otherCol == col && class != noClass
	})
}

// columnOf returns the column that t is, if its casts keep its value.
func (k *keyer) columnOf(t term) (*scan, *column, class) {
	ref, ok := readRef(t.ts)
	s := k.plan.scanNamed[ref.alias]
	if !ok || s == nil || s.renamed || t.array {
		return nil, nil, noClass
	}
	col := s.members[0].column(ref.column)
	if col == nil || col.Virtual || k.database.Loose[col.Collation] != "" {
		return nil, nil, noClass
	}
	class := k.classOf(col.Type)
	if !k.castsKeep(t, class) || class == textClass && k.looseText {
		return nil, nil, noClass
	}
	return s, col, class
}

func (k *keyer) classOf(oid uint32) class {
	switch t := k.types[oid]; {
	case t == nil:
		return builtinClasses[oid]
	case t.Kind == "e":
		return enumClass
	case t.Kind == "d" && k.classOf(t.Base) != enumClass:
		return k.classOf(t.Base)
	}
	return noClass
}

// paramClass is like classOf, but a domain's modifier may trim its value.
func (k *keyer) paramClass(oid uint32, array bool) class {
	t := k.types[oid]
	switch {
	case t == nil && array:
		return arrayClasses[oid]
	case t != nil && array && t.Kind == "b" && t.Element != 0:
		return k.paramClass(t.Element, false)
	case array || t != nil && t.Modified:
		return noClass
	case t != nil && t.Kind == "d" && k.classOf(oid) != noClass:
		return k.paramClass(t.Base, false)
	}
	return k.classOf(oid)
}

func (k *keyer) castsKeep(t term, c class) bool {
	return !slices.ContainsFunc(t.casts, func(typeName string) bool { return k.castClass(typeName) != c })
}

func (k *keyer) castClass(typeName string) class {
	types := k.typeShelf.byName[typeName]
	if len(types) == 0 {
		return castClasses[typeName]
	}
	if castClasses[typeName] != noClass || slices.ContainsFunc(types, func(t *dataType) bool { return t.Kind != "e" }) {
		return noClass
	}
	return enumClass
}

// valueOf returns the source of t's values, if they are all of class c. With no node at
// which t is evaluated, it gives no column's.
func (k *keyer) valueOf(t term, c class, at *node) (value, bool) {
	if setting, ok := settingAt(t.ts, 0); ok && t.ts[0].Text == "current_setting" && t.ts.Close(1) == len(t.ts)-1 {
		builtin := k.isBuiltin("current_setting")
		converted := c == textClass || len(t.casts) > 0 && c != enumClass && c <= intClass
		return value{setting: strings.Clone(setting)}, builtin && converted && !t.array && k.castsKeep(t, c)
	}
	if !k.castsKeep(t, c) {
		return value{}, false
	}
	if n := k.plan.paramOf(t.ts); n > 0 {
		class := k.paramClass(k.plan.paramTypes[n-1], t.array)
		return value{param: n, array: t.array}, c.takes(class)
	}
	if only := t.ts.At(0); len(t.ts) == 1 && only.Class != sqltext.Param {
		text, ok := only.Value()
		if ok && len(t.casts) == 0 {
			return value{}, false // the plan gives every string its type
		} else if !ok {
			text, ok = only.Text, c.takes(intClass) && only.Class == sqltext.Number || c == boolClass && only.IsAny("true", "false")
		}
		// Decoding the plan replaced any bytes that were not UTF-8.
		return value{text: strings.Clone(text), array: t.array}, ok && !strings.ContainsRune(text, utf8.RuneError)
	}
	if c == intClass && !t.array {
		if v, ok := k.arithmeticOf(t.ts); ok {
			return v, true
		}
	}
	if at == nil {
		return value{}, false
	}
	// EXISTS gives a boolean that is not its subquery's output.
	if sub := k.plan.initPlanOf(t.ts); sub != nil && len(sub.output) > 0 && c != boolClass && len(t.casts) == 0 {
		t, at = term{ts: sub.output[0]}, sub
	}
	s, col, class := k.columnOf(t)
	if class != c || !reaches(s, at) {
		return value{}, false
	}
	return value{from: s, text: col.Name}, true
}

// reaches reports whether, at the given node, the name of a column of s can only
// stand for a value of that column in s, or for NULL.
func reaches(s *scan, at *node) bool {
	for n := at; n != nil; n = n.parent {
		if n.isShared() && !s.top.within(n) {
			return false
		}
	}
	for n := s.top; !at.within(n); {
		if n = n.parent; n.merges() {
			return false
		}
	}
	return true
}
