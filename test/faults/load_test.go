package faults

import (
	"context"
	"database/sql"
	"fmt"
	"strings"
	"testing"

	"github.com/txcache/txcache"
	"github.com/txcache/txcache/internal/testkit/feedtest"
	"github.com/txcache/txcache/internal/testkit/pgtest"
	"github.com/txcache/txcache/memo"
)

// overhead is what a sql.DB may take beyond txcache_size: connections, proxies and
// recent statement texts.
const overhead = 3 << 20

func scale[T any](usual, atFull T) T {
	if *full {
		return atFull
	}
	return usual
}

var label = memo.Cacheable("label", func(ctx context.Context, q memo.Querier, n int) (string, error) {
	var price int
	err := q.QueryRowContext(ctx, selectPrice).Scan(&price)
	return fmt.Sprint(n+price, strings.Repeat(" ", scale(400, 0))), err
})

func TestDistinctKeys(t *testing.T) {
	levelsOff(t, scale(20_000, 1_000_000), func(t *testing.T, tx *sql.Tx, n int) {
		if got, err := label(t.Context(), tx, n); err != nil || strings.TrimSpace(got) != fmt.Sprint(n+10) {
			t.Fatalf("key %d: got %q, %v", n, got, err)
		}
	})
}

// Texts differ in a literal, and now and then in their shape too, which takes an
// analysis. In a short run they are long, and so are the results.
func TestDistinctTexts(t *testing.T) {
	padding := strings.Repeat("x", scale(4000, 0))
	levelsOff(t, scale(2000, 1_000_000), func(t *testing.T, tx *sql.Tx, n int) {
		var got int
		var pad string
		text := fmt.Sprintf("SELECT id AS shape%d, text '%s' FROM items WHERE id = 1 OR id = %d", n/scale(20, 100), padding, n+3)
		if err := tx.QueryRow(text).Scan(&got, &pad); err != nil || got != 1 || pad != padding {
			t.Fatalf("text %d: got %d, %v", n, got, err)
		}
	})
}

// levelsOff makes count reads that are all new, and watches the heap.
func levelsOff(t *testing.T, count int, read func(t *testing.T, tx *sql.Tx, n int)) {
	const batch = 100
	size := scale[int64](1<<20, 32<<20)
	dsn := pgtest.DSN(t)
	s := newShop(t, feedtest.Feeds[0], dsn, "")
	baseline := heap()
	s.db = feedtest.Feeds[0].Open(t, fmt.Sprintf("%s txcache_size=%d", dsn, size))
	var growth []float64
	for n := 0; n < count; {
		tx, err := s.db.BeginTx(t.Context(), readOnly)
		must(t, err)
		for end := n + batch; n < end; n++ {
			read(t, tx, n)
		}
		hits := txcache.Stats(s.db).Hits
		if read(t, tx, n-1); txcache.Stats(s.db).Hits == hits {
			t.Fatalf("read %d was not cached: %+v", n-1, txcache.Stats(s.db))
		}
		must(t, tx.Commit())
		if n%(count/10) == 0 {
			growth = append(growth, megabytes(heap()-baseline))
		}
	}
	t.Logf("MB of heap after each tenth of %d reads, under a cap of %.0f MB: %.1f", count, megabytes(size), growth)
	half, last := growth[len(growth)/2-1], growth[len(growth)-1]
	if last > megabytes(size+overhead) || last > half*1.1+0.5 {
		t.Error("the heap does not level off within the cap")
	}
}

func TestHugeResult(t *testing.T) {
	const rowSize, hot = 1 << 10, 50
	rowCount := scale(40, 500) << 20 / rowSize
	dsn := pgtest.DSN(t)
	s := newShop(t, feedtest.Feeds[0], dsn, "")
	s.db = feedtest.Feeds[0].Open(t, dsn+" txcache_size=32MB")
	const hotQuery = "SELECT price + $1 FROM items WHERE id = 1"
	for i := range hot {
		s.expect(10+i, hotQuery, i)
	}

	baseline := heap()
	tx, err := s.db.BeginTx(t.Context(), readOnly)
	must(t, err)
	defer tx.Rollback() //nolint:errcheck // it has only read
	rows, err := tx.Query("SELECT n, repeat('x', $1) FROM generate_series(1, $2::int) n", rowSize, rowCount)
	must(t, err)
	var count, n int
	var growth int64
	for text := new(sql.RawBytes); rows.Next(); {
		must(t, rows.Scan(&n, text))
		if count++; n != count || len(*text) != rowSize {
			t.Fatalf("row %d is number %d, of %d bytes", count, n, len(*text))
		}
		if count%(rowCount/40) == 0 || count == 900 { // just before it outgrows an entry
			growth = max(growth, heap()-baseline)
		}
	}
	must(t, rows.Err())
	t.Logf("%d MB streamed in %.1f MB of heap", count*rowSize>>20, megabytes(growth))
	if uncached := txcache.Stats(s.db).Uncached; count != rowCount || growth > overhead || uncached["too large"] != 1 {
		t.Errorf("got %d of %d rows in %d bytes of heap; uncached: %v", count, rowCount, growth, uncached)
	}
	for i := range hot {
		if got, hit, err := s.read(t.Context(), hotQuery, i); got != 10+i || !hit || err != nil {
			t.Errorf("hot entry %d: got %d, %v (hit: %t)", i, got, err, hit)
		}
	}
}
