// Package backend says what the driver needs of a database beyond the protocol's
// view of it.
package backend

import (
	"context"

	"github.com/txcache/txcache/internal/cache/upstream"
	"github.com/txcache/txcache/internal/postgres/wire"
)

// A Provider is a base connector whose Backend takes the place of PostgreSQL.
type Provider interface{ Backend() Backend }

// A Backend is a Source that has connections.
type Backend interface {
	upstream.Source
	// NewSession returns the Session of one connection.
	NewSession(*wire.Link) Session
}

// A Session shares its Link with statements that are passed through.
type Session interface {
	upstream.Session
	// Admit says why the next transaction or lone SELECT cannot use the cache, if it cannot.
	// defaultLevel means that the server picks its isolation level.
	Admit(ctx context.Context, defaultLevel bool) (upstream.Reason, error)
	// Touch notes that a statement is being passed through, and may change anything.
	// Only with mayBegin can it leave a transaction open that database/sql does not know of.
	Touch(mayBegin bool)
	// Known reports whether the State from before the last transaction still holds.
	Known() bool
	// Prelude returns the statements by which the transaction has changed the session.
	Prelude() []wire.Statement
}
