package survey

import (
	"cmp"
	"strings"
)

// The kinds of object, by what a change to one ends.
const (
	relation     = 'r' // the entries that depend on it, or on one of the same name
	materialized = 'm' // likewise
	named        = 'n' // likewise if it comes or goes; all if it is altered
	composite    = 'c' // a type that is also a relation; as named
	weak         = 'w' // none if it comes or goes; all if it is altered
	global       = 'g' // all
)

// A part is the rows of one catalog. Those with a kind are objects, and the others belong
// to one. An object's version covers all of its rows. Its meaning covers what decides the
// result of a statement at an older snapshot, which leaves out a relation's rights and tuning.
type part struct {
	from, owner string
	kind, name  string
	version     string // if not the row's xmin
	when        string // if set, only such rows have a meaning
	meaning     string
	large       bool // it is part of the stare
}

const (
	users     = " WHERE oid >= 16384"
	relations = "pg_catalog.pg_class" + users + " AND relkind = ANY ('{r,p,v,m,f,S,c}') AND relpersistence <> 't'"
)

func lasting(schema string) string {
	return " AND " + schema + " <> pg_catalog.pg_my_temp_schema() AND NOT pg_catalog.pg_is_other_temp_schema(" + schema + ")"
}

func nameOf(schema, name string) string {
	return "pg_catalog.concat(" + schema + ", '.', " + name + ")"
}

func place(schema string) string {
	return "(SELECT nspname FROM pg_catalog.pg_namespace n WHERE n.oid = " + schema + ")"
}

var parts = []part{
	{from: relations, kind: "CASE relkind WHEN 'm' THEN 'm' WHEN 'c' THEN 'c' ELSE 'r' END", name: nameOf("relnamespace", "relname"),
		// A refresh is no new definition.
		version: "CASE WHEN relkind = 'm' THEN " + hashOf("relname, relnamespace, relowner, relacl, relispopulated") + " END, CASE WHEN relkind <> 'm' THEN xmin END",
		meaning: "relname, " + place("relnamespace") + ", relrowsecurity, relforcerowsecurity, " +
			"CASE WHEN relkind = 'v' OR relrowsecurity THEN relowner END, CASE WHEN relkind = 'v' THEN reloptions END"},
	{from: "pg_catalog.pg_attribute WHERE attrelid >= 16384 AND attnum > 0", owner: "attrelid", version: "xmin, attnum", large: true,
		meaning: "attnum, attname, atttypid, atttypmod, attcollation, attnotnull, CASE WHEN attgenerated = 'v' THEN " +
			"(SELECT adbin::pg_catalog.text FROM pg_catalog.pg_attrdef WHERE adrelid = attrelid AND adnum = attnum) END"},
	{from: "pg_catalog.pg_trigger WHERE NOT tgisinternal", owner: "tgrelid", version: "xmin, oid", large: true},
	{from: "pg_catalog.pg_policy", owner: "polrelid", version: "xmin, oid", large: true,
		meaning: "xmin, oid"},
	{from: "pg_catalog.pg_rewrite" + users, owner: "ev_class", version: "xmin, oid", meaning: "xmin, oid", large: true},
	{from: "pg_catalog.pg_inherits", owner: "inhparent", version: "xmin, inhrelid", meaning: "inhrelid, inhdetachpending", large: true},
	{from: "pg_catalog.pg_inherits", owner: "inhrelid", version: "xmin, inhparent", large: true},
	// A plan may rely on some indexes where an older snapshot cannot.
	{from: "pg_catalog.pg_index WHERE indexrelid >= 16384", owner: "indrelid", version: "xmin, indexrelid", large: true,
		meaning: "indexrelid, indisvalid", when: "indisunique OR indcheckxmin"},
	{from: "pg_catalog.pg_constraint WHERE conrelid >= 16384 AND contype = ANY ('{c,n}')", owner: "conrelid", version: "xmin, oid", large: true,
		meaning: "oid, convalidated"},

	// Functions of schema txcache record what the WAL feed publishes.
	{from: "pg_catalog.pg_proc p" + users + lasting("pronamespace"), name: nameOf("pronamespace", "proname"),
		kind: "CASE WHEN prorettype = 'pg_catalog.trigger'::pg_catalog.regtype THEN 'w' WHEN " + place("pronamespace") + " = 'txcache' OR " +
			"EXISTS (SELECT FROM pg_catalog.pg_proc b WHERE b.proname = p.proname AND b.oid < 16384) THEN 'g' ELSE 'n' END",
		meaning: "xmin, " + place("pronamespace")},
	{from: "pg_catalog.pg_type t" + users + " AND typrelid = 0 AND (typtype <> 'b' OR typelem = 0)" + lasting("typnamespace"), name: nameOf("typnamespace", "typname"),
		kind:    "CASE WHEN typtype = ANY ('{e,d}') AND NOT EXISTS (SELECT FROM pg_catalog.pg_type b WHERE b.typname = t.typname AND b.oid < 16384) THEN 'n' ELSE 'g' END",
		meaning: "typname, " + place("typnamespace") + ", typnotnull"},
	{from: "pg_catalog.pg_enum", owner: "enumtypid", version: "xmin, oid", meaning: "oid, enumlabel"},
	{from: "pg_catalog.pg_constraint WHERE contypid >= 16384", owner: "contypid", version: "xmin, oid", meaning: "oid"},
	{from: "pg_catalog.pg_namespace WHERE nspname !~ '^pg_(toast_)?temp_'", kind: "'w'", meaning: "nspname"},
	{from: "pg_catalog.pg_roles", kind: "'w'", version: "rolname, rolsuper, rolinherit, rolbypassrls", meaning: "rolname, rolsuper, rolinherit, rolbypassrls"},
	{from: "pg_catalog.pg_auth_members", owner: "member", version: "xmin, roleid", meaning: "roleid"},
	{from: "pg_catalog.pg_database WHERE datname = pg_catalog.current_database()", kind: "'g'"},
	{from: "pg_catalog.pg_operator" + users + lasting("oprnamespace"), kind: "'g'"},
	{from: "pg_catalog.pg_opclass" + users, kind: "'g'"},
	{from: "pg_catalog.pg_amop" + users, kind: "'g'"},
	{from: "pg_catalog.pg_cast" + users, kind: "'g'"},
	{from: "pg_catalog.pg_collation" + users, kind: "'g'"},
	{from: "pg_catalog.pg_ts_dict", kind: "'g'"},
	{from: "pg_catalog.pg_ts_config", kind: "'g'"},
	{from: "pg_catalog.pg_ts_config_map WHERE mapcfg >= 16384", owner: "mapcfg", version: "xmin, maptokentype, mapseqno"},
	{from: "pg_catalog.pg_ts_config_map WHERE mapcfg < 16384", owner: "mapcfg", version: "xmin, maptokentype, mapseqno", large: true},
	{from: "pg_catalog.pg_publication WHERE pubname = 'txcache'", kind: "'g'"},
	{from: "pg_catalog.pg_publication_rel", owner: "prpubid", version: "xmin, oid", large: true},
	// A built-in function that has been altered, which takes a scan of them all.
	{from: "pg_catalog.pg_proc WHERE oid < 16384 AND NOT xmin = '1'", kind: "'g'", large: true},
}

