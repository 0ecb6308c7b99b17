package schema

import (
	"slices"

	"github.com/lib/pq"
)

// An identity is a table's replica identity.
type identity struct {
	Kind  string `json:"kind"` // its pg_class.relreplident
	Index string `json:"index,omitempty"`
}

// Values of pg_class.relreplident.
const (
	defaultIdentity = "d"
	fullIdentity    = "f"
	indexIdentity   = "i"
	noIdentity      = "n"
)

// A verdict says whether a table can be published, and under which identity.
type verdict struct {
	refusal string   // why it cannot
	was     identity // what the full identity stands in for, if it is ours
	key     []int    // the identity's columns, unless it is full
}

// judge decides for a table with rows of its own, whose description must be full.
//
// PostgreSQL rejects UPDATE and DELETE on a published table that has no identity,
// or one that covers a column which some publication leaves out.
//
// The full identity gives old keys and values, and outlasts the table's key. So it is
// chosen where it does no harm. But version 18 rejects it beside a generated column,
// even one from an older dump, or one that is added with no event trigger to step in.
// A subscription cannot find rows by it, and it copies long values into the WAL.
// In all those cases the table goes by its own key, or not at all.
func (p publication) judge(t *table) verdict {
	own, ours := p.ownIdentity(t)
	key := t.identityColumns(own)
	generated := t.Virtual || slices.ContainsFunc(t.Columns, func(c column) bool { return c.Generated })
	fullIsSafe := !generated && (p.Guarded || t.Subscribed || p.ServerVersion < 180000)
	keyIsSafe := key != nil && !slices.ContainsFunc(t.Columns, func(c column) bool { return c.Generated && slices.Contains(key, c.Number) })
	chosen := key != nil && own.Kind == indexIdentity
	switch {
	case t.Unlogged:
		return verdict{refusal: "it is unlogged"}
	case own.Kind == fullIdentity:
		own = identity{}
	case ours && p.needsFull(t, own),
		ours && t.Subscribed && fullIsSafe && !chosen && !slices.Contains(p.ColumnListed, t.OID): // subscribers may rely on it
		keyIsSafe = false
	case chosen, t.Subscribed && key != nil:
		fullIsSafe = false
	}
	switch {
	case keyIsSafe && (!fullIsSafe || slices.Contains(p.Bulky, t.OID)):
		return verdict{key: key}
	case fullIsSafe:
		return verdict{was: own}
	case generated:
		return verdict{refusal: "it has a generated column, and no replica identity that leaves that out"}
	}
	return verdict{refusal: "it has no key for a replica identity, and without event triggers a new generated column would make its updates fail"}
}

// ownIdentity returns the identity that t's owner gave it, and whether Install has
// put the full one in its place.
func (p publication) ownIdentity(t *table) (_ identity, replaced bool) {
	if t.Identity.Kind == fullIdentity {
		if was := p.lastRecord(t).Was; was.Kind != "" {
			return was, true
		}
	}
	return t.Identity, false
}

// identityColumns returns the key that t has under id, or nil.
func (t *table) identityColumns(id identity) []int {
	for _, ix := range t.Indexes {
		if ix.Identifies && (id.Kind == defaultIdentity && ix.Primary || id.Kind == indexIdentity && ix.Name == id.Index) {
			return ix.Columns
		}
	}
	return nil
}

// needsFull reports whether a user's publication might reject updates of t under own.
func (p publication) needsFull(t *table, own identity) bool {
	return t.Subscribed && (t.identityColumns(own) == nil || slices.Contains(p.RowFiltered, t.OID))
}

// restorable returns t's own identity in SQL, or "" if its present one should stay.
func (p publication) restorable(t *table) string {
	switch own, replaced := p.ownIdentity(t); {
	case !replaced || p.needsFull(t, own):
		return ""
	case own.Kind == indexIdentity && t.identityColumns(own) != nil:
		return "USING INDEX " + pq.QuoteIdentifier(own.Index)
	case own.Kind == noIdentity:
		return "NOTHING"
	}
	return "DEFAULT"
}

// identityChange returns the identity that v calls for in SQL, or "" if t has it.
func (p publication) identityChange(t *table, v verdict) string {
	switch full := t.Identity.Kind == fullIdentity; {
	case v.key != nil && full:
		return p.restorable(t)
	case v.key == nil && !full:
		return "FULL"
	}
	return ""
}
