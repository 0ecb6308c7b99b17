package differential

import (
	"fmt"
	"slices"
	"strconv"
	"strings"
)

// A query has one answer for each state of the database, apart from the order of
// its rows unless it is ordered.
type query struct {
	text    string
	args    []any
	ordered bool
	reads   tableSet
}

// A generator writes one statement.
type generator struct {
	dice              // for its structure
	values       dice // for its literals and arguments
	schema       *schema
	literalsOnly bool

	ctes  []relation
	args  []any
	reads tableSet
}

// newQuery returns a query. Those with the same structure seed mostly differ in
// their values alone, and so share an analysis.
func (s *schema) newQuery(structure, values uint64) query {
	g := &generator{dice: newDice(structure), values: newDice(values), schema: s}
	var q query
	if g.chance(8) {
		f := g.from(nil, 1, true)
		q.text = "SELECT " + pick(g.dice, "*", pick(g.dice, f.aliases...)+".*") + f.String()
	} else {
		outputs := g.outputs(1 + g.IntN(3))
		q.text = g.with() + g.query(outputs, nil, pick(g.dice, 0, 0, 1, 1, 1, 2), true)
		if !strings.HasPrefix(q.text, "WITH") && g.chance(20) {
			q.text, q.ordered = "SELECT * FROM ("+q.text+") sorted ORDER BY "+g.ordinals(outputs), true
		}
	}
	q.args, q.reads = g.args, g.reads
	return q
}

// outputs returns n columns for a query to have, named like those of the tables.
func (g *generator) outputs(n int) []column {
	columns := make([]column, n)
	for i, name := range shuffled(g.dice, []string{"id", "a", "b", "s", "u"})[:n] {
		columns[i] = column{name: name, kind: pick(g.dice, intKind, intKind, intKind, intKind, textKind, textKind, uuidKind, enumKind, boolKind), indexed: true}
	}
	columns[0].kind = intKind // so that any two relations can be joined
	return columns
}

func (g *generator) with() string {
	if !g.chance(15) {
		return ""
	}
	cte := relation{name: "w", columns: g.outputs(2)}
	text := "WITH w AS " + pick(g.dice, "", "MATERIALIZED ") + "(" + g.query(cte.columns, nil, 1, g.chance(60)) + ") "
	if g.chance(25) {
		t := pick(g.dice, g.schema.tables...)
		g.reads |= t.reads
		cte.columns = []column{{name: "id", kind: intKind}}
		text = strings.TrimSuffix(text, " ") + ", "
		text = strings.Replace(text, "WITH w", "WITH RECURSIVE unused", 1) + fmt.Sprintf(
			"w AS (SELECT id::bigint FROM %s WHERE id = %s UNION SELECT p.a FROM w JOIN %[1]s p ON p.id = w.id) ", t.name, g.value(intKind))
	}
	g.ctes = append(g.ctes, cte)
	return text
}

// query returns a query with the given outputs, which may refer to outer and nest
// depth further ones. If keyed, it mostly has a condition on a key.
func (g *generator) query(outputs []column, outer scope, depth int, keyed bool) string {
	text := g.selection(outputs, outer, depth, keyed)
	for chance := g.schema.setOps / (1 + 2*depth); g.chance(chance); chance /= 3 {
		operator := pick(g.dice, "UNION", "UNION ALL", "UNION ALL", "INTERSECT", "EXCEPT", "EXCEPT ALL")
		text = fmt.Sprintf("(%s) %s (%s)", text, operator, g.selection(outputs, outer, 0, keyed))
	}
	return text
}

// selection is like query, but has no set operation at the top.
func (g *generator) selection(outputs []column, outer scope, depth int, keyed bool) string {
	f := g.from(outer, depth, keyed)
	if g.chance(g.schema.groups) {
		return g.grouped(outputs, f)
	}
	all := slices.Concat(f.scope, f.scope, outer)
	items := list(outputs, func(c column) string {
		if c.kind == intKind && g.chance(8) {
			return g.window(f.scope) + " AS " + c.name
		}
		return g.expression(c.kind, all, depth) + " AS " + c.name
	})
	// Sorting by every output last leaves only ties that make no difference.
	switch hidden := g.sortKey(f.scope); g.IntN(16) {
	case 0:
		return "SELECT DISTINCT " + items + f.String()
	case 1:
		return fmt.Sprintf("SELECT DISTINCT ON (%s) %s%s ORDER BY %[1]s, %[4]s", hidden, items, f, g.ordinals(outputs))
	case 2, 3:
		return fmt.Sprintf("SELECT %s%s ORDER BY %s, %s%s", items, f, hidden, g.ordinals(outputs), g.limit(outer))
	}
	return "SELECT " + items + f.String()
}

func (g *generator) ordinals(outputs []column) string {
	n := 0
	return list(outputs, func(column) string { n++; return strconv.Itoa(n) + pick(g.dice, "", "", " DESC") })
}

func (g *generator) limit(outer scope) string {
	if c, ok := g.columnOf(intKind, outer); ok && g.chance(20) {
		return " LIMIT abs(" + c.name + ")"
	}
	return pick(g.dice, " LIMIT 1", " LIMIT 3", " LIMIT 2 OFFSET 1", " FETCH FIRST 2 ROWS WITH TIES")
}

