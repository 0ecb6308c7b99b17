package schema

import (
	"context"
	"encoding/json"
	"maps"
	"slices"

	"github.com/txcache/txcache/internal/cache/tag"
	"github.com/txcache/txcache/internal/postgres/keypart"
	"github.com/txcache/txcache/internal/postgres/wire"
)

// Values of pg_class.relkind.
const (
	plainTable       = "r"
	partitionedTable = "p"
	foreignTable     = "f"
)

// A table is a row of tables.sql.
type table struct {
	OID       uint32
	Name      string // qualified and quoted
	Kind      string
	HashProbe int32
	Children  []uint32
	Columns   []column
	Triggers  []trigger

	// Only in a full description.
	Parents       []uint32
	Partition     bool
	ServerVersion int
	Indexes       []index
	References    []int // the columns in its foreign keys
	Extension     bool  // it belongs to one
	Owned         bool  // the feed's owner has the rights of its owner

	// Only in a full description, and only for the WAL feed.
	Unlogged        bool
	Virtual         bool // it has a virtual generated column
	Subscribed      bool // a user's publication has its updates or deletes
	Identity        identity
	IdentityColumns []int // unless it is full
}

type column struct {
	Name       string
	Number     int
	Type       uint32
	Collatable bool
	Long       bool   // its values may be stored out of line
	Keyable    bool   // a key can have it
	Base       uint32 // its type, or that under its domain, if it is Keyable
	Generated  bool
	Labels     int32 // a digest of them, if it is an enum
}

type index struct {
	Name        string
	Unique      bool
	Primary     bool
	Identifies  bool   // it could be the replica identity
	Columns     []int  // zero for an expression
	Expressions string // the tree of those
}

// A catalog is some tables, in order of name.
type catalog struct {
	tables []*table
	byOID  map[uint32]*table
}

// readCatalog describes the tables with the given OIDs, or with none all users'
// tables.
func readCatalog(ctx context.Context, q wire.Querier, full bool, oids ...uint32) (catalog, error) {
	data := struct {
		Full           bool
		OIDs, KeyTypes string
	}{Full: full, KeyTypes: wire.OIDs(slices.Sorted(maps.Keys(keypart.Types)))}
	if len(oids) > 0 {
		data.OIDs = wire.OIDs(oids)
	}
	tables, err := queryJSON[*table](ctx, q, render("tables.sql", data))
	c := catalog{tables, make(map[uint32]*table, len(tables))}
	for _, t := range tables {
		c.byOID[t.OID] = t
	}
	return c, err
}

// reach returns the tables in start, then all that next leads to from them.
func (c catalog) reach(start []uint32, next func(*table) []uint32) []*table {
	var found []*table
	seen := map[uint32]bool{}
	for queue := slices.Clone(start); len(queue) > 0; queue = queue[1:] {
		if t := c.byOID[queue[0]]; t != nil && !seen[t.OID] {
			seen[t.OID] = true
			found = append(found, t)
			queue = append(queue, next(t)...)
		}
	}
	return found
}

// A spec says what a table's triggers report. It is their argument, as JSON, and
// holds no OID, so it survives a dump and restore.
type spec struct {
	Format  int        `json:"format"`
	Columns []string   `json:"columns,omitempty"`
	Keys    [][]string `json:"keys,omitempty"`
	// Derived are further keys. They stand apart because older releases would take any
	// part of Keys for a column as it prints.
	Derived []keypart.Key `json:"derived,omitempty"`
	// Labels has the digest of each enum column in a key. Renaming a label locks no
	// table, so a write hashed under the old label could commit after a read under
	// the new one. Such a key is not used until Install has waited out the writers.
	Labels map[string]int32 `json:"labels,omitempty"`
	// Inherited is for an inheritance parent. An UPDATE of it can change columns
	// that only a child has, so every updated row counts as changed.
	Inherited bool `json:"inherited,omitempty"`
	// Routed is for a partitioned table and its partitions. Where rows are routed,
	// PostgreSQL fills the transition tables of a MERGE wrongly, and leaves the values
	// of Generated out of those of any statement. These triggers rely on neither.
	Routed    bool     `json:"routed,omitempty"`
	Generated []string `json:"generated,omitempty"`
	// Coarse triggers have no transition tables, and log the table tag for every
	// statement. They are for a table with a foreign descendant, which rules those
	// out, one that Install has not seen yet, and one for which they were Chosen.
	Coarse bool `json:"coarse,omitempty"`
	Chosen bool `json:"chosen,omitempty"`
}

