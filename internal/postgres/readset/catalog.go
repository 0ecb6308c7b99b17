package readset

import (
	"cmp"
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
	//go:embed sql/database.sql
	databaseSQL string
)

// A database is what holds for all statements of one session state.
type database struct {
	Version     int      // such as 150004
	Path        []string // implicit schemas included
	PathSetting string
	User        string
	SessionUser string
	TimeZone    string
	Hash        *int32 // of probeValue, if the server takes our bytes as they are

	Operators []operator
	Loose     map[uint32]string // nondeterministic collations
}

// A catalog holds every object that a statement may use, directly or not.
type catalog struct {
	known      *knowledge
	database   *database // nil until the server has answered
	statement  *source
	printed    *source // the plan's expressions; nil until there is a plan
	sources    []*source
	paramTypes []uint32

	relationShelf *shelf[*relation]
	functionShelf *shelf[*function]
	typeShelf     *shelf[*dataType]
	relations     map[uint32]*relation // the shelves' byOID
	types         map[uint32]*dataType

	called     []*function // in the order found
	implicit   []*function // those behind operators and casts
	believed   []operator  // those that are named, and are not judged
	otherPaths []string    // the values that they give to search_path
	otherRoles []string    // the roles that they run as

	grew       bool   // the last pass found something new
	unreadable string // an object whose definition could not be tokenized
}

func newCatalog(k *knowledge, statement *source) *catalog {
	c := &catalog{
		known: k, database: k.database.Load(), statement: statement, sources: []*source{statement},
		relationShelf: newShelf[*relation](&k.relations),
		functionShelf: newShelf[*function](&k.functions),
		typeShelf:     newShelf[*dataType](&k.types),
	}
	c.relations, c.types = c.relationShelf.byOID, c.typeShelf.byOID
	return c
}

func (c *catalog) size() int { return len(c.relations) + len(c.types) + len(c.functionShelf.byOID) }

// load follows names from the statement, and from p as far as it is known, until they
// lead to nothing new. It takes one round trip for each step that the memo lacks.
func (c *catalog) load(ctx context.Context, s *session, p *plan) error {
	for range maxRounds {
		for size := -1; c.grew || size != c.size(); {
			size, c.grew = c.size(), false
			c.follow(p)
		}
		if err := cmp.Or(c.relationShelf.err, c.functionShelf.err, c.typeShelf.err); err != nil {
			return err
		}
		if c.size() > maxObjects {
			break
		}
		if asked, err := c.ask(ctx, s); err != nil || !asked {
			return err
		}
	}
	return refusal{Reason: upstream.Reason{Kind: kindComplex, Detail: "it uses too many objects"}}
}

// ask puts the questions that are open, and reports whether there were any.
func (c *catalog) ask(ctx context.Context, s *session) (bool, error) {
	var (
		questions    []question
		script, path string
	)
	if c.database != nil {
		path = quoteArray(c.database.Path)
	} else {
		script, path = notePath, notedPath
		questions = []question{{answer: func(wire.Result) error { return nil }}, {strings.ReplaceAll(databaseSQL, "$probe", probeHex), c.readDatabase}}
	}
	questions = c.typeShelf.ask(c.functionShelf.ask(c.relationShelf.ask(questions, path), path), path)
	if len(questions) == 0 {
		return false, nil
	}
	script += catalogSettings
	for _, q := range questions {
		script += ";" + q.query
	}
	results, err := s.run(ctx, script)
	if err != nil {
		return true, catalogError(err)
	}
	if len(results) != len(questions) {
		return true, errReply
	}
	for i, q := range questions {
		if err := q.answer(results[i]); err != nil {
			return true, err
		}
	}
	return true, nil
}

func (c *catalog) readDatabase(reply wire.Result) error {
	if len(reply) != 1 || json.Unmarshal([]byte(reply[0][0]), &c.database) != nil || c.database == nil || len(c.database.Path) == 0 {
		return errReply
	}
	if c.known.database.CompareAndSwap(nil, c.database) {
		c.known.bytes.Add(int64(len(reply[0][0])))
	}
	return nil
}

