// Package postgres is package upstream on an unmodified PostgreSQL server.
//
//	conn.go      what is known of one connection, and the statements prepared on it
//	tick.go      a tick; feed.go, its writes; definitions.go, its other changes
//	source.go    pins, which are exported snapshots; spares.go, their connections
//	session.go   one connection's transactions; state.go, the settings that can change a result
//	query.go     a statement; analyses.go, what its shape reads; settle.go, what follows it
package postgres

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"slices"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"

	"github.com/txcache/txcache/internal/postgres/wire"
	"github.com/txcache/txcache/interval"
)

// The major versions whose snapshots, plans and catalogs this package knows.
const (
	oldestVersion = 14
	newestVersion = 18
)

// Options configure a DB.
type Options struct {
	Dialer *wire.Dialer
	Logger *slog.Logger
	// AnalysisBytes bounds the memory for analyses.
	AnalysisBytes int
	// Salt stands for options of the base driver that change results.
	Salt string
	// Skip has the tables whose readers are not cached, in lower case, with or without a schema.
	Skip []string
	// Feed reports writes in place of the triggers, if set.
	Feed Feed
}

// A DB is one database. It implements backend.Backend.
type DB struct {
	options  Options
	spares   spares
	feed     feed
	surveys  surveys
	analyses analyses
	reloads  reloads

	defaults atomic.Pointer[state]    // of a new connection
	customs  atomic.Pointer[[]string] // the custom settings that statements have read, sorted
	pooled   atomic.Bool              // a connection has led to more than one backend
	logged   sync.Map                 // the refusals that have been logged
}

// New returns a DB. It does not connect.
func New(o Options) *DB {
	db := &DB{options: o}
	db.analyses.limit = o.AnalysisBytes
	db.feed.turn, db.surveys.turn = make(turn, 1), make(turn, 1)
	db.customs.Store(new([]string))
	db.spares.open(db)
	return db
}

// Close closes the DB's own connections.
func (db *DB) Close() {
	db.spares.close()
	if db.options.Feed != nil {
		_ = db.feed.turn.take(context.Background()) // it is never given back
		db.options.Feed.Close()
	}
}

// A turn is a lock whose wait a context can end.
type turn chan struct{}

func (t turn) take(ctx context.Context) error {
	select {
	case t <- struct{}{}:
		return nil
	case <-ctx.Done():
		return ctx.Err()
	}
}

func (t turn) give() { <-t }

// A view is a pg_snapshot.
type view struct {
	text string
	xmax uint64
	open []uint32 // the low bits of the transactions in progress
	ts   interval.Timestamp
}

// parseView reads the text of a pg_snapshot. Its timestamp is the number of
// transactions that had finished.
func parseView(text string) (v view, err error) {
	parts := strings.Split(text, ":")
	if len(parts) != 3 {
		return v, fmt.Errorf("txcache: malformed snapshot %q", text)
	}
	v.text, v.open = text, numbers(parts[2])
	v.xmax, err = strconv.ParseUint(parts[1], 10, 64)
	v.ts = interval.Timestamp(v.xmax - uint64(len(v.open)))
	return v, err
}

// finished reports whether the view counts a recent transaction as over.
func (v *view) finished(xid uint32) bool {
	return int32(xid-uint32(v.xmax)) < 0 && !slices.Contains(v.open, xid)
}

// numbers returns the low bits of each run of digits in text.
func numbers(text string) (all []uint32) {
	for digits := range strings.FieldsFuncSeq(text, func(r rune) bool { return r < '0' || r > '9' }) {
		n, _ := strconv.ParseUint(digits, 10, 64)
		all = append(all, uint32(n))
	}
	return all
}

// unsupported says why a server cannot have ticks, if it cannot.
func unsupported(versionNumber, inRecovery string) string {
	n, _ := strconv.Atoi(versionNumber)
	switch major := n / 10000; {
	case major < oldestVersion || major > newestVersion:
		return fmt.Sprintf("the server is PostgreSQL %d, and txcache supports %d to %d", major, oldestVersion, newestVersion)
	case inRecovery != "false":
		return "the server is a standby"
	}
	return ""
}

var errReply = errors.New("txcache: the server's reply has an unexpected shape; is it PostgreSQL, through lib/pq?")

// row returns the only row of results[i], which must have at least width values.
func row(results []wire.Result, i, width int) ([]string, error) {
	if i >= len(results) || len(results[i]) != 1 || len(results[i][0]) < width {
		return nil, errReply
	}
	return results[i][0], nil
}

// sheltered runs scripts in an open transaction so that they leave no lock and no setting,
// and the transaction usable.
type sheltered struct{ wire.Querier }

const (
	beginSQL  = "BEGIN ISOLATION LEVEL REPEATABLE READ READ ONLY; "
	savepoint = "SAVEPOINT txcache_shelter; "
	undo      = "ROLLBACK TO txcache_shelter; RELEASE txcache_shelter"
)

func (s sheltered) Query(ctx context.Context, script string) ([]wire.Result, error) {
	results, err := s.Querier.Query(ctx, savepoint+script+"; "+undo)
	if answered(ctx, err) {
		if _, undoErr := s.Querier.Query(ctx, undo); undoErr != nil {
			return nil, undoErr
		}
	}
	return results, err
}

// answered reports whether err is the server's, on a connection that goes on.
func answered(ctx context.Context, err error) bool {
	code := wire.Code(err)
	return len(code) == 5 && ctx.Err() == nil && code[:2] != "08" && code[:3] != "57P" && code != "25P03" && code != "25P04"
}

// refused reports whether the server rejected a statement for what it says, as
// opposed to being interrupted, out of time or unreachable.
func refused(err error) bool {
	code := wire.Code(err)
	return len(code) == 5 && code != "55P03" && code[:3] != "25P" && !strings.Contains("08 40 53 57 58", code[:2])
}
