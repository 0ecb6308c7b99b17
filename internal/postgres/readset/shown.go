package readset

import (
	"database/sql/driver"
	"slices"
	"strconv"
)

// A page is a query that shows the first few of a table's matching rows. Its filter
// and its order decide which those are, so the columns that it only prints matter only
// in the rows that it shows. The result itself names those rows, by a unique key.
type page struct {
	position int // of the key among the result's columns
	key      string
	deciding tableRead // the scan's read, less the columns that are only printed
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
	if s == nil || s.allColumns || read.untracked || k.plan.hidesExpr {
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
	tracking := k.tracking[r.OID]
	p := &page{deciding: k.newTableRead(s, r)}
	if p.deciding.addColumns(deciding, r, r, tracking, []*relation{r}); p.deciding.mask == read.mask {
		return nil
	}
	for i, e := range nodes[0].output {
		ref, _ := readRef(e)
		col := r.column(ref.column)
		if class := k.classOf(col.Type); (class == intClass || class == uuidClass) &&
			slices.ContainsFunc(tracking.Keys, func(key []string) bool { return slices.Equal(key, []string{col.Name}) }) &&
			slices.ContainsFunc(r.Unique, func(numbers []int) bool { return slices.Equal(numbers, []int{col.Number}) }) {
			p.position, p.key = i, col.Name
			return p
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
	if len(values) > maxKeys {
		return
	}
	keys := make([]string, len(values))
	for i, value := range values {
		switch v := value.(type) {
		case int64:
			keys[i] = strconv.FormatInt(v, 10)
		case []byte:
			var ok bool
			if keys[i], ok = uuidClass.canonical(string(v)); !ok {
				return
			}
		default:
			return
		}
	}
	x.shown = keys
}
