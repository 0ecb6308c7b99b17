package txcache

import (
	"context"
	"database/sql"
	"errors"

	"github.com/txcache/txcache/internal/driver/bridge"
	"github.com/txcache/txcache/internal/driver/config"
	"github.com/txcache/txcache/internal/postgres/schema"
)

// Install makes the database report writes to the named tables, or with none named
// to all users' tables, so that entries outlive writes that do not concern them.
// It adds schema txcache and triggers. Under txcache_feed=wal it adds no triggers,
// but publishes the tables and sets their replica identity.
//
// db must connect as the tables' owner; for triggers, it may be a plain lib/pq one.
// Install is idempotent, and waits for a table's lock only briefly. Run it again after
// a migration: until then, new tables and indexes cost hits but never correctness.
//
// The triggers' copy of a large write counts against temp_file_limit. The command
// "txcache install -coarse" exempts a table, and Install keeps that choice.
func Install(ctx context.Context, db *sql.DB, tables ...string) error {
	wal, err := walOf(ctx, db)
	if err != nil {
		return err
	}
	if wal != nil {
		return wal.Install(ctx, db, tables)
	}
	return schema.Install(ctx, db, schema.Options{Tables: tables})
}

// InstallSQL returns the SQL of [Install] for the tables as they are now, for a
// migration or a review. It changes nothing.
func InstallSQL(ctx context.Context, db *sql.DB, tables ...string) (string, error) {
	wal, err := walOf(ctx, db)
	if err != nil {
		return "", err
	}
	if wal != nil {
		return wal.Script(ctx, db, tables)
	}
	return schema.Script(ctx, db, schema.Options{Tables: tables})
}

// Uninstall removes all that [Install] added for either feed, and restores replica
// identities. db may be a plain lib/pq one. Caches that are running stay right.
func Uninstall(ctx context.Context, db *sql.DB) error {
	if db == nil {
		return errNilDB
	}
	return schema.Uninstall(ctx, db)
}

var errNilDB = errors.New("txcache: the *sql.DB is nil")

func walOf(ctx context.Context, db *sql.DB) (*config.WAL, error) {
	if db == nil {
		return nil, errNilDB
	}
	found, err := bridge.Of(ctx, db)
	if found == nil {
		return nil, err
	}
	return found.Config.WAL(), nil
}
