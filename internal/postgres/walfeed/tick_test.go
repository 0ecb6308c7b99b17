package walfeed

import (
	"context"
	"fmt"
	"slices"
	"testing"

	"github.com/txcache/txcache/internal/cache/tag"
	"github.com/txcache/txcache/internal/postgres"
	"github.com/txcache/txcache/internal/postgres/wire"
	"github.com/txcache/txcache/internal/testkit/pgtest"
)

// A counter counts scripts.
type counter struct {
	wire.Querier
	scripts int
}

func (c *counter) Query(ctx context.Context, script string) ([]wire.Result, error) {
	c.scripts++
	return c.Querier.Query(ctx, script)
}

// now returns a snapshot that nothing holds.
func (r *reader) now() postgres.Export {
	results, err := r.pin.Query(r.Context(), "ROLLBACK; SELECT pg_current_snapshot()")
	r.must(err)
	return postgres.Export{Snapshot: results[0][0][0], Epoch: 1}
}

func TestAStepOfStreamedCommitsSendsNoSQL(t *testing.T) {
	r := streaming(t, pgtest.DSN(t), items)
	id := 0
	pgtest.Eventually(t, "ten steps running without SQL", func() bool {
		q := &counter{Querier: r.pin}
		for range 10 {
			id++
			r.exec(fmt.Sprintf("INSERT INTO items VALUES (%d)", id))
			next := r.now()
			changes, complete, err := r.feed.Changes(t.Context(), q, r.prev, next)
			if err != nil { // a busy machine
				r.poll()
				return false
			}
			want := r.tags("items", all, ids(id, id)...)
			if r.prev = next; !complete || !slices.Equal(withoutBuckets(changes), want) {
				t.Fatalf("row %d: complete %v, changes %v", id, complete, changes)
			}
		}
		return q.scripts == 0
	})
}

func TestALaterCatalogDoesNotSpeakForAnEarlierStep(t *testing.T) {
	r := newReader(t, pgtest.DSN(t), items)
	prev := r.now()
	r.exec("INSERT INTO items VALUES (1)")
	next := r.now()
	r.exec("DROP PUBLICATION txcache")
	if changes, complete, err := r.feed.Changes(t.Context(), r.pin, prev, next); err != nil || complete {
		t.Errorf("changes %v, complete %v, error %v", changes, complete, err)
	}
}

func TestTablesChangeUnderALiveStream(t *testing.T) {
	r := streaming(t, pgtest.DSN(t), "CREATE TABLE t (id int PRIMARY KEY, a int, b int); ALTER TABLE t REPLICA IDENTITY FULL; INSERT INTO t VALUES (1, 1, 1)")
	r.write("UPDATE t SET a = 2", r.tags("t", changed(1), "id=1"))
	r.write("ALTER TABLE t RENAME a TO x; ALTER TABLE t RENAME b TO a; ALTER TABLE t RENAME x TO b; ALTER TABLE t ADD c int")
	r.write("UPDATE t SET a = 3", r.tags("t", changed(1), "id=1"))
	r.write("UPDATE t SET c = 3", r.tags("t", tag.AnyColumn, "id=1"))
	r.write("ALTER TABLE t DROP a")
	r.write("UPDATE t SET b = 4", r.tags("t", changed(1, 2), "id=1"))
	r.write("ALTER TABLE t RENAME id TO old")
	r.write("DELETE FROM t", r.tags("t", all))
}
