package walfeed

import (
	"context"
	"database/sql"
	"errors"
	"fmt"

	"github.com/txcache/txcache/internal/postgres/schema"
	"github.com/txcache/txcache/internal/postgres/wire"
)

// settingsSQL says which setting rules the feed out, or gives NULL. Under a
// synchronous_standby_names of *, a stream would displace a standby each time that it
// moved its slot.
const settingsSQL = `SELECT CASE
	WHEN pg_catalog.current_setting('wal_level') <> 'logical'
		THEN 'the WAL feed needs wal_level=logical; set that and restart the server'
	WHEN pg_catalog.current_setting('max_wal_senders') = '0'
		THEN 'the WAL feed needs max_wal_senders above 0; set that and restart the server'
	WHEN pg_catalog.current_setting('max_replication_slots') = '0'
		THEN 'the WAL feed needs max_replication_slots above 0; set that and restart the server'
	WHEN pg_catalog.strpos(pg_catalog.current_setting('synchronous_standby_names'), '*') > 0
		THEN 'the WAL feed would count as a synchronous standby; replace * in synchronous_standby_names by the standbys'' names'
	END`

// grantSQL says what the login role lacks, or gives NULL. Amazon RDS has a role in
// place of the attribute.
const grantSQL = `SELECT CASE WHEN NOT pg_catalog.bool_or(rolname = session_user AND (rolsuper OR rolreplication)
		OR rolname = 'rds_replication' AND pg_catalog.pg_has_role(session_user, oid, 'MEMBER'))
	THEN pg_catalog.format('the WAL feed needs a role that may replicate; as a superuser, run ALTER ROLE %I REPLICATION', session_user)
	END FROM pg_catalog.pg_roles`

// obstacleSQL gives one value: why no stream can go on, or "".
const obstacleSQL = "SELECT coalesce((" + settingsSQL + "), (" + grantSQL + "), '')"

// Obstacle names the setting, grant or lack of room that keeps q's role from reading the
// feed, and the cure. It is empty if there is none.
func Obstacle(ctx context.Context, q wire.Querier) (string, error) {
	r, err := queryRow(ctx, q, statusSQL, 1)
	if err != nil {
		return "", fmt.Errorf("txcache: reading the server's settings: %w", err)
	}
	return r[0], nil
}

// Install prepares the database, unless db could not then read the feed.
func Install(ctx context.Context, db *sql.DB, tables []string) error {
	if err := CheckInstall(ctx, db); err != nil {
		return err
	}
	return schema.Install(ctx, db, schema.Options{Tables: tables, WAL: true})
}

// CheckInstall fails if a setting or a grant would keep db from reading the feed.
func CheckInstall(ctx context.Context, db *sql.DB) error {
	var obstacle string
	// Read committed is never served from a cache.
	tx, err := db.BeginTx(ctx, &sql.TxOptions{Isolation: sql.LevelReadCommitted})
	if err == nil {
		err = tx.QueryRowContext(ctx, obstacleSQL).Scan(&obstacle)
		_ = tx.Rollback()
	}
	if err != nil {
		return fmt.Errorf("txcache: reaching the database: %w", err)
	}
	if obstacle != "" {
		return errors.New("txcache: " + obstacle)
	}
	return nil
}

// Script returns the SQL of [Install]. It asks nothing of the server or the role.
func Script(ctx context.Context, db *sql.DB, tables []string) (string, error) {
	return schema.Script(ctx, db, schema.Options{Tables: tables, WAL: true})
}
