package main

import (
	"cmp"
	"context"
	"fmt"
	"maps"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"github.com/lib/pq"

	"github.com/txcache/txcache/internal/cache/tag"
	"github.com/txcache/txcache/internal/postgres/schema"
)

// A key's hash cannot be reversed, so a namer tries likely values. A wrong match
// is a collision, and then the write does invalidate the key that is shown.
const (
	likelyIntegers = 100_000
	likelyRows     = 1000
)

// A namer makes the feed's tags readable. What it cannot look up stays a number.
type namer struct {
	db       *database
	tables   map[uint32]string // nil when out of date
	tracking map[uint32]tag.Tracking
}

// describe returns a line for each of changes, sorted.
func (n *namer) describe(ctx context.Context, changes []tag.Tag) (lines []string) {
	keys := map[uint32]map[uint32]string{} // by table, then hash
	for _, t := range changes {
		if !t.IsTable() {
			n.tables = nil
		} else if t.Key != 0 {
			if keys[t.Table] == nil {
				keys[t.Table] = map[uint32]string{}
			}
			keys[t.Table][t.Key] = ""
		}
	}
	if slices.ContainsFunc(changes, func(t tag.Tag) bool { return t.IsTable() && n.tables[t.Table] == "" }) {
		n.load(ctx)
	}
	for table, hashes := range keys {
		n.guess(ctx, table, hashes)
	}
	for _, t := range changes {
		if t.Table == tag.Schema.Table {
			lines = append(lines, "everything (a schema change, or a gap in the feed)")
			continue
		} else if t == tag.Redefined {
			lines = append(lines, "definitions (a schema change)")
			continue
		}
		line := cmp.Or(n.tables[t.Table], fmt.Sprint("table ", t.Table))
		if t.Key != 0 {
			line += "[" + cmp.Or(keys[t.Table][t.Key], fmt.Sprintf("#%08x", t.Key)) + "]"
		}
		lines = append(lines, line+columnNames(t.Columns, n.tracking[t.Table].Columns))
	}
	slices.Sort(lines)
	return lines
}

func (n *namer) load(ctx context.Context) {
	report, err := schema.Status(ctx, n.db)
	if err != nil {
		return
	}
	tables := map[uint32]string{}
	for _, t := range report.Tables {
		tables[t.OID] = t.Name
	}
	tracked := schema.Tracked
	if n.db.wal {
		tracked = schema.TrackedByWAL
	}
	if n.tracking, err = tracked(ctx, n.db, slices.Collect(maps.Keys(tables))); err == nil {
		n.tables = tables
	}
}

// guess fills in the names of as many of a table's hashes as it can.
func (n *namer) guess(ctx context.Context, table uint32, names map[uint32]string) {
	keys, unknown := n.tracking[table].Keys, len(names)
	try := func(columns, values []string) {
		hash := tag.KeyOf(columns, values)
		if name, wanted := names[hash]; wanted && name == "" {
			names[hash] = keyName(columns, values)
			unknown--
		}
	}
	for i := 0; i < likelyIntegers && unknown > 0; i++ {
		value := []string{strconv.Itoa(i)}
		for _, columns := range keys {
			if len(columns) == 1 {
				try(columns, value)
			}
		}
	}
	for _, columns := range keys {
		if unknown == 0 || n.tables[table] == "" {
			return
		}
		var list []string
		for _, column := range columns {
			list = append(list, "pg_catalog.concat("+pq.QuoteIdentifier(column)+")")
		}
		// This fails for a role that may not read the table, which then sees hashes.
		results, _ := n.db.Query(ctx, fmt.Sprintf("SET LOCAL lock_timeout = '50ms'; SET LOCAL statement_timeout = '2s';"+
			"SELECT %s FROM %s LIMIT %d", strings.Join(list, ", "), n.tables[table], likelyRows))
		for _, values := range slices.Concat(results...) {
			try(columns, values)
		}
	}
}

var bareValue = regexp.MustCompile(`^[\w.@-]+$`)

func keyName(columns, values []string) string {
	parts := make([]string, len(columns))
	for i, value := range values {
		if !bareValue.MatchString(value) {
			value = strconv.Quote(value)
		}
		parts[i] = columns[i] + "=" + value
	}
	return strings.Join(parts, ",")
}

// columnNames lists the columns that an update changed, or * for a whole row.
func columnNames(changed tag.Columns, columns []string) string {
	if changed&tag.Presence != 0 {
		return "(*)"
	}
	var names []string
	for i, name := range columns {
		if changed&tag.Column(i) != 0 {
			names = append(names, name)
		}
	}
	return "(" + cmp.Or(strings.Join(names, ","), "some columns") + ")"
}
