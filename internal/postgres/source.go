package postgres

import (
	"context"
	"strconv"
	"strings"
	"time"

	"github.com/txcache/txcache/internal/cache/upstream"
	"github.com/txcache/txcache/interval"
)

// PinMark starts every script on a connection of txcache's own, and so shows in
// pg_stat_activity. PinName is a pin's application_name, unless the DSN gives one.
const (
	PinName = "txcache pin"
	PinMark = "/* " + PinName + " */"
)

const (
	// abandonedAfter is when the server ends the pin of a process that has hung,
	// unless it has a limit of its own.
	abandonedAfter = time.Minute
	// watchEvery is how often a pin looks for clients that are waiting for it.
	watchEvery = 400 * time.Millisecond
)

// An Export is all that a session needs to run at a pin, in any process.
type Export struct {
	ID       string // from pg_export_snapshot
	Snapshot string // from pg_current_snapshot
	Epoch    uint64
	TS       interval.Timestamp
}

// An Exporter is a Snapshot that a Session can run at.
type Exporter interface {
	upstream.Snapshot
	Export() Export
}

// Tick implements [upstream.Source].
func (db *DB) Tick(ctx context.Context, r upstream.Request) (tick upstream.Tick, err error) {
	c, err := db.spares.borrow(ctx, false, func(c *spare) error {
		t := c.ticking(r, false)
		results, err := c.Query(ctx, c.end()+t.script())
		tick, err = t.conclude(ctx, results, err)
		return err
	})
	if err == nil {
		db.spares.put(c)
	}
	return tick, err
}

// Epoch returns the server's present epoch. It takes no tick. See [upstream.Request] for doubted.
func (db *DB) Epoch(ctx context.Context, doubted bool) (uint64, error) {
	if doubted {
		db.spares.doubt(time.Now())
	}
	c, err := db.spares.borrow(ctx, false, func(c *spare) error { return c.introduce(ctx, c.end()) })
	if err != nil {
		return 0, err
	}
	defer db.spares.put(c)
	return c.epoch, nil
}

// Pin implements [upstream.Source]. It takes one round trip.
func (db *DB) Pin(ctx context.Context, r upstream.Request) (p upstream.Pinned, err error) {
	if r.Doubted {
		db.spares.doubt(time.Now())
	}
	var export Export
	c, err := db.spares.borrow(ctx, true, func(c *spare) (err error) {
		if c.epoch == 0 {
			if err := c.introduce(ctx, c.end()); err != nil {
				return err
			}
		}
		t := c.ticking(r, true)
		t.pin = c.settings()
		results, err := c.Query(ctx, c.end()+t.script())
		p.Tick, err = t.conclude(ctx, results, err)
		c.open, export = err == nil, Export{ID: t.name, Snapshot: t.view.text, Epoch: p.Epoch, TS: p.TS}
		return err
	})
	if err != nil {
		return upstream.Pinned{}, err
	}
	if p.Epoch != r.Since.Epoch {
		db.spares.doubt(c.dialled)
	}
	p.Snapshot = db.spares.hold(c, export)
	return p, nil
}

// limit returns the timeout in a column of identifySQL, or zero.
func (c *spare) limit(column int) time.Duration {
	text := strings.Replace(c.identity[column], "min", "m", 1)
	if strings.HasSuffix(text, "d") {
		return 24 * time.Hour
	}
	limit, _ := time.ParseDuration(text)
	return limit
}

// settings returns the script that each pin begins with.
func (c *spare) settings() string {
	script := " "
	if c.limit(identityIdleTimeout) == 0 {
		script = "SET LOCAL idle_in_transaction_session_timeout = " + strconv.FormatInt(abandonedAfter.Milliseconds(), 10) + "; "
	}
	if c.limit(identityTimeout) > 0 { // Keep sees to it that the pin is given up in time, unless it is in use
		script += "SET LOCAL transaction_timeout = 0; "
	}
	if c.identity[identityApplication] == "" {
		script += "SET LOCAL application_name = '" + PinName + "'; "
	}
	return script
}

// A snapshot is the pin that a spare holds.
type snapshot struct {
	conn   *spare
	export Export
	taken  time.Time
	wanted bool // guarded by conn.mu
}

func (s *snapshot) Export() Export { return s.export }
func (s *snapshot) Release()       { s.conn.db.spares.release(s) }

// Fleeting keeps old pins from taking up a pooler's few connections.
func (s *snapshot) Fleeting() bool { return s.conn.db.spares.crowded() }

// waitersSQL finds a command such as CREATE INDEX CONCURRENTLY, in this database, that is
// waiting for older snapshots to end. It waits for one at a time, so all had better go.
const waitersSQL = `SELECT FROM pg_catalog.pg_lock_status() GROUP BY pid
	HAVING pg_catalog.bool_or(NOT granted AND virtualxid IS NOT NULL) AND pg_catalog.bool_or(database OPERATOR(pg_catalog.=) `

func (s *snapshot) Keep(ctx context.Context) error {
	c := s.conn
	c.mu.Lock()
	defer c.mu.Unlock()
	if !c.open {
		return upstream.ErrPinGone
	}
	every := watchEvery
	if limit := c.limit(identityIdleTimeout); limit > 0 {
		every = min(every, limit/4)
	}
	if time.Since(c.used) > every {
		c.used = time.Now()
		results, err := c.Query(ctx, "SELECT EXISTS ("+waitersSQL+"'"+c.identity[identityWidth-1]+"'))")
		if err != nil {
			return err
		}
		r, _ := row(results, 0, 1)
		s.wanted = s.wanted || r != nil && r[0] == "true"
	}
	if limit := c.limit(identityTimeout); s.wanted || limit > 0 && time.Since(s.taken) > limit/2 {
		return upstream.ErrPinWanted
	}
	return nil
}
