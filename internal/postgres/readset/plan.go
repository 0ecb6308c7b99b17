package readset

import (
	"encoding/json"
	"maps"
	"slices"
	"strings"

	"github.com/txcache/txcache/internal/cache/upstream"
	"github.com/txcache/txcache/internal/encoding/sqltext"
)

// A node is one step of a plan.
type node struct {
	kind     string // such as "Seq Scan"
	role     string // what it is to its parent: "Outer", "Inner", "Member", "SubPlan", ...
	joinType string
	alias    string
	relation name
	subplan  string // such as "SubPlan 1" or "CTE recent", at the top of one
	cte      string // the CTE that it scans

	output       []sqltext.Tokens
	expressions  map[string][]sqltext.Tokens // all others, by EXPLAIN's label
	groupingSets bool

	parent   *node
	children []*node
	scan     *scan // the one that it is, or is a member of
}

// A plan is a statement's generic plan.
type plan struct {
	version    int
	paramTypes []uint32
	nodes      []*node // parents first
	nodeNamed  map[string]*node

	// Filled in by resolve.
	scans     []*scan
	scanNamed map[string]*scan
	hidesExpr bool // EXPLAIN left out an expression that may read a column
}

// labels holds the properties of a node that are not expressions.
var labels = setOf(`Node_Type Parent_Relationship Join_Type Alias Relation_Name Schema Subplan_Name CTE_Name
	Function_Name Table_Function_Name Index_Name Scan_Direction Strategy Partial_Mode Command Operation
	Cache_Mode Sampling_Method Custom_Plan_Provider Tuplestore_Name Remote_SQL Relations Foreign_File Foreign_Program`)

func parsePlan(text string) (*plan, error) {
	if len(text) > maxPlanBytes {
		return nil, refusal{Reason: upstream.Reason{Kind: kindComplex, Detail: "the plan is too large"}}
	}
	var explained []struct{ Plan map[string]any }
	if err := json.Unmarshal([]byte(text), &explained); err != nil || len(explained) != 1 || explained[0].Plan == nil {
		return nil, refusal{Reason: upstream.Reason{Kind: kindComplex, Detail: "the plan is not that of one query"}}
	}
	p := &plan{nodeNamed: map[string]*node{}}
	if !p.addNode(explained[0].Plan, nil) {
		return nil, refusal{Reason: upstream.Reason{Kind: kindComplex, Detail: "an expression is too long or too deep"}}
	}
	return p, nil
}

func (p *plan) addNode(properties map[string]any, parent *node) bool {
	text := func(label string) string { s, _ := properties[label].(string); return s }
	n := &node{
		kind: text("Node Type"), role: text("Parent Relationship"), joinType: text("Join Type"), alias: text("Alias"),
		subplan: text("Subplan Name"), cte: text("CTE Name"), groupingSets: properties["Grouping Sets"] != nil,
		expressions: map[string][]sqltext.Tokens{}, parent: parent,
	}
	if table := text("Relation Name"); table != "" {
		n.relation = name{text("Schema"), table}
	}
	p.nodes = append(p.nodes, n)
	if parent != nil {
		parent.children = append(parent.children, n)
	}
	if n.alias != "" {
		p.nodeNamed[n.alias] = n
	}
	for label, value := range properties {
		if label != "Plans" && !labels[strings.ReplaceAll(label, " ", "_")] && !n.addExpressions(label, value) {
			return false
		}
	}
	n.output = n.expressions["Output"]
	delete(n.expressions, "Output")
	children, _ := properties["Plans"].([]any)
	for _, child := range children {
		if properties, ok := child.(map[string]any); !ok || !p.addNode(properties, n) {
			return false
		}
	}
	return true
}

// addExpressions takes every string in a property for an expression, so that a
// property we have never seen still has its columns and functions counted.
func (n *node) addExpressions(label string, value any) bool {
	var inner []any
	switch v := value.(type) {
	case string:
		ts, ok := sqltext.Scan(v)
		if label == "Window" && len(ts) > 0 {
			ts = ts[1:] // its name
		}
		n.expressions[label] = append(n.expressions[label], ts)
		return ok
	case []any:
		inner = v
	case map[string]any:
		inner = slices.Collect(maps.Values(v))
	}
	return !slices.ContainsFunc(inner, func(v any) bool { return !n.addExpressions(label, v) })
}

// others returns n's expressions apart from its output.
func (n *node) others() []sqltext.Tokens {
	var all []sqltext.Tokens
	for _, label := range slices.Sorted(maps.Keys(n.expressions)) {
		all = append(all, n.expressions[label]...)
	}
	return all
}

// tokens returns all expressions of the plan, with semicolons between them.
func (p *plan) tokens() sqltext.Tokens {
	var all sqltext.Tokens
	for _, n := range p.nodes {
		for _, e := range slices.Concat(n.output, n.others()) {
			all = append(append(all, e...), sqltext.Token{Class: sqltext.Punct, Text: ";"})
		}
	}
	return all
}

// isSubplan reports whether n is the top of a subquery that runs on its own.
func (n *node) isSubplan() bool { return n.role == "SubPlan" || n.role == "InitPlan" }

// inputs returns the children whose rows n consumes.
func (n *node) inputs() []*node {
	return slices.DeleteFunc(slices.Clone(n.children), (*node).isSubplan)
}

// merges reports whether n's rows come from several inputs, which EXPLAIN all
// calls by the names of the first.
func (n *node) merges() bool {
	return n.scan == nil && (n.kind == "Append" || n.kind == "Merge Append" || n.kind == "SetOp" || n.kind == "Recursive Union")
}

// within reports whether n is top or below it.
func (n *node) within(top *node) bool {
	for n != nil && n != top {
		n = n.parent
	}
	return n != nil
}

// paramOf returns n if ts is the statement's parameter $n, and else zero.
func (p *plan) paramOf(ts sqltext.Tokens) int {
	n := ts.At(0).Index() - paramOffset
	if len(ts) != 1 || n < 1 || n > len(p.paramTypes) {
		return 0
	}
	for _, other := range p.nodes {
		if _, results, ok := strings.Cut(other.subplan, "(returns "); ok && strings.Contains(results, ts[0].Text) {
			return 0
		}
	}
	return n
}

// initPlanOf returns the uncorrelated subquery whose only result is ts, if any.
func (p *plan) initPlanOf(ts sqltext.Tokens) *node {
	for _, n := range p.nodes {
		switch {
		case n.role != "InitPlan" || !strings.HasPrefix(n.subplan, "InitPlan "):
		case len(ts) == 1 && ts[0].Index() <= paramOffset && strings.HasSuffix(n.subplan, "(returns "+ts[0].Text+")"),
			len(ts) == 6 && n.subplan == ts[1].Text+" "+ts[2].Text && ts[5].Is("col1"):
			return n
		}
	}
	return nil
}

// outputsBehind returns the expressions that give the columns of a scan of a
// function, subquery or CTE, or nil if the plan does not show them.
func (p *plan) outputsBehind(n *node) []sqltext.Tokens {
	switch n.kind {
	case "Function Scan":
		var calls []sqltext.Tokens
		for _, e := range n.expressions["Function Call"] {
			calls = append(calls, e.Split(",")...)
		}
		return calls
	case "Subquery Scan":
		if inputs := n.inputs(); len(inputs) == 1 {
			return inputs[0].output
		}
	case "CTE Scan":
		var outputs []sqltext.Tokens
		for _, other := range p.nodes {
			if other.subplan == "CTE "+n.cte {
				if other.output == nil {
					return nil
				}
				outputs = append(outputs, other.output...)
			}
		}
		return outputs
	}
	return nil
}
