package readset

import (
	"context"
	_ "embed"
	"encoding/json"
	"maps"
	"slices"
	"strings"

	"github.com/txcache/txcache/internal/cache/upstream"
	"github.com/txcache/txcache/internal/encoding/sqltext"
	"github.com/txcache/txcache/internal/postgres/wire"
)

var (
	//go:embed sql/relations.sql
	relationsSQL string
	//go:embed sql/functions.sql
	functionsSQL string
	//go:embed sql/types.sql
	typesSQL string
	//go:embed sql/implicit.sql
	implicitSQL string
)

// A shelf holds the objects of one kind that have been looked up.
type shelf[T interface{ base() *object }] struct {
	query  string
	byOID  map[uint32]T
	byName map[string][]T

	// Each name or OID maps to false until it has been asked for.
	names map[name]bool
	oids  map[uint32]bool
}

func newShelf[T interface{ base() *object }](query string) *shelf[T] {
	return &shelf[T]{query, map[uint32]T{}, map[string][]T{}, map[name]bool{}, map[uint32]bool{}}
}

// find returns the objects with a name in any of schemas, where "" is every
// schema. If they are not loaded yet, the next script asks for them.
func (s *shelf[T]) find(schemas []string, objectName string) []T {
	var found []T
	for _, schema := range schemas {
		if n := (name{schema, objectName}); !s.names[n] {
			s.names[n] = false
		}
		for _, o := range s.byName[objectName] {
			if schema == "" || o.base().Schema == schema {
				found = append(found, o)
			}
		}
	}
	return found
}

// get is like find, for an OID.
func (s *shelf[T]) get(oid uint32) (T, bool) {
	o, ok := s.byOID[oid]
	if !ok && !s.oids[oid] {
		s.oids[oid] = false
	}
	return o, ok
}

// script returns the query for what is wanted and not yet asked for, or "".
func (s *shelf[T]) script() string {
	var (
		schemas, names []string
		oids           []uint32
	)
	for n, asked := range s.names {
		if !asked {
			schemas, names, s.names[n] = append(schemas, n.schema), append(names, n.name), true
		}
	}
	for oid, asked := range s.oids {
		if !asked {
			oids, s.oids[oid] = append(oids, oid), true
		}
	}
	if len(names)+len(oids) == 0 {
		return ""
	}
	_, query, _ := strings.Cut(s.query, "\n") // its heading names the placeholders
	return strings.NewReplacer("$oids", wire.OIDs(oids), "$stored", storedColumns,
		"$names", "unnest("+quoteArray(schemas)+"::name[], "+quoteArray(names)+"::name[])").Replace(query)
}

func (s *shelf[T]) load(reply string) error {
	var objects []T
	if reply == "" {
		return nil
	}
	if err := json.Unmarshal([]byte(reply), &objects); err != nil {
		return err
	}
	for _, o := range objects {
		b := o.base()
		if _, known := s.byOID[b.OID]; !known {
			s.byOID[b.OID], s.byName[b.Name] = o, append(s.byName[b.Name], o)
		}
	}
	return nil
}

// A catalog holds every object that a statement may use, directly or not.
type catalog struct {
	path      []string
	statement *source
	printed   *source // the plan's expressions
	sources   []*source

	relationShelf *shelf[*relation]
	functionShelf *shelf[*function]
	typeShelf     *shelf[*dataType]
	relations     map[uint32]*relation // the shelves' byOID
	types         map[uint32]*dataType

	called   []*function // in the order found
	implicit []*function // those behind operators and casts
	database struct {
		Operators []operator
		Loose     map[uint32]string // nondeterministic collations
	}

	grew       bool   // the last pass found something new
	unreadable string // an object whose definition could not be tokenized
}

