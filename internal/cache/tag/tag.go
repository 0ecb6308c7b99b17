// Package tag names the parts of a database that reads depend on and writes
// change.
package tag

import (
	"cmp"
	"fmt"
	"slices"
)

// A Tag is some columns of some rows of one table. A write affects a read when
// one tag of each [Tag.Overlaps].
type Tag struct {
	Table   uint32 // the table's OID
	Key     uint32 // the rows, from [KeyOf]; zero for all rows
	Columns Columns
}

// Schema is changed by whatever may affect any result: a changed function, type or
// role, a gap in the feed. Every entry depends on it without listing it.
var Schema = Tag{Columns: AllColumns}

// Redefined is changed whenever any definition may have been. It ends only the entries
// that list it, but no result that was being read at the time is stored. Like that of
// Meaning, its Table is an OID that no relation has.
var Redefined = Table(1)

// Meaning returns the tag that changes when a relation, function or type is redefined so
// that an older snapshot, read under the new definition, shows what never was. With zero
// it stands for all of them. No entry lists it.
func Meaning(oid uint32) Tag { return Tag{Table: 2, Key: oid, Columns: AllColumns} }

// Refreshed is changed when a relation's rows are replaced as a matter of routine, and older
// snapshots may no longer show them. No entry lists it.
var Refreshed = Table(3)

// Unknown returns, sorted, the changes of a step of which nothing is known.
func Unknown() []Tag { return []Tag{Schema, Redefined, Meaning(0)} }

// IsTable reports whether t is about a relation, and not one of the above.
func (t Tag) IsTable() bool { return t.Table > Refreshed.Table }

// Table returns the tag of all rows and columns of a table.
func Table(oid uint32) Tag { return Tag{Table: oid, Columns: AllColumns} }

// Overlaps reports whether t and u may share a value.
func (t Tag) Overlaps(u Tag) bool {
	return t.Table == u.Table && t.Columns&u.Columns != 0 && (t.Key == 0 || u.Key == 0 || t.Key == u.Key)
}

func (t Tag) String() string { return fmt.Sprintf("%d:%08x:%x", t.Table, t.Key, uint64(t.Columns)) }

// Columns is a set of a table's columns.
//
// An INSERT, DELETE or TRUNCATE changes AllColumns. An UPDATE changes the
// [Column] of each value that differs, and AnyColumn if any does. A read
// depends on Presence and on the Column of each value it looks at, or on
// AnyColumn for a column that the feed does not know by name.
type Columns uint64

// The sets of columns that have a meaning of their own.
const (
	Presence   Columns = 1       // that the row exists
	AnyColumn  Columns = 1 << 63 // any value of the row
	AllColumns Columns = 1<<64 - 1
)

// Column returns the set for the column at index i, from zero, of a
// [Tracking]'s Columns. Columns 62 apart share a bit.
func Column(i int) Columns { return 2 << (i % 62) }

// Tracking says how a feed reports the writes to one table. It goes by column
// name, so it stays true when columns are added, dropped or renamed.
type Tracking struct {
	// Columns are the names whose changes the feed tells apart.
	Columns []string
	// Keys are the column lists for which the feed reports the old and the new
	// [KeyOf] of every changed row, unless it reports the whole table.
	Keys [][]string
}

// Compact sorts tags in place, merges those that name the same rows, and drops
// those that a table tag covers. While more than limit remain, the keys of the
// table that has the most collapse into its table tag.
func Compact(tags []Tag, limit int) []Tag {
	tags = merge(tags)
	for len(tags) > limit {
		start, end := widestTable(tags)
		if end-start < 2 {
			break
		}
		whole := Tag{Table: tags[start].Table}
		for _, t := range tags[start:end] {
			whole.Columns |= t.Columns
		}
		tags = slices.Replace(tags, start, end, whole)
	}
	return tags
}

func merge(tags []Tag) []Tag {
	slices.SortFunc(tags, func(a, b Tag) int {
		return cmp.Compare(uint64(a.Table)<<32|uint64(a.Key), uint64(b.Table)<<32|uint64(b.Key))
	})
	out := tags[:0]
	var whole Tag // the table tag of the table at hand, which sorts first
	for _, t := range tags {
		last := len(out) - 1
		switch {
		case last >= 0 && out[last].Table == t.Table && out[last].Key == t.Key:
			out[last].Columns |= t.Columns
		case t.Key != 0 && whole.Table == t.Table && t.Columns&^whole.Columns == 0:
			continue
		default:
			out = append(out, t)
		}
		if t.Key == 0 {
			whole = out[len(out)-1]
		}
	}
	return out
}

// widestTable returns the longest run of one table in sorted tags.
func widestTable(tags []Tag) (start, end int) {
	for i := 0; i < len(tags); {
		j := i + 1
		for j < len(tags) && tags[j].Table == tags[i].Table {
			j++
		}
		if j-i > end-start {
			start, end = i, j
		}
		i = j
	}
	return start, end
}
