// Package survey lists the definitions in a database, and says which tags differ between
// two lists. parts.go has the catalogs that it reads.
package survey

import (
	"slices"
	"strconv"
	"strings"

	"github.com/txcache/txcache/internal/cache/tag"
	"github.com/txcache/txcache/internal/postgres/wire"
)

// A Survey is the catalog at one time.
type Survey struct {
	// Catalog digests what all objects mean.
	Catalog uint64
	// Sentinel is empty if there are no relations. Otherwise, as a prepared statement, it
	// gives the same value until its backend hears of a change to one of them.
	Sentinel string

	objects map[uint32]object
}

// An object is something that a statement can depend on.
type object struct {
	kind             byte   // see [parts]
	name             string // after the OID of its schema and a dot
	version, meaning string
}

func (o object) bare() string { return o.name[strings.IndexByte(o.name, '.')+1:] }

// Parse reads the result of [SQL].
func Parse(result wire.Result) *Survey {
	s := &Survey{objects: make(map[uint32]object, len(result))}
	var relations []string
	for _, r := range result {
		oid, _ := strconv.ParseUint(r[0], 10, 32)
		o := object{kind: r[1][0], name: r[2], version: r[3], meaning: r[4]}
		meaning, _ := strconv.ParseInt(o.meaning, 10, 64)
		s.objects[uint32(oid)], s.Catalog = o, s.Catalog^uint64(meaning)
		if o.kind == relation || o.kind == materialized || o.kind == composite {
			relations = append(relations, "'"+r[0]+"'::pg_catalog.regclass")
		}
	}
	if slices.Sort(relations); len(relations) > 0 {
		// The lock on pg_am makes the backend read its news first.
		s.Sentinel = "SELECT pg_catalog.timestamptz_send('now') WHERE true OR EXISTS (SELECT FROM pg_catalog.pg_am) OR ARRAY[" +
			strings.Join(relations, ",") + "] IS NULL"
	}
	return s
}

// AnyRoutine is the meaning of all that is not a relation, for a statement that may use any of it.
var AnyRoutine = tag.Meaning(1)

// Compare returns the changes between two surveys.
func Compare(old, next *Survey) []tag.Tag {
	changes, names, all := []tag.Tag{tag.Redefined}, map[string]bool{}, false
	note := func(oid uint32, was, is object) {
		kind, modified := max(was.kind, is.kind), was.kind != 0 && is.kind != 0
		all = all || was.kind == global || is.kind == global || modified && kind != relation && kind != materialized
		if kind == weak {
			return
		}
		if changes = append(changes, tag.Table(oid)); was.meaning == is.meaning {
			return
		}
		if changes = append(changes, tag.Meaning(oid)); was.kind == named || was.kind == composite || was.kind == global {
			changes = append(changes, AnyRoutine)
		}
		if was.name != is.name { // it may hide another, or have done so
			names[was.bare()], names[is.bare()] = true, true
		}
	}
	for oid, is := range next.objects {
		if was := old.objects[oid]; was != is {
			note(oid, was, is)
		}
	}
	for oid, was := range old.objects {
		if _, stays := next.objects[oid]; !stays {
			note(oid, was, object{})
		}
	}
	for oid, o := range next.objects {
		if o.kind != weak && o.name != "" && names[o.bare()] {
			changes = append(changes, tag.Table(oid), tag.Meaning(oid))
		}
	}
	if all {
		return append([]tag.Tag{tag.Schema}, changes...)
	}
	return changes
}

// Refreshed returns the changes between two glances' lists of materialized views, less their braces.
func Refreshed(old, next string) (changes []tag.Tag) {
	was := strings.Split(old, ",")
	for view := range strings.FieldsFuncSeq(next, func(r rune) bool { return r == ',' }) {
		if !slices.Contains(was, view) {
			id, _, _ := strings.Cut(view, ":")
			oid, _ := strconv.ParseUint(id, 10, 32)
			changes = append(changes, tag.Refreshed, tag.Table(uint32(oid)))
		}
	}
	return changes
}
