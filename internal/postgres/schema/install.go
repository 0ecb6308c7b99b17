package schema

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/lib/pq"
)

// Options say what to install.
type Options struct {
	// Tables are names as SQL spells them. Each brings its partitions, parents and
	// children. None means all users' tables that belong to no extension.
	Tables []string
	// NoTriggers installs only the shared part, which reports schema changes.
	NoTriggers bool
	// WAL publishes the tables, in place of adding triggers to them.
	WAL bool
	// Grain is how finely the triggers are to report writes.
	Grain Grain
	// Progress, if set, is told how many of the tables that need changing are done.
	Progress func(done, total int)
}

// A Grain says how finely a table's triggers report writes.
type Grain int

// The grains.
const (
	SameGrain Grain = iota // as last chosen for each table, or else Fine
	Fine                   // by keys and columns
	Coarse                 // as writes to the whole table, with no transition tables
)

// trackAllSQL has the event triggers track every new table.
const trackAllSQL = "CREATE OR REPLACE FUNCTION txcache.track_all() RETURNS bool LANGUAGE sql AS 'SELECT true';\n"

func (o Options) tracksAll() bool { return len(o.Tables) == 0 && !o.WAL && !o.NoTriggers }

// Install creates the feed or brings it up to date. Where nothing is stale it
// changes nothing and locks no table. It is safe to run concurrently.
//
// It checks all the tables before it changes anything, then takes a few tables to a
// transaction. If it fails midway, each table is either done or as it was.
func Install(ctx context.Context, db *sql.DB, o Options) error {
	p, err := makePlan(ctx, db, o)
	if err != nil {
		return err
	}
	if err := p.check(); err != nil {
		return err
	}
	if !p.home.current() {
		err := step(ctx, db, "creating schema txcache", func(s session, h home) error {
			if h.current() {
				return nil
			}
			return s.exec(ctx, shared().install)
		})
		if err != nil {
			return err
		}
	}
	if err := addTriggers(ctx, db, p.trackers, o.Progress); err != nil {
		return err
	}
	if p.publisher != nil {
		if err := p.publisher.install(ctx, db, o.Progress); err != nil {
			return err
		}
	}
	if p.home.exists() && !p.home.Manages {
		return nil
	}
	return step(ctx, db, "dropping unused functions", func(s session, h home) error {
		if o.tracksAll() && !h.TracksAll {
			if err := s.exec(ctx, trackAllSQL); err != nil {
				return err
			}
		}
		return dropUnused(ctx, s)
	})
}

// Script returns the SQL of [Install] for the tables as they are now, whatever is
// installed already. It changes nothing. The script can be run more than once,
// inside a transaction or not.
func Script(ctx context.Context, db *sql.DB, o Options) (string, error) {
	p, err := makePlan(ctx, db, o)
	if err != nil {
		return "", err
	}
	parts := []string{
		fmt.Sprintf("-- The txcache feed, format %d. Stop at the first error; after a lock timeout, run it again.\n"+
			"SET search_path = pg_catalog, pg_temp;\nSET lock_timeout = '%s';\n", Format, lockTimeout),
		shared().install,
	}
	if len(p.trackers) > 0 {
		parts = append(parts, functionsSQL(p.trackers), triggersSQL(p.trackers))
	}
	if o.tracksAll() {
		parts = append(parts, trackAllSQL)
	}
	if p.publisher != nil {
		parts = append(parts, p.publisher.script()...)
	}
	return strings.Join(append(parts, "RESET lock_timeout;\nRESET search_path;\n"), "\n"), nil
}

// A plan is what should be installed.
type plan struct {
	home      home
	trackers  []tracker
	publisher *publisher // for the WAL feed
}

func makePlan(ctx context.Context, db *sql.DB, o Options) (p plan, err error) {
	if o.NoTriggers && len(o.Tables) > 0 {
		return p, errors.New("txcache: tables were named for an install without triggers; name none")
	}
	var standby bool
	if err := db.QueryRowContext(ctx, "SELECT pg_catalog.pg_is_in_recovery()").Scan(&standby); err != nil {
		return p, fmt.Errorf("txcache: reaching the database: %w", err)
	}
	err = transactOn(ctx, db, standby, func(s session) error {
		named, err := resolve(ctx, s, o.Tables)
		if err != nil {
			return err
		}
		if err := s.isolate(ctx); err != nil {
			return fmt.Errorf("txcache: reading the catalog: %w", err)
		}
		if p.home, err = readHome(ctx, s); err != nil {
			return err
		}
		if conflict := p.home.conflict(); conflict != "" {
			return errors.New("txcache: " + conflict)
		}
		if o.NoTriggers {
			return nil
		}
		c, err := readCatalog(ctx, s, true)
		if err != nil {
			return err
		}
		tables, err := c.choose(o.Tables, named)
		if err == nil && o.WAL {
			p.publisher, err = newPublisher(ctx, s, c, tables, named)
			return err
		}
		for _, t := range tables {
			for _, kind := range t.triggerKinds() {
				if g := t.trigger(kind.name); g.Name != "" && !g.Ours {
					return fmt.Errorf("txcache: %s has a trigger of its own named %s; rename it", t.Name, g.Name)
				}
			}
			p.trackers = append(p.trackers, c.tracker(t, o.Grain))
		}
		return err
	})
	return p, err
}