func (g *generator) grouped(outputs []column, f from) string {
	var keys []string
	items := list(outputs, func(c column) string {
		if key, ok := g.columnOf(c.kind, f.scope); ok && g.chance(45) {
			keys = append(keys, key.name)
			return key.name + " AS " + c.name
		}
		return g.aggregate(c.kind, f.scope) + " AS " + c.name
	})
	if g.chance(15) {
		keys = append(keys, g.sortKey(f.scope))
	}
	text := "SELECT " + items + f.String()
	if keys != nil {
		text += " GROUP BY " + fmt.Sprintf(pick(g.dice, "%s", "%s", "%s", "ROLLUP (%s)"), strings.Join(keys, ", "))
	}
	if g.chance(15) {
		text += " HAVING " + g.aggregate(intKind, f.scope) + " > 1"
	}
	return text
}

// A from is a FROM clause with its WHERE clause.
type from struct {
	text    string
	where   []string
	aliases []string
	scope   scope
}

func (f from) String() string {
	if f.where == nil {
		return " FROM " + f.text
	}
	return " FROM " + f.text + " WHERE " + strings.Join(f.where, " AND ")
}

func (g *generator) from(outer scope, depth int, keyed bool) from {
	var f from
	var first scope
	for i := range pick(g.dice, 1, 1, 1, 2, 2, 2+min(depth, 1), 3+depth/2) {
		if i > 1 && outer != nil {
			break // nested joins take too long
		}
		join := pick(g.dice, "JOIN", "JOIN", "JOIN", "LEFT JOIN", "LEFT JOIN", "LEFT JOIN", "RIGHT JOIN", "FULL JOIN", "CROSS JOIN")
		lateral := i > 0 && join != "RIGHT JOIN" && join != "FULL JOIN" && g.chance(25)
		text, alias, columns := g.item(outer, f.scope, lateral, depth)
		if i == 0 {
			f.text, first = text, columns
		} else if on := g.link(columns, f.scope); join == "CROSS JOIN" {
			f.text, f.where = f.text+" CROSS JOIN "+text, append(f.where, on)
		} else {
			// The server can only run a full join on a plain equality.
			if n := g.IntN(20); n < 5 {
				on += " AND " + g.predicate(slices.Concat(columns, f.scope), outer, 0)
			} else if n == 5 && join != "FULL JOIN" {
				on += " OR " + g.link(columns, f.scope)
			}
			f.text += " " + join + " " + text + " ON " + on
		}
		f.aliases, f.scope = append(f.aliases, alias), append(f.scope, columns...)
	}
	if outer != nil && g.chance(75) {
		f.where = append(f.where, g.link(first, outer))
	} else if keyed && g.chance(85) {
		f.where = append(f.where, g.keyed(pick(g.dice, first, first, f.scope)))
	}
	if g.chance(35) {
		f.where = append(f.where, g.predicate(f.scope, outer, depth))
	}
	return f
}

// item returns one element of a FROM clause, which may refer to earlier ones if it
// is lateral.
func (g *generator) item(outer, earlier scope, lateral bool, depth int) (text, alias string, columns scope) {
	r := pick(g.dice, g.schema.relations...)
	if g.ctes != nil && g.chance(45) {
		r = pick(g.dice, g.ctes...)
	}
	// Aliases recur in sibling subqueries, and look like those that EXPLAIN makes up.
	taken := slices.Concat(outer, earlier)
	alias = pick(g.dice, "x", "y", "z", "x_1", r.name)
	for slices.ContainsFunc(taken, func(c column) bool { return strings.HasPrefix(c.name, alias+".") }) {
		alias += pick(g.dice, "x", "_1", "_2")
	}
	visible := outer
	if lateral {
		visible, text = taken, "LATERAL "
	}
	switch n := g.IntN(100); {
	case depth > 0 && (n < g.schema.subqueries || lateral && n < 70):
		r = relation{columns: g.outputs(2 + g.IntN(2))}
		text += "(" + g.query(r.columns, visible, depth-1, g.chance(g.schema.keyed)) + ") " + alias
	case n >= 97:
		r = g.schema.lookup
		text += "lookup(" + g.expression(intKind, visible, 0) + ") " + alias
	case n >= 94:
		r = relation{columns: []column{{name: "id", kind: intKind}}}
		text += fmt.Sprintf("(VALUES (%s), (%s)) %s (id)", g.expression(intKind, visible, 0), g.expression(intKind, visible, 0), alias)
	case n == 93 && len(r.columns) > 1 && !strings.Contains(r.name, "_"):
		r.columns = slices.Clone(r.columns)
		r.columns[0].name, r.columns[1].name = r.columns[1].name, r.columns[0].name
		text = fmt.Sprintf("%s %s (%s)", r.name, alias, list(r.columns[:2], columnName))
	case n >= 90 && r.name[0] == 't':
		text = "ONLY " + r.name + " " + alias
	default:
		text = r.name + " " + alias
	}
	g.reads |= r.reads
	for _, c := range r.columns {
		c.name = alias + "." + c.name
		columns = append(columns, c)
	}
	return text, alias, columns
}
