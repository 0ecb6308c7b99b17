package differential

import (
	"fmt"
	"slices"
	"strconv"
	"strings"

	"github.com/lib/pq"
)

// A scope holds the qualified columns that an expression may use.
type scope []column

func (s scope) with(keep func(column) bool) scope {
	return slices.DeleteFunc(slices.Clone(s), func(c column) bool { return !keep(c) })
}

func (g *generator) columnOf(k kind, s scope) (column, bool) {
	if s = s.with(func(c column) bool { return c.kind == k }); len(s) > 0 {
		return pick(g.dice, s...), true
	}
	return column{}, false
}

// comparable returns a column that has equality, and most often an index.
func (g *generator) comparable(s scope) column {
	if indexed := s.with(func(c column) bool { return c.indexed }); len(indexed) > 0 && g.chance(85) {
		return pick(g.dice, indexed...)
	}
	return pick(g.dice, s.with(func(c column) bool { return c.kind != jsonKind })...)
}

func (g *generator) sortKey(s scope) string {
	c := pick(g.dice, s...)
	if c.kind > boolKind {
		return c.name + "::text"
	}
	return c.name
}

func (g *generator) param(arg any) string {
	g.args = append(g.args, arg)
	return "$" + strconv.Itoa(len(g.args))
}

// value returns a literal or a parameter to compare with a column of kind k.
func (g *generator) value(k kind) string {
	switch n := g.IntN(40); {
	case g.literalsOnly || n < 8:
		return g.values.literal(k)
	case n < 20 && k == intKind:
		return strconv.Itoa(g.values.IntN(distinctValues))
	case n < 32 && k == intKind:
		return g.param(g.values.IntN(distinctValues))
	case n < 20:
		return quote(g.values.spell(k))
	case n == 38:
		return g.param([]byte(g.values.spell(k)))
	case n == 39:
		return g.param(nil)
	}
	return g.param(g.values.spell(k))
}

// keyed returns a condition of a form that can give keys.
func (g *generator) keyed(s scope) string {
	c, other := g.comparable(s), g.comparable(s)
	equals := func(c column) string { return c.name + " = " + g.value(c.kind) }
	switch n := g.IntN(25); {
	case n >= 23 && !g.literalsOnly:
		if g.chance(35) {
			return g.optional(c) + " AND " + g.optional(other)
		}
		return g.optional(c)
	case n >= 20 && c.kind == intKind:
		return g.closedRange(c)
	case n >= 18 && c.kind == textKind:
		return "lower(" + c.name + ") = lower(" + g.value(textKind) + ")"
	case n >= 15 && (c.kind == dateKind || c.kind == timeKind):
		return c.name + pick(g.dice, " > ", " >= ") + g.value(c.kind) + " AND " + c.name + pick(g.dice, " < ", " <= ") + g.value(c.kind)
	case n == 11:
		return c.name + " IS NULL"
	case n < 3:
		values := list(make([]int, 2+g.IntN(2)), func(int) string { return g.value(c.kind) })
		return c.name + " IN (" + values + ")"
	case n < 5 && !g.literalsOnly && c.kind != intKind:
		return c.name + " = ANY (" + g.param(pq.StringArray{g.values.spell(c.kind), g.values.spell(c.kind)}) + ")"
	case n < 5 && !g.literalsOnly:
		return c.name + " = ANY (" + g.param(pq.StringArray{g.values.spell(c.kind), g.values.spell(c.kind)}) + "::bigint[])"
	case n < 7:
		return "(" + equals(c) + " OR " + equals(other) + ")"
	case n < 9:
		return equals(c) + " AND " + equals(other)
	case n < 10:
		return fmt.Sprintf("(%s, %s) IN ((%s, %s), (%s, %s))", c.name, other.name, g.value(c.kind), g.value(other.kind), g.value(c.kind), g.value(other.kind))
	case n < 11:
		return g.value(c.kind) + " = " + c.name
	}
	return equals(c)
}

