package readset

import (
	"slices"
	"strings"
	"testing"

	"github.com/txcache/txcache/internal/encoding/sqltext"
)

// FuzzExpression feeds the readers of plan expressions and of source text. They
// only ever see tokens within the size and depth limits of [sqltext.Scan].
func FuzzExpression(f *testing.F) {
	for _, seed := range []string{
		"((i.id = $65) AND ((u.email)::text = ANY ((ARRAY[$66, 'a'::character varying])::text[])))",
		"((b.item = 1) OR ((b.n = (InitPlan 1).col1) AND (NOT (hashed SubPlan 1))))",
		"(d.t = (NULLIF(current_setting('a.b'::text, true), ''::text))::integer)",
		"(COALESCE(i.name, max((i.ends)::date)))::timestamp(3) with time zone",
		"SELECT age(a), (x).f FROM ONLY (s.t) AS u (a, b), (VALUES (1), (y)) v LIMIT 1 + 2",
		"SELECT EXISTS (SELECT * FROM (t JOIN u ON EXISTS ((TABLE t))) j) FROM t AS x",
		"DECLARE r t%ROWTYPE; d s.t.c%TYPE := $1; BEGIN SELECT * INTO r FROM t; FOR d IN SELECT a % 2 LOOP r.c[1] := d::date; END LOOP; RETURN r; END",
		"SELECT CAST(min(x) AS date) FROM jsonb_to_record($1) AS r (x date)",
	} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, text string) {
		ts, ok := sqltext.Scan(text)
		if !ok {
			return
		}
		// Any column that gives a key must also count as read.
		refs := refsIn(ts)
		var check func(predicate)
		check = func(p predicate) {
			for _, c := range p.comparisons {
				r, ok := readRef(c.left.ts)
				if ok && r.alias != "" && isPrintedName(c.left.ts[0]) && !slices.Contains(refs, r) {
					t.Errorf("%v is compared but not among %v", r, refs)
				}
			}
			for _, arm := range slices.Concat(p.choices...) {
				check(arm)
			}
		}
		check(readPredicate(ts))
		if p := readPredicate(slices.Concat(sqltext.Tokens{{Class: sqltext.Word, Text: "NOT"}, {Class: sqltext.Punct, Text: "("}},
			ts, sqltext.Tokens{{Class: sqltext.Punct, Text: ")"}})); len(p.comparisons)+len(p.orderings)+len(p.nulls)+len(p.choices) > 0 {
			t.Errorf("a negation proves %v", p)
		}

		c := newCatalog(newKnowledge(), nil)
		c.printed = newSource(ts, inPlan)
		c.sources = []*source{c.printed, newSource(ts, inStatement), newSource(ts, inBody)}
		j := &judge{catalog: c, plan: &plan{hidesExpr: true}, settings: map[string]bool{}, clockParams: map[int]bool{}}
		for _, s := range c.sources {
			j.judgeSource(s)
			s.relations = []*relation{{object: object{Name: "t"}}}
			s.mayReadUnnamed()
		}
		j.judgeClock()
		body := c.sources[2]
		body.function, body.variables = &function{Result: timeTypes[0], Arguments: timeTypes[:1]}, readVariables(ts)
		j.mayCastText(body)
		j.mayAssignText(body)
		for i := range ts {
			c.mayChoose(operator{Name: "%"}, body, i)
			if body.copiesType(i) {
				j.knowsCopiedType(body, i)
			}
		}

		depth := 0
		for _, token := range fenceExists(ts) {
			depth += token.Nesting()
		}
		if depth != 0 {
			t.Error("fencing EXISTS unbalanced the brackets")
		}
	})
}

// FuzzValues checks that canonical values are fixed points, and that arrays read
// back as they were written.
func FuzzValues(f *testing.F) {
	for _, seed := range []string{" +007", "-0", "{A0EEBC999C0B4EF8BB6D6BB9BD380A11}", "Yes", `{a,"b\"",NULL}`, "{{1}}"} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, text string) {
		for c := boolClass; c <= intClass; c++ {
			for _, array := range []bool{false, true} {
				values, _ := c.appendValues(nil, text, array)
				for _, v := range values {
					if again, ok := c.canonical(v); !ok || again != v {
						t.Errorf("class %d: %q became %q, then %q", c, text, v, again)
					}
				}
			}
		}
		want := strings.SplitN(strings.ReplaceAll(text, "\x00", ""), "|", maxKeys)
		ts, ok := sqltext.Scan(quoteArray(want))
		literal, _ := ts.At(0).Value()
		if got, _ := elements(literal, true); ok && (len(ts) != 1 || !slices.Equal(got, want)) {
			t.Errorf("%q read back as %q", want, got)
		}
	})
}
