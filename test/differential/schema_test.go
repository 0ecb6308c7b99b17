package differential

import (
	"fmt"
	"slices"
	"strconv"
	"strings"
)

// A column is a column of a relation or, once qualified, of a query's scope.
type column struct {
	name     string
	kind     kind
	typeName string
	required bool // it is never NULL
	indexed  bool
	computed bool // it cannot be written
}

func columnName(c column) string { return c.name }

// A tableSet has a bit for each table of a schema.
type tableSet uint

// A relation is anything that FROM can name.
type relation struct {
	name    string
	columns []column
	reads   tableSet
}

type table struct {
	relation
	key      []column // empty if it has no primary key
	children []string // partitions or heirs
	by       column   // the partition key, if it has one
}

// A schema is some random tables with their rows, and views and functions on them.
type schema struct {
	tables    []*table
	relations []relation // the tables, their children and the views
	lookup    relation   // a function from an integer to some rows
	total     relation   // a function from an integer to an integer
	script    []string   // makes all of it

	// The chances in a hundred that its queries use a feature where they could. With
	// the same chances for all schemas, most combinations would be too rare to meet.
	setOps, subqueries, groups, keyed int
}

// commonColumns are shared by all tables, so that a name alone identifies nothing.
var commonColumns = []column{
	{name: "id", kind: intKind}, {name: "a", kind: intKind}, {name: "b", kind: intKind}, {name: "s", kind: textKind},
	{name: `"Odd one"`, kind: textKind}, {name: "u", kind: uuidKind}, {name: "m", kind: enumKind}, {name: "f", kind: boolKind},
	{name: "n", kind: numericKind}, {name: "ch", kind: charKind}, {name: "ci", kind: citextKind}, {name: "j", kind: jsonKind},
	{name: "d", kind: dateKind}, {name: "z", kind: timeKind},
}

func (s *schema) add(format string, args ...any) {
	s.script = append(s.script, fmt.Sprintf(format, args...))
}

func newSchema(d dice) *schema {
	s := &schema{
		script: []string{typesSQL},
		setOps: pick(d, 3, 15, 50), subqueries: pick(d, 10, 30, 60), groups: pick(d, 5, 20, 45), keyed: pick(d, 30, 90),
	}
	for range 3 + d.IntN(3) {
		s.addTable(d, d.IntN(10))
	}
	s.addIndirectWrites(d)
	s.addFunctions(d)
	for i := range 3 {
		g := &generator{dice: d, values: d, schema: s, literalsOnly: true}
		outputs := g.outputs(3)
		name := "v" + strconv.Itoa(i)
		s.add("CREATE VIEW %s AS %s", name, g.query(outputs, nil, pick(d, 0, 0, 1), d.chance(15)))
		s.relations = append(s.relations, relation{name, outputs, g.reads})
	}
	// The plan that is analysed depends on how large the tables seem.
	if d.chance(70) {
		s.add("ANALYZE")
		for _, t := range s.tables {
			s.add("UPDATE pg_class SET reltuples = reltuples * %d WHERE relname LIKE '%s%%' AND relnamespace = 'public'::regnamespace AND reltuples > 0",
				pick(d, 1, 1, 50, 5000), t.name)
		}
	}
	return s
}

// Layouts below these are a partitioned table, and else one with an heir.
const partitioned, inherited = 3, 4

var generated = column{name: "g", kind: intKind, typeName: "int GENERATED ALWAYS AS (a / 2) STORED", computed: true}

func (s *schema) addTable(d dice, layout int) {
	t := &table{relation: relation{name: "t" + strconv.Itoa(len(s.tables)), reads: 1 << len(s.tables)}}
	keyNames := pick(d, []string{"id"}, []string{"id"}, []string{"id", "a"}, []string{"s", "id"}, []string{"u"}, []string{"s"}, nil)
	for _, c := range shuffled(d, commonColumns) {
		c.typeName, c.required = pick(d, typeNames[c.kind]...), slices.Contains(keyNames, c.name)
		if c.indexed = c.required; c.required || c.name == "id" || c.name == "a" || c.name == "s" || d.chance(45) {
			t.columns = append(t.columns, c)
		}
	}
	for _, name := range keyNames {
		t.key = append(t.key, t.column(name))
	}
	s.tables = append(s.tables, t)
	switch {
	case layout < partitioned:
		if layout == 0 {
			t.columns = append(t.columns, generated)
		}
		s.partition(d, t)
	case layout < inherited:
		t.children = []string{t.name + "_heir"}
		s.add("CREATE TABLE %s (%s); CREATE TABLE %s (extra int) INHERITS (%[1]s)", t.name, definitions(t.columns, t.key), t.children[0])
	default:
		s.add("CREATE TABLE %s (gone int, %s); ALTER TABLE %[1]s DROP gone", t.name, definitions(t.columns, t.key))
		if d.chance(30) {
			s.add("ALTER TABLE %s ADD g %s", t.name, generated.typeName)
			t.columns = append(t.columns, generated)
		}
	}
	for range 3 + d.IntN(3) {
		var names []string
		for _, i := range d.Perm(len(t.columns))[:pick(d, 1, 1, 2)] {
			if c := &t.columns[i]; c.kind != jsonKind {
				c.indexed, names = true, append(names, c.name)
			}
		}
		if names != nil {
			s.add("CREATE INDEX ON %s (%s)%s", t.name, strings.Join(names, ", "), pick(d, "", "", "", " WHERE a > 2"))
		}
	}
	if c := &t.columns[slices.Index(t.columns, t.column("a"))]; d.chance(60) {
		c.indexed = true
		s.add("CREATE INDEX ON %s (a)", t.name)
	}
	if d.chance(40) {
		s.add("CREATE INDEX ON %s (lower(s))", t.name)
	}
	s.relations = append(s.relations, t.relation, t.relation, t.relation)
	if t.children != nil {
		s.relations = append(s.relations, relation{pick(d, t.children...), t.columns, t.reads})
	}
	s.add("%s ON CONFLICT DO NOTHING", t.insert(d, t.name, 12))
	if len(t.children) == 1 {
		s.add("%s", t.insert(d, t.children[0], 4))
	}
}

