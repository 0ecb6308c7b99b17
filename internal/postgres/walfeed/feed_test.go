package walfeed

import (
	"fmt"
	"testing"
	"time"

	"github.com/txcache/txcache/internal/testkit/pgtest"
)

const noSlots = "SELECT count(*) = 0 FROM pg_replication_slots WHERE database = current_database()"

func TestASlotWaitsForOpenTransactionsAndPinsDoNot(t *testing.T) {
	r := newReader(t, pgtest.DSN(t), items)
	open := r.begin("INSERT INTO items VALUES (1)")
	r.expectReset("the first pin")
	r.exec("INSERT INTO items VALUES (2)")
	if r.expectReset("while the slot waits"); !r.log.has("open and prepared transactions") {
		t.Errorf("the log does not say why:\n%s", r.log.text)
	}

	// Closing does not leave the server waiting.
	r.await("SELECT count(*) = 1 FROM pg_stat_activity WHERE wait_event = 'transactionid'")
	r.feed.Close()
	r.await(noSlots)

	r.openFeed(r.dsn)
	r.expectReset("another feed")
	pgtest.Exec(t, open, "COMMIT")
	r.expectReset("a commit before the slot")
	r.settle()
	r.write("INSERT INTO items VALUES (3)", r.tags("items", all, "id=3"))
}

func TestTransactionsOlderThanThePublicationAreInDoubt(t *testing.T) {
	r := streaming(t, pgtest.DSN(t), items+"CREATE TABLE other (a int)")
	neighbour := &reader{T: t, dsn: pgtest.DSN(t)}
	elsewhere := neighbour.begin(items)
	r.exec("ALTER PUBLICATION txcache DROP TABLE items")
	unpublished := r.begin("INSERT INTO items VALUES (1)")
	r.exec("ALTER PUBLICATION txcache ADD TABLE items")
	r.settle()
	r.write("INSERT INTO other VALUES (1)", r.tags("other", all))
	pgtest.Exec(t, elsewhere, "COMMIT")
	r.expect("an old transaction of another database")
	pgtest.Exec(t, unpublished, "COMMIT")
	r.expectReset("a write that was never published")
	r.write("INSERT INTO other VALUES (2)", r.tags("other", all))
}

func TestStepsFromOtherPins(t *testing.T) {
	r := streaming(t, pgtest.DSN(t), items)
	forgotten := r.prev
	r.write("INSERT INTO items VALUES (1)", r.tags("items", all, "id=1"))
	kept := r.prev
	r.write("INSERT INTO items VALUES (2)", r.tags("items", all, "id=2"))
	r.prev = kept
	r.expect("again, as after a pin that failed", r.tags("items", all, "id=2"))

	r.exec("INSERT INTO items VALUES (3)")
	r.must(r.db.QueryRow("SELECT pg_current_snapshot()").Scan(&r.prev.Snapshot))
	r.write("INSERT INTO items VALUES (4)", r.tags("items", all, "id=4"))

	r.prev = forgotten
	r.expectReset("a pin from long ago")

	// Another process's pins have carried the schema change.
	r.exec("CREATE INDEX ON items (name)")
	r.must(Install(t.Context(), r.db, nil))
	r.must(r.db.QueryRow("SELECT pg_current_snapshot()").Scan(&r.prev.Snapshot))
	r.exec("INSERT INTO items VALUES (5, 'a')")
	r.expectReset("a write that was decoded with the old keys")
	r.write("INSERT INTO items VALUES (6, 'b')", r.tags("items", all, "id=6", "name=b"))
}

func TestALostStreamResets(t *testing.T) {
	r := streaming(t, pgtest.DSN(t), items)
	r.exec("SELECT pg_terminate_backend(active_pid) FROM pg_replication_slots WHERE database = current_database()")
	r.await(noSlots)
	r.exec("INSERT INTO items VALUES (1)")
	r.expectReset("a write with no stream")
	r.settle()
	r.write("INSERT INTO items VALUES (2)", r.tags("items", all, "id=2"))
	r.feed.Close()
	r.await(noSlots)
}

func TestAStreamFromAnotherServerIsRefused(t *testing.T) {
	r := newReader(t, pgtest.DSN(t), items)
	r.openFeed(newReader(t, pgtest.DSN(t), items).dsn)
	pgtest.Eventually(t, "the log to say so", func() bool {
		r.expectReset("the wrong database")
		return r.log.has("not on the server that has the pins")
	})
}

func TestTheServerDropsTheSlotOfAStoppedProcess(t *testing.T) {
	r := newReader(t, pgtest.DSN(t), items)
	proxy := pgtest.NewProxy(t, r.dsn)
	r.openFeed(proxy.DSN())
	r.feed.timing.silence, r.feed.timing.report = time.Second, 50*time.Millisecond
	r.settle()
	s := r.feed.stream
	proxy.Stall()
	r.await(noSlots)
	pgtest.Eventually(t, "the client to give up too", func() bool { return closed(s.ended) })
}

func TestAnIdleProcessGivesUpItsSlot(t *testing.T) {
	r := newReader(t, pgtest.DSN(t), items)
	r.feed.timing.idle, r.feed.timing.report = 500*time.Millisecond, 50*time.Millisecond
	r.settle()
	r.await(noSlots)
	r.feed.timing = defaultTiming
	r.exec("INSERT INTO items VALUES (1)")
	if r.expectReset("a write with no stream"); r.log.has("no pin has been taken") {
		t.Errorf("idleness was logged as a problem:\n%s", r.log.text)
	}
}

func TestAnIdleDatabaseRetainsNoWAL(t *testing.T) {
	busy := pgtest.Open(t, "postgres", pgtest.DSN(t))
	r := newReader(t, pgtest.DSN(t), items)
	r.feed.timing.report, r.feed.timing.inspect = 20*time.Millisecond, 20*time.Millisecond
	r.settle()
	pgtest.Exec(t, busy, "CREATE TABLE filler AS SELECT generate_series(1, 20000)")
	var end string
	r.must(r.db.QueryRow("SELECT pg_current_wal_lsn()").Scan(&end))
	// A slot moves on at a record of running transactions, which a checkpoint writes.
	pgtest.Eventually(t, "the slot to pass the other database's WAL", func() bool {
		pgtest.Exec(t, busy, "INSERT INTO filler VALUES (1); CHECKPOINT")
		return r.number(fmt.Sprintf("SELECT count(*) FROM pg_replication_slots WHERE slot_name = '%s' AND restart_lsn >= '%s'", r.feed.stream.slot, end)) == 1
	})
	r.write("INSERT INTO items VALUES (1)", r.tags("items", all, "id=1"))
}

func TestNoSlotWhileNothingIsPublished(t *testing.T) {
	r := streaming(t, pgtest.DSN(t), items)
	r.exec("DROP PUBLICATION txcache")
	r.settle()
	r.await(noSlots)
	if tracked, err := r.feed.Tracked(t.Context(), r.pin, []uint32{r.oid("items")}); err != nil || len(tracked) > 0 {
		t.Errorf("tracked: %v, %v", tracked, err)
	}
}
