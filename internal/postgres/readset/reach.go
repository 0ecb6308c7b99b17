package readset

import (
	"maps"
	"slices"
)

// A reach is all that some sources lead to, through views, policies and calls.
type reach struct {
	sources   []*source
	relations []*relation
}

// reach starts from sources and from the functions with the given OIDs.
func (c *catalog) reach(sources []*source, functions []uint32) reach {
	r := reach{sources: slices.Clone(sources)}
	seen := map[*object]bool{}
	var call func(*function)
	call = func(f *function) {
		if f == nil || seen[&f.object] {
			return
		}
		seen[&f.object], r.sources = true, append(r.sources, f.sources...)
		for _, oid := range f.Parts {
			call(c.functionShelf.byOID[oid])
		}
	}
	for _, oid := range functions {
		call(c.functionShelf.byOID[oid])
	}
	for i := 0; i < len(r.sources); i++ {
		for _, f := range r.sources[i].functions {
			call(f)
		}
		for _, rel := range r.sources[i].relations {
			if !seen[&rel.object] {
				seen[&rel.object] = true
				r.relations, r.sources = append(r.relations, rel), append(r.sources, rel.sources...)
			}
		}
	}
	return r
}

// family returns r and its descendants.
func (c *catalog) family(r *relation) []*relation {
	return c.walk(r, func(r *relation) []uint32 { return r.Children })
}

// lineage returns r and its ancestors.
func (c *catalog) lineage(r *relation) []*relation {
	return c.walk(r, func(r *relation) []uint32 { return r.Parents })
}

func (c *catalog) walk(r *relation, next func(*relation) []uint32) []*relation {
	found, seen := []*relation{r}, map[uint32]bool{r.OID: true}
	for i := 0; i < len(found); i++ {
		for _, oid := range next(found[i]) {
			if other, ok := c.relationShelf.get(oid); ok && !seen[oid] {
				found, seen[oid] = append(found, other), true
			}
		}
	}
	return found
}

// tablesOf returns the tables under which a write to what scans read may be
// reported: the scanned ones and their ancestors.
func (c *catalog) tablesOf(scans []*scan) []uint32 {
	tables := map[uint32]bool{}
	for _, s := range scans {
		for _, member := range s.members {
			for _, r := range c.lineage(member) {
				tables[r.OID] = true
			}
		}
	}
	return slices.Sorted(maps.Keys(tables))
}

// contains reports whether a value of the type can hold one of a built-in type
// in the given set.
func (c *catalog) contains(oid uint32, set []uint32) bool {
	t := c.types[oid]
	if t == nil {
		return slices.Contains(set, oid)
	}
	if r := c.relations[t.Relation]; r != nil {
		return slices.ContainsFunc(r.Columns, func(col column) bool { return c.contains(col.Type, set) })
	}
	return c.contains(t.Base, set) || c.contains(t.Element, set)
}

// locksAll reports whether every run of the statement locks each relation that it
// may name. A run leaves out the partitions that it prunes, the functions that it
// never calls, the policies of other roles and whatever another name hides.
func (c *catalog) locksAll(p *plan) bool {
	if slices.ContainsFunc(c.called, (*function).hasBody) {
		return false
	}
	for _, r := range c.relations {
		scanned := slices.ContainsFunc(p.nodes, func(n *node) bool { return n.relation == name{r.Schema, r.Name} })
		switch {
		case len(r.Parents)+len(r.Children) > 0, r.Kind == "p", len(c.relationShelf.byName[r.Name]) > 1:
			return false
		case !r.named:
		case r.Kind != "v" && !scanned, c.any(func(s *source) bool { return s.ctes[r.Name] }):
			return false
		case r.Kind != "v" && slices.ContainsFunc(c.reach(r.sources, nil).relations, func(r *relation) bool { return r.Kind == "v" }):
			return false
		}
	}
	return true
}
