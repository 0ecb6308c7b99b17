package faults

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/lib/pq"

	"github.com/txcache/txcache"
	"github.com/txcache/txcache/memo"
)

// Even cells are rows of evens, and odd cells of odds, which may lack them. The feed
// does not track the copies in shadows.
var workloadSchema = fmt.Sprintf(`
	CREATE TABLE heads (writer int PRIMARY KEY, last int NOT NULL);
	CREATE TABLE evens (cell int PRIMARY KEY, writer int NOT NULL, value int NOT NULL);
	CREATE INDEX ON evens (writer);
	CREATE TABLE odds (cell int PRIMARY KEY, even int NOT NULL UNIQUE, value int NOT NULL);
	CREATE TABLE shadows (cell int PRIMARY KEY, value int NOT NULL);
	INSERT INTO heads SELECT generate_series(0, %d), 0;
	INSERT INTO evens SELECT cell, cell / %d, 0 FROM generate_series(0, %d, 2) cell;
	INSERT INTO shadows SELECT cell, 0 FROM evens`, writers-1, cellsEach, cells-1)

const (
	writeSQL = `WITH h AS (UPDATE heads SET last = $2 WHERE writer = $1),
		e AS (UPDATE evens SET value = $2 WHERE cell = $3), s AS (UPDATE shadows SET value = $2 WHERE cell = $3),
		d AS (DELETE FROM odds WHERE cell = ANY ($5))
		INSERT INTO odds VALUES ($4, $4 - 1, $2) ON CONFLICT (cell) DO UPDATE SET value = $2`

	evenSQL   = "SELECT cell, value FROM evens WHERE cell = $1"
	oddSQL    = "SELECT $1::int, coalesce(max(value), 0) FROM odds WHERE cell = $1"
	joinSQL   = "SELECT e.cell + 1, coalesce(o.value, 0) FROM evens e LEFT JOIN odds o ON o.even = e.cell WHERE e.cell = $1"
	writerSQL = "SELECT cell, value FROM evens WHERE writer = $1"
	rangeSQL  = "SELECT cell, value FROM evens WHERE cell >= $1 ORDER BY cell LIMIT 3"
	shadowSQL = "SELECT cell, value FROM shadows WHERE cell = $1"
)

// A reading reads some cells, which the even one that it is given picks.
type reading = func(ctx context.Context, q memo.Querier, even int) ([]sighting, error)

func query(text string, arg func(even int) int) reading {
	return func(ctx context.Context, q memo.Querier, even int) (seen []sighting, err error) {
		rows, err := q.QueryContext(ctx, text, arg(even))
		if err != nil {
			return nil, err
		}
		defer rows.Close()
		for rows.Next() {
			var s sighting
			if err := rows.Scan(&s.Cell, &s.Value); err != nil {
				return nil, err
			}
			seen = append(seen, s)
		}
		if rows.Err() == nil && len(seen) == 0 {
			seen = []sighting{{even, -1}} // every query has rows, so nothing explains this
		}
		return seen, rows.Err()
	}
}

// both memoises first, followed by second on a cell further on.
func both(name string, first, second reading, further int) reading {
	return memo.Cacheable(name, func(ctx context.Context, q memo.Querier, even int) ([]sighting, error) {
		seen, err := first(ctx, q, even)
		if err != nil {
			return nil, err
		}
		more, err := second(ctx, q, (even+further)%cells)
		return append(seen, more...), err
	})
}

func same(even int) int { return even }

var (
	readEven   = query(evenSQL, same)
	readOdd    = query(oddSQL, func(even int) int { return even + 1 })
	readJoin   = query(joinSQL, same)
	readWriter = query(writerSQL, func(even int) int { return even / cellsEach })
	readRange  = query(rangeSQL, same)
	readShadow = query(shadowSQL, same)

	readPair    = both("pair", readEven, readOdd, 0)
	readSection = both("section", readPair, readJoin, 2)
	readPage    = both("page", readSection, readPair, cellsEach)
)

// A client is one sql.DB.
type client struct {
	db        *sql.DB
	staleness time.Duration

	mu    sync.Mutex
	known [writers]int // the newest commits that it has written or read
}

func (c *client) learn(w, commit int) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.known[w] = max(c.known[w], commit)
}

// A mark is a token, and when it was asked for.
type mark struct {
	token txcache.Token
	at    instant
}

// A workload is readers and writers, and what they have found.
type workload struct {
	ledger *ledger
	mark   atomic.Pointer[mark]

	reads, failedReads, commits, failedWrites atomic.Int64
	calm                                      atomic.Bool // no fault has been caused yet
	violation                                 atomic.Pointer[error]
}

func (l *workload) violate(err error) {
	if err != nil {
		l.violation.CompareAndSwap(nil, &err)
	}
}

// count tallies an operation, which has an excuse for failing once faults have begun.
func (l *workload) count(err error, done, failed *atomic.Int64, excused bool) {
	if err == nil {
		done.Add(1)
	} else if failed.Add(1); l.calm.Load() && !excused {
		l.violate(fmt.Errorf("failed with no fault: %w", err))
	}
}

// hotCells of each writer get nearly all of its writes.
const hotCells = 8

