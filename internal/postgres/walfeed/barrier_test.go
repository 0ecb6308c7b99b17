package walfeed

import (
	"errors"
	"fmt"
	"maps"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/jackc/pglogrepl"

	"github.com/txcache/txcache/internal/cache/tag"
	"github.com/txcache/txcache/internal/testkit/pgtest"
)

// A commit that waits for a synchronous standby is in the WAL, and not yet visible.
func TestCommitInTheStreamBeforeAnySnapshotSeesIt(t *testing.T) {
	t.Parallel()
	server := pgtest.Start(t, "synchronous_standby_names=absent", "synchronous_commit=local")
	r := streaming(t, server.DSN(t), items)
	tx, done := r.begin("SET LOCAL synchronous_commit = on; INSERT INTO items VALUES (1)"), make(chan error)
	go func() {
		_, err := tx.ExecContext(t.Context(), "COMMIT")
		done <- err
	}()
	b := r.feed.stream.backlog
	pgtest.Eventually(t, "the commit to be streamed", func() bool {
		b.mu.Lock()
		defer b.mu.Unlock()
		return len(b.commits) > 0 && len(b.commits[len(b.commits)-1].tags) > 0
	})
	r.write("INSERT INTO items VALUES (2)", r.tags("items", all, "id=2"))
	r.write("INSERT INTO items VALUES (3)", r.tags("items", all, "id=3"))
	r.await("SELECT bool_or(pg_cancel_backend(pid)) FROM pg_stat_activity WHERE wait_event = 'SyncRep'")
	r.must(<-done)
	r.expect("once it is visible", r.tags("items", all, "id=1"))
	r.expect("afterwards")
}

// Left alone, this server flushes every ten seconds.
func TestCommitVisibleBeforeItIsFlushed(t *testing.T) {
	t.Parallel()
	server := pgtest.Start(t, "synchronous_commit=off", "wal_writer_delay=10s")
	r := newReader(t, server.DSN(t), items+"CREATE UNLOGGED TABLE other (a int)")
	r.settle()
	unflushed := 0
	for id := range 10 {
		r.exec(fmt.Sprintf("INSERT INTO items VALUES (%d)", id))
		unflushed += int(r.number("SELECT (pg_current_wal_flush_lsn() < pg_current_wal_insert_lsn())::int"))
		r.expect("an asynchronous commit", r.tags("items", all, ids(id, id)...))
	}
	if unflushed < 5 {
		t.Errorf("only %d of 10 commits were unflushed", unflushed)
	}

	// Timestamps stand still, even with an open transaction's writes unflushed.
	open := r.begin("INSERT INTO items VALUES (100)")
	r.write("INSERT INTO other VALUES (1)")
	after := r.prev.Snapshot
	r.expect("the flush")
	if server.Version() >= 17 && r.prev.Snapshot != after {
		t.Errorf("a flush moved the snapshot from %s to %s", after, r.prev.Snapshot)
	}
	still := r.prev.Snapshot
	for id := range 5 {
		pgtest.Exec(t, open, "INSERT INTO items VALUES ($1)", 101+id)
		if r.expect("an idle server"); r.prev.Snapshot != still {
			t.Fatalf("the snapshot moved from %s to %s", still, r.prev.Snapshot)
		}
	}

	// Nor is a flush needed to pass a rollback.
	pgtest.Exec(t, open, "ROLLBACK")
	r.expect("a rollback")
	still = r.prev.Snapshot
	if r.expect("after a rollback"); r.prev.Snapshot != still {
		t.Errorf("the snapshot moved from %s to %s", still, r.prev.Snapshot)
	}
}

func TestCommitsThatAreNeverStreamedArePassed(t *testing.T) {
	r := streaming(t, pgtest.DSN(t), items)
	elsewhere := pgtest.Open(t, "postgres", pgtest.DSN(t))
	pgtest.Exec(t, elsewhere, items)
	r.expect("another database")
	r.write("SELECT pg_current_xact_id()")
	r.write("CREATE TABLE unpublished AS SELECT 1")
	r.write("SELECT pg_current_xact_id(), pg_switch_wal()")
	for id := range 2 * maxAsked {
		pgtest.Exec(t, elsewhere, "INSERT INTO items VALUES ($1)", id)
	}
	r.write("INSERT INTO items VALUES (1)", r.tags("items", all, "id=1"))
}

