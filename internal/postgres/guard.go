package postgres

import (
	"context"
	"slices"
	"strconv"

	"github.com/txcache/txcache/internal/cache/upstream"
	"github.com/txcache/txcache/internal/postgres/wire"
)

// PostgreSQL reads tables as of the snapshot, but finds and defines them by the
// newest catalog. After a TRUNCATE, a rewrite, a rename or a replaced view or
// function, a query at an older pin sees neither the old data nor the new.
//
// A guard notices that. In the pin's snapshot it reads the catalog rows that the
// statement depends on. If a committed transaction has since replaced one of them,
// the pin is outdated. If they are not the rows that the analysis was made from,
// the analysis is.
//
// For plain tables the guard locks them and runs first, in the round trip of BEGIN.
// Functions and types cannot be locked, so other statements are guarded after they
// have run and before the caller has their rows.

// guardsEarly reports whether the statement is to be guarded before it runs.
func (a *analysis) guardsEarly() bool { return a.plain() || !a.small.Load() }

// plain reports whether the statement depends on nothing but tables that it can lock.
func (a *analysis) plain() bool {
	return a.Lock != "" || len(a.Relations)+len(a.Functions)+len(a.Types) == 0 && !a.Opaque
}

func (a *analysis) guardSQL(mode *guardMode, early bool) string {
	switch {
	case a.plain() && len(a.relations) == 0:
		return ""
	case a.plain() && early:
		return a.Lock + "; " + mode.relationsSQL(a.relations)
	case a.plain():
		return mode.relationsSQL(a.relations)
	}
	return mode.relationsSQL(a.relations) + "; " + mode.objectsSQL(a.relations, a.Functions, a.Types)
}

// guard checks r's statement, and renews its analysis if need be. results are those
// of guardSQL, if that has been run.
func (s *Session) guard(ctx context.Context, r *running, early bool, results []wire.Result) error {
	for {
		a := r.analysis
		if a.plain() && s.holds(a) {
			r.guarded = true
			return nil
		}
		var err error
		if len(results) == 0 {
			results, err = s.askCatalog(ctx, func() string { return a.guardSQL(&s.guards, early) })
		}
		if refused(err) && a.print == nil && early {
			return nil // the statement is about to fail in the same way; if not, it is guarded afterwards
		} else if err != nil && (!refused(err) || a.print == nil) {
			return err
		}
		seen := readCatalog(results)
		if a.print != nil && (err != nil || !a.print.equal(&seen.print)) {
			if err := s.analyse(ctx, r); err != nil {
				return err
			}
			results = nil
			continue
		}
		if err := s.judge(ctx, &seen); err != nil {
			return err
		}
		if !early && (a.Opaque || seen.hasChildren) {
			if err := s.guardLocked(ctx, a.relations); err != nil {
				return err
			}
		}
		s.passed(r, &seen.print, early)
		return nil
	}
}

// holds reports whether the transaction has guarded and locked all of a's tables.
func (s *Session) holds(a *analysis) bool {
	if a.print == nil {
		return false
	}
	for i, oid := range a.relations {
		if version, ok := s.locked[oid]; !ok || version != a.print.relations[i] {
			return false
		}
	}
	return true
}

func (s *Session) passed(r *running, p *print, early bool) {
	a := r.analysis
	if a.print == nil {
		if a.print = p; !a.Transient {
			s.db.analyses.put(r.key, a)
		}
	}
	if r.guarded = a.plain() && early; r.guarded && len(a.relations) > 0 {
		if s.locked == nil {
			s.locked = map[uint32]uint64{}
		}
		for i, oid := range a.relations {
			s.locked[oid] = p.relations[i]
		}
	}
}

// guardLocked guards what a statement turned out to read: the relations, other than
// known, that the transaction has locked, and all users' functions and schemas.
// That covers what no analysis can, such as a partition attached since the pin.
func (s *Session) guardLocked(ctx context.Context, known []uint32) error {
	results, err := s.link.Query(ctx, lockedSQL)
	if err != nil {
		return err
	}
	r, err := row(results, 0, 3)
	if err != nil {
		return err
	}
	others := slices.DeleteFunc(numbers(r[0]), func(oid uint32) bool { return slices.Contains(known, oid) })
	if results = nil; len(others) > 0 {
		results, err = s.askCatalog(ctx, func() string {
			return s.guards.relationsSQL(others) + "; " + s.guards.objectsSQL(others, nil, nil)
		})
		if err != nil {
			return err
		}
	}
	seen := readCatalog(results)
	seen.versions(r[1])
	seen.versions(r[2])
	return s.judge(ctx, &seen)
}

// judge fails if the catalog rows seen are no longer the newest.
func (s *Session) judge(ctx context.Context, seen *catalog) error {
	if seen.missing {
		return upstream.ErrPinOutdated
	}
	if len(seen.replacers) == 0 {
		return nil
	}
	xmin, xmax, _, err := bounds(s.export.Snapshot)
	if err != nil {
		return err
	}
	for _, short := range seen.replacers {
		// One that had finished by the snapshot, and left the row visible, aborted.
		xid := xmax + uint64(int64(int32(short-uint32(xmax))))
		if int64(xid-xmin) < 0 {
			continue
		}
		results, err := sheltered{s.link}.Query(ctx, "SELECT pg_catalog.pg_xact_status('"+strconv.FormatUint(xid, 10)+"')")
		if err != nil && wire.Code(err) != "22023" { // in the future, so not a transaction
			return s.check(err)
		}
		if r, _ := row(results, 0, 1); r != nil && r[0] == "committed" {
			return upstream.ErrPinOutdated
		}
	}
	return nil
}

// askCatalog runs a guard's script, and leaves the transaction usable if the
// server refuses it.
func (s *Session) askCatalog(ctx context.Context, script func() string) ([]wire.Result, error) {
	if script() == "" {
		return nil, nil
	}
	results, err := sheltered{s.link}.Query(ctx, script())
	if s.guards.refused(err) {
		results, err = sheltered{s.link}.Query(ctx, script())
	}
	if !refused(err) {
		err = s.check(err)
	}
	return results, err
}
