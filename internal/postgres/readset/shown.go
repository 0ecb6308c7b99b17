package readset

import (
	"database/sql/driver"
	"math"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/lib/pq"

	"github.com/txcache/txcache/internal/encoding/sqltext"
)

// A page is a query that shows the first few of a table's matching rows. Its filter
// and its order decide which those are, so the columns that it only prints matter only
// in the rows that it shows. The result itself names those rows, by a unique key.
//
// If it is full and is sorted first by a column that has ranges, no row beyond the last
// one shown matters. A bound on the other side, as in keyset paging, closes that range.
type page struct {
	position int       // of the column that names the rows, or is sorted by, or both
	class    class     // of that column
	printed  tableRead // the scan's read, with covers for the rows shown, if that column names them
	deciding tableRead // its read of all other rows
	limit    *value    // the LIMIT, if it is known
	edge     *fetch    // gets the value by which the last row is sorted, if that is another column's

	sortedAt    int // the position of that column, or -1
	sortedClass class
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
	p := &page{position: -1, sortedAt: -1, printed: *read, deciding: k.newTableRead(s, r)}
	p.printed.covers = nil
	p.deciding.addColumns(deciding, r, r, k.tracking[r.OID], []*relation{r})
	p.chooseColumn(k, s, read)
	if p.position < 0 {
		return nil
	}
	return p
}

// chooseColumn picks the one column that the caller is to show. Best is one that names the
// rows, and then one that is sorted by. If it only names them, the edge is fetched.
func (p *page) chooseColumn(k *keyer, s *scan, read *tableRead) {
	r, output := s.members[0], k.plan.nodes[0].output
	limit, sorted := k.topLimit(), k.firstSortKey()
	if limit == nil || k.edgeCovers(s, sorted, value{operation: lastShown}) == nil {
		sorted.column = nil
	}
	var chosen *column
	best, spares := 0, p.deciding.mask != read.mask
	for i, e := range output[:min(len(output), k.statement.width())] {
		ref, _ := readRef(e)
		col, rank := r.column(ref.column), 0
		if k.namingCovers(s, col, shown) != nil && (spares || sorted.column != nil) {
			rank = 2 * int(min(k.classOf(col.Type), intClass))
		}
		if col == sorted.column {
			p.sortedAt, p.sortedClass = i, k.classOf(col.Type)
		}
		if col == sorted.column && (rank > 0 || !spares) {
			rank = 2*int(intClass) + 1
		} else if col == sorted.column {
			rank = 1
		}
		if rank > best {
			best, chosen, p.position = rank, col, i
		}
	}
	if chosen == nil {
		return
	}
	p.class, p.limit, p.printed.covers = k.classOf(chosen.Type), limit, k.namingCovers(s, chosen, shown)
	if p.printed.covers == nil || !spares && chosen == sorted.column {
		p.printed.covers, p.deciding = nil, *read
	}
	if chosen == sorted.column {
		p.deciding.covers = k.edgeCovers(s, sorted, value{operation: lastShown})
	} else if from := k.fromClause(s); sorted.column != nil && from != nil {
		// A write that moves the last row meanwhile touches the tag of that row.
		if f := k.newFetch(from, s, k.namingCovers(s, chosen, lastShown)); f != nil && f.readable[sorted.Name] {
			f.columns, f.filters, f.readable = []string{quoteName(sorted.Name)}, nil, nil
			edge := value{operation: lastFetched, class: k.classOf(sorted.Type), operands: []value{{fetch: f, text: f.columns[0]}}}
			p.edge, p.deciding.covers = f, k.edgeCovers(s, sorted, edge)
		}
	}
}

