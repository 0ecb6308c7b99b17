package schema

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"math/rand/v2"
	"time"

	"github.com/lib/pq"

	"github.com/txcache/txcache/internal/postgres/wire"
)

const (
	// lockTimeout is the longest that the application can queue behind one
	// attempt to lock a table.
	lockTimeout = "50ms"
	// lockPatience is how long a step retries, if its context allows.
	lockPatience = 30 * time.Second
)

// SQLSTATEs.
const (
	lockNotAvailable      = "55P03"
	deadlockDetected      = "40P01"
	insufficientPrivilege = "42501"
	dependentObjects      = "2BP01"
)

// A session is a transaction of Install or Uninstall.
type session struct{ tx *sql.Tx }

// Query implements [wire.Querier] for one statement with one column.
func (s session) Query(ctx context.Context, query string) ([]wire.Result, error) {
	rows, err := s.tx.QueryContext(ctx, query)
	if err != nil {
		return nil, err
	}
	defer rows.Close()
	var result wire.Result
	for rows.Next() {
		var value string
		if err := rows.Scan(&value); err != nil {
			return nil, err
		}
		result = append(result, []string{value})
	}
	return []wire.Result{result}, rows.Err()
}

func (s session) exec(ctx context.Context, script string) error {
	_, err := s.tx.ExecContext(ctx, script)
	return err
}

// isolate keeps other users' functions and operators out of our statements.
func (s session) isolate(ctx context.Context) error {
	return s.exec(ctx, "SET LOCAL search_path = pg_catalog, pg_temp; SET LOCAL jit = off")
}

// lock takes a table's SHARE UPDATE EXCLUSIVE lock, which no read or write queues
// behind. So it can wait long enough for autovacuum to give way.
func (s session) lock(ctx context.Context, t *table) error {
	return s.exec(ctx, "SET LOCAL lock_timeout = '2s'; LOCK TABLE ONLY "+t.Name+" IN SHARE UPDATE EXCLUSIVE MODE;"+
		"SET LOCAL lock_timeout = '"+lockTimeout+"'")
}

// transact runs fn in a transaction that sees the latest catalog and is never
// served from a cache.
func transact(ctx context.Context, db *sql.DB, fn func(session) error) error {
	return transactOn(ctx, db, false, fn)
}

// transactOn asks for a read-only transaction only of a standby, where none is cached.
func transactOn(ctx context.Context, db *sql.DB, standby bool, fn func(session) error) error {
	tx, err := db.BeginTx(ctx, &sql.TxOptions{Isolation: sql.LevelReadCommitted, ReadOnly: standby})
	if err != nil {
		return fmt.Errorf("txcache: reaching the database: %w", err)
	}
	defer func() { _ = tx.Rollback() }()
	if err := fn(session{tx}); err != nil {
		return err
	}
	return tx.Commit()
}

// step runs fn in a transaction of its own as the feed's owner, while no other
// step runs on the database. It tries again when a lock is not to be had.
func step(ctx context.Context, db *sql.DB, what string, fn func(session, home) error) error {
	deadline := time.Now().Add(lockPatience)
	for pause := 50 * time.Millisecond; ; pause = min(2*pause, time.Second) {
		err := transact(ctx, db, func(s session) error {
			h, err := s.takeOver(ctx)
			if err != nil {
				return err
			}
			return fn(s, h)
		})
		switch wire.Code(err) {
		case lockNotAvailable, deadlockDetected:
		case insufficientPrivilege:
			return fmt.Errorf("txcache: %s: the role needs CREATE on the database and must own the tables: %w", what, err)
		case dependentObjects:
			return fmt.Errorf("txcache: %s: drop or move what depends on it (%s): %w", what, pq.As(err).Detail, err)
		default:
			if err == nil {
				return nil
			}
			return fmt.Errorf("txcache: %s: %w", what, withCause(ctx, err))
		}
		select {
		case <-ctx.Done():
		case <-time.After(pause + rand.N(pause)):
		}
		if ctx.Err() != nil || time.Now().After(deadline) {
			return fmt.Errorf("txcache: %s: another transaction holds a lock; try again when it has ended: %w",
				what, withCause(ctx, err))
		}
	}
}

// withCause adds the end of ctx to err, which may tell only the server's side.
func withCause(ctx context.Context, err error) error {
	if ctx.Err() == nil || errors.Is(err, ctx.Err()) {
		return err
	}
	return fmt.Errorf("%w: %w", ctx.Err(), err)
}

// takeOver begins a step. One role owns all of the feed, since each part runs
// code from the others with its owner's rights.
func (s session) takeOver(ctx context.Context) (home, error) {
	if err := s.isolate(ctx); err != nil {
		return home{}, err
	}
	err := s.exec(ctx, fmt.Sprintf("SET LOCAL lock_timeout = '5s'; DO $$ BEGIN PERFORM pg_advisory_xact_lock(%d, 1); END $$;"+
		"SET LOCAL lock_timeout = '%s'", lockClass, lockTimeout))
	if err != nil {
		return home{}, err
	}
	h, err := readHome(ctx, s)
	switch {
	case err != nil || !h.exists():
		return h, err
	case h.conflict() != "":
		return h, errors.New(h.conflict())
	case !h.Manages:
		return h, fmt.Errorf("schema txcache belongs to role %s; connect as that role", h.Owner)
	}
	return h, s.exec(ctx, "SET LOCAL ROLE "+pq.QuoteIdentifier(h.Owner))
}
