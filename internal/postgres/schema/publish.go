package schema

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"slices"

	"github.com/lib/pq"

	"github.com/txcache/txcache/internal/postgres/wire"
)

// A publisher is the WAL feed's part of a plan.
type publisher struct {
	catalog     catalog
	publication publication
	tables      []*table // those chosen that have rows of their own
	named       []uint32
}

func newPublisher(ctx context.Context, q wire.Querier, c catalog, chosen []*table, named []uint32) (*publisher, error) {
	p, err := readPublication(ctx, q)
	if err != nil {
		return nil, err
	}
	if p.OID != 0 && !p.Ours {
		return nil, errors.New("txcache: publication txcache was not made by txcache; rename it")
	}
	if !p.Ours { // whether event triggers can be made is not known until that is tried
		p.Guarded = true
	}
	w := &publisher{catalog: c, publication: p, named: named}
	w.tables = slices.DeleteFunc(slices.Clone(chosen), func(t *table) bool { return t.Kind != plainTable })
	p.Guarded = true
	return w, w.refused(p)
}

// refused gives an error for a named table that is not published and cannot be.
func (w *publisher) refused(p publication) error {
	for _, t := range w.tables {
		if !slices.Contains(w.named, t.OID) || p.has(t) {
			continue
		}
		if why := p.judge(t).refusal; why != "" {
			return fmt.Errorf("txcache: the WAL feed cannot track %s: %s; leave it out, or use the trigger feed", t.Name, why)
		}
	}
	return nil
}

// stale returns the tables that Install has to change.
func (w *publisher) stale() []*table {
	return slices.DeleteFunc(slices.Clone(w.tables), func(t *table) bool { return w.publication.current(w.catalog, t) })
}

// publishAllSQL has the event triggers publish every new table. The mark is a comment in
// a function that every release knows.
const publishAllSQL = "CREATE OR REPLACE FUNCTION txcache.wal_format() RETURNS int LANGUAGE sql IMMUTABLE AS 'SELECT 1 -- all';\n"

func (w *publisher) install(ctx context.Context, db *sql.DB, progress func(done, total int)) error {
	// Installing the shared part may have made or dropped the event triggers.
	var guarded bool
	err := transact(ctx, db, func(s session) error { return s.tx.QueryRowContext(ctx, "SELECT "+guardedSQL).Scan(&guarded) })
	if err != nil {
		return fmt.Errorf("txcache: reading the catalog: %w", err)
	}
	w.publication.Guarded = guarded
	if p := w.publication; !p.usable() || p.OmitsGenerated {
		err := step(ctx, db, "creating publication txcache", func(s session, _ home) (err error) {
			if err = s.exec(ctx, render("publish.sql", struct{}{})); err == nil {
				w.publication, err = readPublication(ctx, s)
			}
			return err
		})
		if err != nil {
			return err
		}
	}
	if err := w.refused(w.publication); err != nil {
		return err
	}
	if len(w.named) == 0 && !w.publication.All {
		if err := step(ctx, db, "publishing new tables", func(s session, _ home) error { return s.exec(ctx, publishAllSQL) }); err != nil {
			return err
		}
	}
	return tableChange{"publishing", w.publication.earlier, func(p publication, t *table) string {
		if w.catalog.byOID[t.OID] = t; p.current(w.catalog, t) { // another Install was quicker
			return ""
		}
		return p.publishSQL(w.catalog, t)
	}}.run(ctx, db, w.stale(), progress)
}

// script leaves it to the server to say whether there are event triggers, since that
// depends on who runs it.
func (w *publisher) script() []string {
	parts := []string{render("publish.sql", struct{}{})}
	if len(w.named) == 0 {
		parts = append(parts, publishAllSQL)
	}
	guarded, bare := w.publication, w.publication
	guarded.Guarded, bare.Guarded = true, false
	for _, t := range w.tables {
		body := guarded.publishSQL(w.catalog, t)
		if otherwise := bare.publishSQL(w.catalog, t); otherwise != body {
			body = "IF " + guardedSQL + " THEN\n" + body + "ELSE\n" + otherwise + "END IF;\n"
		}
		parts = append(parts, tableBlock(body))
	}
	return parts
}

// tableBlock makes one statement of PL/pgSQL, so that it is atomic however a script is run.
func tableBlock(body string) string {
	return "DO " + dollarQuote("table",
		"\nDECLARE\n  pub oid := (SELECT oid FROM pg_publication WHERE pubname = 'txcache');\nBEGIN\n"+body+"END\n") + ";\n"
}

type memberSQL struct{ Name, Literal, Identity, Source string }

// publishSQL returns the PL/pgSQL that brings t up to date. The catalog must be full.
func (p publication) publishSQL(c catalog, t *table) string {
	v := p.judge(t)
	if v.refusal != "" {
		return p.withdrawSQL(t)
	}
	return render("member.sql",
		memberSQL{t.Name, pq.QuoteLiteral(t.Name), p.identityChange(t, v), pq.QuoteLiteral(c.wantedRecord(t, v).source())})
}

// withdrawSQL returns the PL/pgSQL that undoes publishSQL.
func (p publication) withdrawSQL(t *table) string {
	body := render("unlist", memberSQL{Name: t.Name, Literal: pq.QuoteLiteral(t.Name)}) + "\n"
	if own := p.restorable(t); own != "" {
		body += fmt.Sprintf("ALTER TABLE ONLY %s REPLICA IDENTITY %s;\n", t.Name, own)
	}
	if r := p.lastRecord(t); r.function != "" {
		body += fmt.Sprintf("DROP FUNCTION IF EXISTS txcache.%s();\n", r.function)
	}
	return body
}

// unpublish removes the WAL feed's part.
func unpublish(ctx context.Context, db *sql.DB, p publication, c catalog) error {
	if !p.Ours {
		return nil
	}
	tables := slices.DeleteFunc(slices.Clone(c.tables), func(t *table) bool { return !p.has(t) })
	if err := (tableChange{"restoring the replica identity of", p.earlier, publication.withdrawSQL}).run(ctx, db, tables, nil); err != nil {
		return err
	}
	return step(ctx, db, "dropping publication txcache", func(s session, h home) error {
		if !h.exists() {
			return nil
		}
		now, err := describePublication(ctx, s, false)
		if err == nil {
			err = dropRecords(ctx, s, now, catalog{})
		}
		if err != nil {
			return err
		}
		return s.exec(ctx, "DROP PUBLICATION IF EXISTS txcache; DROP FUNCTION IF EXISTS txcache.wal_format()")
	})
}

// dropUnusedRecords drops those of dropped tables, and those that newer ones replace.
func dropUnusedRecords(ctx context.Context, s session) error {
	p, err := describePublication(ctx, s, false)
	if err != nil || len(p.Records) == 0 {
		return err
	}
	c, err := readCatalog(ctx, s, false)
	if err != nil {
		return err
	}
	return dropRecords(ctx, s, p, c)
}

// dropRecords drops p's records but those of c's tables. Since an event trigger can add
// one at any time, c must have been read after p.
func dropRecords(ctx context.Context, s session, p publication, c catalog) error {
	used := map[string]bool{}
	for _, t := range c.tables {
		used[p.lastRecord(t).function] = true
	}
	for _, r := range p.Records {
		if !used[r.Function] {
			if err := s.exec(ctx, "DROP FUNCTION txcache."+r.Function+"()"); err != nil {
				return err
			}
		}
	}
	return nil
}