// namingCovers returns a cover of the rows shown, or of the last, if col is a unique key by
// itself or with columns that the statement fixes.
func (k *keyer) namingCovers(s *scan, col *column, rows operation) []cover {
	class, r := k.classOf(col.Type), s.members[0]
	if class < textClass {
		return nil
	}
	known := []equality{{column: col.Name, class: class, values: []value{{operation: rows}}}}
	for _, e := range s.limits.equalities {
		if e.column != col.Name && e.isConstant() && !e.mayFail() && e.isDirect() {
			known = append(known, e)
		}
	}
	for _, key := range k.tracking[r.OID].Keys {
		if p, ok := probeBy(key, known); ok && p.isUnique(r) && slices.Contains(key, known[0].part()) {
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

// A sortKey is a column by which a plan sorts.
type sortKey struct {
	*column
	descending, nullsFirst bool
}

// firstSortKey has no column unless that has ranges.
func (k *keyer) firstSortKey() (key sortKey) {
	keys := k.plan.nodes[1].expressions["Sort Key"]
	if len(keys) == 0 || k.redefines("=") {
		return key
	}
	first := keys[0]
	if n := len(first); first.At(n-2).Text == "NULLS" {
		first, key.nullsFirst = first[:n-2], first[n-1].Text == "FIRST"
	}
	if key.descending = first.At(len(first)-1).Text == "DESC"; key.descending {
		first = first[:len(first)-1]
	}
	if _, col, class := k.columnOf(term{ts: first}); class.form().Ordered() {
		key.column = col
	}
	return key
}

// edgeCovers returns the covers of s if the sorted column goes no further than edge, or nil
// if that gains nothing.
func (k *keyer) edgeCovers(s *scan, sorted sortKey, edge value) []cover {
	if sorted.column == nil {
		return nil
	}
	var bounds []bound
	for _, e := range s.top.expressions["Filter"] {
		bounds = append(bounds, k.boundsOn(s, readPredicate(e), func(other *column) bool { return other == sorted.column })...)
	}
	// Buckets have NULL above all values, and a bound lets none through.
	if sorted.nullsFirst && len(bounds) == 0 {
		return nil
	}
	bounds = slices.DeleteFunc(bounds, func(b bound) bool { return b.upper != sorted.descending })
	ranges := rangesOf(append(bounds, bound{sorted.Name, k.classOf(sorted.Type), !sorted.descending, 0, edge}))
	limits := condition{equalities: ranges}
	if s.bound {
		limits.and(s.limits)
	}
	r := s.members[0]
	covers := coversOf(limits, r, k.tracking[r.OID].Keys)
	used := slices.Concat(covers...).equalities()
	if slices.ContainsFunc(used, func(e equality) bool { return !e.isConstant() }) { // the companion was planned without these
		return nil
	}
	if !slices.ContainsFunc(used, func(e equality) bool { return slices.ContainsFunc(ranges, e.equal) }) {
		return nil
	}
	return covers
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

// ShowColumns is [Execution.Show] for a caller that can give any column of the result.
// That spares a page its companion if it prints the column that it is sorted by.
func (x *Execution) ShowColumns(column func(position int) ([]driver.Value, bool)) {
	p := x.analysis.page
	if p == nil {
		return
	}
	if values, ok := column(p.position); ok {
		x.Show(values)
	}
	if x.edge == "" || p.edge == nil || p.sortedAt < 0 {
		return
	}
	if values, ok := column(p.sortedAt); ok && len(values) > 0 {
		x.edge = "" // so that nothing is fetched
		if text, ok := p.sortedClass.shown(values[len(values)-1]); ok {
			x.sortedEdge = text
		}
	}
}

// Show narrows the read set, given that column of every row of the result.
func (x *Execution) Show(values []driver.Value) {
	p := x.analysis.page
	if p == nil || len(values) > maxKeys || !x.Cacheable() {
		return
	}
	keys := make([]string, len(values))
	for i, value := range values {
		if text, ok := p.class.shown(value); ok {
			keys[i] = text
		} else if p.printed.covers != nil {
			return
		}
	}
	if x.shown = keys; p.limit != nil && len(keys) > 0 {
		if limit, _ := x.appendValues(nil, *p.limit, intClass); slices.Equal(limit, []string{strconv.Itoa(len(keys))}) {
			x.edge = keys[len(keys)-1]
		}
	}
}

// shown is canonical for a value of a result.
func (c class) shown(value driver.Value) (string, bool) {
	switch v := value.(type) {
	case int64:
		return strconv.FormatInt(v, 10), true
	case []byte:
		return c.canonical(string(v))
	case string:
		return c.canonical(v)
	case time.Time:
		if sentAsItIs(v) { // or else it may stand for infinity
			return c.canonical(string(pq.FormatTimestamp(v)))
		}
	}
	return "", false
}
