package readset

import (
	"slices"
	"strings"

	"github.com/txcache/txcache/internal/cache/upstream"
)

// A judge decides whether a statement can be cached.
type judge struct {
	*catalog
	plan *plan

	reason      upstream.Reason // the first found
	opaque      bool
	settings    map[string]bool
	clockParams map[int]bool
	hiddenScans []*scan // of tables that functions read
	textSteps   int     // calls of mayBeText
}

func judgeAll(c *catalog, p *plan) *judge {
	j := &judge{catalog: c, plan: p, settings: map[string]bool{}, clockParams: map[int]bool{}}
	for _, n := range p.nodes {
		j.judgeNode(n)
	}
	for _, r := range sortedValues(c.relations) {
		if r.named && (r.Temporary || r.OID < firstUserOID) {
			j.judgeRelation(r)
		}
	}
	for _, s := range p.scans {
		j.judgeScan(s)
	}
	for _, f := range c.called {
		j.judgeFunction(f)
	}
	for _, s := range c.sources {
		j.judgeSource(s)
	}
	for _, t := range c.types {
		if strings.HasPrefix(t.Schema, "pg_temp") {
			j.refuse(kindTemporary, t.Name)
		}
	}
	if slices.ContainsFunc(p.paramTypes, func(oid uint32) bool { return c.contains(oid, objectTypes) }) {
		j.refuse(kindCatalog, "a parameter names a database object")
	}
	if c.unreadable != "" {
		j.refuseOpaque(kindComplex, "the definition of "+c.unreadable)
	}
	j.judgeClock()
	j.findHiddenScans()
	return j
}

func (j *judge) refuse(kind, detail string) {
	if j.reason == (upstream.Reason{}) {
		j.reason = upstream.Reason{Kind: kind, Detail: strings.Clone(detail)}
	}
}

func (j *judge) refuseOpaque(kind, detail string) {
	j.refuse(kind, detail)
	j.opaque = true
}

func (j *judge) judgeNode(n *node) {
	switch n.kind {
	case "Seq Scan", "Index Scan", "Index Only Scan", "Bitmap Heap Scan", "Bitmap Index Scan", "BitmapAnd", "BitmapOr",
		"Subquery Scan", "Function Scan", "Table Function Scan", "Values Scan", "CTE Scan", "WorkTable Scan",
		"Nested Loop", "Hash Join", "Merge Join", "Hash", "Materialize", "Memoize", "Sort", "Incremental Sort",
		"Result", "ProjectSet", "Append", "Merge Append", "Recursive Union", "SetOp", "Unique", "Limit",
		"Group", "Aggregate", "WindowAgg", "Gather", "Gather Merge":
	case "ModifyTable":
		j.refuseOpaque(kindWrites, n.relation.name)
	case "LockRows":
		j.refuse(kindWrites, "FOR UPDATE or FOR SHARE")
	case "Sample Scan":
		j.refuse(kindSample, n.relation.name)
	case "Tid Scan", "Tid Range Scan":
		j.refuse(kindSystem, "ctid")
	case "Foreign Scan":
		j.refuse(kindUnwatchable, n.relation.name)
	default:
		j.refuseOpaque(kindComplex, "plan node "+n.kind)
	}
	if strings.HasPrefix(n.relation.schema, "pg_temp") {
		j.refuse(kindTemporary, n.relation.name)
	}
}

func (j *judge) judgeRelation(r *relation) {
	switch {
	case r.Temporary:
		j.refuse(kindTemporary, r.Name)
	case r.OID < firstUserOID || r.Kind == "t":
		j.refuse(kindCatalog, r.Name)
		j.opaque = j.opaque || r.Kind == "v" // we do not follow the system's views
	case r.Kind == "S" || r.Kind == "f":
		j.refuse(kindUnwatchable, r.Name)
	}
}

func (j *judge) judgeScan(s *scan) {
	for _, r := range s.members {
		j.judgeRelation(r)
		for _, col := range r.Columns {
			if s.reads(col.Name) && j.contains(col.Type, objectTypes) {
				j.refuse(kindCatalog, r.Name+"."+col.Name+" names a database object")
			}
		}
	}
}

func (j *judge) judgeFunction(f *function) {
	switch {
	case f.OID < firstUserOID:
		j.judgeBuiltin(f)
	case f.Volatility == "v":
		j.refuseOpaque(kindVolatile, f.Name)
	case f.hasBody():
		j.judgeBody(f)
	case f.Kind == "a", f.Language == "internal" && len(f.Parts) > 0:
		// Its parts are judged on their own.
	case !f.isBelieved():
		j.refuseOpaque(kindUnproved, f.Name)
	}
}

func (j *judge) judgeBuiltin(f *function) {
	j.opaque = j.opaque || runsSQL(f.Name)
	switch {
	case f.Name == "current_setting" || f.Name == "age":
		// judgeSource sees their arguments, unless an operator, cast or alias calls them.
		direct := slices.ContainsFunc(j.sources, func(s *source) bool { return slices.Contains(s.functions, f) })
		wrapped := slices.ContainsFunc(j.called, func(g *function) bool { return slices.Contains(g.Parts, f.OID) })
		if f.Volatility != "i" && (!direct || wrapped || slices.Contains(j.implicit, f)) {
			j.refuse(kindUnproved, f.Name)
		}
	case harmless[f.Name], f.Volatility == "i" && !strings.HasPrefix(f.Name, "pg_"):
	case clockFunctions[f.Name]:
		j.refuse(kindClock, f.Name)
	case f.Volatility == "v":
		j.refuse(kindVolatile, f.Name)
	default:
		j.refuse(kindUnproved, f.Name)
	}
}