// partition makes t with two levels of partitions. One has its columns in another
// order, and none has t's dropped column.
func (s *schema) partition(d dice, t *table) {
	by := t.column("a")
	if t.key != nil {
		by = pick(d, t.key...)
	}
	t.children = []string{t.name + "_0", t.name + "_1", t.name + "_1a", t.name + "_1b"}
	strategy, first, second := "HASH", "FOR VALUES WITH (MODULUS 2, REMAINDER 0)", "FOR VALUES WITH (MODULUS 2, REMAINDER 1)"
	if by.kind == intKind && d.chance(70) {
		strategy, first, second = pick(d, "LIST", "RANGE"), "FOR VALUES IN (1, 2, 5)", "DEFAULT"
		if strategy == "RANGE" {
			first = "FOR VALUES FROM (0) TO (3)"
		}
	}
	t.by = by
	s.add("CREATE TABLE %s (gone int, %s) PARTITION BY %s (%s); ALTER TABLE %[1]s DROP gone", t.name, definitions(t.columns, t.key), strategy, by.name)
	s.add("CREATE TABLE %s_0 (%s); ALTER TABLE %[1]s ATTACH PARTITION %[1]s_0 %[3]s", t.name, definitions(shuffled(d, t.columns), nil), first)
	s.add("CREATE TABLE %s_1 PARTITION OF %[1]s %s PARTITION BY LIST (%s)", t.name, second, by.name)
	s.add("CREATE TABLE %s_1a PARTITION OF %[1]s_1 FOR VALUES IN (%s)", t.name, d.literal(by.kind))
	s.add("CREATE TABLE %s_1b PARTITION OF %[1]s_1 DEFAULT", t.name)
}

func definitions(columns, key []column) string {
	text := list(columns, func(c column) string {
		if c.required {
			return c.name + " " + c.typeName + " NOT NULL"
		}
		return c.name + " " + c.typeName
	})
	if key != nil {
		text += ", PRIMARY KEY (" + list(key, columnName) + ")"
	}
	return text
}

func (r relation) column(name string) column {
	return r.columns[slices.IndexFunc(r.columns, func(c column) bool { return c.name == name })]
}

// addIndirectWrites makes a write to one table change another, by a foreign key
// and by a trigger.
func (s *schema) addIndirectWrites(d dice) {
	parent, child, source := s.tables[0], s.tables[1], s.tables[2]
	if len(parent.key) == 1 && parent.key[0].name == "id" && parent.children == nil && child.children == nil &&
		!slices.ContainsFunc(child.columns, func(c column) bool { return c.computed }) {
		s.add("DELETE FROM %s WHERE a NOT IN (SELECT id FROM %s)", child.name, parent.name)
		s.add("ALTER TABLE %s ADD FOREIGN KEY (a) REFERENCES %s ON UPDATE CASCADE ON DELETE CASCADE", child.name, parent.name)
	}
	if d.chance(40) {
		s.add(`CREATE FUNCTION echo() RETURNS trigger LANGUAGE plpgsql AS
			'BEGIN UPDATE %s SET a = NEW.a WHERE id = NEW.id; RETURN NULL; END'`, parent.name)
		s.add("CREATE TRIGGER echo AFTER UPDATE ON %s FOR EACH ROW EXECUTE FUNCTION echo()", source.name)
	}
}

func (s *schema) addFunctions(d dice) {
	t := pick(d, s.tables...)
	s.lookup = relation{"lookup", t.columns, t.reads}
	s.add("CREATE FUNCTION lookup(bigint) RETURNS SETOF %s STABLE LANGUAGE sql AS 'SELECT * FROM %[1]s WHERE id = $1'", t.name)
	t = pick(d, s.tables...)
	s.total = relation{name: "total", reads: t.reads}
	s.add("CREATE FUNCTION total(bigint) RETURNS bigint STABLE LANGUAGE sql AS 'SELECT sum(a)::bigint FROM %s WHERE id = $1'", t.name)
}
