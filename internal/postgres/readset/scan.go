package readset

import (
	"regexp"
	"slices"
	"strconv"
	"strings"

	"github.com/txcache/txcache/internal/encoding/sqltext"
)

// A scan is one use of a table, with its partitions or children if the plan
// reads those as one.
type scan struct {
	top     *node // nil for a scan inside a function
	nodes   []*node
	members []*relation

	columns    map[string]bool
	allColumns bool
	renamed    bool // the plan may call its columns by other names

	// Filled in by the keyer.
	limits condition // what its rows must meet to matter, as far as is known
	bound  bool      // limits is final, and gives keys
	fetch  *fetch
}

func (s *scan) reads(column string) bool { return s.allColumns || s.columns[column] }

// resolve finds the plan's scans and the columns that they read.
func (p *plan) resolve(c *catalog) error {
	p.scanNamed = map[string]*scan{}
	setOp := c.any(func(s *source) bool { return s.setOp })
	for _, n := range p.nodes {
		inputs := n.inputs()
		switch {
		case n.scan != nil:
			continue
		case n.appendsTables() && (!setOp || c.arePartitions(inputs)): // else only inheritance makes an Append
		case n.isTable():
			inputs = []*node{n}
		default:
			continue
		}
		if err := p.addScan(c, n, inputs); err != nil {
			return err
		}
	}
	p.nameParents()
	p.findColumns(c)
	return nil
}

func (n *node) isTable() bool { return n.relation != (name{}) && n.kind != "ModifyTable" }

func (n *node) appendsTables() bool {
	inputs := n.inputs()
	return n.kind == "Append" && len(inputs) > 0 && !slices.ContainsFunc(inputs, func(n *node) bool { return !n.isTable() })
}

// arePartitions reports whether nodes can only be the scans that one use of a
// partitioned table expands to, and not the branches of a UNION. They must be
// distinct leaves of it, none named on its own, all with the same filter.
func (c *catalog) arePartitions(nodes []*node) bool {
	var members, named []*relation
	for _, n := range nodes {
		found := c.relationShelf.find(n.relation)
		if len(found) != 1 || slices.Contains(members, found[0]) || found[0].named || n.filter() != nodes[0].filter() {
			return false
		}
		members = append(members, found[0])
		for _, r := range c.lineage(found[0]) {
			if r.named && !slices.Contains(named, r) {
				named = append(named, r)
			}
		}
	}
	return len(named) == 1 && named[0].Kind == "p" &&
		!slices.ContainsFunc(members, func(r *relation) bool { return !slices.Contains(c.lineage(r), named[0]) })
}

// filter returns the text of n's filter, without n's alias.
func (n *node) filter() string {
	var text strings.Builder
	for _, t := range slices.Concat(n.expressions["Filter"]...) {
		if t.Name() != n.alias {
			text.WriteString(t.Text + " ")
		}
	}
	return text.String()
}

func (p *plan) addScan(c *catalog, top *node, nodes []*node) error {
	s := &scan{top: top, nodes: nodes, columns: map[string]bool{}}
	for _, n := range nodes {
		if strings.HasPrefix(n.relation.schema, "pg_temp") {
			return nil // the judge refuses it
		}
		found := c.relationShelf.find(n.relation)
		if len(found) != 1 {
			return errStale
		}
		s.members = append(s.members, found[0])
		s.renamed = s.renamed || c.mayBeRenamed(found[0])
	}
	for _, n := range nodes {
		n.scan, p.scanNamed[n.alias] = s, s
		// An index can make a filter needless, and then its columns do not show.
		s.allColumns = s.allColumns || s.renamed || n.kind != "Seq Scan"
	}
	top.scan, p.scans = s, append(p.scans, s)
	return nil
}

// mayBeRenamed reports whether EXPLAIN may label r's columns with names from an
// alias list, or from before an ALTER TABLE.
func (c *catalog) mayBeRenamed(r *relation) bool {
	for _, ancestor := range c.lineage(r) {
		if c.any(func(s *source) bool { return s.aliased[ancestor.Name] }) {
			return true
		}
		if len(ancestor.Children) == 0 {
			continue
		}
		oid := strconv.FormatUint(uint64(ancestor.OID), 10)
		outdated := func(stored [2]string) bool { return stored[1] == oid && !ancestor.hasColumns(stored[0]) }
		for _, other := range c.relations {
			if slices.ContainsFunc(other.Stored, outdated) {
				return true
			}
		}
		if slices.ContainsFunc(c.called, func(f *function) bool { return slices.ContainsFunc(f.Stored, outdated) }) {
			return true
		}
	}
	return false
}

