package readset

import (
	"context"
	"database/sql/driver"
	"slices"
	"strconv"
	"time"

	"github.com/txcache/txcache/internal/cache/tag"
	"github.com/txcache/txcache/internal/cache/upstream"
	"github.com/txcache/txcache/internal/encoding/sqltext"
	"github.com/txcache/txcache/internal/postgres/keypart"
	"github.com/txcache/txcache/internal/postgres/wire"
)

// A Read is the read set of one execution.
type Read struct {
	// Tags holds all that the result depends on, besides [tag.Schema]. It is empty
	// if either field below is set.
	Tags []tag.Tag
	// Untracked means that the result is valid at its own timestamp only.
	Untracked bool
	// Reason is set if this execution cannot be cached.
	Reason upstream.Reason
}

// An execution is a statement with its arguments.
type execution struct {
	st      *sqltext.Statement
	args    []driver.NamedValue
	inUTC   bool // the session's time zone is that
	fetched []fetched
	params  *[]string // if set, the companion's constants go here, as parameters

	shown      []string // the keys of a page's rows, or nil if they are not known
	edge       string   // the value of lastShown, if it is known
	sortedEdge string   // that of lastFetched, if the result has it

	usedFetched bool // a key has come from fetched
}

// An Execution works out the read set of one run of a statement. Its caller may
// fetch the join keys for it, if that can be done more cheaply.
type Execution struct {
	analysis *Analysis
	execution
	reason upstream.Reason

	asked, answered bool
	query           string
	constants       []string
}

// Execute starts on the read set of st with args, where st has the shape that was analysed.
func (a *Analysis) Execute(st *sqltext.Statement, args []driver.NamedValue) *Execution {
	x := &Execution{analysis: a, execution: execution{st: st, args: args, inUTC: a.inUTC}}
	x.reason = a.reasonFor(&x.execution)
	return x
}

// Cacheable reports whether the read set will have no Reason.
func (x *Execution) Cacheable() bool { return x.reason == upstream.Reason{} }

// Companion returns the query that fetches the join keys, and the quoted values of its
// parameters. The query is empty if there is nothing to fetch.
func (x *Execution) Companion() (query string, params []string) {
	if a := x.analysis; !x.asked && len(a.fetches) > 0 && x.reason == (upstream.Reason{}) && !a.untracked {
		x.fetched, x.params = make([]fetched, len(a.fetches)), &x.constants
		x.query = x.companionQuery(a.fetches)
		if x.asked, x.params = true, nil; x.query == "" || a.futile.skip(x.query, x.constants) || a.expense.skip() {
			x.Unfetched()
		}
	}
	return x.query, x.constants
}

// Fetched takes the result of the Companion, from the transaction that runs the statement.
func (x *Execution) Fetched(result wire.Result) {
	x.answered = true
	x.take(result)
}

// Unfetched says that the Companion was not run, or failed. The tables that it would
// have given keys for then count as a whole.
func (x *Execution) Unfetched() {
	x.fetched = make([]fetched, len(x.analysis.fetches))
	x.query, x.constants, x.asked, x.answered = "", nil, true, true
}

// Cost reports how long the statement and its Companion took, each with its round
// trip. A companion that keeps costing much more is left out for a while.
func (x *Execution) Cost(statement, companion time.Duration) {
	x.analysis.expense.note(statement, companion)
}

// Read returns the read set. It must be called in the transaction that runs the
// statement, which it leaves as it found it. It uses q only if join keys are still to
// be fetched, and returns an error only if the connection or ctx failed.
func (x *Execution) Read(ctx context.Context, q wire.Querier) (Read, error) {
	a := x.analysis
	if x.reason != (upstream.Reason{}) || a.untracked {
		return Read{Reason: x.reason, Untracked: a.untracked}, nil
	}
	if x.Companion(); len(a.fetches) > 0 && !x.answered {
		if err := x.runCompanion(ctx, q, a.fetches); err != nil {
			return Read{}, err
		}
		x.answered = true
	}
	tags := x.tags()
	if !x.usedFetched && slices.ContainsFunc(x.fetched, fetched.exceedsKeys) {
		a.futile.add(x.query, x.constants)
	}
	return Read{Tags: tag.Compact(tags, maxTags)}, nil
}

// tags is like eachRead, but hashes each key once for all partitions of a table. Those
// that do not fit within maxTags count as a whole.
func (x *Execution) tags() []tag.Tag {
	tables := x.analysis.tables
	tags := make([]tag.Tag, 0, len(tables)+len(x.shown))
	if x.analysis.page != nil {
		x.eachRead(func(t *tableRead, columns, values []string) { tags = append(tags, t.tag(columns, values)) })
		return tags
	}
	var (
		buffer [8]uint32
		keys   = buffer[:0]
		keyed  bool
	)
	for i := range tables {
		t := &tables[i]
		if !t.sameKeys {
			keys = keys[:0]
			keyed = x.eachKey(t, func(columns, values []string) { keys = append(keys, keyOf(columns, values)) })
			slices.Sort(keys)
		}
		if !keyed || t.child && len(keys) > 1 && len(tags)+len(keys)+len(tables)-i-1 > maxTags {
			tags = append(tags, t.tag(nil, nil))
			continue
		}
		for _, key := range keys {
			tags = append(tags, tag.Tag{Table: t.oid, Key: key, Columns: t.mask})
		}
	}
	return tags
}

