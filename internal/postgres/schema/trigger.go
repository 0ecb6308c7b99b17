package schema

import (
	"encoding/json"
	"fmt"
	"slices"
	"strings"

	"github.com/lib/pq"

	"github.com/txcache/txcache/internal/postgres/keypart"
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

// A triggerKind is one of the triggers that txcache.track_table gives a table.
type triggerKind struct {
	name string
	bits int // its pg_trigger.tgtype
}

const updateTrigger = "txcache_update" // the one that carries the spec

var triggerKinds = []triggerKind{
	{"txcache_insert", 4}, {"txcache_delete", 8}, {updateTrigger, 16}, {"txcache_truncate", 32}, {"txcache_replica", 1 | 4 | 8 | 16},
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
	body     string // empty if the function is in the shared part
	function string // named for its body, so tables of one shape share it
}

// tracker needs a full catalog.
func (c catalog) tracker(t *table, grain Grain) tracker {
	var have spec
	_ = json.Unmarshal([]byte(t.trigger(updateTrigger).Argument), &have) // with no triggers, nothing was chosen
	s := c.wanted(t)
	if chosen := grain == Coarse || grain == SameGrain && have.Chosen; chosen || s.Coarse {
		s = coarseSpec
		s.Chosen = chosen
		return tracker{table: t, spec: s, function: "track_coarse"}
	}
	// A partition is treated as its parent, so that a new one can take its parent's triggers.
	if s.Routed = t.Kind == partitionedTable || t.Partition; s.Routed {
		family := c.family(t)
		for _, name := range s.Columns {
			if slices.ContainsFunc(family, func(t *table) bool { return t.column(name).Generated }) {
				s.Generated = append(s.Generated, name)
				s.dropKeys(func(p keypart.Part) bool { return p.Column == name })
			}
		}
	}
	body := render("track.sql", bodyData{spec: s, table: t, Limits: statementLimits, TrimDue: trimDue})
	return tracker{t, s, body, "track_" + digest(body)}
}

// matches reports whether t has just these triggers already.
func (k tracker) matches(t *table) bool {
	_, problem := t.installed()
	update := t.trigger(updateTrigger)
	return problem == "" && update.Function == k.function && update.Argument == k.spec.text()
}

// functionsSQL creates the trackers' functions, each in one statement with its rights.
func functionsSQL(trackers []tracker) string {
	var b strings.Builder
	made := map[string]bool{}
	for _, k := range trackers {
		if k.body == "" || made[k.function] {
			continue
		}
		made[k.function] = true
		fmt.Fprintf(&b, "DO %s;\n", dollarQuote("function", fmt.Sprintf(`
BEGIN
CREATE OR REPLACE FUNCTION txcache.%s() RETURNS trigger LANGUAGE plpgsql
SECURITY DEFINER SET search_path = pg_catalog, pg_temp
AS %s;
REVOKE ALL ON FUNCTION txcache.%[1]s() FROM PUBLIC;
END
`, k.function, dollarQuote("body", k.body))))
	}
	return b.String()
}

// triggersSQL has one statement for each table, so that it is atomic however a script is run.
func triggersSQL(trackers []tracker) string {
	var b strings.Builder
	for _, k := range trackers {
		fmt.Fprintf(&b, "SELECT txcache.track_table(%s, 'txcache.%s', %s);\n",
			pq.QuoteLiteral(k.table.Name), k.function, pq.QuoteLiteral(k.spec.text()))
	}
	return b.String()
}

// dollarQuote quotes text with a delimiter that it does not contain.
func dollarQuote(label, text string) string {
	for strings.Contains(text, "$"+label) {
		label += "_"
	}
	return "$" + label + "$" + text + "$" + label + "$"
}
