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
	index   int     // in Analysis.fetches
	from    string  // empty for a setting
	where   []cover // the first whose values are known is used
	filters []filter
	unique  [][]string // the keys that name one row each
	columns []string   // the expressions that it selects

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

func (k *keyer) newFetch(r *relation, s *scan, where []cover) *fetch {
	f := &fetch{from: r.quoted(), readable: map[string]bool{}}
	if len(s.members) == 1 && s.members[0] == r {
		f.from = "ONLY " + f.from
	}
	for _, col := range r.Columns {
		f.readable[col.Name] = col.Selectable
	}
	f.where = slices.DeleteFunc(where, func(c cover) bool {
		return slices.ContainsFunc(c.equalities(), func(e equality) bool { return !f.readable[e.column] || !e.isDirect() })
	})
	if len(f.where) == 0 {
		return nil
	}
	f.filters = k.filtersOf(s, f)
	for _, p := range slices.Concat(f.where...) {
		if p.isUnique(r) {
			f.unique = append(f.unique, p.columns)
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

// markFetches makes each fetch select what covers need of it.
func markFetches(covers []cover) {
	for _, e := range slices.Concat(covers...).equalities() {
		for _, v := range e.values {
			if f := v.fetch; f != nil && !slices.Contains(f.columns, v.text) {
				f.columns = append(f.columns, v.text)
				markFetches(f.where)
			}
		}
	}
}

// fetched holds the outcome of one fetch.
type fetched struct {
	ok      bool
	needs   []int      // the fetches whose rows its condition uses
	columns [][]string // the values of each
	rows    int        // how many it read, repeats included
	single  bool       // it is expected to read one at most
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
	results, err := q.Query(ctx, savepoint+";"+impatient+query+";"+rollback+";"+release)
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
		rows, rowsErr := strconv.Atoi(row[1])
		if err != nil || rowsErr != nil || i < 0 || i >= len(x.fetched) {
			clear(x.fetched)
			return
		}
		x.fetched[i].rows += rows
		for c := range x.fetched[i].columns {
			x.fetched[i].columns[c] = append(x.fetched[i].columns[c], row[2+c])
		}
	}
	for i := range x.fetched {
		f := &x.fetched[i]
		f.ok = f.ok && f.rows <= maxCompanionRows && !slices.ContainsFunc(f.needs, func(i int) bool { return !x.fetched[i].ok })
	}
}

// companionQuery returns one statement whose rows each hold the index of a fetch, how
// many of its rows have the same values, and those values. It returns "" if no fetch can be made.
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
		name, columns := "f"+strconv.Itoa(i), make([]string, len(f.columns))
		for c := range columns {
			columns[c] = "c" + strconv.Itoa(c)
		}
		count, group := "pg_catalog.count(*)", " GROUP BY "+strings.Join(columns, ",")
		if x.fetched[i].single {
			count, group = "1", ""
		}
		if len(fetches) == 1 && x.fetched[i].single {
			columns = f.columns
		} else {
			with = append(with, name+"("+strings.Join(columns, ",")+") AS (SELECT "+strings.Join(f.columns, ",")+from+")")
			from = " FROM " + name + group
		}
		selects = append(selects, "SELECT "+strconv.Itoa(i)+","+count+",pg_catalog.concat("+strings.Join(columns, "),pg_catalog.concat(")+")"+
			strings.Repeat(",NULL::pg_catalog.text", width-len(columns))+from)
	}
	if len(with) == 0 {
		return strings.Join(selects, "")
	}
	return "WITH " + strings.Join(with, ",") + " " + strings.Join(selects, " UNION ALL ")
}

// fromWhere returns the clauses that follow f's select list.
func (x *execution) fromWhere(f *fetch) (string, bool) {
	if x.fetched[f.index].single = true; f.from == "" {
		return "", true
	}
	i := slices.IndexFunc(f.where, x.canTest)
	if i < 0 {
		return "", false
	}
	probes := make([]string, len(f.where[i]))
	for i, p := range f.where[i] {
		tests := make([]string, len(p.equalities))
		for j, e := range p.equalities {
			tests[j] = x.test(f, e)
		}
		probes[i] = strings.Join(tests, " AND ")
		if i > 0 || !slices.ContainsFunc(f.unique, func(key []string) bool { return slices.Equal(key, p.columns) }) {
			x.fetched[f.index].single = false
		}
	}
	where := "(" + strings.Join(probes, " OR ") + ")"
	for _, filter := range f.filters {
		if text := x.filterSQL(filter); text != "" {
			where += " AND (" + text + ")"
		}
	}
	return " FROM " + f.from + " WHERE " + where + " LIMIT " + strconv.Itoa(maxCompanionRows+1), true
}

// canTest reports whether each value of c is known, or is being fetched.
func (x *execution) canTest(c cover) bool {
	for _, p := range c {
		for _, e := range p.equalities {
			for _, v := range e.values {
				if v.fetch != nil {
					if !x.fetched[v.fetch.index].ok {
						return false
					}
				} else if _, ok := x.appendValues(nil, v, e.class); !ok {
					return false
				}
			}
		}
	}
	return true
}

// test returns e, which must pass canTest, as SQL.
func (x *execution) test(f *fetch, e equality) string {
	var constants, tests []string
	state := &x.fetched[f.index]
	equals := quoteName(e.column) + " OPERATOR(pg_catalog.=) "
	for _, v := range e.values {
		if v.operation == null {
			tests = append(tests, quoteName(e.column)+" IS NULL")
			continue
		} else if v.fetch == nil {
			constants, _ = x.appendValues(constants, v, e.class)
			continue
		}
		state.needs, state.single = append(state.needs, v.fetch.index), state.single && x.fetched[v.fetch.index].single
		tests = append(tests, equals+"ANY(ARRAY(SELECT c"+strconv.Itoa(slices.Index(v.fetch.columns, v.text))+
			cast(e.class, "")+" FROM f"+strconv.Itoa(v.fetch.index)+"))")
	}
	state.single = state.single && len(constants)+len(tests) <= 1
	if len(constants) == 1 {
		tests = append(tests, equals+x.constant(quoteLiteral(constants[0]))+cast(e.class, ""))
	} else if len(constants) > 1 || len(tests) == 0 {
		tests = append(tests, equals+"ANY("+x.constant(quoteArray(constants))+cast(e.class, "[]")+")")
	}
	return "(" + strings.Join(tests, " OR ") + ")"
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