// Describe is like Read, but returns sorted lines for people: "items[id=7](name)"
// for some columns of a key's rows besides the key's own, "items[id=64..127](name)" for a
// range, "users(*)" for all of a
// table, "logs: untracked", or one line "not cached: " and the reason. The lines
// hold argument values.
func (x *Execution) Describe(ctx context.Context, q wire.Querier) ([]string, error) {
	if x.reason != (upstream.Reason{}) {
		return []string{"not cached: " + x.reason.String()}, nil
	}
	if !x.answered && q == nil {
		x.Unfetched()
	} else if !x.answered {
		if err := x.runCompanion(ctx, q, x.analysis.fetches); err != nil {
			return nil, err
		}
	}
	var d description
	x.eachRead(d.add)
	return d.lines(), nil
}

func (a *Analysis) reasonFor(x *execution) upstream.Reason {
	if a.Reason != (upstream.Reason{}) {
		return a.Reason
	}
	if len(x.args) != x.st.Params {
		return upstream.Reason{Kind: kindFailed, Detail: "wrong number of arguments"}
	}
	for _, n := range a.clockParams {
		if n > x.st.Params {
			if slices.ContainsFunc(x.st.Literals[n-x.st.Params-1], sqltext.NamesClock) {
				return upstream.Reason{Kind: kindClock, Detail: "a literal stands for the current date or time"}
			}
		} else if text, _ := sentText(x.args[n-1].Value, textClass, false); sqltext.NamesClock(text) {
			return upstream.Reason{Kind: kindClock, Detail: "$" + strconv.Itoa(n) + " stands for the current date or time"}
		}
	}
	return upstream.Reason{}
}

// eachRead calls yield for each part of the read set: some rows of a table, by the
// columns and values of a key, or with none all of them.
func (x *Execution) eachRead(yield func(t *tableRead, columns, values []string)) {
	a := x.analysis
	for i := range a.tables {
		t := &a.tables[i]
		if p := a.page; x.shown != nil &&
			(p.printed.covers == nil || x.eachKey(&p.printed, func(columns, values []string) { yield(t, columns, values) })) {
			t = &p.deciding
		}
		if t.untracked || !x.eachKey(t, func(columns, values []string) { yield(t, columns, values) }) {
			yield(t, nil, nil)
		}
	}
}

func (t *tableRead) tag(columns, values []string) tag.Tag {
	if columns == nil {
		return tag.Tag{Table: t.oid, Columns: t.mask}
	}
	return tag.Tag{Table: t.oid, Key: keyOf(columns, values), Columns: t.mask}
}

func keyOf(parts, values []string) uint32 {
	if keypart.IsPrinted(parts) {
		return tag.KeyOf(parts, values)
	}
	return keypart.KeyNamed(parts).Of(values)
}

// eachKey calls yield for each key of t's rows that matter, with values that it
// must not keep. It reports false, with no call made, if all rows may matter.
func (x *execution) eachKey(t *tableRead, yield func(columns, values []string)) bool {
	for _, c := range t.covers {
		sets, ok := x.valueSets(c)
		if !ok {
			continue
		}
		for _, p := range c {
			x.usedFetched = x.usedFetched || slices.ContainsFunc(p.equalities, func(e equality) bool { return !e.isConstant() })
			width := len(p.columns)
			values, count := make([]string, width), 1
			for _, set := range sets[:width] {
				count *= len(set)
			}
			for n := range count {
				for i, set := range sets[:width] {
					values[i], n = set[n%len(set)], n/len(set)
				}
				yield(p.columns, values)
			}
			sets = sets[width:]
		}
		if t.mixed && slices.ContainsFunc(c, func(p probe) bool { return !keypart.IsPrinted(p.columns) }) {
			yield([]string{}, nil)
		}
		return true
	}
	return false
}

// valueSets returns the values of each equality of each probe of c, unless some
// are unknown or they make too many keys.
func (x *execution) valueSets(c cover) (sets [][]string, ok bool) {
	total := 0
	for _, p := range c {
		count := 1
		for _, e := range p.equalities {
			var set []string
			for _, v := range e.values {
				if set, ok = x.appendValues(set, v, e.class); !ok {
					return nil, false
				}
			}
			slices.Sort(set)
			set = slices.Compact(set)
			sets, count = append(sets, set), min(count*len(set), maxKeys+1)
		}
		total += count
	}
	return sets, total <= maxKeys
}

// appendValues appends the canonical values that v has in this execution.
func (x *execution) appendValues(values []string, v value, c class) (_ []string, ok bool) {
	switch {
	case v.operation != given:
		return x.appendDerived(values, v)
	case v.fetch != nil:
		f := x.fetched[v.fetch.index]
		if !f.ok {
			return nil, false
		}
		for _, text := range f.columns[slices.Index(v.fetch.columns, v.text)] {
			if text == "" && !c.isString() { // NULL comes as ""
				continue
			}
			if text, ok = c.form().Canonical(text); !ok {
				return nil, false
			}
			values = append(values, text)
		}
		return values, true
	case v.param == 0:
		return x.appendText(values, c, v.text, v.array)
	case v.param > x.st.Params:
		for _, text := range x.st.Literals[v.param-x.st.Params-1] {
			if values, ok = x.appendText(values, c, text, v.array); !ok || len(values) > maxCompanionRows {
				return nil, false
			}
		}
		return values, true
	}
	arg := x.args[v.param-1].Value
	if arg == nil {
		return values, true // NULL equals nothing
	}
	text, ok := sentText(arg, c, v.array)
	if !ok {
		return nil, false
	}
	return x.appendText(values, c, text, v.array)
}

// appendText is class.appendValues in the session's time zone, if that is UTC.
func (x *execution) appendText(values []string, c class, text string, array bool) ([]string, bool) {
	if c == timestamptzClass && x.inUTC && !array {
		text = keypart.InUTC(text)
	}
	return c.appendValues(values, text, array)
}
