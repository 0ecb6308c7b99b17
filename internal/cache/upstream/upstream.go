// Package upstream is all that the protocol knows of a database: it can pin a
// snapshot, say what changed between two pins, and run a query at a pin.
package upstream

import (
	"context"
	"crypto/sha256"
	"database/sql/driver"
	"errors"
	"time"

	"github.com/txcache/txcache/internal/cache/tag"
	"github.com/txcache/txcache/internal/encoding/sqltext"
	"github.com/txcache/txcache/interval"
)

// A Storage pins snapshots. The protocol makes one call at a time.
type Storage interface {
	// Pin pins a snapshot that holds all that committed before the call. Within
	// an epoch, its timestamp is not below r.Since's.
	Pin(ctx context.Context, r Request) (Pinned, error)
	// Close is called last, after every Snapshot's Release.
	Close()
}

// A Request asks for a pin.
type Request struct {
	// Since is the last pin that the caller got, or zero.
	Since Position
	// Hurry is closed once a transaction is waiting. Until then a Storage may
	// take a moment, to share the pin with others.
	Hurry <-chan struct{}
	// Doubted means that a connection or a pin has been lost since the last call.
	Doubted bool
}

// A Position is a point in a database's history.
type Position struct {
	Epoch  uint64 // never zero
	TS     interval.Timestamp
	Cursor string // whatever else the Storage needs to go on from here
}

// Pinned is a new pin, and how the database got there.
type Pinned struct {
	Position
	// Steps lead up to TS, in order. They may begin before Since. Across any
	// range that they leave out, everything counts as changed.
	Steps    []Step
	Snapshot Snapshot
	// Config grows when the server's default settings may have changed.
	Config int64
	// Catalog digests what the Storage follows by comparing pins, such as roles. A
	// change that is undone between two pins is in no Step, so entries from other
	// processes are used only where it is equal.
	Catalog uint64
	// Again, if not zero, asks that under traffic the next call come at most this
	// long after the start of this one.
	Again time.Duration
}

// A Step holds all that changed in (From, To], sorted by table.
type Step struct {
	From, To interval.Timestamp
	Changes  []tag.Tag
}

// A Snapshot is kept readable until it is released. It may also have the method
// Fleeting of a pincushion.Snapshot.
type Snapshot interface {
	// Keep is called a few times a second. It does whatever keeps the snapshot
	// from timing out, and fails if it is gone.
	Keep(ctx context.Context) error
	// Release is called once, and must not block.
	Release()
}

// A Pin is where a Session runs.
type Pin struct {
	Epoch    uint64
	TS       interval.Timestamp
	Schema   interval.Timestamp // pins of one epoch with equal Schema have one schema
	Snapshot Snapshot
}

// A Session runs the read-only transactions of one connection, one at a time.
type Session interface {
	// State describes the settings that are in force. What was learned before
	// since is out of date.
	State(ctx context.Context, since time.Time) (State, error)
	// Settings digests the values of settings that State does not cover.
	Settings(ctx context.Context, names []string) (Digest, error)
	// Query runs q at a pin, or with nil on a snapshot of the session's own. It
	// begins a transaction there if need be, in place of one at another pin.
	Query(ctx context.Context, at *Pin, q *Query) (driver.Rows, error)
	// Finish follows a successful Query once its rows are closed, with the error
	// that ended them, if any. Unless it succeeds, the rows may be wrong.
	Finish(ctx context.Context, rowsErr error) (ReadSet, error)
	// Replay gives the session the Effect of q, which was not run.
	Replay(q *Query, effect []byte) error
	// End ends the transaction, if Query began one.
	End(commit bool) error
}

// Errors of a Session that the protocol can recover from.
var (
	// ErrPinGone means that nothing can begin at the pin any more.
	ErrPinGone = errors.New("its pinned snapshot is gone")
	// ErrPinOutdated means that the pin no longer shows what the query would have
	// seen at the time.
	ErrPinOutdated = errors.New("a table was truncated, rewritten or redefined after its snapshot was taken")
	// ErrStateChanged means that State was wrong, and is right now.
	ErrStateChanged = errors.New("its connection's settings changed")
)

// NotCacheable is the error for a Query with OnlyCacheable that was not run.
type NotCacheable struct{ Reason Reason }

func (e NotCacheable) Error() string { return "txcache: not cacheable: " + e.Reason.String() }

// A State is the part of a connection that can change a result.
type State struct {
	Digest  Digest
	Learned time.Time
	Refusal string // if set, why nothing can be cached in this state
}

// A Query is one statement to run.
type Query struct {
	*sqltext.Statement
	Digest Digest // of the text
	Args   []driver.NamedValue
	// Prepared is the prepared statement that is being run, if any.
	Prepared Prepared
	// Run sends the statement as the user asked. It may be called again.
	Run func(context.Context) (driver.Rows, error)

	Uncached      bool // no read set is wanted
	OnlyCacheable bool // fail with NotCacheable rather than run uncached
	Exec          bool // the user wants no rows
	Prepare       bool // Run only prepares the statement
	Describe      bool // fill in ReadSet.Description
	Streamed      bool // set before Finish if the caller has had rows already

	// Result is set before Finish to the encoding of all the rows, if there is one.
	Result []byte
}

// A Prepared is a statement that the user has prepared. The server keeps what its
// literals and the types of its parameters were then, whatever settings and schema
// change later. So a result that is to be shared cannot come from [Query.Run].
type Prepared interface {
	// QueryAs runs a parse that was made no earlier than the first call with this version.
	QueryAs(ctx context.Context, version uint64, args []driver.NamedValue) (driver.Rows, error)
}

// A ReadSet says what a result depends on, besides [tag.Schema] and the State.
type ReadSet struct {
	Tags     []tag.Tag
	Settings []string // sorted
	// Since is how far back the history covers Tags.
	Since interval.Timestamp
	// Untracked means that the result holds at its own timestamp only.
	Untracked bool
	// Reason is set if the result must not be cached.
	Reason Reason
	// NoData means that the statement only changed the session, and would be run
	// again by a move to another pin.
	NoData bool
	// Effect is set if the statement changed the session in a way that Replay repeats.
	Effect      []byte
	Description []string // readable tags
}

// A Reason says why a result is not cached. The zero Reason means that it is.
type Reason struct {
	Kind   string // one of a small fixed set, fit for a counter's label
	Detail string // names an object; never holds an argument or a literal
}

func (r Reason) String() string {
	if r.Detail == "" {
		return r.Kind
	}
	return r.Kind + ": " + r.Detail
}

// A Digest stands for a text in a key.
type Digest [16]byte

// Sum returns the Digest of data.
func Sum(data []byte) Digest {
	sum := sha256.Sum256(data)
	return Digest(sum[:])
}
