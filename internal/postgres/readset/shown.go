package readset

import (
	"database/sql/driver"
	"math"
	"slices"
	"strconv"
	"strings"

	"github.com/txcache/txcache/internal/encoding/sqltext"
)

// A page is a query that shows the first few of a table's matching rows. Its filter
// and its order decide which those are, so the columns that it only prints matter only
// in the rows that it shows. The result itself names those rows, by a unique key.
//
// If it is full and is sorted by an integer first, no row beyond the last one shown
// matters. With a bound on the other side, as in keyset paging, that closes a range.
type page struct {
	position int       // of the column that names the rows, or is sorted by, or both
	class    class     // of that column
	printed  tableRead // the scan's read, with covers for the rows shown, if that column names them
	deciding tableRead // its read of all other rows
	limit    *value    // the LIMIT, if that column is sorted by
}

// findPage returns the page that the plan is, or nil. read is that of its only scan.
func (k *keyer) findPage(read *tableRead) *page {
	nodes := k.plan.nodes
	kinds := make([]string, len(nodes))
	for i, n := range nodes {
		kinds[i] = n.kind
	}
	if !slices.Equal(kinds, []string{"Limit", "Sort", "Seq Scan"}) && !slices.Equal(kinds, []string{"Limit", "Seq Scan"}) {
		return nil
	}
	s := nodes[len(nodes)-1].scan
	if s == nil || s.renamed || s.allColumns || read.untracked || k.plan.hidesExpr {
		return nil
	}
	r, deciding := s.members[0], &scan{members: s.members, columns: map[string]bool{}}
	for _, n := range nodes {
		for _, e := range n.output {
			if ref, plain := readRef(e); !plain || r.column(ref.column) == nil {
				return nil // an expression could fail on a row that is not shown
			}
		}
		for _, e := range n.others() {
			for _, ref := range refsIn(e) {
				if r.column(ref.column) != nil {
					deciding.note(ref.column)
				}
			}
		}
	}
	p := &page{position: -1, printed: *read, deciding: k.newTableRead(s, r)}
	p.printed.covers = nil
	p.deciding.addColumns(deciding, r, r, k.tracking[r.OID], []*relation{r})
	sorted, covers := k.edgeCovers(s)
	// The caller shows one column. Best is one that names the rows, and then one that is sorted by.
	best := 0
	for i, e := range nodes[0].output[:min(len(nodes[0].output), k.statement.width())] {
		ref, _ := readRef(e)
		col, rank := r.column(ref.column), 0
		naming := k.namingCovers(s, col)
		if naming != nil && p.deciding.mask != read.mask {
			rank = 2 * int(k.classOf(col.Type))
		} else {
			naming = nil
		}
		var limit *value
		if col == sorted {
			if limit = k.topLimit(); limit != nil {
				rank++
			}
		}
		if rank > best {
			best, p.position, p.class, p.printed.covers, p.limit = rank, i, k.classOf(col.Type), naming, limit
		}
	}
	if best == 0 {
		return nil
	} else if p.printed.covers == nil {
		p.deciding = *read
	}
	if p.limit != nil {
		p.deciding.covers = covers
	}
	return p
}

// namingCovers returns a cover of the rows shown, if col is a unique key by itself or
// with columns that the statement fixes.
func (k *keyer) namingCovers(s *scan, col *column) []cover {
	class, r := k.classOf(col.Type), s.members[0]
	if class < textClass {
		return nil
	}
	known := []equality{{col.Name, class, []value{{operation: shown}}}}
	for _, e := range s.limits.equalities {
		if e.column != col.Name && e.isConstant() && !e.mayFail() {
			known = append(known, e)
		}
	}
	for _, key := range k.tracking[r.OID].Keys {
		if p, ok := probeBy(key, known); ok && p.isUnique(r) && slices.Contains(key, col.Name) {
			return []cover{{p}}
		}
	}
	return nil
}

