package differential

import (
	"context"
	"database/sql"
	"os"
	"testing"

	"github.com/txcache/txcache"
	"github.com/txcache/txcache/internal/testkit/feedtest"
	"github.com/txcache/txcache/internal/testkit/pgtest"
)

func TestMain(m *testing.M) { os.Exit(pgtest.Main(m)) }

// A database is one database, opened through both drivers.
type database struct {
	t             *testing.T
	dsn           string
	plain, cached *sql.DB
}

// open makes a database, runs script in it and installs the feed.
func open(t *testing.T, feed feedtest.Feed, script ...string) *database {
	t.Helper()
	return openWith(t, feed, "", script...)
}

// openWith is open with further DSN keys.
func openWith(t *testing.T, feed feedtest.Feed, keys string, script ...string) *database {
	t.Helper()
	// The planner's estimates for generated queries are high enough to start the JIT.
	dsn := pgtest.DSN(t) + " jit=off " + keys
	db := &database{t: t, dsn: dsn, plain: pgtest.Open(t, "postgres", dsn)}
	for _, statement := range script {
		pgtest.Exec(t, db.plain, statement)
	}
	feed.Install(t, dsn)
	db.cached = feed.Open(t, dsn)
	return db
}

// askFresh runs q through the cache, on all that has been committed. It tries again
// while there is no pin, as when a feed lags on a busy machine.
func (db *database) askFresh(q query) (a answer, hit bool) {
	db.t.Helper()
	unpinned := func() uint64 { return txcache.Stats(db.cached).Uncached["no pin"] }
	pgtest.Eventually(db.t, "a pin", func() bool {
		before := unpinned()
		a, hit = db.askCached(txcache.Fresh(db.t.Context()), q)
		return unpinned() == before
	})
	return a, hit
}

func (db *database) askCached(ctx context.Context, q query) (_ answer, hit bool) {
	db.t.Helper()
	before := txcache.Stats(db.cached).Hits
	tx, err := db.cached.BeginTx(ctx, &sql.TxOptions{ReadOnly: true})
	if err != nil {
		db.t.Fatal(err)
	}
	a := ask(db.t, tx, q)
	if err := tx.Rollback(); err != nil {
		db.t.Fatal(err)
	}
	return a, txcache.Stats(db.cached).Hits > before
}

// pin returns a way to run queries through the cache on the data as it is now.
func (db *database) pin() (askThere func(query) (answer, bool), release func()) {
	db.t.Helper()
	var snapshot *txcache.Snapshot
	pgtest.Eventually(db.t, "a pin", func() bool {
		var err error
		if snapshot, err = txcache.Pin(db.t.Context(), db.cached); err != nil {
			db.t.Log(err)
		}
		return err == nil
	})
	there := txcache.At(db.t.Context(), snapshot)
	return func(q query) (answer, bool) { return db.askCached(there, q) }, snapshot.Release
}
