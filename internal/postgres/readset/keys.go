package readset

import (
	"cmp"
	"slices"

	"github.com/txcache/txcache/internal/cache/tag"
)

// A probe names rows by one of a table's keys: an equality for each column.
type probe struct {
	columns    []string // the names of its parts
	equalities []equality
}

// A cover is a set of probes that between them name all rows that matter.
type cover []probe

func sizeOfCovers(covers []cover) int {
	size := 24 * len(covers)
	for _, p := range slices.Concat(covers...) {
		size += 48 + sizeOfStrings(p.columns)
		for _, e := range p.equalities {
			for _, v := range e.values {
				size += v.size()
			}
		}
	}
	return size
}

func (c cover) equalities() (all []equality) {
	for _, p := range c {
		all = append(all, p.equalities...)
	}
	return all
}

func (c cover) equal(other cover) bool {
	return slices.EqualFunc(c, other, func(a, b probe) bool { return slices.EqualFunc(a.equalities, b.equalities, equality.equal) })
}

// A tableRead is what one scan reads of one table, in that table's terms.
type tableRead struct {
	oid       uint32
	name      string
	untracked bool
	mask      tag.Columns
	columns   []string // their names, for Describe
	covers    []cover  // the first that stays within the caps is used
	sameKeys  bool     // it has the covers of the read before it
	mixed     bool     // its writes may be reported by a release that has the key of no columns for every derived one
	child     bool     // it is a partition, or inherits
}

// A keyer turns the equalities of a plan into keys.
//
// It binds scans one at a time, each by values that are constant or come from
// scans bound before it. By induction in that order, while no write touches a
// tag, each scan's rows that matter stay the same, and so do the values that they
// pass on.
type keyer struct {
	*catalog
	plan     *plan
	tracking map[uint32]tag.Tracking

	looseText bool // strings may be compared under a nondeterministic collation
	fetches   []*fetch
}

func (k *keyer) bindScans() {
	if k.redefines("=") {
		return
	}
	k.looseText = k.mayUseLooseCollation()
	k.findLimits()
	for {
		var (
			next       *scan
			nextLimits condition
			best       int
		)
		for _, s := range k.plan.scans {
			if s.bound {
				continue
			}
			// A key that may fail starts a chain only where no other can.
			limits, r := k.resolve(s.limits), s.members[0]
			_, sure := bestCover(limits.without(equality.mayFail), nil, r, k.tracking[r.OID].Keys)
			_, score := bestCover(limits, nil, r, k.tracking[r.OID].Keys)
			if score += sure * uniqueScore; score > best {
				next, nextLimits, best = s, limits, score
			}
		}
		if next == nil {
			return
		}
		next.bound, next.limits = true, nextLimits
		if from := k.fromClause(next); from != nil {
			next.fetch = k.newFetch(from, next, coversOf(next.limits, next.members[0], k.tracking[next.members[0].OID].Keys))
		}
	}
}

// mayUseLooseCollation looks for names, since a plan does not show the collation
// that an operator uses.
func (k *keyer) mayUseLooseCollation() bool {
	for oid, collation := range k.database.Loose {
		if k.mentions(collation) {
			return true
		}
		for _, t := range k.types {
			if t.Collation == oid && t.target {
				return true
			}
		}
		for _, r := range k.relations {
			for _, col := range r.Columns {
				if col.Collation == oid && (k.mentions(col.Name) || k.any(func(s *source) bool { return len(s.aliased) > 0 })) {
					return true
				}
			}
		}
	}
	return false
}

// resolve returns the part of c whose values can be had by now.
func (k *keyer) resolve(c condition) (resolved condition) {
	for _, e := range c.equalities {
		out, ok := equality{column: e.column, class: e.class, ranged: e.ranged}, true
		for _, v := range e.values {
			values := k.resolveValue(v, e.class)
			out.values, ok = append(out.values, values...), ok && values != nil
		}
		if ok && len(out.values) <= maxKeys {
			resolved.equalities = append(resolved.equalities, out)
		}
	}
	resolved.choices = c.mapArms(k.resolve)
	return resolved
}