// closedRange returns a range of an integer column. With so few distinct values, a
// write often falls on a bound.
func (g *generator) closedRange(c column) string {
	n := g.values.IntN(distinctValues) - 1
	bound := func(n int) string {
		if g.literalsOnly || g.chance(50) {
			return strconv.Itoa(n)
		}
		return g.param(n) + "::int"
	}
	low, width := bound(n), pick(g.values, 0, 1, 2, 2, 3, 3, 300)
	switch g.IntN(4) {
	case 0:
		return fmt.Sprintf("%s BETWEEN %s AND %s", c.name, low, bound(n+width))
	case 1:
		return fmt.Sprintf("%s BETWEEN %s AND %[2]s + %s", c.name, low, bound(width))
	case 2:
		return fmt.Sprintf("%s %s %s AND %s %s %[3]s", low, pick(g.dice, "<", "<="), c.name, bound(n+width), pick(g.dice, ">", ">="))
	}
	return fmt.Sprintf("%s %s %s AND %[1]s %[4]s %s", c.name, pick(g.dice, ">", ">="), low, pick(g.dice, "<", "<="), bound(n+width))
}

// optional returns an equality that an argument can switch off.
func (g *generator) optional(c column) string {
	var arg any = g.values.spell(c.kind)
	form, off := g.IntN(5), g.values.chance(30)
	if form == 4 {
		return fmt.Sprintf("(%s%s OR %s = %s)", pick(g.dice, "", "NOT "), g.param(off), c.name, g.value(c.kind))
	}
	test := "%[1]s IS NULL"
	switch {
	case form >= 2 && c.kind == intKind:
		test = pick(g.dice, "%[1]s = 0", "%[1]s < 2", "1 >= %[1]s", "%[1]s IN (0, 1, 2)")
	case form >= 2 && c.kind == textKind:
		test = "%[1]s = ''"
	case off:
		arg = nil
	}
	p := g.param(arg) + "::" + typeNames[c.kind][0]
	if form == 0 {
		return fmt.Sprintf("%s = coalesce(%s, %[1]s)", c.name, p)
	}
	return fmt.Sprintf("("+test+" OR %[2]s = %[1]s)", p, c.name)
}

// link returns an equality between a column of each scope. Both have an integer.
func (g *generator) link(left, right scope) string {
	for {
		a := g.comparable(left)
		if b, ok := g.columnOf(a.kind, right); ok && (a.kind <= uuidKind || g.chance(25)) {
			return pick(g.dice, a.name+" = "+b.name, b.name+" = "+a.name)
		}
		if a, ok := g.columnOf(intKind, left); ok && g.chance(30) {
			b, _ := g.columnOf(intKind, right)
			return a.name + " = " + b.name
		}
	}
}

// predicate returns any condition on s.
func (g *generator) predicate(s, outer scope, depth int) string {
	all := slices.Concat(s, outer)
	if depth > 0 && g.chance(65) {
		return g.subqueryTest(s, all, depth-1)
	}
	c := g.comparable(s)
	switch g.IntN(13) {
	case 12:
		if text, ok := g.columnOf(textKind, s); ok && !g.literalsOnly && g.chance(50) {
			return text.name + " % " + g.value(textKind)
		}
		number, _ := g.columnOf(intKind, s)
		return number.name + " % 2 = 0"
	case 0:
		return pick(g.dice, s...).name + pick(g.dice, " IS NULL", " IS NOT NULL")
	case 1:
		return "NOT (" + g.keyed(s) + ")"
	case 2:
		return "(" + g.keyed(s) + " OR " + g.predicate(s, outer, depth) + ")"
	case 3:
		return "(" + g.keyed(s) + ")" + pick(g.dice, " IS NOT TRUE", " IS NOT FALSE", " IS NULL")
	case 4:
		return c.name + " IS NOT DISTINCT FROM " + g.value(c.kind)
	case 5:
		return "CASE WHEN " + g.keyed(s) + " THEN " + g.keyed(s) + " ELSE true END"
	case 6:
		return "coalesce(" + c.name + ", " + g.values.typed(c.kind) + ") = " + g.value(c.kind)
	case 7:
		return g.link(s, all)
	case 8:
		return "(" + g.keyed(s) + " OR " + c.name + " IS NULL)"
	case 9:
		return g.keyed(s)
	}
	return c.name + pick(g.dice, " < ", " >= ", " <> ") + g.value(c.kind)
}

