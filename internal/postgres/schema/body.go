package schema

import (
	"fmt"
	"slices"
	"strconv"
	"strings"

	"github.com/lib/pq"

	"github.com/txcache/txcache/internal/cache/tag"
	"github.com/txcache/txcache/internal/postgres/keypart"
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

// mergeFixed has, by major version, the first release of PostgreSQL that has been seen to
// report both of a MERGE and another write to the same table in one WITH query. None of
// 16 or 17 has been tried.
var mergeFixed = map[int]int{15: 150018, 16: 170000, 17: 180000, 18: 180006}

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

// HasKeys reports whether there is anything to hash.
func (d bodyData) HasKeys() bool { return len(d.Keys)+len(d.Derived) > 0 }

// KeyLimit gives derived keys room of their own, so that they crowd out no others.
func (d bodyData) KeyLimit() int { return d.Limits.Keys + d.Limits.KeyRows*len(d.Derived) }

// baseTypes names, by OID, the types of the parts that are not hashed as they print.
var baseTypes = map[uint32]string{
	20: "int8", 21: "int2", 23: "int4", 25: "text", 1043: "varchar", 1082: "date", 1114: "timestamp", 1184: "timestamptz", 1700: "numeric",
}

// operand returns the expression for a part's column in row. Unless it is only printed,
// that fails to parse once the column has another type, for which a user may have made a
// cast. The planner drops the test. Beside a NULL, a domain counts as its base.
func (d bodyData) operand(row string) func(keypart.Part) string {
	return func(p keypart.Part) string {
		name := row + d.name(p.Column)
		if p.Form == keypart.Printed {
			return name
		}
		return fmt.Sprintf("(CASE WHEN true OR array_eq(ARRAY[%s, NULL], NULL::%s[]) THEN %[1]s END)", name, baseTypes[d.table.column(p.Column).Base])
	}
}

// KeySource is Source with only the columns of keys.
func (d bodyData) KeySource(rows string) string { return d.source(rows, false, true) }

// Source returns what follows SELECT in a query of a transition table. It has the columns,
// as Paired calls them, and if it is to be hashed what the buckets of each range share.
func (d bodyData) Source(rows string, hashed bool) string { return d.source(rows, true, hashed) }

func (d bodyData) source(rows string, all, hashed bool) string {
	var items []string
	parts, tail := slices.Concat(d.allKeys()...), ""
	for _, column := range d.Columns {
		if all || slices.ContainsFunc(parts, func(p keypart.Part) bool { return p.Column == column }) {
			items = append(items, d.name(column)+" AS "+d.Paired().name(column))
		}
	}
	for i, key := range d.Derived {
		if last := key[len(key)-1]; last.Range && hashed {
			items = append(items, key.SeedSQL(d.operand(""))+" AS s"+strconv.Itoa(i))
			if ordinal := last.Form.OrdinalSQL(d.operand("")(last)) + " AS r" + d.Paired().name(last.Column); !slices.Contains(items, ordinal) {
				items = append(items, ordinal)
			}
			tail = " OFFSET 0" // so that each is worked out once
		}
	}
	return strings.Join(items, ", ") + " FROM " + rows + tail
}

// Hashes lists the hash of each key of a row of a Source, as package keypart defines it.
func (d bodyData) Hashes(row string) string {
	var hashes []string
	for i, key := range d.allKeys() {
		if key.IsRange() {
			hashes = append(hashes, key.BucketsSQL(row+"s"+strconv.Itoa(i-len(d.Keys)), row+"r"+d.Paired().name(key[len(key)-1].Column))...)
		} else {
			hashes = append(hashes, key.SQL(d.Paired().operand(row)))
		}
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
	for _, p := range slices.Concat(d.allKeys()...) {
		columns |= tag.Column(slices.Index(d.Columns, p.Column))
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
