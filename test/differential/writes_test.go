package differential

import (
	"fmt"
	"slices"
	"strings"
)

// A write is one transaction.
type write struct {
	statements []string
	copyRows   [][]any // the input of the last statement, if that is a COPY
	rollBack   bool
	rewrites   bool // older snapshots may no longer be readable
}

func (w write) String() string {
	return fmt.Sprintf("%s (COPY rows %v, rolled back: %v)", strings.Join(w.statements, "; "), w.copyRows, w.rollBack)
}

// newWrite returns a write for a server of the given version. It may break a
// constraint.
func (s *schema) newWrite(d dice, version int) write {
	t := pick(d, s.tables...)
	one := func() string { return s.statement(d, pick(d, s.tables...), version) }
	switch n := d.IntN(100); {
	case n < 76:
		return write{statements: []string{one()}}
	case n < 82:
		return write{statements: []string{one(), one()}}
	case n < 85:
		return write{statements: []string{"SAVEPOINT s", one(), "ROLLBACK TO s", "SAVEPOINT t", one(), "RELEASE t"}}
	case n < 87:
		return write{statements: []string{one()}, rollBack: true}
	case n < 89:
		return write{statements: []string{"SET LOCAL session_replication_role = replica", one()}}
	case n < 92:
		return write{statements: []string{fmt.Sprintf("WITH w AS (%s RETURNING 1) SELECT count(*) FROM w", t.update(d, t.name))}}
	case n < 96:
		return t.copyIn(d)
	case n < 97:
		return write{statements: []string{t.bulkInsert(d), "DELETE FROM " + t.name + " WHERE id >= 100", t.update(d, t.name)}}
	case n < 99 || d.chance(50):
		return write{statements: []string{"TRUNCATE " + t.target(d) + " CASCADE", t.insert(d, t.name, 10) + " ON CONFLICT DO NOTHING"}, rewrites: true}
	}
	change := pick(d, fmt.Sprintf("ALTER TABLE %s ADD added_%d int DEFAULT 1", t.name, d.Uint32()), "CREATE INDEX ON "+t.name+" (a, s)")
	return write{statements: []string{change, one()}, rewrites: true}
}

func (s *schema) statement(d dice, t *table, version int) string {
	target, other := t.target(d), pick(d, s.tables...)
	c := pick(d, t.writable()...)
	switch n := d.IntN(100); {
	case n < 22:
		return t.insert(d, target, pick(d, 1, 1, 1, 3)) + pick(d, "", " ON CONFLICT DO NOTHING")
	case n < 28 && t.key != nil:
		return t.upsert(d, c)
	case n < 38:
		return fmt.Sprintf("DELETE FROM %s WHERE %s", target, t.where(d))
	case n < 40:
		return fmt.Sprintf("DELETE FROM %s x USING %s y WHERE x.id = y.a AND y.id = %s", target, other.name, d.literal(intKind))
	case n < 44:
		return fmt.Sprintf("UPDATE %s x SET a = y.id FROM %s y WHERE x.id = y.a AND y.s = %s", target, other.name, d.literal(textKind))
	case n < 47:
		return fmt.Sprintf("UPDATE %s SET %s = %[2]s", target, c.name)
	case n < 50:
		return fmt.Sprintf("UPDATE %s SET a = id, id = a WHERE %s", target, t.where(d))
	case n < 52:
		return fmt.Sprintf("UPDATE %s SET a = %d - a", target, distinctValues-1)
	case n < 57 && version >= 15:
		return t.merge(d, target, version, 1+d.IntN(7))
	}
	return t.update(d, target)
}

func (t *table) copyIn(d dice) write {
	w := write{statements: []string{fmt.Sprintf("COPY %s (%s) FROM STDIN", t.target(d), list(t.writable(), columnName))}}
	for range pick(d, 1, 1, 3) {
		var row []any
		for _, c := range t.writable() {
			row = append(row, d.spell(c.kind))
		}
		w.copyRows = append(w.copyRows, row)
	}
	return w
}

func (t *table) upsert(d dice, c column) string {
	return fmt.Sprintf("%s ON CONFLICT (%s) DO UPDATE SET %s = excluded.%[3]s", t.insert(d, t.name, pick(d, 1, 1, 3)), list(t.key, columnName), c.name)
}