func hashOf(values ...string) string {
	return "pg_catalog.hash_record_extended(ROW(" + strings.Join(values, ", ") + "), 0)"
}

// MovedSQL is followed by the text of a snapshot, and is true if a transaction has finished since.
const MovedSQL = "pg_catalog.pg_current_snapshot()::pg_catalog.text OPERATOR(pg_catalog.<>) "

// SQL takes a survey. GlanceSQL and StareSQL each digest half of its rows, unless their snapshot
// is $1. The glance also lists the materialized views, with their versions.
var (
	GlanceSQL = glanceSQL
	StareSQL  = stareSQL
	SQL       = surveySQL

	glanceSQL, stareSQL, surveySQL = statements()
)

func statements() (glance, stare, survey string) {
	var small, big, all []string
	for _, p := range parts {
		owner := cmp.Or(p.owner, "oid")
		version, meaning := hashOf(owner, cmp.Or(p.version, "xmin")), "0"
		if p.meaning != "" {
			meaning = hashOf(owner, p.meaning)
		} else if p.kind != "" {
			meaning = hashOf(owner)
		}
		if p.when != "" {
			meaning = "CASE WHEN " + p.when + " THEN " + meaning + " END"
		}
		all = append(all, "SELECT "+strings.Join([]string{owner, cmp.Or(p.kind, "NULL") + "::pg_catalog.text", cmp.Or(p.name, "NULL"), version, meaning}, ", ")+" FROM "+p.from)
		if p.large {
			big = append(big, "SELECT "+owner+", "+version+" FROM "+p.from)
		} else {
			small = append(small, "SELECT "+version+" FROM "+p.from)
		}
	}
	const union = " UNION ALL "
	return "SELECT pg_catalog.bit_xor(v), ARRAY(SELECT pg_catalog.concat(oid, ':', xmin) FROM pg_catalog.pg_class WHERE relkind = 'm' AND " + MovedSQL + "$1 ORDER BY oid) FROM (" +
			strings.Join(small, union) + " OFFSET 0) p (v) WHERE " + MovedSQL + "$1",
		"SELECT pg_catalog.bit_xor(v) FROM (" + strings.Join(big, union) + " OFFSET 0) p (o, v) WHERE " + MovedSQL + "$1 AND o NOT IN (SELECT oid FROM pg_catalog.pg_class" +
			users + " AND (relpersistence = 't' OR relkind = ANY ('{i,I,t}')))",
		"SET LOCAL search_path = pg_catalog, pg_temp; SET LOCAL jit = off; SET LOCAL statement_timeout = 0; SELECT o, max(k), max(n), bit_xor(v), bit_xor(m) FROM (" +
			strings.Join(all, union) + ") p (o, k, n, v, m) GROUP BY o HAVING max(k) IS NOT NULL"
}
