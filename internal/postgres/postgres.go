// Package postgres is the storage interface on an unmodified PostgreSQL server.
//
// A pin is an open transaction that has exported its snapshot, and a session runs
// at it by importing that.
//
//	source.go    takes pins; pinconn.go, the connections that hold them
//	changes.go   what changed between two pins; watch.go, with no event trigger
//	session.go   one connection's transactions; query.go, a statement in one
//	state.go     the settings that can change a result
//	analyses.go  the read sets of known statements
//	guard.go     whether an old pin still shows the old data; agree.go, and the old roles
//	shortcut.go  a cheaper guard; carry.go, the statement in the same message
package postgres

import (
	"context"
	"fmt"
	"log/slog"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"

	"github.com/txcache/txcache/internal/cache/tag"
	"github.com/txcache/txcache/internal/cache/upstream"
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
	// WatchAll makes a pin report schema changes to every relation, and not only to
	// those that this process has read. Pins that other processes use need it.
	WatchAll bool
	// Feed reports writes in place of the triggers, if set.
	Feed Feed
}

// A Feed reports writes by other means than triggers. Schema changes are still
// read from schema txcache. Calls of Changes do not overlap.
type Feed interface {
	// Changes returns the writes that next sees and prev does not, or that it
	// cannot tell. q is in next's transaction, under a savepoint. prev is the zero
	// Export if there is none.
	Changes(ctx context.Context, q wire.Querier, prev, next Export) (changes []tag.Tag, complete bool, err error)
	// Tracked is a readset.Tracker.
	Tracked(ctx context.Context, q wire.Querier, tables []uint32) (map[uint32]tag.Tracking, error)
	Close()
}

// A DB is one database. It implements backend.Backend.
type DB struct {
	source
	analyses analyses

	defaults atomic.Pointer[state] // of a new connection
	learning chan struct{}         // held while finding them out
	logged   sync.Map              // the refusals that have been logged
}

// New returns a DB. It does not connect.
func New(o Options) *DB {
	db := &DB{learning: make(chan struct{}, 1)}
	db.options, db.analyses.limit = o, o.AnalysisBytes
	db.spares.closed = make(chan struct{})
	return db
}

// An Export is all that a session needs to run at a pin, in any process.
type Export struct {
	ID       string // from pg_export_snapshot
	Snapshot string // from pg_current_snapshot
	Epoch    uint64
	Tracked  bool // the history follows writes and schema changes here
	Watched  bool // but only changes to those relations that the source is told of
}

// An Exporter is a Snapshot that a Session can run at.
type Exporter interface {
	upstream.Snapshot
	Export() Export
}

// bounds reads the text of a pg_snapshot. Its timestamp is the number of
// transactions that had finished.
func bounds(snapshot string) (xmin, xmax uint64, ts interval.Timestamp, err error) {
	parts := strings.Split(snapshot, ":")
	if len(parts) != 3 {
		return 0, 0, 0, fmt.Errorf("txcache: malformed snapshot %q", snapshot)
	}
	if xmin, err = strconv.ParseUint(parts[0], 10, 64); err == nil {
		xmax, err = strconv.ParseUint(parts[1], 10, 64)
	}
	ts = interval.Timestamp(xmax)
	if parts[2] != "" {
		ts -= interval.Timestamp(strings.Count(parts[2], ",") + 1)
	}
	return xmin, xmax, ts, err
}

// unsupported says why a server cannot have pins, if it cannot.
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

// row returns the only row of results[i], which must have at least width values.
func row(results []wire.Result, i, width int) ([]string, error) {
	if i >= len(results) || len(results[i]) != 1 || len(results[i][0]) < width {
		return nil, fmt.Errorf("txcache: the server's reply has an unexpected shape; is it PostgreSQL, through lib/pq?")
	}
	return results[i][0], nil
}

// sheltered runs scripts under a savepoint, so that an error leaves the
// transaction usable.
type sheltered struct{ wire.Querier }

const (
	savepoint = "SAVEPOINT txcache_shelter; "
	release   = "RELEASE txcache_shelter"
	undo      = "ROLLBACK TO txcache_shelter; " + release
)

func (s sheltered) Query(ctx context.Context, script string) ([]wire.Result, error) {
	results, err := s.Querier.Query(ctx, savepoint+script+"; "+release)
	if refused(err) {
		if _, undoErr := s.Querier.Query(ctx, undo); undoErr != nil {
			return nil, undoErr
		}
	}
	return results, err
}

// refused reports whether the server rejected a statement for what it says, as
// opposed to being interrupted, out of time or unreachable.
func refused(err error) bool {
	code := wire.Code(err)
	const tempFileLimit = "53400"
	return code == tempFileLimit || len(code) == 5 && code != "55P03" && code != "25P02" && !strings.Contains("08 40 53 57 58", code[:2])
}
