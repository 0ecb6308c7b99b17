// Package upstream is all that the protocol knows of a database: it can say what has
// changed since an earlier snapshot, keep a snapshot, and run a query.
//
//	upstream.go  ticks and pins
//	session.go   one connection's queries
package upstream

import (
	"context"
	"crypto/sha256"
	"errors"
	"time"

	"github.com/txcache/txcache/internal/cache/tag"
	"github.com/txcache/txcache/interval"
)

// A Source takes ticks and pins on connections of its own. Calls of Pin do not overlap
// each other, but may overlap any Tick, its own or a Session's.
type Source interface {
	Tick(ctx context.Context, r Request) (Tick, error)
	// Pin is a tick whose snapshot stays readable.
	Pin(ctx context.Context, r Request) (Pinned, error)
	// Close is called last, after every Snapshot's Release.
	Close()
}

// A Request asks for a tick that holds all that committed before the call.
type Request struct {
	// Since is the newest tick that the caller has taken in, or zero.
	Since Position
	// Hurry is closed once a transaction is waiting for a pin. Until then a Source may
	// take a moment, to share it with others.
	Hurry <-chan struct{}
	// Doubted means that a connection or a pin has been lost since it was last set.
	Doubted bool
}

// A Position is a point in a database's history.
type Position struct {
	Epoch uint64 // never zero
	TS    interval.Timestamp
	// Cursor is whatever else the Source needs to go on from here.
	Cursor string
}

// A Tick is a snapshot's timestamp, and how the database got there.
type Tick struct {
	Position
	// Steps lead up to TS, in order. They may begin before Since. Across any
	// range that they leave out, everything counts as changed.
	Steps []Step
	Definitions
	// Config grows when the server's default settings may have changed.
	Config int64
}

// Definitions is what holds from the last step with [tag.Redefined] on.
type Definitions struct {
	// Catalog digests them. A change that is undone between two ticks may be in no Step,
	// so entries from other processes are used only where it is equal.
	Catalog uint64
	// Tracked means that the steps report writes.
	Tracked bool
	// Refreshed means that some relations are replaced whole as a matter of routine.
	Refreshed bool
}

// Pinned is a new pin.
type Pinned struct {
	Tick
	Snapshot Snapshot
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
	// Keep is called a few times a second. It does whatever keeps the snapshot from
	// timing out. It fails if that is gone, or with ErrPinWanted.
	Keep(ctx context.Context) error
	// Release is called once, and must not block.
	Release()
}

// Errors that the protocol can recover from.
var (
	// ErrPinGone means that nothing can begin at the pin any more.
	ErrPinGone = errors.New("its pinned snapshot is gone")
	// ErrPinWanted means that the pin is in another client's way. It still works, but
	// no more transactions should start at it.
	ErrPinWanted = errors.New("another client is waiting for the pin")
	// ErrNoTick is wrapped by the error of a tick that failed on a working connection.
	ErrNoTick = errors.New("the database's changes cannot be followed")
	// ErrElsewhere means that a session is connected to another server than the Source.
	ErrElsewhere = errors.New("its connection leads to another server")
	// ErrStateChanged means that a State that was sure has proved wrong. The call has
	// otherwise succeeded.
	ErrStateChanged = errors.New("its connection's settings changed")
)

// A Digest stands for a text in a key.
type Digest [16]byte

// Sum returns the Digest of data.
func Sum(data []byte) Digest {
	sum := sha256.Sum256(data)
	return Digest(sum[:])
}
