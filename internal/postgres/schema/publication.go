package schema

import (
	"context"
	"encoding/json"
	"fmt"
	"slices"
	"strings"

	"github.com/txcache/txcache/internal/cache/tag"
	"github.com/txcache/txcache/internal/postgres/wire"
)

// Publication is the name of the WAL feed's publication.
const Publication = "txcache"

// A record says how the WAL feed reports one table, and what Uninstall restores.
//
// It is kept as a comment in the body of a function named for the OIDs of the
// publication and the table. So a change to it is a schema change, any role can
// read it, and there is no table that a user's own publication would pick up.
type record struct {
	spec
	// Table finds the table after a dump and restore, when the OIDs are others.
	Table string `json:"table"`
	// Was is the replica identity that Install replaced, if it replaced one.
	Was identity `json:"was,omitzero"`

	function string
}

const recordPrefix = "SELECT 1 -- "

func (r record) source() string {
	text, _ := json.Marshal(r) // strings and numbers always encode
	return recordPrefix + string(text)
}

// An identity is a table's replica identity.
type identity struct {
	Kind  string `json:"kind"` // its pg_class.relreplident
	Index string `json:"index,omitempty"`
}

const fullIdentity = "f"

// A publication is the row of publication.sql.
type publication struct {
	OID      uint32 // zero if there is none
	Version  string
	Snapshot string // in which it was read
	Ours     bool   // it, or one before it, was made by Install
	Whole    bool   // it has every kind of write, under the table that stores the row
	Members  []member
	Records  []struct{ Function, Version, Source string }

	members map[uint32]member
	records map[string]record // by function
}

type member struct {
	Table    uint32
	Version  string
	Filtered bool // by rows or columns
}

// readPublication covers the tables with the given OIDs, or with none all.
func readPublication(ctx context.Context, q wire.Querier, oids ...uint32) (publication, error) {
	only := ""
	if len(oids) > 0 {
		only = wire.OIDs(oids)
	}
	found, err := queryJSON[publication](ctx, q, render("publication.sql", only))
	if err != nil || len(found) == 0 {
		return publication{}, err
	}
	p := found[0]
	p.members, p.records = map[uint32]member{}, map[string]record{}
	for _, m := range p.Members {
		p.members[m.Table] = m
	}
	for _, stored := range p.Records {
		r := record{function: stored.Function}
		if json.Unmarshal([]byte(strings.TrimPrefix(stored.Source, recordPrefix)), &r) == nil && r.Format == Format {
			p.records[r.function] = r
		}
	}
	return p, nil
}

func (p publication) usable() bool { return p.OID != 0 && p.Ours && p.Whole }

func (p publication) lists(table uint32) bool { return p.Ours && p.members[table].Table != 0 }

// reports says whether every write to the table's own rows is published.
func (p publication) reports(table uint32) bool {
	return p.usable() && p.lists(table) && !p.members[table].Filtered
}

func (p publication) prefix() string { return fmt.Sprintf("wal_%d_", p.OID) }

// record returns the zero record for a table that has none under this publication.
// All writes to such a table are reported as writes to all its rows.
func (p publication) record(table uint32) record {
	return p.records[fmt.Sprint(p.prefix(), table)]
}

// lastRecord also looks, by name, among the records of earlier publications.
func (p publication) lastRecord(t *table) record {
	if r := p.record(t.OID); r.function != "" {
		return r
	}
	for _, stored := range p.Records {
		if r := p.records[stored.Function]; r.Table == t.Name && !strings.HasPrefix(r.function, p.prefix()) {
			return r
		}
	}
	return record{}
}

// Published is what the reader of the stream must know.
type Published struct {
	// Tables has every table whose writes are published. It has at least the keys
	// that [TrackedByWAL] gives in the same snapshot, and the same columns.
	Tables map[uint32]tag.Tracking
	// Version differs between two snapshots if what is published, or how, was
	// changed between them. Such a change is always a schema change too.
	Version string
	// Snapshot is the text of the pg_snapshot in which this was read.
	Snapshot string
}

// ReadPublished reads only the catalog, in the caller's snapshot.
func ReadPublished(ctx context.Context, q wire.Querier) (Published, error) {
	p, err := readPublication(ctx, q)
	published := Published{map[uint32]tag.Tracking{}, digest(fmt.Sprint(p.OID, p.Version, p.Ours, p.Members, p.Records)), p.Snapshot}
	for table := range p.members {
		if p.reports(table) {
			r := p.record(table)
			published.Tables[table] = tag.Tracking{Columns: r.Columns, Keys: r.Keys}
		}
	}
	return published, err
}

// TrackedByWAL is [Tracked] for the WAL feed, which reports a write under the table
// that stores the row. So it never reports a partitioned table, and misses nothing
// of one.
func TrackedByWAL(ctx context.Context, q wire.Querier, tables []uint32) (map[uint32]tag.Tracking, error) {
	tracked := map[uint32]tag.Tracking{}
	if len(tables) == 0 {
		return tracked, nil
	}
	p, err := readPublication(ctx, q, tables...)
	if err != nil || !p.usable() {
		return tracked, err
	}
	c, err := readCatalog(ctx, q, false, tables...)
	for _, t := range c.tables {
		if t.Kind == partitionedTable || p.reports(t.OID) {
			tracked[t.OID] = t.tracking(p.record(t.OID).spec)
		}
	}
	return tracked, err
}

// unpublishable says why a table with rows of its own cannot be published, if so.
func (t *table) unpublishable() string {
	switch {
	case t.Unlogged:
		return "it is unlogged"
	case t.Virtual:
		return "it has a virtual generated column" // with which the full identity rejects UPDATE
	}
	return ""
}

// keepsIdentity reports whether Install must leave t's replica identity as it is:
// subscribers rely on it, and under some publications the full one rejects UPDATE.
func (t *table) keepsIdentity() bool {
	return t.Identity.Kind == fullIdentity || t.Subscribed && len(t.IdentityColumns) > 0
}

// wantedRecord returns the record that suits t as it is now. The catalog must be full.
func (c catalog) wantedRecord(t *table, p publication) record {
	r := record{spec: c.wanted(t), Table: t.Name}
	r.Inherited, r.Coarse = false, false
	// A key must be in the stream for the old row and for the new.
	r.Keys = slices.DeleteFunc(r.Keys, func(key []string) bool {
		return slices.ContainsFunc(key, func(name string) bool {
			col := t.column(name)
			return col.Generated || t.Identity.Kind != fullIdentity && t.keepsIdentity() && !slices.Contains(t.IdentityColumns, col.Number)
		})
	})
	if !t.keepsIdentity() {
		r.Was = t.Identity
	} else if t.Identity.Kind == fullIdentity {
		r.Was = p.lastRecord(t).Was
	}
	return r
}

// current reports whether Install has nothing to do for t.
func (p publication) current(c catalog, t *table) bool {
	if t.unpublishable() != "" {
		return !p.lists(t.OID)
	}
	return p.reports(t.OID) && t.keepsIdentity() && p.record(t.OID).source() == c.wantedRecord(t, p).source()
}
