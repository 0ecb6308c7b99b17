package schema

import (
	"context"
	"encoding/json"
	"fmt"
	"slices"
	"strings"

	"github.com/txcache/txcache/internal/cache/tag"
	"github.com/txcache/txcache/internal/postgres/keypart"
	"github.com/txcache/txcache/internal/postgres/wire"
)

// Publication is the name of the WAL feed's publication.
const Publication = "txcache"

// guardedSQL is true if events_wal.sql runs after every command.
const guardedSQL = `(SELECT pg_catalog.count(*) = 2 FROM pg_catalog.pg_event_trigger
      WHERE evtname = ANY ('{txcache_ddl,txcache_drop}') AND evtenabled = 'A' AND evttags IS NULL)`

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

// A publication is the row of publication.sql.
type publication struct {
	OID      uint32 // zero if there is none
	Version  string
	Snapshot string // in which it was read
	Ours     bool   // it, or one before it, was made by Install
	Whole    bool   // it has every kind of write, under the table that stores the row
	Members  []member
	Records  []struct{ Function, Version, Source string }

	// Only in a full description. The lists are of tables.
	Guarded        bool // the event triggers are on
	All            bool // they are to publish every new table
	ServerVersion  int
	OmitsGenerated bool     // as after a restore into version 18
	RowFiltered    []uint32 // by a user's publication of updates or deletes
	ColumnListed   []uint32 // likewise
	Bulky          []uint32 // most of it, and more than a little, is stored out of line

	members map[uint32]member
	records map[string]record // by function
	earlier map[string]record // those of earlier publications, by table
}

type member struct {
	Table    uint32
	Version  string
	Filtered bool // by rows or columns
}

// readPublication covers, in full, the tables with the given OIDs, or with none all.
func readPublication(ctx context.Context, q wire.Querier, oids ...uint32) (publication, error) {
	return describePublication(ctx, q, true, oids...)
}

func describePublication(ctx context.Context, q wire.Querier, full bool, oids ...uint32) (publication, error) {
	data := struct {
		Full          bool
		Guarded, OIDs string
	}{Full: full, Guarded: guardedSQL}
	if len(oids) > 0 {
		data.OIDs = wire.OIDs(oids)
	}
	found, err := queryJSON[publication](ctx, q, render("publication.sql", data))
	if err != nil || len(found) == 0 {
		return publication{}, err
	}
	p := found[0]
	p.members, p.records, p.earlier = map[uint32]member{}, map[string]record{}, map[string]record{}
	for _, m := range p.Members {
		p.members[m.Table] = m
	}
	for _, stored := range p.Records {
		r := record{function: stored.Function}
		if json.Unmarshal([]byte(strings.TrimPrefix(stored.Source, recordPrefix)), &r) == nil && r.Format == Format {
			if p.records[r.function] = r; !strings.HasPrefix(r.function, p.prefix()) {
				p.earlier[r.Table] = r
			}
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
	return p.earlier[t.Name]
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
	p, err := describePublication(ctx, q, false)
	published := Published{map[uint32]tag.Tracking{}, digest(fmt.Sprint(p.OID, p.Version, p.Ours, p.Members, p.Records)), p.Snapshot}
	for table := range p.members {
		if p.reports(table) {
			r := p.record(table)
			published.Tables[table] = r.tracking()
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
	p, err := describePublication(ctx, q, false, tables...)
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

// wantedRecord returns the record that suits t under v. The catalog must be full.
func (c catalog) wantedRecord(t *table, v verdict) record {
	r := record{spec: c.wanted(t), Table: t.Name, Was: v.was}
	r.Inherited, r.Coarse = false, false
	// A key must be in the stream for the old row and for the new.
	r.dropKeys(func(p keypart.Part) bool { return v.key != nil && !slices.Contains(v.key, t.column(p.Column).Number) })
	// Through Redis, a read by a derived key may be judged by the stream of an older release,
	// which derives none. That stream does report the key of no columns, for every write,
	// and a newer one does not. So such a read depends on that key too.
	if len(r.Derived) > 0 {
		r.Keys = append(r.Keys, []string{})
	}
	return r
}

// current reports whether Install has nothing to do for t.
func (p publication) current(c catalog, t *table) bool {
	v := p.judge(t)
	if v.refusal != "" {
		return !p.has(t)
	}
	return p.reports(t.OID) && p.identityChange(t, v) == "" && p.record(t.OID).source() == c.wantedRecord(t, v).source()
}

// has reports whether Install has left anything for t.
func (p publication) has(t *table) bool { return p.lists(t.OID) || p.lastRecord(t).function != "" }
