package txcachetest

import (
	"slices"
	"strings"

	"github.com/txcache/txcache/internal/cache/upstream"
	"github.com/txcache/txcache/internal/encoding/sqltext"
)

// nameOf ignores case even in quotes, as taking two tables for one only evicts more.
func nameOf(t sqltext.Token) string { return strings.ToLower(t.Name()) }

// nameAt returns the last part of the qualified name at index i, and the index after.
func nameAt(ts sqltext.Tokens, i int) (string, int) {
	for ts.At(i).IsName() && ts.At(i+1).Is(".") {
		i += 2
	}
	return nameOf(ts.At(i)), i + 1
}

// parseName returns "" unless text is one qualified name.
func parseName(text string) string {
	ts, ok := sqltext.Scan(text)
	if name, end := nameAt(ts, 0); ok && end == len(ts) {
		return name
	}
	return ""
}

// readsOf returns every name in a statement, as any may be a table, and why it cannot
// be cached, if that is plain from the text. The reasons are those a server would give.
func readsOf(st *sqltext.Statement) (names []string, reason upstream.Reason) {
	ts, ok := sqltext.Scan(st.Text)
	switch {
	case st.Kind != sqltext.Select:
		reason.Kind = "not a query"
	case !ok:
		reason.Kind = "too complex"
	case len(targetsOf(ts)) > 0:
		reason.Kind = "writes or locks"
	}
	for i, t := range ts {
		if t.IsName() {
			names = append(names, nameOf(t))
		}
		if reason.Kind == "" {
			reason.Kind = refusalAt(ts, i)
		}
	}
	return names, reason
}

func refusalAt(ts sqltext.Tokens, i int) string {
	t, next := ts[i], ts.At(i+1)
	name, called := nameOf(t), next.Is("(")
	literal, _ := t.Value()
	switch {
	case called && t.IsAny("now", "clock_timestamp", "statement_timestamp", "transaction_timestamp", "timeofday"),
		t.IsAny("current_date", "current_time", "current_timestamp", "localtime", "localtimestamp"),
		sqltext.NamesClock(literal):
		return "clock"
	case called && t.IsAny("random", "gen_random_uuid", "uuidv4", "uuidv7", "nextval", "currval", "lastval", "setval", "set_config"),
		called && strings.HasPrefix(name, "pg_") && strings.Contains(name, "advisory"):
		return "volatile function"
	case t.Is("for") && next.IsAny("update", "share", "no", "key"):
		return "writes or locks"
	case name == "information_schema", strings.HasPrefix(name, "pg_") && name != "pg_catalog" && !called:
		return "system catalog"
	}
	return ""
}

// writesOf returns the tables that a text writes, among which may be everything.
func writesOf(text string) (names []string) {
	if sqltext.Parse(text).Kind == sqltext.Setter {
		return nil
	}
	all, ok := sqltext.Scan(text)
	if !ok {
		return []string{everything}
	}
	for _, ts := range all.Split(";") {
		switch first := ts.At(0); {
		case len(ts) == 0, first.IsAny("begin", "start", "savepoint", "release", "rollback", "show", "lock", "listen", "unlisten", "notify"),
			first.Is("set") && ts.At(1).IsAny("local", "transaction", "constraints"):
		case slices.ContainsFunc(ts, func(t sqltext.Token) bool { return t.IsAny("set_config", "cascade") }):
			names = append(append(names, everything), targetsOf(ts)...)
		case first.IsAny("select", "with", "values", "table", "(", "insert", "update", "delete", "merge", "truncate", "copy"):
			names = append(names, targetsOf(ts)...)
		default:
			names = append(names, everything)
		}
	}
	return names
}

// targetsOf returns the tables that a statement, or a CTE in it, is said to write.
func targetsOf(ts sqltext.Tokens) (names []string) {
	add := func(ts sqltext.Tokens, i int) {
		for ts.At(i).IsAny("table", "only") {
			i++
		}
		if name, _ := nameAt(ts, i); name != "" {
			names = append(names, name)
		}
	}
	for i, t := range ts {
		switch next := ts.At(i + 1); {
		case t.IsAny("insert", "merge") && next.Is("into"), t.Is("delete") && next.Is("from"):
			add(ts, i+2)
		case t.Is("update") && (i == 0 || ts[i-1].IsAny("(", ")")),
			i == 0 && t.Is("copy") && len(ts.Split("from")) > 1:
			add(ts, i+1)
		case i == 0 && t.Is("truncate"):
			for _, table := range ts[1:].Split(",") {
				add(table, 0)
			}
		}
	}
	return names
}