func pickEven(w int, hot bool) int {
	if hot {
		return w*cellsEach + 2*rand.IntN(hotCells/2)
	}
	return w*cellsEach + 2*rand.IntN(cellsEach/2)
}

const patience = 20 * time.Second

// write makes writer w's next commit, through c.
func (l *workload) write(c *client, w int) error {
	ctx, cancel := context.WithTimeout(context.Background(), patience)
	defer cancel()
	tx, err := c.db.BeginTx(ctx, nil)
	if err != nil {
		return err
	}
	defer tx.Rollback() //nolint:errcheck // it matters only after another error
	// The lock waits for a commit whose fate is unknown.
	var parent int
	if err := tx.QueryRowContext(ctx, "SELECT last FROM heads WHERE writer = $1 FOR UPDATE", w).Scan(&parent); err != nil {
		return err
	}
	even := pickEven(w, rand.IntN(50) > 0)
	odd, deleted := even+1, []int{}
	if rand.IntN(4) == 0 && even%cellsEach > 0 {
		deleted = append(deleted, even-1)
	}
	commit, err := l.ledger.propose(w, parent, []int{even, odd}, deleted)
	if l.violate(err); err != nil {
		return err
	}
	_, err = tx.ExecContext(ctx, writeSQL, w, commit, even, odd, pq.Array(deleted))
	if rand.IntN(10) == 0 {
		time.Sleep(rand.N(30 * time.Millisecond)) // to be overtaken, and be open at a pin
	}
	if err != nil || rand.IntN(20) == 0 {
		l.ledger.withdraw(w, commit)
		return errors.Join(err, errAbandoned)
	}
	if err := tx.Commit(); err != nil {
		return err
	}
	l.ledger.acknowledge(w, commit)
	c.learn(w, commit)
	return nil
}

var errAbandoned = errors.New("rolled back")

func (l *workload) keepWriting(stop context.Context, c *client, w int) {
	for stop.Err() == nil {
		err := l.write(c, w)
		l.count(err, &l.commits, &l.failedWrites, errors.Is(err, errAbandoned))
		time.Sleep(rand.N(150 * time.Millisecond))
	}
}

// freshness returns a context with a random rule, and what that promises as of now.
func (l *workload) freshness(ctx context.Context, c *client) (_ context.Context, r rule) {
	switch n := rand.IntN(1000); {
	case n < 1:
		return txcache.Bypass(ctx), rule{since: now()}
	case n < 4:
		return txcache.Fresh(ctx), rule{since: now()}
	case n < 700:
		age := []time.Duration{200 * time.Millisecond, 2 * time.Second, 5 * time.Second, 5 * time.Second}[n%4]
		ctx, r = txcache.AllowStale(ctx, age), rule{since: now() - age}
	default:
		c.mu.Lock()
		r = rule{now() - c.staleness, c.known}
		c.mu.Unlock()
	}
	if m := l.mark.Load(); m != nil && rand.IntN(20) == 0 {
		ctx, r.since = txcache.After(ctx, m.token), max(r.since, m.at)
	}
	return ctx, r
}

func randomReading() reading {
	switch n := rand.IntN(2000); {
	case n < 1:
		return readShadow
	case n < 3:
		return readRange
	case n < 15:
		return readWriter
	default:
		return []reading{readEven, readOdd, readJoin, readPair, readSection, readPage}[n%6]
	}
}

// read runs one read-only transaction or lone SELECT, and checks it even if it fails halfway.
func (l *workload) read(ctx context.Context, c *client) error {
	ctx, r := l.freshness(ctx, c)
	var seen []sighting
	defer func() {
		l.violate(l.ledger.check(seen, r))
		for _, s := range seen {
			c.learn(s.Cell/cellsEach, int(s.Value))
		}
	}()
	do := func(q memo.Querier, read reading) error {
		more, err := read(ctx, q, pickEven(rand.IntN(writers), false))
		if err == nil {
			seen = slices.Concat(seen, more)
		}
		return err
	}
	switch n := rand.IntN(10); {
	case n < 2:
		return do(c.db, readPage)
	case n < 5: // a lone SELECT, or a call
		return do(c.db, randomReading())
	}
	tx, err := c.db.BeginTx(ctx, readOnly)
	if err != nil {
		return err
	}
	defer tx.Rollback() //nolint:errcheck // it has only read
	for range 2 + rand.IntN(3) {
		if err := do(tx, randomReading()); err != nil {
			return err
		}
		if rand.IntN(2000) == 0 {
			time.Sleep(rand.N(100 * time.Millisecond)) // for its pins to grow old, or die
		}
	}
	return tx.Commit()
}

func (l *workload) keepReading(stop context.Context, c *client) {
	for n := 1; stop.Err() == nil; n++ {
		limit := patience
		if n%1000 == 0 {
			limit = rand.N(time.Millisecond)
		}
		ctx, cancel := context.WithTimeout(context.Background(), limit)
		err := l.read(ctx, c)
		l.count(err, &l.reads, &l.failedReads, limit != patience)
		if at := now(); n%1000 == 1 {
			if token, err := txcache.Mark(ctx, c.db); err == nil {
				l.mark.Store(&mark{token, at})
			}
		}
		if cancel(); err != nil {
			time.Sleep(10 * time.Millisecond)
		} else if n%16 == 0 {
			time.Sleep(time.Millisecond)
		}
	}
}
