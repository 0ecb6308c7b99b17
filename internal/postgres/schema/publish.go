package schema

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/lib/pq"

	"github.com/txcache/txcache/internal/postgres/wire"
)

// A publisher is the WAL feed's part of a plan.
type publisher struct {
	catalog     catalog
	publication publication
	tables      []*table // those chosen that have rows of their own
}

func newPublisher(ctx context.Context, q wire.Querier, c catalog, chosen []*table, named []uint32) (*publisher, error) {
	p, err := readPublication(ctx, q)
	if err != nil {
		return nil, err
	}
	if p.OID != 0 && !p.Ours {
		return nil, errors.New("txcache: publication txcache was not made by txcache; rename it")
	}
	w := &publisher{catalog: c, publication: p}
	for _, t := range chosen {
		if t.Kind != plainTable {
			continue
		}
		if why := t.unpublishable(); why != "" && slices.Contains(named, t.OID) && !p.lists(t.OID) {
			return nil, fmt.Errorf("txcache: the WAL feed cannot track %s: %s; leave it out, or use the trigger feed", t.Name, why)
		}
		w.tables = append(w.tables, t)
	}
	return w, nil
}

// stale returns the tables that Install has to change.
func (w *publisher) stale() []*table {
	return slices.DeleteFunc(slices.Clone(w.tables), func(t *table) bool { return w.publication.current(w.catalog, t) })
}

func (w *publisher) install(ctx context.Context, db *sql.DB) error {
	if !w.publication.usable() {
		err := step(ctx, db, "creating publication txcache", func(s session, _ home) error {
			return s.exec(ctx, render("publish.sql", struct{}{}))
		})
		if err != nil {
			return err
		}
	}
	for _, t := range w.stale() {
		if err := step(ctx, db, "publishing "+t.Name, func(s session, _ home) error { return w.apply(ctx, s, t) }); err != nil {
			return err
		}
	}
	return nil
}

// apply goes by the table as it is under a lock, and does nothing if it has gone or
// another Install was quicker.
func (w *publisher) apply(ctx context.Context, s session, t *table) error {
	t, err := s.lockAndRead(ctx, t)
	if t == nil {
		return err
	}
	p, err := readPublication(ctx, s, t.OID)
	if err != nil {
		return err
	}
	if p.record(t.OID).function == "" { // it may have one from before a restore
		p.Records = w.publication.Records
		maps.Copy(p.records, w.publication.records)
	}
	if w.catalog.byOID[t.OID] = t; p.current(w.catalog, t) {
		return nil
	}
	return s.exec(ctx, p.publishSQL(w.catalog, t))
}

// lockAndRead returns t in full as it is now, or nil if it has gone.
func (s session) lockAndRead(ctx context.Context, t *table) (*table, error) {
	for locked := false; ; locked = true {
		c, err := readCatalog(ctx, s, true, t.OID)
		if err != nil || len(c.tables) == 0 {
			return nil, err
		}
		if t = c.tables[0]; locked {
			return t, nil
		}
		if err := s.lock(ctx, t); err != nil {
			return nil, err
		}
	}
}

func (w *publisher) script() []string {
	parts := []string{render("publish.sql", struct{}{})}
	for _, t := range w.tables {
		if t.unpublishable() == "" || w.publication.lists(t.OID) {
			parts = append(parts, w.publication.publishSQL(w.catalog, t))
		}
	}
	return parts
}

// publishSQL returns one statement, so that it is atomic however a script is run.
func (p publication) publishSQL(c catalog, t *table) string {
	if t.unpublishable() != "" {
		return p.withdrawSQL(t)
	}
	r := c.wantedRecord(t, p)
	body := render("member.sql", struct {
		Name, Literal, Source string
		Full                  bool
	}{t.Name, pq.QuoteLiteral(t.Name), pq.QuoteLiteral(r.source()), r.Was != identity{}})
	return "DO " + dollarQuote("table", "\n"+body) + ";\n"
}

// withdrawSQL returns a statement that undoes publishSQL, or "" if there is nothing
// to undo. The catalog must be full.
func (p publication) withdrawSQL(t *table) string {
	var b strings.Builder
	if p.lists(t.OID) {
		fmt.Fprintf(&b, "ALTER PUBLICATION txcache DROP TABLE ONLY %s;\n", t.Name)
	}
	if r := p.lastRecord(t); r.function != "" {
		if was := t.restorable(r.Was); was != "" {
			fmt.Fprintf(&b, "ALTER TABLE ONLY %s REPLICA IDENTITY %s;\n", t.Name, was)
		}
		fmt.Fprintf(&b, "DROP FUNCTION IF EXISTS txcache.%s();\n", r.function)
	}
	if b.Len() == 0 {
		return ""
	}
	return "DO " + dollarQuote("table", "\nBEGIN\n"+b.String()+"END\n") + ";\n"
}

// restorable returns was in SQL, or "" if t's identity should stay: it is not the
// one that Install set, or another publication has come to need it.
func (t *table) restorable(was identity) string {
	if was.Kind == "" || t.Identity.Kind != fullIdentity {
		return ""
	}
	switch has := func(is func(index) bool) bool { return slices.ContainsFunc(t.Indexes, is) }; {
	case was.Kind == "i" && has(func(ix index) bool { return ix.Name == was.Index && ix.Identifies }):
		return "USING INDEX " + pq.QuoteIdentifier(was.Index)
	case t.Subscribed && (was.Kind == "n" || !has(func(ix index) bool { return ix.Primary && ix.Identifies })):
		return ""
	case was.Kind == "n":
		return "NOTHING"
	}
	return "DEFAULT"
}

// unpublish removes the WAL feed's part, one table to a transaction.
func unpublish(ctx context.Context, db *sql.DB, p publication, c catalog) error {
	if !p.Ours {
		return nil
	}
	for _, t := range c.tables {
		if !p.lists(t.OID) && p.lastRecord(t).function == "" {
			continue
		}
		err := step(ctx, db, "restoring the replica identity of "+t.Name, func(s session, _ home) error {
			t, err := s.lockAndRead(ctx, t)
			if t == nil {
				return err
			}
			now, err := readPublication(ctx, s, t.OID)
			if err != nil {
				return err
			}
			p.members = now.members
			return s.exec(ctx, p.withdrawSQL(t))
		})
		if err != nil {
			return err
		}
	}
	return step(ctx, db, "dropping publication txcache", func(s session, h home) error {
		if !h.exists() {
			return nil
		}
		if err := dropRecords(ctx, s, publication{}, catalog{}); err != nil {
			return err
		}
		return s.exec(ctx, "DROP PUBLICATION IF EXISTS txcache; DROP FUNCTION IF EXISTS txcache.wal_format()")
	})
}

// dropUnusedRecords drops those of dropped tables, and those that newer ones replace.
func dropUnusedRecords(ctx context.Context, s session) error {
	p, err := readPublication(ctx, s)
	if err != nil || len(p.Records) == 0 {
		return err
	}
	c, err := readCatalog(ctx, s, false)
	if err != nil {
		return err
	}
	return dropRecords(ctx, s, p, c)
}

// dropRecords drops all records but those that p has for c's tables.
func dropRecords(ctx context.Context, s session, p publication, c catalog) error {
	all, err := readPublication(ctx, s)
	if err != nil {
		return err
	}
	used := map[string]bool{}
	for _, t := range c.tables {
		used[p.lastRecord(t).function] = true
	}
	for _, r := range all.Records {
		if !used[r.Function] {
			if err := s.exec(ctx, "DROP FUNCTION txcache."+r.Function+"()"); err != nil {
				return err
			}
		}
	}
	return nil
}
