package demo

import (
	"context"
	"crypto/rand"
	"database/sql"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/txcache/txcache/internal/postgres/schema"
	"github.com/txcache/txcache/internal/postgres/wire"
)

// cleanupTime bounds the removal of what the demo added.
const cleanupTime = 30 * time.Second

// A CleanupError means that the demo has left something in the database.
type CleanupError struct {
	err  error
	cure string
}

func (e *CleanupError) Error() string { return fmt.Sprintf("cleaning up: %v; run %s", e.err, e.cure) }
func (e *CleanupError) Unwrap() error { return e.err }

// A scratch is all that the demo adds to a database.
type scratch struct {
	db      *sql.DB
	catalog wire.Querier
	name    string // of its schema
	created bool
	tracked bool // Install may have run
	ownFeed bool // there was no feed before that
}

func newScratch(c Config) *scratch {
	return &scratch{db: c.Plain, catalog: c.Catalog, name: "txcache_demo_" + strings.ToLower(rand.Text()[:8])}
}

func (s *scratch) create(ctx context.Context) (*bank, error) {
	// A cancelled statement may yet commit, after remove has looked for its work.
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), cleanupTime)
	defer cancel()
	b, err := openBank(ctx, s.db, s.name)
	if err != nil {
		return nil, fmt.Errorf("creating a scratch schema, which takes CREATE on the database: %w", err)
	}
	s.created = true
	return b, nil
}

// track installs triggers on table, unless that would alter a feed that is there.
func (s *scratch) track(ctx context.Context, table string) error {
	report, err := schema.Status(ctx, s.catalog)
	switch {
	case err != nil:
		return err
	case report.Owner != "" && !report.Usable:
		return errors.New(report.Problem)
	case report.Owner != "" && !s.manages(ctx, report.Owner):
		return fmt.Errorf("the feed belongs to role %s", report.Owner)
	case report.Outdated:
		return errors.New("it would update the feed that this database has")
	}
	s.tracked, s.ownFeed = true, report.Owner == ""
	return schema.Install(ctx, s.db, schema.Options{Tables: []string{table}})
}

func (s *scratch) manages(ctx context.Context, owner string) (member bool) {
	return s.db.QueryRowContext(ctx, "SELECT pg_has_role($1, 'MEMBER')", owner).Scan(&member) == nil && member
}

func (s *scratch) remove(ctx context.Context) error {
	if !s.created {
		return nil
	}
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), cleanupTime)
	defer cancel()
	drop := "DROP SCHEMA " + s.name + " CASCADE"
	if _, err := s.db.ExecContext(ctx, drop); err != nil {
		return &CleanupError{err, drop}
	}
	if !s.tracked {
		return nil
	}
	report, err := schema.Status(ctx, s.catalog)
	switch {
	case err != nil || report.Owner == "":
	case s.ownFeed && !slices.ContainsFunc(report.Tables, func(t schema.TableReport) bool { return t.Tracked }):
		err = schema.Uninstall(ctx, s.db)
	default:
		// This drops the trigger function that the table has left behind.
		err = schema.Install(ctx, s.db, schema.Options{NoTriggers: true})
	}
	if err != nil {
		return &CleanupError{err, "txcache status to see what is left"}
	}
	return nil
}
