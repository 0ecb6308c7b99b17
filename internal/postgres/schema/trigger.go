package schema

import (
	"encoding/json"
	"fmt"
	"slices"
	"strings"

	"github.com/lib/pq"
)

// A trigger is a row of pg_trigger.
type trigger struct {
	Name     string
	Type     int
	Enabled  string
	Function string
	Ours     bool // Function is a trigger function of schema txcache
	Filtered bool // by WHEN or a column list
	Argument string
}

// A triggerKind is one of the triggers that a tracked table has.
type triggerKind struct {
	name        string
	bits        int // its pg_trigger.tgtype
	event       string
	transitions string
}

const updateTrigger = "txcache_update" // the one that carries the spec

var triggerKinds = []triggerKind{
	{"txcache_insert", 4, "INSERT", "NEW TABLE txcache_new"},
	{"txcache_delete", 8, "DELETE", "OLD TABLE txcache_old"},
	{updateTrigger, 16, "UPDATE", "OLD TABLE txcache_old NEW TABLE txcache_new"},
	{"txcache_truncate", 32, "TRUNCATE", ""},
	{"txcache_replica", 1 | 4 | 8 | 16, "INSERT OR UPDATE OR DELETE", ""},
}

func (k triggerKind) perRow() bool { return k.bits&1 != 0 }

// enabled returns the trigger's pg_trigger.tgenabled.
func (k triggerKind) enabled() string {
	if k.perRow() {
		return "R"
	}
	return "A"
}

// triggerKinds leaves out the row trigger for a table that stores no rows.
func (t *table) triggerKinds() []triggerKind {
	if t.Kind == plainTable {
		return triggerKinds
	}
	return triggerKinds[:len(triggerKinds)-1]
}

// trigger returns the zero trigger if t has none of that name.
func (t *table) trigger(name string) trigger {
	if i := slices.IndexFunc(t.Triggers, func(g trigger) bool { return g.Name == name }); i >= 0 {
		return t.Triggers[i]
	}
	return trigger{}
}

func (t *table) hasTriggers() bool {
	return slices.ContainsFunc(t.Triggers, func(g trigger) bool { return g.Ours })
}

// A tracker is the function and triggers that Install wants on one table.
type tracker struct {
	table    *table
	spec     spec
	argument string
	body     string
	function string // named for its body, so tables of one shape share it
}

func (c catalog) tracker(t *table) tracker {
	s := c.wanted(t)
	argument, _ := json.Marshal(s) // strings and numbers always encode
	data := bodyData{spec: s, table: t, Limits: statementLimits, TrimDue: trimDue}
	body := render("track.sql", data)
	return tracker{t, s, string(argument), body, "track_" + digest(body)}
}

// matches reports whether t has just these triggers already.
func (k tracker) matches(t *table) bool {
	_, problem := t.installed()
	update := t.trigger(updateTrigger)
	return problem == "" && update.Function == k.function && update.Argument == k.argument
}

// sql returns one statement, so that it is atomic however a script is run.
func (k tracker) sql() string {
	var b strings.Builder
	function := "txcache." + k.function
	fmt.Fprintf(&b, "\nBEGIN\nCREATE OR REPLACE FUNCTION %s() RETURNS trigger LANGUAGE plpgsql\n", function)
	fmt.Fprintf(&b, "SECURITY DEFINER SET search_path = pg_catalog, pg_temp\nAS %s;\n", dollarQuote("body", k.body))
	fmt.Fprintf(&b, "REVOKE ALL ON FUNCTION %s() FROM PUBLIC;\n", function)
	var enable []string
	for _, kind := range k.table.triggerKinds() {
		fmt.Fprintf(&b, "CREATE OR REPLACE TRIGGER %s AFTER %s ON %s\n  ", kind.name, kind.event, k.table.Name)
		if kind.perRow() {
			b.WriteString("FOR EACH ROW EXECUTE FUNCTION txcache.track_replica();\n")
			enable = append(enable, "ENABLE REPLICA TRIGGER "+kind.name)
			continue
		}
		if kind.transitions != "" && !k.spec.Coarse {
			fmt.Fprintf(&b, "REFERENCING %s ", kind.transitions)
		}
		argument := ""
		if kind.name == updateTrigger {
			argument = pq.QuoteLiteral(k.argument)
		}
		fmt.Fprintf(&b, "EXECUTE FUNCTION %s(%s);\n", function, argument)
		enable = append(enable, "ENABLE ALWAYS TRIGGER "+kind.name)
	}
	fmt.Fprintf(&b, "ALTER TABLE ONLY %s\n  %s;\nEND\n", k.table.Name, strings.Join(enable, ",\n  "))
	return "DO " + dollarQuote("table", b.String()) + ";\n"
}

// dollarQuote quotes text with a delimiter that it does not contain.
func dollarQuote(label, text string) string {
	for strings.Contains(text, "$"+label) {
		label += "_"
	}
	return "$" + label + "$" + text + "$" + label + "$"
}
