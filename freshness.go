package txcache

import (
	"context"
	"database/sql"
	"errors"
	"time"

	"github.com/txcache/txcache/internal/cache/protocol"
	"github.com/txcache/txcache/internal/driver/bridge"
	"github.com/txcache/txcache/interval"
)

// Fresh returns a context whose transactions see all that committed before they
// began. That costs a round trip, which concurrent transactions share; entries
// that are still valid still hit. It overrides an earlier [AllowStale].
//
// Like the other controls it belongs on the context of BeginTx, or of a SELECT or a memoised
// call that has no transaction. It cannot move a transaction that has read.
func Fresh(ctx context.Context) context.Context { return AllowStale(ctx, 0) }

// AllowStale returns a context whose transactions may run at any snapshot up to d
// old, even one from before this sql.DB's own writes. Under it, a SELECT outside
// any transaction is cached too. It overrides an earlier [Fresh], and is the same
// as Fresh unless d is positive.
func AllowStale(ctx context.Context, d time.Duration) context.Context {
	return protocol.With(ctx, func(o *protocol.Options) { o.Stale, o.MaxAge = true, d })
}

// After returns a context whose transactions see all that t covers, besides what
// the context asks for already. A Token that is forged, or from another database or
// epoch, acts as [Fresh] at most. The zero Token asks for nothing.
func After(ctx context.Context, t Token) context.Context {
	return protocol.With(ctx, func(o *protocol.Options) { o.After = o.After.Later(t.token) })
}

// Bypass returns a context under which the cache is neither read nor written. A
// read-only transaction begun with it runs on a new snapshot of its own. A
// memoised call that reads under it is not cached.
func Bypass(ctx context.Context) context.Context {
	return protocol.With(ctx, func(o *protocol.Options) { o.Bypass = true })
}

// A Token marks a point in a database's history, for [After]. It means the same to
// every process that uses the database, and holds nothing secret.
type Token struct{ token protocol.Token }

// Mark returns a Token that covers all that has committed so far. Call it after a
// write, and give the Token to whoever must see that write.
func Mark(ctx context.Context, db *sql.DB) (Token, error) {
	found, err := bridge.Need(ctx, db)
	if err != nil {
		return Token{}, err
	}
	token, err := found.Cache.Mark(ctx)
	return Token{token}, err
}

// String returns 23 characters that need no escaping in a cookie or a URL.
func (t Token) String() string { return t.token.String() }

// ParseToken reads what [Token.String] wrote. It is safe on untrusted input.
func ParseToken(s string) (Token, error) {
	token, err := protocol.ParseToken(s)
	return Token{token}, err
}

// A Snapshot is one instant of a database, kept for [At]. It is safe for
// concurrent use.
type Snapshot struct{ snapshot *protocol.Snapshot }

// Pin returns a Snapshot of all that has committed so far. Until it is released it
// takes up one of txcache_max_pins and holds back vacuum.
func Pin(ctx context.Context, db *sql.DB) (*Snapshot, error) {
	found, err := bridge.Need(ctx, db)
	if err != nil {
		return nil, err
	}
	snapshot, err := found.Cache.Pin(ctx)
	if err != nil {
		return nil, err
	}
	return &Snapshot{snapshot}, nil
}

// Timestamp returns the snapshot's place among the intervals of [Validity].
func (s *Snapshot) Timestamp() interval.Timestamp { return s.snapshot.Timestamp() }

// Release lets the snapshot go once the transactions at it have ended. It may be
// called more than once.
func (s *Snapshot) Release() {
	if s != nil && s.snapshot != nil {
		s.snapshot.Release()
	}
}

// At returns a context whose read-only transactions run exactly at s, whatever
// else it asks for. They fail if s has been released or is of another sql.DB, and
// with SQLSTATE 40001 if the server can no longer show that instant.
func At(ctx context.Context, s *Snapshot) context.Context {
	at := new(protocol.Snapshot) // of no sql.DB
	if s != nil && s.snapshot != nil {
		at = s.snapshot
	}
	return protocol.With(ctx, func(o *protocol.Options) { o.At = at })
}

// Validity returns the timestamps at which all that tx has read so far is known to
// hold. It may ask the server to find out. It fails unless tx is a read-only
// transaction that can use the cache.
func Validity(tx *sql.Tx) (valid interval.Interval, err error) {
	err = errors.New("txcache: Validity needs a read-only transaction that txcache is caching")
	if tx == nil {
		return valid, err
	}
	ctx := context.Background()
	_, visitErr := bridge.Visit(ctx, tx, func(c bridge.Conn) {
		if txn, txnErr := c.Txn(ctx); txnErr != nil {
			err = txnErr
		} else if txn != nil {
			valid, err = txn.Validity(ctx)
		}
	})
	if visitErr != nil {
		return valid, visitErr
	}
	return valid, err
}
