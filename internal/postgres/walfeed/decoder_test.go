package walfeed

import (
	"fmt"
	"slices"
	"testing"

	"github.com/txcache/txcache/internal/cache/tag"
	"github.com/txcache/txcache/internal/testkit/pgtest"
)

// insert adds enough bytes that the server streams a few hundred rows.
func insert(first, last int) string {
	return fmt.Sprintf("INSERT INTO items SELECT i, repeat('x', 500) FROM generate_series(%d, %d) i;", first, last)
}

// eachSize runs body on transactions that come whole, and on ones that are streamed.
func eachSize(t *testing.T, body func(*reader)) {
	for name, memory := range map[string]string{"whole": "64MB", "streamed": "64kB"} {
		t.Run(name, func(t *testing.T) {
			r := streaming(t, pgtest.DSN(t)+" options='-c logical_decoding_work_mem="+memory+"'", items)
			body(r)
			streamed := "SELECT stream_txns > 0 FROM pg_stat_replication_slots WHERE slot_name = '" + r.feed.stream.slot + "'"
			if name == "streamed" {
				r.await(streamed)
			}
			s := r.feed.stream
			if r.feed.Close(); len(s.streamed) > 0 {
				t.Errorf("%d transactions are still held", len(s.streamed))
			}
		})
	}
}

func TestWritesAreHeldUntilCommit(t *testing.T) {
	eachSize(t, func(r *reader) {
		first, second := r.begin(insert(1, 300)), r.begin(insert(301, 600))
		r.write(insert(1000, 1000), r.tags("items", all, "id=1000"))
		pgtest.Exec(r, first, insert(601, 900)+"COMMIT")
		r.expect("the commit", r.tags("items", all, slices.Concat(ids(1, 300), ids(601, 900))...))
		pgtest.Exec(r, second, "ROLLBACK")
		r.write(insert(1001, 1001), r.tags("items", all, "id=1001"))
	})
}

func TestAbortedSubtransactionsAreDropped(t *testing.T) {
	eachSize(t, func(r *reader) {
		tx := r.begin(insert(1, 200) + "SAVEPOINT a;" + insert(201, 400) + "SAVEPOINT b;" + insert(401, 600) + "RELEASE b")
		r.write(insert(1000, 1000), r.tags("items", all, "id=1000")) // so the server has sent the above
		pgtest.Exec(r, tx, "ROLLBACK TO a; SAVEPOINT c;"+insert(601, 800)+"RELEASE c; COMMIT")
		r.expect("the commit", r.tags("items", all, slices.Concat(ids(1, 200), ids(601, 800))...))
	})
}

func TestTwoPhaseCommit(t *testing.T) {
	eachSize(t, func(r *reader) {
		r.write("BEGIN;" + insert(1, 300) + "PREPARE TRANSACTION 'kept'")
		r.write("BEGIN;" + insert(301, 600) + "PREPARE TRANSACTION 'dropped'")
		r.write("ROLLBACK PREPARED 'dropped'")
		r.write("COMMIT PREPARED 'kept'", r.tags("items", all, ids(1, 300)...))
	})
}

func TestLargeTransactionsCollapse(t *testing.T) {
	eachSize(t, func(r *reader) {
		r.write(insert(1, 2*maxWriteTags), r.tags("items", all))
		r.write("UPDATE items SET price = 1", r.tags("items", changed(2)))
		r.write(fmt.Sprintf(`DO $$ BEGIN FOR i IN 1..%d LOOP
			BEGIN DELETE FROM items WHERE id = i; EXCEPTION WHEN OTHERS THEN END;
		END LOOP; END $$`, 2*maxSubtransactions), r.tags("items", all, ids(1, 2*maxSubtransactions)...))
	})
}

func TestAnOpenTransactionStaysSmall(t *testing.T) {
	for _, rowsEach := range []uint32{1, 100, 1 << 30} { // in a subtransaction
		tx, most := newTransaction(1), 0
		for i := range uint32(100_000) {
			part := 2 + i/rowsEach
			tx.write(part, append(tx.parts[part], tag.Tag{Table: 1 + i%3, Key: i + 1, Columns: all}))
			if i%100 == 0 {
				held := 0
				for _, tags := range tx.parts {
					held += len(tags)
				}
				most = max(most, held)
			}
		}
		if got := tx.tags(); most > 2*maxWriteTags+1 || len(got) != 3 || got[2] != tag.Table(3) {
			t.Errorf("with %d rows each, it held %d tags and ended with %d", rowsEach, most, len(got))
		}
	}
}