// resolve checks the server's version, and finds names by the caller's search_path.
func resolve(ctx context.Context, s session, names []string) ([]uint32, error) {
	var version int
	if err := s.tx.QueryRowContext(ctx, "SHOW server_version_num").Scan(&version); err != nil {
		return nil, fmt.Errorf("txcache: reading the server's version: %w", err)
	}
	if version < 140000 {
		return nil, fmt.Errorf("txcache: the server is PostgreSQL %d; the feed needs 14 or later", version/10000)
	}
	oids := make([]uint32, len(names))
	for i, name := range names {
		var oid sql.Null[uint32]
		err := s.tx.QueryRowContext(ctx, "SELECT pg_catalog.to_regclass($1)::pg_catalog.oid", name).Scan(&oid)
		if err != nil {
			return nil, fmt.Errorf("txcache: looking up table %q: %w", name, err)
		}
		if !oid.Valid {
			return nil, fmt.Errorf("txcache: there is no table %q; spell it as in SQL, with its schema if that is not on the search_path", name)
		}
		oids[i] = oid.V
	}
	return oids, nil
}

// choose returns the named tables with their families, or with no names all.
func (c catalog) choose(names []string, oids []uint32) ([]*table, error) {
	for i, oid := range oids {
		if t := c.byOID[oid]; t == nil || t.Kind == foreignTable {
			return nil, fmt.Errorf("txcache: %q cannot be tracked: name ordinary or partitioned tables, "+
				"not a view, sequence, index, or foreign, temporary or system table", names[i])
		}
	}
	if len(oids) == 0 {
		for _, t := range c.tables {
			if !t.Extension {
				oids = append(oids, t.OID)
			}
		}
	}
	family := c.reach(oids, func(t *table) []uint32 { return slices.Concat(t.Parents, t.Children) })
	return slices.DeleteFunc(family, func(t *table) bool { return t.Kind == foreignTable }), nil
}

// check refuses a plan that could only be carried out in part.
func (p plan) check() error {
	var others []string
	for _, k := range p.trackers {
		if !k.table.Owned && !k.matches(k.table) {
			others = append(others, k.table.Name)
		}
	}
	if p.publisher != nil {
		for _, t := range p.publisher.stale() {
			if !t.Owned {
				others = append(others, t.Name)
			}
		}
	}
	if len(others) == 0 {
		return nil
	}
	role := "this role"
	if p.home.exists() {
		role = "role " + p.home.Owner + ", which owns schema txcache,"
	}
	return fmt.Errorf("txcache: %s does not own %s; name the tables to track, or make it a member of their owner",
		role, strings.Join(others, ", "))
}

// Uninstall removes all that [Install] added, one table to a transaction. It drops
// nothing else: if a user's object is in schema txcache or depends on it, the
// triggers go, the schema stays, and the error names the object.
func Uninstall(ctx context.Context, db *sql.DB) error {
	var (
		c catalog
		p publication
	)
	err := step(ctx, db, "uninstalling", func(s session, h home) (err error) {
		if !h.exists() {
			return nil
		}
		if err := s.exec(ctx, "DROP FUNCTION IF EXISTS txcache.track_all()"); err != nil {
			return err
		}
		if c, err = readCatalog(ctx, s, false); err == nil {
			p, err = readPublication(ctx, s)
		}
		return err
	})
	if err == nil {
		err = unpublish(ctx, db, p, c)
	}
	if err != nil {
		return err
	}
	for _, t := range c.tables {
		var drops strings.Builder
		for _, g := range t.Triggers {
			if g.Ours {
				fmt.Fprintf(&drops, "DROP TRIGGER IF EXISTS %s ON %s;", pq.QuoteIdentifier(g.Name), t.Name)
			}
		}
		if drops.Len() == 0 {
			continue
		}
		err := step(ctx, db, "dropping the triggers of "+t.Name, func(s session, _ home) error {
			if err := s.lock(ctx, t); err != nil {
				return err
			}
			return s.exec(ctx, drops.String())
		})
		if err != nil {
			return err
		}
	}
	return step(ctx, db, "dropping schema txcache", func(s session, h home) error {
		if !h.exists() {
			return nil
		}
		if err := dropUnused(ctx, s); err != nil {
			return err
		}
		return s.exec(ctx, shared().uninstall)
	})
}

// dropUnused drops the generated functions that no table needs any more.
func dropUnused(ctx context.Context, s session) error {
	if err := dropUnusedRecords(ctx, s); err != nil {
		return err
	}
	return s.exec(ctx, render("unused.sql", struct{}{}))
}