// loadCatalog follows names from the statement and its plan until they lead to
// nothing new, with one round trip for each step.
func loadCatalog(ctx context.Context, s *session, statement *source, p *plan) (*catalog, error) {
	c := &catalog{
		path: s.path, statement: statement, printed: newSource(p.tokens(), inPlan),
		relationShelf: newShelf[*relation](relationsSQL),
		functionShelf: newShelf[*function](functionsSQL),
		typeShelf:     newShelf[*dataType](typesSQL),
	}
	c.relations, c.types = c.relationShelf.byOID, c.typeShelf.byOID
	c.sources = []*source{statement, c.printed}
	scripts := []string{implicitSQL}
	loaders := []func(string) error{func(reply string) error { return json.Unmarshal([]byte(reply), &c.database) }}
	for range maxRounds {
		for c.grew = true; c.grew; {
			c.grew = false
			c.follow(p)
		}
		for _, shelf := range []interface {
			script() string
			load(string) error
		}{c.relationShelf, c.functionShelf, c.typeShelf} {
			if script := shelf.script(); script != "" {
				scripts, loaders = append(scripts, script), append(loaders, shelf.load)
			}
		}
		if len(scripts) == 0 {
			return c, c.checkFresh()
		}
		results, err := s.q.Query(ctx, strings.Join(scripts, ";"))
		if err != nil {
			return nil, err
		}
		for i, load := range loaders {
			if len(results) != len(loaders) || len(results[i]) != 1 {
				return nil, errReply
			}
			if err := load(results[i][0][0]); err != nil {
				return nil, err
			}
		}
		if len(c.relations)+len(c.types)+len(c.functionShelf.byOID) > maxObjects {
			break
		}
		scripts, loaders = nil, nil
	}
	return nil, refusal{Reason: upstream.Reason{Kind: kindComplex, Detail: "it uses too many objects"}}
}

// checkFresh fails if the plan was made from objects that the snapshot lacks.
func (c *catalog) checkFresh() error {
	for _, r := range c.relations {
		if r.Stale {
			return errStale
		}
	}
	ts := c.printed.ts
	for i, t := range ts {
		// EXPLAIN prints keywords in capitals, and a type's modifier is a number.
		isCall := ts.At(i+1).Is("(") && (t.Class == sqltext.Quoted || t.Class == sqltext.Word && t.Text == t.Name())
		if isCall && len(c.functionShelf.byName[t.Name()]) == 0 && !isTypeName(ts, i) {
			return errStale
		}
	}
	return nil
}

// isTypeName reports whether the name at i in a plan's expression ends a type.
func isTypeName(ts sqltext.Tokens, i int) bool {
	return ts.At(i-1).Is("::") || ts.At(i-3).Is("::") && ts.At(i-1).Is(".") ||
		ts[i].IsAny("varying", "second", "character", "timestamp", "time", "numeric", "hashed", "rescan")
}

// follow resolves every name and OID that is known so far.
func (c *catalog) follow(p *plan) {
	for i := 0; i < len(c.sources); i++ {
		c.followSource(c.sources[i])
	}
	for _, n := range p.nodes {
		if n.relation != (name{}) {
			c.relationShelf.find([]string{n.relation.schema}, n.relation.name)
		}
	}
	for _, oid := range p.paramTypes {
		c.useType(oid, true)
	}
	// Through a view or a function, a table is read with another role's policies.
	otherRole := slices.ContainsFunc(c.called, func(f *function) bool { return f.OID >= firstUserOID })
	for _, r := range c.relations {
		otherRole = otherRole || r.Kind == "v"
	}
	for _, r := range sortedValues(c.relations) {
		c.followRelation(r, otherRole)
	}
	for i := 0; i < len(c.called); i++ {
		c.followFunction(c.called[i])
	}
	for _, t := range sortedValues(c.types) {
		c.followType(t)
	}
	for _, o := range c.database.Operators {
		if o.Believed || !c.mayUse(o) {
			continue
		}
		if f, ok := c.functionShelf.get(o.Function); ok && !slices.Contains(c.implicit, f) {
			c.implicit = append(c.implicit, f)
			c.call(f)
		}
	}
}

func (c *catalog) schemasFor(s *source, n name) []string {
	switch {
	case n.schema != "":
		return []string{n.schema}
	case s.origin == inDefinition:
		return []string{"pg_catalog"}
	case s.origin == inBody:
		return []string{""}
	}
	return c.path
}