func TestEndOfWAL(t *testing.T) {
	for insert, want := range map[pglogrepl.LSN]pglogrepl.LSN{
		8192 + 24: 8192, 1<<24 + 40: 1 << 24, 8192 + 48: 8192 + 48, 8184: 8184,
	} {
		if got := endOfWAL(insert, 8192); got != want {
			t.Errorf("endOfWAL(%v) = %v, want %v", insert, got, want)
		}
	}
}

// Each pin must bring the keys of just those rows that it is the first to see.
func TestConcurrentWritersAreAssignedExactly(t *testing.T) {
	r := streaming(t, pgtest.DSN(t), items)
	var (
		writers sync.WaitGroup
		last    atomic.Int64
	)
	for _, script := range []string{
		"INSERT INTO items VALUES (%d)",
		"BEGIN; SET LOCAL synchronous_commit = off; INSERT INTO items VALUES (%d); COMMIT",
		"BEGIN; SAVEPOINT a; INSERT INTO items VALUES (%d); SAVEPOINT b; INSERT INTO items VALUES (-%[1]d); ROLLBACK TO b; COMMIT",
		"BEGIN; INSERT INTO items VALUES (%d); SELECT pg_sleep(0.003); COMMIT",
		"BEGIN; INSERT INTO items VALUES (%d); ROLLBACK",
	} {
		writers.Go(func() {
			for id := last.Add(1); id <= 3000 && t.Context().Err() == nil; id = last.Add(1) {
				if _, err := r.db.Exec(fmt.Sprintf(script, id)); err != nil {
					t.Error(err)
					return
				}
			}
		})
	}
	defer writers.Wait()
	table, seen, pins := r.oid("items"), map[string]bool{}, 0
	for ; last.Load() < 3000 || pins < 3; pins++ {
		changes, complete := r.poll()
		brought := map[tag.Tag]bool{}
		for _, change := range changes {
			brought[change] = true
		}
		rows, err := r.pin.Query(t.Context(), "SELECT id FROM items")
		r.must(err)
		for _, row := range rows[0] {
			want := tag.Tag{Table: table, Key: tag.KeyOf([]string{"id"}, row), Columns: all}
			if brought[want] == seen[row[0]] {
				t.Fatalf("pin %d: row %s was seen before: %v; its key was brought: %v", pins, row[0], seen[row[0]], brought[want])
			}
			seen[row[0]] = true
			delete(brought, want)
			r.tags("items", all, "id="+row[0]) // names its buckets
		}
		maps.DeleteFunc(brought, func(t tag.Tag, _ bool) bool { return len(withoutBuckets([]tag.Tag{t})) == 0 })
		if len(brought) > 0 || !complete {
			t.Fatalf("pin %d: complete %v, with %d keys that it does not see", pins, complete, len(brought))
		}
	}
	t.Logf("%d pins saw %d rows", pins, len(seen))
}

func TestALaggingStreamFailsThePinAndLosesNothing(t *testing.T) {
	r := newReader(t, pgtest.DSN(t), items)
	proxy := pgtest.NewProxy(t, r.dsn)
	r.openFeed(proxy.DSN())
	r.settle()
	lag := func(id int) {
		proxy.Stall()
		r.exec(fmt.Sprintf("INSERT INTO items VALUES (%d)", id))
		if _, _, err := r.try(); !errors.Is(err, errLagging) {
			t.Fatalf("got %v, want a lag", err)
		}
	}
	lag(1)
	proxy.Resume()
	r.expect("after the lag", r.tags("items", all, "id=1"))

	lag(2)
	r.feed.timing.lag = time.Millisecond
	r.expectReset("a lag that goes on")
	proxy.Resume()
	r.feed.timing = defaultTiming
	r.settle()
	r.write("INSERT INTO items VALUES (3)", r.tags("items", all, "id=3"))
}
