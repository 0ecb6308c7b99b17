package demo

import (
	"context"
	"database/sql"
	"fmt"
	"math/rand/v2"
	"sync/atomic"
	"time"

	"github.com/txcache/txcache/memo"
)

const (
	branches          = 20
	accountsPerBranch = 500
	accounts          = branches * accountsPerBranch
	openingBalance    = 100
	rightTotal        = accounts * openingBalance
	transferEvery     = 100 * time.Millisecond
)

// A sum adds up some accounts.
type sum struct {
	Balance int64
	Moves   int64 // two for each transfer
}

// A bank is a table of accounts whose total never changes.
type bank struct {
	table string

	// branch sums one branch. It is memoised on txcache, and just runs on lib/pq.
	branch  func(context.Context, memo.Querier, int) (sum, error)
	queries atomic.Int64 // how often branch has really run

	commits atomic.Pointer[[]time.Time] // of each transfer so far
}

// openBank creates the accounts in a new schema, or else nothing.
func openBank(ctx context.Context, db *sql.DB, schema string) (*bank, error) {
	b := &bank{table: schema + ".accounts"}
	b.commits.Store(new([]time.Time))
	query := "SELECT sum(balance), sum(moves) FROM " + b.table + " WHERE branch = $1"
	b.branch = memo.Cacheable(schema+".branch", func(ctx context.Context, q memo.Querier, branch int) (s sum, err error) {
		b.queries.Add(1)
		err = q.QueryRowContext(ctx, query, branch).Scan(&s.Balance, &s.Moves)
		return s, err
	})
	_, err := db.ExecContext(ctx, "CREATE SCHEMA "+schema+";"+fmt.Sprintf(`
		CREATE TABLE %[1]s (id int PRIMARY KEY, branch int NOT NULL, balance int NOT NULL, moves int NOT NULL, note bigint NOT NULL);
		INSERT INTO %[1]s SELECT i, i / %d, %d, 0, 0 FROM generate_series(0, %d) i;
		CREATE INDEX ON %[1]s (branch);
		ANALYZE %[1]s`, b.table, accountsPerBranch, openingBalance, accounts-1))
	return b, err
}

// moveMoney makes a transfer at once, and more at a steady rate until stop closes.
func (b *bank) moveMoney(ctx context.Context, db *sql.DB, stop <-chan struct{}) error {
	tick := time.NewTicker(transferEvery)
	defer tick.Stop()
	for {
		from := rand.N(accounts)
		to := (from + 1 + rand.N(accounts-1)) % accounts
		_, err := db.ExecContext(ctx, "UPDATE "+b.table+
			" SET balance = balance + CASE id WHEN $1 THEN -$3::int ELSE $3 END, moves = moves + 1 WHERE id IN ($1, $2)",
			from, to, 1+rand.N(openingBalance))
		if err != nil {
			return fmt.Errorf("moving money: %w", err)
		}
		commits := append(*b.commits.Load(), time.Now())
		b.commits.Store(&commits)
		select {
		case <-tick.C:
		case <-stop:
			return nil
		}
	}
}

// behind returns for how long a total had been out of date when it was asked for.
func (b *bank) behind(total sum, asked time.Time) time.Duration {
	if commits, seen := *b.commits.Load(), int(total.Moves/2); seen < len(commits) {
		return max(asked.Sub(commits[seen]), 0)
	}
	return 0
}

// A totaller sums all the accounts.
type totaller func(context.Context) (sum, error)

// totalling takes totals, which are wrong if they mix moments.
func (b *bank) totalling(total totaller) reader {
	b.queries.Store(0)
	return reader{lookups: branches, queries: b.queries.Load, timed: true, read: func(ctx context.Context) (observation, error) {
		asked := time.Now()
		s, err := total(ctx)
		return observation{s.Balance != rightTotal, b.behind(s, asked)}, err
	}}
}

func sumBranches(branch func(int) (sum, error)) (total sum, err error) {
	for i := range branches {
		s, err := branch(i)
		if err != nil {
			return total, err
		}
		total.Balance += s.Balance
		total.Moves += s.Moves
	}
	return total, nil
}

// inTransaction is the application as it is written for lib/pq and for txcache alike.
func (b *bank) inTransaction(db *sql.DB) totaller {
	return func(ctx context.Context) (sum, error) {
		tx, err := db.BeginTx(ctx, &sql.TxOptions{ReadOnly: true, Isolation: sql.LevelRepeatableRead})
		if err != nil {
			return sum{}, err
		}
		defer func() { _ = tx.Rollback() }()
		total, err := sumBranches(func(i int) (sum, error) { return b.branch(ctx, tx, i) })
		if err != nil {
			return total, err
		}
		return total, tx.Commit()
	}
}

// withTTL keeps each branch's sum for up to ttl. As is usual, lifetimes vary so
// that the entries do not all expire together.
func (b *bank) withTTL(db *sql.DB, ttl time.Duration) totaller {
	type entry struct {
		sum     sum
		expires time.Time
	}
	var cache [branches]atomic.Pointer[entry]
	return func(ctx context.Context) (sum, error) {
		now := time.Now()
		return sumBranches(func(i int) (sum, error) {
			if e := cache[i].Load(); e != nil && now.Before(e.expires) {
				return e.sum, nil
			}
			s, err := b.branch(ctx, db, i)
			if err == nil {
				cache[i].Store(&entry{s, now.Add(ttl - rand.N(ttl/2))})
			}
			return s, err
		})
	}
}
