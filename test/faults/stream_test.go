package faults

import (
	"testing"

	"github.com/txcache/txcache"
	"github.com/txcache/txcache/internal/testkit/feedtest"
	"github.com/txcache/txcache/internal/testkit/pgtest"
)

// A row counts as read once it is delivered, even if the rest of its result is slow to come.
func TestNothingOlderThanAStreamedRow(t *testing.T) {
	s := newShop(t, feedtest.Feeds[0], pgtest.DSN(t), "txcache_staleness=1h")
	s.expect(10, selectPrice)
	old, err := txcache.Pin(t.Context(), s.db)
	must(t, err)
	defer old.Release()
	s.write("UPDATE items SET price = 11 WHERE id = 1")

	tx, err := s.db.BeginTx(txcache.Fresh(t.Context()), readOnly)
	must(t, err)
	defer tx.Rollback() //nolint:errcheck // it has only read
	rows, err := tx.Query("SELECT price FROM items, generate_series(1, 100000) WHERE id = 1")
	must(t, err)
	defer rows.Close()
	var streamed int
	rows.Next()
	must(t, rows.Scan(&streamed))
	if got, _, err := s.read(t.Context(), selectPrice); streamed != 11 || got != 11 || err != nil {
		t.Errorf("after a row with %d: got %d, %v, want 11", streamed, got, err)
	}
}