func (k *keyer) resolveValue(v value, c class) []value {
	switch {
	case v.setting != "":
		return []value{k.settingValue(v.setting, c)}
	case v.from == nil:
		return []value{v}
	}
	// Where the other column's values are known, there is nothing to fetch.
	var fetched []value
	for _, e := range v.from.limits.equalities {
		switch {
		case e.column != v.text || e.mayFail() || !e.isDirect():
		case e.isConstant():
			return e.values
		case v.from.bound:
			fetched = e.values
		}
	}
	if fetched == nil && v.from.fetch != nil && v.from.fetch.readable[v.text] {
		return []value{{fetch: v.from.fetch, text: quoteName(v.text)}}
	}
	return fetched
}

// without returns c less some of its equalities.
func (c condition) without(drop func(equality) bool) (part condition) {
	part.equalities = slices.DeleteFunc(slices.Clone(c.equalities), drop)
	for _, arms := range c.choices {
		choice := make([]condition, len(arms))
		for i, arm := range arms {
			choice[i] = arm.without(drop)
		}
		part.choices = append(part.choices, choice)
	}
	return part
}

// coversOf returns the best cover that c gives, and then those to fall back on: without
// each equality that may fail, as one with a time in doubt does, and without any that needs the companion.
func coversOf(c condition, r *relation, keys [][]string) (covers []cover) {
	for len(covers) < maxCovers {
		best, score := bestCover(c, nil, r, keys)
		if score == 0 {
			break
		}
		covers = append(covers, best)
		used := best.equalities()
		if failing := slices.DeleteFunc(slices.Clone(used), func(e equality) bool { return !e.mayFail() && !e.class.isTime() }); len(failing) > 0 {
			c = c.without(failing[len(failing)-1].equal)
		} else if slices.ContainsFunc(used, func(e equality) bool { return !e.isConstant() }) {
			c = c.without(func(e equality) bool { return !e.isConstant() })
		} else {
			break
		}
	}
	return covers
}

// bestCover returns the most selective cover that c gives by the keys of r, where
// the equalities in outer hold too. Its score is zero if there is none.
func bestCover(c condition, outer []equality, r *relation, keys [][]string) (best cover, bestScore int) {
	known := slices.Concat(c.equalities, outer)
	for _, key := range keys {
		if p, ok := probeBy(key, known); ok && p.score(r) > bestScore {
			best, bestScore = cover{p}, p.score(r)
		}
	}
	for _, arms := range c.choices {
		var all cover
		worst := uniqueScore
		for _, arm := range arms {
			armCover, score := bestCover(arm, known, r, keys)
			all, worst = append(all, armCover...), min(worst, score)
		}
		if worst > bestScore && len(all) <= maxKeys {
			best, bestScore = all, worst
		}
	}
	return best, bestScore
}

func probeBy(key []string, known []equality) (probe, bool) {
	p := probe{columns: key}
	for _, column := range key {
		i := -1
		for j, e := range known {
			if e.part() == column && (i < 0 || e.drawback() < known[i].drawback()) {
				i = j
			}
		}
		if i < 0 {
			return probe{}, false
		}
		p.equalities = append(p.equalities, known[i])
	}
	return p, len(key) > 0
}

const uniqueScore = 1000

// drawback ranks the equalities on one column.
func (e equality) drawback() int {
	switch {
	case e.mayFail():
		return 2
	case !e.isConstant():
		return 1
	}
	return 0
}

// selectivity ranks e by how few rows it names, from 1.
func (e equality) selectivity() int {
	switch {
	case e.has(null):
		return int(boolClass)
	case e.ranged && slices.ContainsFunc(e.values, value.isNarrow):
		return int(textClass)
	case e.ranged:
		return int(boolClass)
	case e.class == dateClass:
		return int(textClass)
	}
	return int(min(e.class, uuidClass))
}