// addPlan loads what the plan names.
func (c *catalog) addPlan(ctx context.Context, s *session, p *plan) error {
	c.printed, c.paramTypes = newSource(p.tokens(), inPlan), p.paramTypes
	c.sources = slices.Insert(c.sources, 1, c.printed)
	if err := c.load(ctx, s, p); err != nil {
		return err
	}
	return c.checkFresh()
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
			c.relationShelf.find(n.relation)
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
	if c.printed == nil {
		return // the plan tells which operators may apply
	}
	c.believed = nil
	for _, o := range c.database.Operators {
		if o.Believed && isImplied(o) || !c.mayUse(o) {
			continue
		}
		if o.Believed {
			c.believed = append(c.believed, o)
		} else if f, ok := c.functionShelf.get(o.Function); ok && !slices.Contains(c.implicit, f) {
			c.implicit = append(c.implicit, f)
			c.call(f)
		}
	}
}

func (c *catalog) followSource(s *source) {
	s.relations, s.functions = nil, nil
	for _, n := range s.relationNames {
		s.relations = append(s.relations, c.findRelations(s, n)...)
	}
	for _, n := range s.callNames {
		s.functions = append(s.functions, findAll(c, c.functionShelf, s, n)...)
	}
	if s.origin == inStatement || s.origin == inBody { // the server prints x.f as f(x)
		for _, n := range s.fieldNames {
			for _, f := range findAll(c, c.functionShelf, s, n) {
				if f.TakesRow {
					s.functions, s.passesRow = append(s.functions, f), true
				}
			}
		}
	}
	for _, n := range s.typeNames {
		if c.isBuiltinType(s, n) {
			continue
		}
		for _, t := range findAll(c, c.typeShelf, s, n) {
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
	c.database = c.known.database.Load() // another analysis may have found f, and so this
	f.called, c.called, c.grew = true, append(c.called, f), true
	c.noteContext(f)
	if f.Defaults != "" {
		c.define(&f.object, f.Defaults, inDefinition)
	}
	if f.hasBody() && f.Volatility != "v" {
		s := c.define(&f.object, f.Body, inBody)
		if s.function = f; f.Language == "plpgsql" {
			s.variables = readVariables(s.ts)
		}
	}
}

// hasBody reports whether f is user-defined in a language that we can tokenize.
func (f *function) hasBody() bool {
	return f.OID >= firstUserOID && (f.Language == "sql" || f.Language == "plpgsql") && !f.isBelieved()
}

func (c *catalog) followFunction(f *function) {
	if f.Extension == "postgis" && f.Kind == "a" {
		f.Parts = nil // it leaves its transition functions without a label
	}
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

func (c *catalog) define(o *object, text string, from origin) *source {
	ts, ok := sqltext.Scan(text)
	if !ok {
		c.unreadable = o.Name
	}
	s := newSource(ts, from)
	o.sources, c.sources, c.grew = append(o.sources, s), append(c.sources, s), true
	return s
}

// isImplied reports whether o is a cast, or an operator that keywords such as IN and
// LIKE stand for.
func isImplied(o operator) bool {
	return slices.Contains([]string{"", "=", "<>", "<", "<=", ">", ">=", "~~", "!~~", "~~*", "!~~*", "~", "!~"}, o.Name)
}

// mayUse reports whether the statement may use a user-defined operator or cast.
func (c *catalog) mayUse(o operator) bool {
	// The plan names the types to which it converts, so those of any that applies are loaded.
	known := func(oid uint32) bool { return oid < firstUserOID || c.types[oid] != nil }
	if loaded := known(o.Left) && known(o.Right); isImplied(o) || o.Believed && !loaded {
		return loaded
	}
	return c.any(func(s *source) bool {
		for i := 0; s.mentions(o.Name) && i < len(s.ts); i++ {
			if s.ts[i].Text == o.Name && !s.declares(i) && c.mayChoose(o, s, i) {
				return true
			}
		}
		return false
	})
}

// mayTakeDomain reports whether the server may infer a domain for a parameter.
func (c *catalog) mayTakeDomain() bool {
	return slices.ContainsFunc(sortedValues(c.types), func(t *dataType) bool { return t.Kind == "d" }) ||
		slices.ContainsFunc(c.database.Operators, func(o operator) bool {
			return c.statement.mentions(o.Name) && slices.ContainsFunc(o.Open, func(oid uint32) bool { return oid >= firstUserOID })
		})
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
