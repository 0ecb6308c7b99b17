package upstream

import (
	"context"
	"database/sql/driver"
	"time"

	"github.com/txcache/txcache/internal/cache/tag"
	"github.com/txcache/txcache/internal/encoding/sqltext"
	"github.com/txcache/txcache/interval"
)

// A Session runs the reads of one connection, in one read-only transaction at a time
// or in none. Those of its calls that send anything also make its State sure if they can.
type Session interface {
	// State returns the settings that were last in force, without I/O. They are sure
	// unless a statement may have changed them, or they were learned before since.
	State(since time.Time) (state State, sure bool)
	// Learn makes the State sure, on the very connection that is to run statements.
	Learn(ctx context.Context) error
	// Settings digests the values of settings that State does not cover.
	Settings(ctx context.Context, names []string) (Digest, error)

	// Expect names the statement that the next Begin or Locate is for, if any. A snapshot of
	// the session's own may then wait for the statement's locks, as one that is taken before
	// cannot show a table that is being reloaded. Expect reports whether it may.
	Expect(q *Query) bool
	// Tick takes a tick while no transaction is open.
	Tick(ctx context.Context, r Request) (Tick, error)
	// Begin opens a transaction at a pin, or with nil on a snapshot of its own, in place
	// of any that is open.
	Begin(ctx context.Context, at Snapshot) error
	// Locate is Begin on a snapshot of its own, and returns the tick of that snapshot.
	Locate(ctx context.Context, r Request) (Tick, error)
	// Timestamp returns that of the open transaction.
	Timestamp(ctx context.Context) (interval.Timestamp, error)

	// Refusal says, without I/O, why q cannot be cached, if that is known already.
	Refusal(q *Query) Reason
	// Query runs q, in the transaction if one is open.
	Query(ctx context.Context, q *Query) (driver.Rows, error)
	// Finish follows a successful Query once its rows are closed, with the error that
	// ended them, if any.
	Finish(ctx context.Context, rowsErr error) (*ReadSet, error)
	// Settle completes the read sets that Finish has returned since the last call. It does
	// so even if it fails.
	Settle(ctx context.Context, s Settlement) (Settled, error)
	// Replay gives the session the Effect of q, which was not run.
	Replay(q *Query, effect []byte) error
	// End ends the transaction, and forgets what it has done to the session.
	End(commit bool) error
}

// A State is the part of a connection that can change a result.
type State struct {
	Digest  Digest
	Learned time.Time
	Refusal string // if set, why nothing can be cached in this state
	// Conspicuous means that each pin at which a transaction begins leaves a lasting
	// trace in the server, so that it should be the last resort.
	Conspicuous bool
}

// A Settlement asks what the statements since the last one have read.
type Settlement struct {
	// Tick, if set, asks for one if the session sends anything and has no transaction left.
	Tick *Request
	// Epoch, if set, is the one that statements outside a transaction must have run in.
	Epoch uint64
	// Guard asks for Uses and Replaced, of all statements since it was last set.
	Guard bool
	// Last means that no statement follows, so the session may end its transaction. With
	// Guard it may end one at a pin too, provided that Begin would restore all of it.
	Last bool
	// Vital means that the transaction fails without a tick. If the Source has no connection
	// for one, the session had better end the transaction and take it.
	Vital bool
}

// Settled answers a Settlement.
type Settled struct {
	Tick *Tick
	Open bool // the transaction still is
	// Uses has the [tag.Meaning] of all that they used.
	Uses []tag.Tag
	// Replaced means that they read a relation whose rows the snapshot no longer shows.
	Replaced bool
	// Unchecked means that the transaction was in no state to find that out.
	Unchecked bool
}

// A Query is one statement to run.
type Query struct {
	*sqltext.Statement
	Args []driver.NamedValue
	// Prepared is the prepared statement that is being run, if any.
	Prepared Prepared
	// Run sends the statement as the user asked. It may be called again.
	Run func(context.Context) (driver.Rows, error)

	// Version is equal where a text means the same: it stands for the definitions and
	// the State. It is zero if either is unknown.
	Version Digest
	Tracked bool // see [Definitions]

	Uncached bool // no read set is wanted
	Exec     bool // the user wants no rows
	Prepare  bool // Run only starts on the statement, and nothing else may be sent yet
	Describe bool // fill in ReadSet.Description

	// These are set before Finish.
	Result []byte        // the encoding of all the rows, if there is one
	Took   time.Duration // how long they took
}

// A Prepared is a statement that the user has prepared. The server keeps what its
// literals and the types of its parameters were then, whatever settings and schema
// change later. So a result that is to be shared cannot come from [Query.Run].
type Prepared interface {
	// QueryAs runs a parse that was made under this version.
	QueryAs(ctx context.Context, version Digest, args []driver.NamedValue) (driver.Rows, error)
}

// A ReadSet says what a result depends on, besides [tag.Schema] and the State.
type ReadSet struct {
	Settings []string // sorted
	// Reason is set if the result must not be cached.
	Reason Reason
	// NoData means that the statement only changed the session, and would be run
	// again by Begin.
	NoData bool
	// Effect is set if the statement changed the session in a way that Replay repeats.
	Effect []byte
	// Refreshed means that it reads a relation such as [Definitions] tells of.
	Refreshed bool
	// Names has those of its tables. The caller must not change it.
	Names map[uint32]string

	// These hold once the session has settled.
	Tags        []tag.Tag
	Untracked   bool     // the result holds at its own timestamp only
	Description []string // readable tags
	// Defines has tags that no write changes, for the definitions that Tags leaves out.
	Defines []tag.Tag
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
