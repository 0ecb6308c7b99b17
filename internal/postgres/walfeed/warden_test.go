package walfeed

import (
	"errors"
	"testing"
	"time"

	"github.com/txcache/txcache/internal/testkit/pgtest"
)

func TestAForgottenTransactionCostsTheStreamAndNotTheDisk(t *testing.T) {
	t.Parallel()
	r := newReader(t, pgtest.Start(t, "min_wal_size=32MB", "max_wal_size=32MB").DSN(t), items)
	r.feed.timing.report, r.feed.timing.inspect = 20*time.Millisecond, 20*time.Millisecond
	r.settle()
	forgotten := r.begin("INSERT INTO items VALUES (1)")
	// Nobody asks for changes meanwhile. The second slot is still waiting to start.
	for range 2 {
		s := r.feed.stream
		pgtest.Eventually(t, "the stream to end", func() bool {
			r.exec("SELECT pg_logical_emit_message(false, 'filler', ''), pg_switch_wal()")
			time.Sleep(r.feed.timing.inspect) // so as to write no more than is needed
			return closed(s.ended)
		})
		if r.await(noSlots); !errors.Is(s.err, errRetains) {
			t.Fatalf("the stream ended with %v", s.err)
		}
		pgtest.Eventually(t, "another slot", func() bool {
			r.expectReset("with no stream")
			return r.number("SELECT count(restart_lsn) FROM pg_replication_slots") == 1
		})
	}
	pgtest.Exec(t, forgotten, "COMMIT")
	r.settle()
	r.write("INSERT INTO items VALUES (2)", r.tags("items", all, "id=2"))
}

func TestAStreamNeverStandsInForAStandby(t *testing.T) {
	t.Parallel()
	r := newReader(t, pgtest.Start(t, "synchronous_standby_names=absent", "synchronous_commit=local").DSN(t), items)
	r.feed.timing.report, r.feed.timing.inspect = 10*time.Millisecond, time.Hour // the test is the warden
	r.settle()
	s, w := r.feed.stream, warden{stream: r.feed.stream}
	inspect := func() error {
		harm, err := w.inspect(t.Context())
		r.must(err)
		return harm
	}
	// reported waits until the server has heard all that the stream has to say by now.
	reported := func() {
		r.exec("INSERT INTO items SELECT max(id) + 1 FROM items")
		var end string
		r.must(r.db.QueryRow("SELECT pg_current_wal_flush_lsn()").Scan(&end))
		r.await("SELECT write_lsn >= '" + end + "' FROM pg_stat_replication")
	}
	const waiting = "SELECT count(*) FROM pg_stat_activity WHERE wait_event = 'SyncRep'"
	r.exec("INSERT INTO items VALUES (1)")
	tx, done := r.begin("SET LOCAL synchronous_commit = on; INSERT INTO items VALUES (0)"), make(chan error, 1)
	go func() {
		_, err := tx.ExecContext(t.Context(), "COMMIT")
		done <- err
	}()
	r.await("SELECT (" + waiting + ") = 1")
	for range 2 {
		reported()
		r.must(inspect())
	}
	reported()

	r.exec("ALTER SYSTEM SET synchronous_standby_names = '*'")
	r.exec("SELECT pg_reload_conf()")
	r.await("SELECT current_setting('synchronous_standby_names') = '*'")
	reported()
	reported()
	if r.number(waiting) != 1 || r.number("SELECT count(*) FROM pg_stat_replication WHERE sync_state = 'async'") != 1 {
		t.Fatal("the stream was taken for a standby")
	}
	if inspect() == nil {
		t.Error("the warden lets the stream go on")
	}
	// Not even a report that was on its way as the setting changed could have released it.
	before := s.settled.Load()
	r.await("SELECT bool_or(pg_cancel_backend(pid)) FROM pg_stat_activity WHERE wait_event = 'SyncRep'")
	if r.must(<-done); before != 0 {
		t.Errorf("the slot was moved to %X, past a waiting commit", before)
	}
}