// width guesses how many columns the statement gives. A plan lists after them those
// that are only sorted by.
func (s *source) width() int {
	list := s.ts.Split("from")[0]
	if !list.At(0).Is("select") || slices.ContainsFunc(list, func(t sqltext.Token) bool { return t.Is("*") }) {
		return math.MaxInt
	}
	return len(list.Split(","))
}

// edgeCovers returns the integer column by which the plan sorts s first, and the covers
// of s if that column goes no further than lastShown. Both are nil if that gains nothing.
func (k *keyer) edgeCovers(s *scan) (*column, []cover) {
	keys := k.plan.nodes[1].expressions["Sort Key"]
	if len(keys) == 0 || k.redefines("=") {
		return nil, nil
	}
	first := keys[0]
	if first.At(len(first)-2).Text == "NULLS" { // the other bound lets no NULL through
		first = first[:len(first)-2]
	}
	descending := first.At(len(first)-1).Text == "DESC"
	if descending {
		first = first[:len(first)-1]
	}
	_, col, class := k.columnOf(term{ts: first})
	if class != intClass {
		return nil, nil
	}
	var bounds []bound
	for _, e := range s.top.expressions["Filter"] {
		bounds = append(bounds, k.boundsOn(s, readPredicate(e), func(other *column) bool { return other == col })...)
	}
	bounds = slices.DeleteFunc(bounds, func(b bound) bool { return b.upper != descending })
	limits := condition{equalities: rangesOf(append(bounds, bound{col.Name, !descending, value{operation: lastShown}}))}
	if len(limits.equalities) == 0 {
		return nil, nil
	}
	if s.bound {
		limits.and(s.limits)
	}
	r := s.members[0]
	covers := coversOf(limits, r, k.tracking[r.OID].Keys)
	if slices.ContainsFunc(slices.Concat(covers...).equalities(), func(e equality) bool { return !e.isConstant() }) {
		return nil, nil // the companion was planned without these
	}
	return col, covers
}

// topLimit returns the count of the statement's own LIMIT, if that is a constant.
func (k *keyer) topLimit() *value {
	s, depth := k.statement, 0
	for i, t := range s.ts {
		if depth += t.Nesting(); depth > 0 || !s.isKeyword(i) || s.ts.At(i-1).Is("as") {
			continue
		}
		if !t.Is("limit") && (!t.IsAny("first", "next") || !s.ts.At(i-1).Is("fetch")) || !s.constantAt(i+1) {
			continue
		}
		if count := s.ts[i+1]; count.Class == sqltext.Number {
			return &value{text: strings.Clone(count.Text)}
		} else if n := count.Index(); n > 0 && k.paramClass(k.plan.paramTypes[n-1], false) == intClass {
			return &value{param: n}
		}
	}
	return nil
}

// ShownKey returns the position of the column whose values [Execution.Show] wants, if any.
func (a *Analysis) ShownKey() (position int, ok bool) {
	if a.page == nil {
		return 0, false
	}
	return a.page.position, true
}

// Show narrows the read set, given that column of every row of the result.
func (x *Execution) Show(values []driver.Value) {
	p := x.analysis.page
	if p == nil || len(values) > maxKeys || !x.Cacheable() {
		return
	}
	keys := make([]string, len(values))
	for i, value := range values {
		var ok bool
		switch v := value.(type) {
		case int64:
			keys[i], ok = strconv.FormatInt(v, 10), true
		case []byte:
			keys[i], ok = p.class.canonical(string(v))
		case string:
			keys[i], ok = p.class.canonical(v)
		}
		if !ok {
			return
		}
	}
	if x.shown = keys; p.limit != nil && len(keys) > 0 {
		if limit, _ := x.appendValues(nil, *p.limit, intClass); slices.Equal(limit, []string{strconv.Itoa(len(keys))}) {
			x.edge = keys[len(keys)-1]
		}
	}
}
