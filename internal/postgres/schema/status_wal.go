package schema

import (
	"cmp"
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
	installed := slices.ContainsFunc(below, p.has)
	r.Tracked = installed || t.Kind == partitionedTable && len(below) == 0 && p.usable()
	for _, other := range slices.Concat(below, c.reach(t.Parents, func(t *table) []uint32 { return t.Parents })) {
		if other.Kind != plainTable || p.reports(other.OID) {
			continue
		}
		r.Tracked = false
		switch why := p.judge(other).refusal; {
		case why != "" && p.Ours && other == t:
			r.Untrackable = why
		case why != "" && p.Ours:
			r.Untrackable = cmp.Or(r.Untrackable, "the WAL feed cannot track "+other.Name)
		case installed:
			note("publication txcache lacks some or all writes to %s", other.Name)
		}
	}
	if t.Kind == plainTable && p.reports(t.OID) && !p.current(c, t) {
		if why := p.outdated(t); why == changedSince && p.record(t.OID).Coarse {
			r.Provisional = true // the event trigger published it
		} else {
			note("%s", why)
		}
	}
	if !r.Tracked {
		return r
	}
	for i, stored := range below { // the keys that all have
		keys := keyColumns(stored.tracking(p.record(stored.OID).spec))
		if i == 0 {
			r.Keys = keys
		}
		r.Keys = slices.DeleteFunc(slices.Clone(r.Keys), func(key []string) bool {
			return !slices.ContainsFunc(keys, func(other []string) bool { return slices.Equal(key, other) })
		})
	}
	return r
}

const changedSince = "its name, columns, indexes or replica identity have changed, or it was restored from a dump"

// outdated says why Install would change a published table.
func (p publication) outdated(t *table) string {
	switch v := p.judge(t); {
	case t.Identity.Kind != fullIdentity && t.identityColumns(t.Identity) == nil:
		return "it has lost its replica identity, so updates of it fail"
	case v.refusal != "":
		return "its updates can fail while it is published: " + v.refusal
	case v.key != nil && t.Identity.Kind == fullIdentity:
		return "under REPLICA IDENTITY FULL its updates can fail, stop a subscription or fill the WAL"
	}
	return changedSince
}