func (g *generator) subqueryTest(s, all scope, depth int) string {
	outputs := g.outputs(1)
	c, _ := g.columnOf(intKind, s)
	if other := g.comparable(s); other.kind <= boolKind {
		c, outputs[0].kind = other, other.kind
	}
	outer := pick(g.dice, all, nil)
	switch g.IntN(8) {
	case 0, 1, 2:
		return pick(g.dice, "", "NOT ") + "EXISTS (" + g.query(outputs, all, depth, true) + ")"
	case 3:
		return c.name + " = " + g.scalar(c.kind, outer, depth)
	case 4:
		return c.name + " = ANY (ARRAY(" + g.query(outputs, outer, depth, true) + "))"
	}
	return c.name + pick(g.dice, " IN", " IN", " NOT IN", " >= ALL", " < ANY") + " (" + g.query(outputs, outer, depth, true) + ")"
}

// scalar returns a subquery with one value.
func (g *generator) scalar(k kind, outer scope, depth int) string {
	f := g.from(outer, depth, true)
	if g.chance(50) {
		return "(SELECT " + g.aggregate(k, f.scope) + f.String() + ")"
	}
	return "(SELECT " + g.expression(k, f.scope, 0) + f.String() + " ORDER BY 1 LIMIT 1)"
}

// expression returns a value of kind k, which is one that a query may return.
func (g *generator) expression(k kind, s scope, depth int) string {
	c, ok := g.columnOf(k, s)
	switch n := g.IntN(100); {
	case depth > 0 && n < 16:
		return g.scalar(k, s, depth-1)
	case depth > 0 && n < 50 && k == boolKind:
		return "(" + g.subqueryTest(s, s, depth-1) + ")"
	case len(s) > 0 && n >= 70 && k == textKind:
		c = pick(g.dice, s...)
		if alias, _, _ := strings.Cut(c.name, "."); n >= 94 {
			return "to_json(" + alias + ".*)::text"
		}
		return c.name + "::text"
	case !ok:
		return g.values.typed(k)
	case n >= 88 && n < 92 && k == intKind && !g.literalsOnly:
		return g.routine(c)
	case n >= 55 && n < 60 && k == textKind && !g.literalsOnly:
		return "unaccent(" + c.name + ")"
	case n >= 97 && k == intKind:
		g.reads |= g.schema.total.reads
		return "total(" + c.name + ")"
	case n >= 92 && k == intKind:
		return "(" + c.name + " + 1)"
	case n >= 60 && n < 65:
		return "coalesce(" + c.name + ", " + g.expression(k, s, 0) + ")"
	case n >= 65 && n < 70:
		return "CASE WHEN " + g.predicate(s, nil, depth) + " THEN " + c.name + " END"
	}
	return c.name
}

func (g *generator) aggregate(k kind, s scope) string {
	filter := ""
	if g.chance(15) {
		filter = " FILTER (WHERE " + g.predicate(s, nil, 0) + ")"
	}
	c, ok := g.columnOf(k, s)
	switch n, hasNumeric := g.columnOf(numericKind, s); {
	case k == intKind && (!ok || g.chance(40)):
		return "count(" + pick(g.dice, "*", pick(g.dice, s...).name, "DISTINCT "+g.sortKey(s)) + ")" + filter
	case k == intKind:
		return "(" + pick(g.dice, "min", "max", "sum") + "(" + c.name + ")" + filter + ")::int"
	case k == textKind && hasNumeric && g.chance(30):
		return "(sum(" + n.name + ")" + filter + ")::text"
	case k == textKind:
		value := g.sortKey(s) + "::text"
		return fmt.Sprintf("string_agg(%s, '|' ORDER BY %s, %[1]s)%[3]s", value, g.sortKey(s), filter)
	case !ok:
		return "CASE WHEN count(*)" + filter + " > 1 THEN " + g.values.typed(k) + " END"
	}
	return fmt.Sprintf("(array_agg(%s ORDER BY %[1]s)%s)[1]", c.name, filter)
}

// window returns a call that gives peers the same value.
func (g *generator) window(s scope) string {
	c, _ := g.columnOf(intKind, s)
	partition := pick(g.dice, "", "PARTITION BY "+g.sortKey(s)+" ")
	frame := pick(g.dice, "", " GROUPS BETWEEN 1 PRECEDING AND 1 FOLLOWING")
	return fmt.Sprintf("%s OVER (%sORDER BY %s%s)", pick(g.dice, "rank()", "count(*)", "max("+c.name+")"), partition, g.sortKey(s), frame)
}
