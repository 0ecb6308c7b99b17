package schema

import (
	"fmt"
	"slices"
)

// report is [catalog.report] for the WAL feed.
func (p publication) report(c catalog, t *table) TableReport {
	r := TableReport{Name: t.Name, OID: t.OID, WAL: true}
	note := func(format string, args ...any) {
		r.Problems = append(r.Problems, fmt.Sprintf(format, args...)+"; run txcache install "+t.Name+" with txcache_feed=wal")
	}
	below := c.reach([]uint32{t.OID}, func(t *table) []uint32 { return t.Children })
	below = slices.DeleteFunc(below, func(t *table) bool { return t.Kind != plainTable })
	if !slices.ContainsFunc(below, func(t *table) bool { return p.lists(t.OID) || p.lastRecord(t).function != "" }) {
		r.Tracked = t.Kind == partitionedTable && len(below) == 0 && p.usable()
		return r
	}
	r.Tracked = true
	for _, other := range slices.Concat(below, c.reach(t.Parents, func(t *table) []uint32 { return t.Parents })) {
		if other.Kind != plainTable || p.reports(other.OID) {
			continue
		}
		if r.Tracked = false; other.unpublishable() == "" {
			note("publication txcache lacks some or all writes to %s", other.Name)
		}
	}
	if !r.Tracked {
		return r
	}
	for i, stored := range below { // the keys that all have
		keys := stored.tracking(p.record(stored.OID).spec).Keys
		if i == 0 {
			r.Keys = keys
		}
		r.Keys = slices.DeleteFunc(slices.Clone(r.Keys), func(key []string) bool {
			return !slices.ContainsFunc(keys, func(other []string) bool { return slices.Equal(key, other) })
		})
	}
	switch {
	case t.Kind != plainTable || p.current(c, t):
	case t.unpublishable() != "":
		note("%s, so updates of it fail", t.unpublishable())
	case t.Identity.Kind != fullIdentity && len(t.IdentityColumns) == 0:
		note("it has lost its replica identity, so updates of it fail")
	default:
		note("its name, columns, indexes or replica identity have changed, or it was restored from a dump")
	}
	return r
}