func (c *catalog) followSource(s *source) {
	s.relations, s.functions = nil, nil
	for _, n := range s.relationNames {
		s.relations = append(s.relations, c.relationShelf.find(c.schemasFor(s, n), n.name)...)
	}
	for _, n := range s.callNames {
		s.functions = append(s.functions, c.functionShelf.find(c.schemasFor(s, n), n.name)...)
	}
	if s.origin == inStatement || s.origin == inBody { // the server prints x.f as f(x)
		for _, n := range s.fieldNames {
			for _, f := range c.functionShelf.find(c.schemasFor(s, n), n.name) {
				if f.TakesRow {
					s.functions, s.passesRow = append(s.functions, f), true
				}
			}
		}
	}
	for _, n := range s.typeNames {
		for _, t := range c.typeShelf.find(c.schemasFor(s, n), n.name) {
			c.useType(t.OID, true)
		}
	}
	for _, r := range s.relations {
		r.named = true
	}
	for _, f := range s.functions {
		c.call(f)
	}
}

func (c *catalog) followRelation(r *relation, otherRole bool) {
	for _, oid := range r.Parents {
		c.relationShelf.get(oid)
	}
	for _, col := range r.Columns {
		c.useType(col.Type, false)
	}
	if !r.named || r.sources != nil {
		return
	}
	if r.View != "" {
		c.define(&r.object, r.View, inDefinition)
	}
	if r.Filtered || otherRole {
		for _, policy := range r.Policies {
			c.define(&r.object, policy, inDefinition)
		}
	}
}

func (c *catalog) call(f *function) {
	if f.called {
		return
	}
	f.called, c.called, c.grew = true, append(c.called, f), true
	if f.Defaults != "" {
		c.define(&f.object, f.Defaults, inDefinition)
	}
	if f.hasBody() && f.Volatility != "v" {
		c.define(&f.object, f.Body, inBody)
	}
}

// hasBody reports whether f is user-defined in a language that we can tokenize.
func (f *function) hasBody() bool {
	return f.OID >= firstUserOID && (f.Language == "sql" || f.Language == "plpgsql")
}

func (c *catalog) followFunction(f *function) {
	for _, oid := range f.Parts {
		if part, ok := c.functionShelf.get(oid); ok {
			c.call(part)
		}
	}
	c.useType(f.Result, true)
	for _, oid := range f.Arguments {
		c.useType(oid, true)
	}
	// No plan shows which partitions a function scans.
	for _, r := range c.reach(f.sources, f.Parts).relations {
		c.family(r)
	}
}

func (c *catalog) useType(oid uint32, target bool) {
	if oid < firstUserOID {
		return
	}
	if t, ok := c.typeShelf.get(oid); ok && target && !t.target {
		t.target, c.grew = true, true
		for _, check := range t.Checks {
			c.define(&t.object, check, inDefinition)
		}
	}
}

func (c *catalog) followType(t *dataType) {
	c.useType(t.Base, t.target)
	c.useType(t.Element, t.target)
	if t.Relation == 0 {
		return
	}
	if r, ok := c.relationShelf.get(t.Relation); ok {
		for _, col := range r.Columns {
			c.useType(col.Type, t.target)
		}
	}
}

func (c *catalog) define(o *object, text string, from origin) {
	ts, ok := sqltext.Scan(text)
	if !ok {
		c.unreadable = o.Name
	}
	s := newSource(ts, from)
	o.sources, c.sources, c.grew = append(o.sources, s), append(c.sources, s), true
}

// mayUse reports whether the statement may use a user-defined operator or cast.
func (c *catalog) mayUse(o operator) bool {
	known := func(oid uint32) bool { return oid < firstUserOID || c.types[oid] != nil }
	switch o.Name {
	case "", "=", "<>", "<", "<=", ">", ">=", "~~", "!~~", "~~*", "!~~*", "~", "!~":
		// Keywords such as IN and LIKE stand for these. The plan names the types
		// to which it converts, so those of any that applies are loaded.
		return known(o.Left) && known(o.Right)
	}
	return c.mentions(o.Name)
}

func (c *catalog) mentions(words ...string) bool {
	return c.any(func(s *source) bool { return s.mentions(words...) })
}

// any reports whether test holds for a source other than the plan.
func (c *catalog) any(test func(*source) bool) bool {
	return slices.ContainsFunc(c.sources, func(s *source) bool { return s.origin != inPlan && test(s) })
}

func sortedValues[T any](m map[uint32]T) []T {
	values := make([]T, 0, len(m))
	for _, oid := range slices.Sorted(maps.Keys(m)) {
		values = append(values, m[oid])
	}
	return values
}
