package schema

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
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

// publishBatch is how many idle tables share a transaction. They stay locked until it
// ends, which takes less time than one may wait for a lock.
const publishBatch = 16

func (w *publisher) install(ctx context.Context, db *sql.DB) error {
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
	for batch := range slices.Chunk(w.stale(), publishBatch) {
		if err := w.publish(ctx, db, batch); err != nil {
			return err
		}
	}
	return nil
}

var errInUse = errors.New("a table is in use")

// publish takes the tables together if that needs no wait, and else one by one.
func (w *publisher) publish(ctx context.Context, db *sql.DB, tables []*table) error {
	err := step(ctx, db, "publishing tables", func(s session, _ home) error {
		if err := w.applyAtOnce(ctx, s, tables); err != nil {
			return errInUse // any other cause recurs below, under the name of its table
		}
		return nil
	})
	if !errors.Is(err, errInUse) {
		return err
	}
	for _, t := range tables {
		err := step(ctx, db, "publishing "+t.Name, func(s session, _ home) error {
			t, err := s.lockAndRead(ctx, t)
			if t == nil {
				return err
			}
			return w.apply(ctx, s, "", t)
		})
		if err != nil {
			return err
		}
	}
	return nil
}

func (w *publisher) applyAtOnce(ctx context.Context, s session, tables []*table) error {
	names := make([]string, len(tables))
	for i, t := range tables {
		names[i] = "ONLY " + t.Name
	}
	lock := "LOCK TABLE " + strings.Join(names, ", ") + " IN "
	if err := s.exec(ctx, lock+"SHARE UPDATE EXCLUSIVE MODE NOWAIT"); err != nil {
		return err
	}
	c, err := readCatalog(ctx, s, true, oidsOf(tables)...)
	if err != nil {
		return err
	}
	for _, t := range tables {
		if now := c.byOID[t.OID]; now == nil || now.Name != t.Name {
			return errInUse
		}
	}
	return w.apply(ctx, s, lock+"ACCESS EXCLUSIVE MODE NOWAIT;", c.tables...)
}

func oidsOf(tables []*table) []uint32 {
	oids := make([]uint32, len(tables))
	for i, t := range tables {
		oids[i] = t.OID
	}
	return oids
}

// apply runs prelude and changes the tables, which were read under a lock. It skips
// those for which another Install was quicker.
func (w *publisher) apply(ctx context.Context, s session, prelude string, tables ...*table) error {
	p, err := readPublication(ctx, s, oidsOf(tables)...)
	if err != nil {
		return err
	}
	p.earlier = w.publication.earlier
	var script strings.Builder
	for _, t := range tables {
		if w.catalog.byOID[t.OID] = t; !p.current(w.catalog, t) {
			script.WriteString(p.publishSQL(w.catalog, t))
		}
	}
	if script.Len() == 0 {
		return nil
	}
	return s.exec(ctx, prelude+tableBlock(script.String()))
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

// script leaves it to the server to say whether there are event triggers, since that
// depends on who runs it.
func (w *publisher) script() []string {
	parts := []string{render("publish.sql", struct{}{})}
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

// unpublish removes the WAL feed's part, one table to a transaction.
func unpublish(ctx context.Context, db *sql.DB, p publication, c catalog) error {
	if !p.Ours {
		return nil
	}
	for _, t := range c.tables {
		if !p.has(t) {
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
			now.earlier = p.earlier
			return s.exec(ctx, tableBlock(now.withdrawSQL(t)))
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

// dropRecords drops all records but those that p has for c's tables.
func dropRecords(ctx context.Context, s session, p publication, c catalog) error {
	all, err := describePublication(ctx, s, false)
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
