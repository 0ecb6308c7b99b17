package readset

import (
	"context"
	"slices"
	"strconv"
	"strings"

	"github.com/txcache/txcache/internal/postgres/wire"
)

// A fetch is the part of the companion query that gets the values which the rows
// of one scan pass to others, or the value of a setting.
type fetch struct {
	index   int    // in Analysis.fetches
	from    string // empty for a setting
	where   cover
	columns []string // the expressions that it selects

	readable map[string]bool // the columns that the role may select; nil once compiled
}

// fromClause returns a relation in which the current role sees every row of s
// that the statement can, or nil if there may be none.
func (k *keyer) fromClause(s *scan) *relation {
	var named []*relation
	for _, r := range k.lineage(s.members[0]) {
		if r.named {
			named = append(named, r)
		}
	}
	for _, r := range named {
		if slices.ContainsFunc(s.members, func(m *relation) bool { return !slices.Contains(k.lineage(m), r) }) {
			continue
		}
		// Policies must hide the same rows from both queries, and for good: not by
		// another role's rights, and not by what other tables hold.
		if r.Filtered {
			policies := k.reach(r.sources, nil)
			viewed := slices.ContainsFunc(sortedValues(k.relations), func(r *relation) bool { return r.Kind == "v" })
			if viewed || len(named) > 1 || len(policies.relations) > 0 {
				continue
			}
		}
		return r
	}
	return nil
}

func (k *keyer) newFetch(r *relation, s *scan, where cover) *fetch {
	f := &fetch{from: r.quoted(), where: where, readable: map[string]bool{}}
	if len(s.members) == 1 && s.members[0] == r {
		f.from = "ONLY " + f.from
	}
	for _, col := range r.Columns {
		f.readable[col.Name] = col.Selectable
	}
	for _, p := range where {
		if slices.ContainsFunc(p.columns, func(name string) bool { return !f.readable[name] }) {
			return nil
		}
	}
	k.fetches = append(k.fetches, f)
	return f
}

func (k *keyer) settingValue(setting string, c class) value {
	text := "pg_catalog.current_setting(" + quoteLiteral(setting) + ", true)"
	if c != textClass {
		text = "(CASE WHEN " + text + " OPERATOR(pg_catalog.<>) '' THEN " + text + " END)::" + c.sqlType()
	}
	if len(k.fetches) == 0 || k.fetches[0].from != "" {
		k.fetches = slices.Insert(k.fetches, 0, &fetch{})
	}
	return value{fetch: k.fetches[0], text: text}
}

// markFetches makes each fetch select what c needs of it.
func (c cover) markFetches() {
	for _, p := range c {
		for _, e := range p.equalities {
			for _, v := range e.values {
				if f := v.fetch; f != nil && !slices.Contains(f.columns, v.text) {
					f.columns = append(f.columns, v.text)
					f.where.markFetches()
				}
			}
		}
	}
}

// fetched holds the outcome of one fetch.
type fetched struct {
	ok      bool
	needs   []int      // the fetches whose rows its condition uses
	columns [][]string // the values of each
}

func (f fetched) exceedsKeys() bool { return len(f.columns) > 0 && len(f.columns[0]) > maxKeys }

// runCompanion fills in x.fetched. A fetch that fails or passes its cap is left
// not ok, as are those that depend on it.
func (x *execution) runCompanion(ctx context.Context, q wire.Querier, fetches []*fetch) error {
	x.fetched = make([]fetched, len(fetches))
	query := x.companionQuery(fetches)
	if query == "" || ctx.Err() != nil {
		return ctx.Err()
	}
	results, err := q.Query(ctx, savepoint+";"+query+";"+release)
	if err != nil || len(results) != 1 {
		clear(x.fetched)
		if err == nil || wire.Code(err) == "25P02" { // the transaction had failed before
			return nil
		}
		if _, err := cleanUp(ctx, q, rollback+";"+release); err != nil {
			return err
		}
		return ctx.Err()
	}
	x.take(results[0])
	return nil
}

