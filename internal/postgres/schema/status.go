package schema

import (
	"context"
	"fmt"
	"slices"

	"github.com/txcache/txcache/internal/postgres/wire"
)

// A Report describes the feed as one role sees it.
type Report struct {
	Installed
	Format   int    // zero if the feed is not installed
	Owner    string // the role that can run Install and Uninstall
	Outdated bool   // Install would update the shared part
	WAL      bool   // the WAL feed is installed
	// TempFileLimit means that temp_file_limit is set for some sessions. It counts the
	// transition tables of a large write.
	TempFileLimit bool
	LogRows       int64
	LogBytes      int64
	Tables        []TableReport // all users' tables, in order of name
}

// A TableReport describes one table.
type TableReport struct {
	Name    string // qualified, and quoted where SQL needs it
	OID     uint32
	Tracked bool // it and all its ancestors have working triggers, or else are published
	WAL     bool // Tracked, Keys and Problems are about the WAL feed
	Keys    [][]string
	// Coarse triggers report every write as one to the whole table. They are Provisional
	// if Install would replace them with finer ones.
	Coarse, Provisional bool
	// Problems cost hits, and each names its cure. A table that was simply never
	// installed has none.
	Problems []string
	// Untrackable says why Install leaves the table out, if it does.
	Untrackable string
}

// Status reports on the feed and on every user table. If the WAL feed is installed,
// a table with no triggers is judged by that. Any role may call it.
func Status(ctx context.Context, q wire.Querier) (Report, error) { return status(ctx, q, false) }

// StatusByWAL is [Status] for a reader of the WAL feed, to which triggers are of no use.
func StatusByWAL(ctx context.Context, q wire.Querier) (Report, error) { return status(ctx, q, true) }

func status(ctx context.Context, q wire.Querier, onlyWAL bool) (Report, error) {
	h, err := readHome(ctx, q)
	if err != nil {
		return Report{}, err
	}
	c, err := readCatalog(ctx, q, true)
	if err != nil {
		return Report{}, err
	}
	r := Report{Installed: h.installed(), Format: h.format, Owner: h.Owner, Outdated: h.format == Format && !h.current()}
	p, err := readPublication(ctx, q)
	if err != nil {
		return Report{}, err
	}
	r.WAL, r.TempFileLimit = p.Ours, h.TempFileLimit
	var hidden []uint32
	if r.Usable {
		if hidden, err = r.readLog(ctx, q, c); err != nil {
			return Report{}, err
		}
	}
	for _, t := range c.tables {
		if t.Kind == foreignTable {
			continue
		}
		if onlyWAL || r.WAL && !t.hasTriggers() {
			r.Tables = append(r.Tables, p.report(c, t))
			continue
		}
		report := c.report(t)
		if len(report.Keys) > 0 && slices.Contains(hidden, t.OID) {
			report.Problems = append(report.Problems,
				"its keys are hidden from this role, which cannot read all its rows; GRANT SELECT ON txcache.log shows them")
		}
		r.Tables = append(r.Tables, report)
	}
	return r, nil
}

// readLog fills in the log's size, and returns the tables whose keys the session
// may not see.
func (r *Report) readLog(ctx context.Context, q wire.Querier, c catalog) (hidden []uint32, err error) {
	oids := make([]uint32, len(c.tables))
	for i, t := range c.tables {
		oids[i] = t.OID
	}
	type log struct {
		Rows, Bytes int64
		Hidden      []uint32
	}
	logs, err := queryJSON[log](ctx, q, `SELECT pg_catalog.json_build_object('Rows', rows, 'Bytes', bytes, 'Hidden', ARRAY(
		SELECT rel::pg_catalog.int8 FROM pg_catalog.unnest(`+wire.OIDs(oids)+`::pg_catalog.oid[]) rel
		WHERE NOT txcache.shows_keys(rel))) FROM txcache.log_size()`)
	for _, l := range logs {
		r.LogRows, r.LogBytes, hidden = l.Rows, l.Bytes, l.Hidden
	}
	return hidden, err
}

func (c catalog) report(t *table) TableReport {
	r := TableReport{Name: t.Name, OID: t.OID}
	note := func(format string, args ...any) {
		r.Problems = append(r.Problems, fmt.Sprintf(format, args...)+"; run txcache install "+t.Name)
	}
	have, problem := t.installed()
	if problem != "" {
		if t.hasTriggers() {
			note("%s", problem)
		}
		return r
	}
	r.Tracked, r.Coarse, r.Keys = true, have.Coarse, keyColumns(t.tracking(have))
	for _, ancestor := range c.reach(t.Parents, func(t *table) []uint32 { return t.Parents }) {
		if _, problem := ancestor.installed(); problem != "" {
			r.Tracked, r.Keys = false, nil
			note("its parent %s is not tracked", ancestor.Name)
		}
	}
	for _, child := range c.reach(t.Children, func(t *table) []uint32 { return t.Children }) {
		if _, problem := child.installed(); problem != "" && child.Kind != foreignTable {
			note("its partition or child %s is not tracked", child.Name)
		}
	}
	switch k := c.tracker(t, SameGrain); {
	case k.matches(t):
	case have.Coarse && !k.spec.Coarse:
		r.Provisional = true
	case k.spec.Coarse && !have.Coarse:
		note("it has gained a foreign child, and writes through it to that child fail")
	case !slices.Equal(k.spec.Columns, have.Columns):
		note("its columns have changed")
	case !slices.EqualFunc(k.spec.tracking().Keys, t.tracking(have).Keys, slices.Equal):
		note("its indexes or the types of its keys have changed")
	default:
		note("its triggers are out of date")
	}
	return r
}
