package schema

import (
	"fmt"
	"slices"
	"strconv"
	"strings"

	"github.com/lib/pq"

	"github.com/txcache/txcache/internal/cache/tag"
)

// limits bound the work of a trigger for one statement.
type limits struct {
	KeyRows        int // with more rows, it logs no keys
	Keys           int // nor with more keys
	ColumnRows     int // with more rows, it logs the table tag
	StatementBytes int // and with more bytes in old and new rows
	ValueBytes     int // a larger stored value counts as changed, unread
}

var statementLimits = limits{KeyRows: 500, Keys: 2000, ColumnRows: 10000, StatementBytes: 32 << 20, ValueBytes: 64 << 10}

// bodyData gives track.sql its expressions.
type bodyData struct {
	spec
	table   *table
	Limits  limits
	TrimDue string
	Rows    string // the transition table of an INSERT or DELETE
	paired  bool
	typed   bool
}

// mergeFixed has, by major version, the first release of PostgreSQL that reports
// both of a MERGE and another write to the same table in one WITH query.
var mergeFixed = map[int]int{15: 150016, 16: 160012, 17: 170008, 18: 180002}

// LosesMerges reports whether the server is from before that.
func (d bodyData) LosesMerges() bool {
	return d.table.ServerVersion < mergeFixed[d.table.ServerVersion/10000]
}

// From sets Rows.
func (d bodyData) From(rows string) bodyData {
	d.Rows = rows
	return d
}

// Paired makes expressions call the columns c0, c1 and so on, which cannot clash
// with other names in the query that pairs old and new rows.
func (d bodyData) Paired() bodyData {
	d.paired = true
	return d
}

// Typed is Paired for one row, in a query that has the TypeChecks.
func (d bodyData) Typed() bodyData {
	d.paired, d.typed = true, true
	return d
}

// plainTypes names, by OID, the types for which = compares the stored bytes. It is
// far cheaper to set up than record_image_eq.
var plainTypes = map[uint32]string{
	16: "bool", 17: "bytea", 20: "int8", 21: "int2", 23: "int4", 25: "text", 1043: "varchar",
	1082: "date", 1114: "timestamp", 1184: "timestamptz", 2950: "uuid",
}

// TypeChecks returns terms to follow "true". The planner drops them, but they fail
// to parse if a column of a plain type has been given another.
func (d bodyData) TypeChecks() string {
	var b strings.Builder
	for _, column := range d.Columns {
		if name := plainTypes[d.table.column(column).Type]; name != "" {
			fmt.Fprintf(&b, "\n          OR array_eq(ARRAY[o.%s], NULL::%s[])", d.Paired().name(column), name)
		}
	}
	return b.String()
}

func (d bodyData) name(column string) string {
	if d.paired {
		return "c" + strconv.Itoa(slices.Index(d.Columns, column))
	}
	return pq.QuoteIdentifier(column)
}

// Names lists the columns.
func (d bodyData) Names() string {
	names := make([]string, len(d.Columns))
	for i, column := range d.Columns {
		names[i] = d.name(column)
	}
	return strings.Join(names, ", ")
}

// Hashes lists the hash of each key of a row, as [tag.KeyOf] defines it.
func (d bodyData) Hashes(row string) string {
	var hashes []string
	for _, key := range d.Keys {
		var parts []string
		separator := ""
		for _, column := range key {
			parts = append(parts, pq.QuoteLiteral(separator+column+"="), row+d.name(column))
			separator = ","
		}
		hashes = append(hashes, `hashtext(concat(`+strings.Join(parts, ", ")+`) COLLATE "C")`)
	}
	return strings.Join(hashes, ", ")
}

// Changed is [tag.AnyColumn] and the [tag.Column] of each value that differs
// between the rows o and n.
func (d bodyData) Changed() string {
	terms := []string{d.AnyColumn()}
	for i, name := range d.Columns {
		col, was, now := d.table.column(name), "o."+d.name(name), "n."+d.name(name)
		differs := fmt.Sprintf("NOT record_image_eq(ROW(%s), ROW(%s))", was, now)
		if d.typed && plainTypes[col.Type] != "" {
			differs = was + " IS DISTINCT FROM " + now
			if col.Collatable {
				differs += ` COLLATE "C"`
			}
		}
		if slices.Contains(d.Generated, name) {
			differs = "true"
		} else if d.typed && col.Long {
			differs = fmt.Sprintf("pg_column_size(%s) > %d OR %s", now, d.Limits.ValueBytes, differs)
		}
		terms = append(terms, fmt.Sprintf("CASE WHEN %s THEN %d ELSE 0::int8 END", differs, tag.Column(i)))
	}
	return strings.Join(terms, "\n          | ")
}

// KeyColumns is the columns that are part of a key.
func (d bodyData) KeyColumns() string {
	var columns tag.Columns
	for _, name := range slices.Concat(d.Keys...) {
		columns |= tag.Column(slices.Index(d.Columns, name))
	}
	return fmt.Sprintf("%d::int8", columns)
}

// AnyColumn is [tag.AnyColumn] as an int8.
func (bodyData) AnyColumn() string { return "(1::int8 << 63)" }

// Size is the stored size of a row's long values, or empty if it can have none.
func (d bodyData) Size() string {
	var terms []string
	for _, column := range d.Columns {
		if d.table.column(column).Long {
			terms = append(terms, "coalesce(pg_column_size("+d.name(column)+"), 0)")
		}
	}
	return strings.Join(terms, " + ")
}