// numbered matches the suffix with which EXPLAIN makes an alias unique.
var numbered = regexp.MustCompile(`_\d+$`)

// nameParents lets p name the scan whose members are p_1, p_2 and so on, where
// that can mean nothing else.
func (p *plan) nameParents() {
	claims := map[string][]*scan{}
	for _, n := range p.nodes {
		if n.kind == "Result" && len(n.inputs()) == 0 && len(n.expressions["One-Time Filter"]) > 0 {
			return // a table was optimised away, and its alias could be any
		}
	}
	for _, s := range p.scans {
		// A child that is a scan of its own has a parent too, which may have the name.
		if s.top != s.nodes[0] || len(s.members[0].Parents)+len(s.members[0].Children) > 0 && s.top.role == "Member" {
			stem := numbered.ReplaceAllString(s.nodes[0].alias, "")
			claims[stem] = append(claims[stem], s)
		}
	}
	const longestUncut = 55
	for stem, scans := range claims {
		if len(scans) == 1 && scans[0].top != scans[0].nodes[0] && p.nodeNamed[stem] == nil && !numbered.MatchString(stem) && len(stem) < longestUncut {
			p.scanNamed[stem] = scans[0]
		}
	}
}

func (p *plan) findColumns(c *catalog) {
	for _, n := range p.nodes {
		for _, e := range n.others() {
			p.noteColumns(e)
		}
		for _, e := range n.output {
			if _, plain := readRef(e); !plain || !n.mayListSpareColumns() {
				p.noteColumns(e)
			}
		}
	}
	everywhere := c.any(func(s *source) bool { return s.hidesExpr })
	for _, n := range p.nodes {
		everywhere = everywhere || n.isShared() ||
			n.kind == "Values Scan" && c.any(func(s *source) bool { return s.namesValues })
	}
	// Servers before 17 print "x IN (SELECT ...)" as "SubPlan 1", without the x.
	tests := p.version < 170000 && c.printed.mentions("subplan") &&
		(c.printed.mentions("hashed") || c.any(func(s *source) bool { return s.comparesSub }))
	p.hidesExpr = everywhere || tests
	unnamed := p.hidesExpr && c.any((*source).mayReadUnnamed)
	for _, s := range p.scans {
		if everywhere || tests && !p.inInnermostSubplan(s.top) {
			s.allColumns = s.allColumns || unnamed
			s.noteMentioned(c)
		}
	}
}

// noteMentioned adds every column whose name is in the statement's sources, for
// where the plan does not show all that are read.
func (s *scan) noteMentioned(c *catalog) {
	for _, col := range s.members[0].Columns {
		if c.mentions(col.Name) {
			s.note(col.Name)
		}
	}
}

// mayListSpareColumns reports whether n is a scan that may pass on whole stored
// rows, to a parent that prints each column that it takes from them.
func (n *node) mayListSpareColumns() bool {
	if n.kind != "Seq Scan" || n.role != "Outer" && n.role != "Inner" {
		return false
	}
	switch n.parent.kind {
	case "Nested Loop", "Hash Join", "Aggregate", "Group", "Result", "ProjectSet":
		return true
	}
	return false
}

// isShared reports whether n is a subplan that other branches of a set operation
// may run too. EXPLAIN prints it once, with the first branch's columns.
func (n *node) isShared() bool {
	for above := n.parent; n.role == "SubPlan" && above != nil && !above.isSubplan(); above = above.parent {
		if above.parent != nil && above.parent.merges() {
			return true
		}
	}
	return false
}

// inInnermostSubplan reports whether n is in a subplan that uses no other.
func (p *plan) inInnermostSubplan(n *node) bool {
	for n != nil && n.role != "SubPlan" {
		n = n.parent
	}
	return n != nil && !slices.ContainsFunc(p.nodes, func(other *node) bool {
		return other != n && other.role == "SubPlan" && other.within(n)
	})
}

func (p *plan) noteColumns(ts sqltext.Tokens) {
	for _, ref := range refsIn(ts) {
		if ref.alias == "" {
			for _, s := range p.scans {
				if s.members[0].column(ref.column) != nil {
					s.note(ref.column)
				}
			}
		} else if s := p.scanNamed[ref.alias]; s != nil {
			s.note(ref.column)
		}
	}
}

func (s *scan) note(name string) {
	if col := s.members[0].column(name); col == nil || col.Virtual {
		s.allColumns = true
	} else {
		s.columns[col.Name] = true
	}
}