var coarseSpec = spec{Format: Format, Coarse: true}

func (s spec) text() string {
	text, _ := json.Marshal(s) // strings and numbers always encode
	return string(text)
}

// family returns t and its descendants.
func (c catalog) family(t *table) []*table {
	return c.reach([]uint32{t.OID}, func(t *table) []uint32 { return t.Children })
}

// wanted returns the spec that suits t as it is now. The catalog must be full.
func (c catalog) wanted(t *table) spec {
	family := c.family(t)
	s := spec{Format: Format, Inherited: t.inherited()}
	if slices.ContainsFunc(family, func(t *table) bool { return t.Kind == foreignTable }) {
		s.Coarse = true
		return s
	}
	for _, col := range t.Columns {
		s.Columns = append(s.Columns, col.Name)
	}
	s.Keys, s.Derived = t.keys(family)
	s.Labels = map[string]int32{}
	for _, p := range slices.Concat(s.allKeys()...) {
		if labels := t.column(p.Column).Labels; labels != 0 {
			s.Labels[p.Column] = labels
		}
	}
	return s
}

func (t *table) inherited() bool { return t.Kind == plainTable && len(t.Children) > 0 }

// column returns the zero column if t has none of that name.
func (t *table) column(name string) column {
	if i := slices.IndexFunc(t.Columns, func(c column) bool { return c.Name == name }); i >= 0 {
		return t.Columns[i]
	}
	return column{}
}

// installed returns the spec of t's triggers, or why they may miss a write.
func (t *table) installed() (s spec, problem string) {
	if !t.hasTriggers() {
		return spec{}, "it has no triggers"
	}
	update := t.trigger(updateTrigger)
	for _, kind := range t.triggerKinds() {
		switch g := t.trigger(kind.name); {
		case !g.Ours:
			return spec{}, "trigger " + kind.name + " is missing"
		case g.Type != kind.bits || g.Filtered || !kind.perRow() && g.Function != update.Function:
			return spec{}, "trigger " + kind.name + " was altered"
		case g.Enabled != "A" && g.Enabled != kind.enabled():
			return spec{}, "trigger " + kind.name + " is disabled for some or all sessions"
		}
	}
	if err := json.Unmarshal([]byte(update.Argument), &s); err != nil || s.Format != Format {
		return spec{}, "its triggers have an unknown format"
	}
	switch {
	case s.Coarse:
	case t.inherited() && !s.Inherited:
		return spec{}, "it has gained its first child table"
	case t.Kind == partitionedTable && !s.Routed:
		return spec{}, "its triggers are from a release that missed some writes to partitions"
	case t.Kind == partitionedTable && slices.ContainsFunc(s.Columns, func(name string) bool {
		return t.column(name).Generated && !slices.Contains(s.Generated, name)
	}):
		return spec{}, "a generated column has taken the name of another"
	}
	return s, ""
}

// Tracked returns how the feed reports the statements that name each of the
// tables. It leaves out a table whose triggers may miss one. A table's rows also
// change through its ancestors, which the caller must ask about too.
//
// Tracked reads only the catalog, in the caller's snapshot, and needs no rights.
func Tracked(ctx context.Context, q wire.Querier, tables []uint32) (map[uint32]tag.Tracking, error) {
	tracked := map[uint32]tag.Tracking{}
	if len(tables) == 0 {
		return tracked, nil
	}
	c, err := readCatalog(ctx, q, false, tables...)
	if err != nil {
		return nil, err
	}
	for _, t := range c.tables {
		if s, problem := t.installed(); problem == "" {
			tracked[t.OID] = t.tracking(s)
		}
	}
	return tracked, nil
}