// merge has a bit of actions for each of DELETE, UPDATE and INSERT. Its UPDATE often
// moves the row to another partition.
func (t *table) merge(d dice, target string, version, actions int) string {
	ids := list(d.Perm(distinctValues)[:pick(d, 1, 2, 4)], func(id int) string { return fmt.Sprintf("(%d)", id) })
	text := fmt.Sprintf("MERGE INTO %s x USING (VALUES %s) y (id) ON x.id = y.id", target, ids)
	c := pick(d, t.writable()...)
	if t.by.name != "" && d.chance(60) {
		c = t.by
	}
	if actions&1 != 0 {
		text += " WHEN MATCHED AND x.a > 4 THEN DELETE"
	}
	if actions&2 != 0 {
		text += " WHEN MATCHED THEN UPDATE SET " + assignment(d, c)
		if version >= 17 && d.chance(30) {
			text += fmt.Sprintf(" WHEN NOT MATCHED BY SOURCE AND x.a = %s THEN UPDATE SET %s", d.literal(intKind), assignment(d, c))
		}
	}
	if actions&4 != 0 {
		text += fmt.Sprintf(" WHEN NOT MATCHED THEN INSERT (%s) VALUES %s", list(t.writable(), columnName), t.row(d))
	}
	if version >= 17 && d.chance(20) {
		return fmt.Sprintf("WITH w AS (%s RETURNING 1) %s", text, t.update(d, target))
	}
	return text
}

// routedWrite returns the n-th of all the ways for a row to reach a partition or leave it.
func (t *table) routedWrite(d dice, version, n int) write {
	text := t.insert(d, t.name, 3) + " ON CONFLICT DO NOTHING"
	switch n %= 11; {
	case n == 0:
		return t.copyIn(d)
	case n == 1 && t.key != nil:
		text = t.upsert(d, pick(d, t.writable()...))
	case n == 2:
		text = fmt.Sprintf("UPDATE %s SET %s WHERE %s", t.name, assignment(d, t.by), t.where(d))
	case n == 3:
		text = fmt.Sprintf("DELETE FROM %s WHERE id IN (%s, %s); %s", t.name, d.literal(intKind), d.literal(intKind), text)
	case n > 3 && version >= 15:
		text = t.merge(d, t.name, version, n-3)
	}
	return write{statements: []string{text}}
}

// target returns t or one of its children.
func (t *table) target(d dice) string {
	if t.children != nil && d.chance(30) {
		return pick(d, t.children...)
	}
	return t.name
}

func (t *table) writable() []column {
	return slices.DeleteFunc(slices.Clone(t.columns), func(c column) bool { return c.computed })
}

func stored(d dice, c column) string {
	if !c.required && d.chance(12) {
		return "NULL"
	}
	return d.literal(c.kind)
}

func assignment(d dice, c column) string { return c.name + " = " + stored(d, c) }

func (t *table) row(d dice) string {
	return "(" + list(t.writable(), func(c column) string { return stored(d, c) }) + ")"
}

func (t *table) insert(d dice, target string, rows int) string {
	return fmt.Sprintf("INSERT INTO %s (%s) VALUES %s", target, list(t.writable(), columnName),
		list(make([]int, rows), func(int) string { return t.row(d) }))
}

// bulkInsert adds more rows than a feed reports keys for, with ids from 100.
func (t *table) bulkInsert(d dice) string {
	values := list(t.writable(), func(c column) string {
		if c.name == "id" {
			return "i"
		}
		return d.typed(c.kind)
	})
	return fmt.Sprintf("INSERT INTO %s (%s) SELECT %s FROM generate_series(100, 700) i ON CONFLICT DO NOTHING", t.name, list(t.writable(), columnName), values)
}

func (t *table) update(d dice, target string) string {
	columns := shuffled(d, t.writable())[:pick(d, 1, 1, 1, 2)]
	return fmt.Sprintf("UPDATE %s SET %s WHERE %s", target, list(columns, func(c column) string { return assignment(d, c) }), t.where(d))
}

func (t *table) where(d dice) string {
	c := t.column(pick(d, "id", "id", "a", "s"))
	if d.chance(20) {
		return fmt.Sprintf("%s IN (%s, %s)", c.name, d.literal(c.kind), d.literal(c.kind))
	}
	return c.name + " = " + d.literal(c.kind)
}