// judgeBody judges a function in SQL or PL/pgSQL by its text, not by its label.
// What the text names is judged on its own.
func (j *judge) judgeBody(f *function) {
	r := j.reach(f.sources, nil)
	for _, s := range f.sources {
		for i, t := range s.ts {
			dynamic := f.Language == "plpgsql" && s.isKeyword(i) && t.IsAny("execute", "open", "move", "raise", "diagnostics") &&
				(!t.Is("raise") || !s.ts.At(i+1).Is("exception"))
			if dynamic || t.Is("fetch") && !s.ts.At(i+1).IsAny("first", "next") || t.IsAny("refcursor", "tablesample") ||
				s.copiesType(i) && !j.knowsCopiedType(s, i) {
				j.refuseOpaque(kindUnproved, f.Name)
			}
		}
	}
	// The server runs an immutable function once and keeps the answer in prepared
	// plans, so what a mislabelled one returns belongs to no snapshot.
	readsSetting := slices.ContainsFunc(r.sources, func(s *source) bool { return s.mentions("current_setting") })
	if f.Volatility == "i" && (len(r.relations) > 0 || readsSetting) {
		j.refuseOpaque(kindUnproved, f.Name+" is marked IMMUTABLE but is not")
	}
	if j.bodyMayReadClock(f, r) {
		j.refuse(kindClock, f.Name+" may convert text to a date or time")
	}
}

// knowsCopiedType reports whether the %TYPE or %ROWTYPE at i gives a harmless type.
func (j *judge) knowsCopiedType(s *source, i int) bool {
	start := i - 1
	for s.ts.At(start - 1).Is(".") {
		start -= 2
	}
	if start == i-1 && slices.ContainsFunc(s.variables, func(v variable) bool { return v.name == s.ts.At(start).Name() }) && s.ts[i+1].Is("type") {
		return true // that variable's type is judged
	}
	return !slices.ContainsFunc(j.typesSpelled(s, s.ts[max(start, 0):i+2]), func(oid uint32) bool {
		return oid == unknownType || j.contains(oid, objectTypes) || j.contains(oid, timetzTypes)
	})
}

func (j *judge) judgeSource(s *source) {
	ts := s.ts
	for i, t := range ts {
		word := t.Name()
		reserved := s.isKeyword(i) && !ts.At(i-1).Is("as")
		switch {
		case word == "":
		case reserved && clockKeywords[word]:
			j.refuse(kindClock, word)
		case reserved && (word == "system_user" || word == "current_schema"):
			j.refuse(kindUnproved, word)
		case word == "current_setting":
			j.judgeSetting(s, i)
		case word == "age" && (ts.At(i+1).Is("(") || ts.At(i-1).Is(".") && ts.At(i-2).Is(")")):
			if !ts.At(i+1).Is("(") || len(ts[i+2:ts.Close(i+1)].Split(",")) != 2 {
				j.refuse(kindClock, word) // one argument is compared with today
			}
		case word == "pg_temp" && ts.At(i+1).Is("."):
			j.refuseOpaque(kindTemporary, ts.At(i+2).Name())
		case slices.Contains(systemColumns, word) && !ts.At(i-1).Is("as"):
			j.refuse(kindSystem, word)
		case slices.Contains(objectTypeNames, strings.TrimPrefix(word, "_")):
			j.refuse(kindCatalog, word)
		}
	}
}

func (j *judge) judgeSetting(s *source, i int) {
	setting, ok := settingAt(s.ts, i)
	switch {
	case !ok:
		j.refuse(kindSetting, "the name given to current_setting is not a literal")
	case strings.HasPrefix(setting, "transaction_") || setting == "in_hot_standby" || setting == "seed":
		j.refuse(kindSetting, setting)
	default:
		j.settings[strings.Clone(setting)] = true
	}
}

// findHiddenScans adds a scan of all rows and columns for each table that a
// function may read, unless the plan shows that the function was inlined.
func (j *judge) findHiddenScans() {
	var (
		hidden  []uint32
		checks  []*source
		visible = []*source{j.statement}
		seen    = map[*object]bool{}
	)
	for _, f := range slices.Concat(j.implicit, j.printed.functions) {
		hidden = append(hidden, f.OID)
	}
	for _, t := range j.types {
		checks = append(checks, t.sources...)
	}
	visit := func(o *object) {
		if !seen[o] {
			seen[o], visible = true, append(visible, o.sources...)
		}
	}
	for i := 0; i < len(visible); i++ {
		for _, r := range visible[i].relations {
			visit(&r.object)
		}
		for _, f := range visible[i].functions {
			if f.Language == "sql" && !j.plan.hidesExpr && !slices.Contains(hidden, f.OID) {
				visit(&f.object)
			} else {
				hidden = append(hidden, f.OID)
			}
		}
	}
	for _, named := range j.reach(checks, hidden).relations {
		for _, r := range j.family(named) {
			if r.Kind != "v" && r.Kind != "c" {
				s := &scan{members: []*relation{r}, allColumns: true}
				j.judgeScan(s)
				j.hiddenScans = append(j.hiddenScans, s)
			}
		}
	}
}