// score guesses how few rows p names. Of two equals, it prefers the one that
// cannot fail, and then the one that needs no companion query.
func (p probe) score(r *relation) int {
	score, drawback := 0, 0
	for _, e := range p.equalities {
		score, drawback = score+3*e.selectivity(), max(drawback, e.drawback())
	}
	if p.isUnique(r) {
		score = uniqueScore
	}
	return score - drawback
}

func (p probe) isUnique(r *relation) bool {
	names := func(col column) bool {
		return slices.ContainsFunc(p.equalities, func(e equality) bool { return e.column == col.Name && e.isDirect() && !e.has(null) })
	}
	return slices.ContainsFunc(r.Unique, func(numbers []int) bool {
		matched := 0
		for _, col := range r.Columns {
			if slices.Contains(numbers, col.Number) && names(col) {
				matched++
			}
		}
		return matched == len(numbers)
	})
}

// compile returns the reads of scans, and the fetches that their keys need.
func (k *keyer) compile(scans []*scan) (tables []tableRead, fetches []*fetch) {
	for _, s := range scans {
		first, index := len(tables), map[uint32]int{}
		for _, member := range s.members {
			lineage := k.lineage(member)
			for _, r := range lineage {
				if _, ok := index[r.OID]; !ok {
					index[r.OID], tables = len(tables), append(tables, k.newTableRead(s, r))
				}
				tables[index[r.OID]].addColumns(s, member, r, k.tracking[r.OID], lineage)
			}
		}
		slices.SortFunc(tables[first:], func(a, b tableRead) int { return cmp.Compare(a.oid, b.oid) })
	}
	for i := range tables {
		t := &tables[i]
		if t.sameKeys = i > 0 && t.mixed == tables[i-1].mixed && slices.EqualFunc(t.covers, tables[i-1].covers, cover.equal); t.sameKeys {
			t.covers = tables[i-1].covers
		}
		markFetches(t.covers)
	}
	for _, f := range k.fetches {
		if f.readable = nil; len(f.columns) > 0 {
			f.index, fetches = len(fetches), append(fetches, f)
		}
	}
	return tables, fetches
}

func (k *keyer) newTableRead(s *scan, r *relation) tableRead {
	tracking, tracked := k.tracking[r.OID]
	t := tableRead{oid: r.OID, name: r.Name, untracked: !tracked, mask: tag.Presence, child: len(r.Parents) > 0}
	if !slices.Contains(k.database.Path, r.Schema) {
		t.name = r.Schema + "." + r.Name
	}
	t.mixed = slices.ContainsFunc(tracking.Keys, func(key []string) bool { return len(key) == 0 })
	if s.bound {
		t.covers = coversOf(s.limits, r, tracking.Keys)
	}
	return t
}

// addColumns adds what s reads of member to t, the read of r. A write that names
// an ancestor r reports a column that r lacks as AnyColumn.
func (t *tableRead) addColumns(s *scan, member, r *relation, tracking tag.Tracking, lineage []*relation) {
	for _, col := range member.Columns {
		if !s.reads(col.Name) && (r == member || !partitionsBy(lineage, col.Name)) {
			continue
		}
		if i := slices.Index(tracking.Columns, col.Name); i >= 0 && r.column(col.Name) != nil {
			t.mask |= tag.Column(i)
		} else {
			t.mask |= tag.AnyColumn
		}
		if !slices.Contains(t.columns, col.Name) {
			t.columns = append(t.columns, col.Name)
		}
	}
	if s.allColumns || !slices.ContainsFunc(r.Columns, func(c column) bool { return !slices.Contains(t.columns, c.Name) }) {
		t.mask = tag.AllColumns
	}
}

// partitionsBy reports whether updating the column can move a row between partitions.
func partitionsBy(lineage []*relation, name string) bool {
	return slices.ContainsFunc(lineage, func(r *relation) bool {
		col := r.column(name)
		return col != nil && slices.Contains(r.PartitionKey, col.Number)
	})
}