// take reads the result of companionQuery.
func (x *execution) take(result wire.Result) {
	for _, row := range result {
		i, err := strconv.Atoi(row[0])
		if err != nil || i < 0 || i >= len(x.fetched) {
			clear(x.fetched)
			return
		}
		for c := range x.fetched[i].columns {
			x.fetched[i].columns[c] = append(x.fetched[i].columns[c], row[1+c])
		}
	}
	for i := range x.fetched {
		f := &x.fetched[i]
		f.ok = f.ok && len(f.columns[0]) <= maxCompanionRows && !slices.ContainsFunc(f.needs, func(i int) bool { return !x.fetched[i].ok })
	}
}

// companionQuery returns one statement whose rows each hold the index of a fetch
// and its columns, or "" if no fetch can be made.
func (x *execution) companionQuery(fetches []*fetch) string {
	width := 0
	for _, f := range fetches {
		width = max(width, len(f.columns))
	}
	var with, selects []string
	for i, f := range fetches {
		from, ok := x.fromWhere(f)
		if !ok {
			continue
		}
		x.fetched[i].ok, x.fetched[i].columns = true, make([][]string, len(f.columns))
		columns := f.columns
		if len(fetches) > 1 {
			columns = make([]string, len(f.columns))
			for c := range columns {
				columns[c] = "c" + strconv.Itoa(c)
			}
			with = append(with, "f"+strconv.Itoa(i)+"("+strings.Join(columns, ",")+") AS (SELECT "+strings.Join(f.columns, ",")+from+")")
			from = " FROM f" + strconv.Itoa(i)
		}
		selects = append(selects, "SELECT "+strconv.Itoa(i)+",pg_catalog.concat("+strings.Join(columns, "),pg_catalog.concat(")+")"+
			strings.Repeat(",NULL::pg_catalog.text", width-len(columns))+from)
	}
	if len(with) == 0 {
		return strings.Join(selects, "")
	}
	return "WITH " + strings.Join(with, ",") + " " + strings.Join(selects, " UNION ALL ")
}

// fromWhere returns the clauses that follow f's select list.
func (x *execution) fromWhere(f *fetch) (string, bool) {
	if f.from == "" {
		return "", true
	}
	probes := make([]string, len(f.where))
	for i, p := range f.where {
		tests := make([]string, len(p.equalities))
		for j, e := range p.equalities {
			var ok bool
			if tests[j], ok = x.test(f, e); !ok {
				return "", false
			}
		}
		probes[i] = strings.Join(tests, " AND ")
	}
	return " FROM " + f.from + " WHERE " + strings.Join(probes, " OR ") + " LIMIT " + strconv.Itoa(maxCompanionRows+1), true
}

// test returns e as SQL.
func (x *execution) test(f *fetch, e equality) (string, bool) {
	var constants, tests []string
	equals := quoteName(e.column) + " OPERATOR(pg_catalog.=) "
	for _, v := range e.values {
		if v.fetch == nil {
			var ok bool
			if constants, ok = x.appendValues(constants, v, e.class); !ok {
				return "", false
			}
			continue
		}
		if !x.fetched[v.fetch.index].ok {
			return "", false
		}
		x.fetched[f.index].needs = append(x.fetched[f.index].needs, v.fetch.index)
		tests = append(tests, equals+"ANY(ARRAY(SELECT c"+strconv.Itoa(slices.Index(v.fetch.columns, v.text))+
			cast(e.class, "")+" FROM f"+strconv.Itoa(v.fetch.index)+"))")
	}
	if len(constants) == 1 {
		tests = append(tests, equals+x.constant(quoteLiteral(constants[0]))+cast(e.class, ""))
	} else if len(constants) > 1 || len(tests) == 0 {
		tests = append(tests, equals+"ANY("+x.constant(quoteArray(constants))+cast(e.class, "[]")+")")
	}
	return "(" + strings.Join(tests, " OR ") + ")", true
}

// constant returns what stands for a quoted literal in the companion.
func (x *execution) constant(literal string) string {
	if x.params == nil {
		return literal
	}
	*x.params = append(*x.params, literal)
	return "$" + strconv.Itoa(len(*x.params))
}

func cast(c class, suffix string) string {
	if c == enumClass {
		return "" // the server infers it from the column
	}
	return "::" + c.sqlType() + suffix
}
