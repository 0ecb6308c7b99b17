package differential

import (
	"database/sql"
	"fmt"
	"testing"

	"github.com/txcache/txcache"
	"github.com/txcache/txcache/internal/testkit/feedtest"
	"github.com/txcache/txcache/internal/testkit/pgtest"
)

const itemsSQL = `CREATE TABLE items (id int PRIMARY KEY, name text, note text); INSERT INTO items VALUES (1, 'lamp', 'old');
	CREATE VIEW labels AS SELECT id, name AS label FROM items`

// An analysis moves many times the bytes of a small query.
func TestLiteralsShareOneAnalysis(t *testing.T) {
	feedtest.Each(t, func(t *testing.T, feed feedtest.Feed) {
		db := open(t, feed, itemsSQL)
		proxy := pgtest.NewProxy(t, db.dsn)
		db.cached = feed.Open(t, proxy.DSN())
		askThere, release := db.pin()
		defer release()
		bytesFor := func(text string) int64 {
			before := proxy.Bytes()
			if a, hit := askThere(query{text: text}); hit || a.code != "" {
				t.Errorf("%s: %v, hit: %v", text, a, hit)
			}
			return proxy.Bytes() - before
		}
		bytesFor("SELECT 1") // connects
		first := bytesFor("SELECT name FROM items WHERE id IN (0, 1) AND note <> 'a' LIMIT 1")
		for i := range 5 {
			text := fmt.Sprintf("SELECT name FROM items WHERE id IN (2, 3, %d) AND note <> 'b%[1]d' LIMIT %[1]d", i)
			if n := bytesFor(text); n > first/3 {
				t.Errorf("%s moved %d bytes, and the first of its shape %d", text, n, first)
			}
		}
	})
}

func TestSchemaChangeDropsAnalyses(t *testing.T) {
	feedtest.Each(t, func(t *testing.T, feed feedtest.Feed) {
		db := open(t, feed, itemsSQL)
		const text = "SELECT label FROM labels WHERE id = 1\n"
		db.runCase(text + "survives: UPDATE items SET note = 'new'")
		pgtest.Exec(t, db.plain, "CREATE OR REPLACE VIEW labels AS SELECT id, note AS label FROM items")
		db.runCase(text + "survives: UPDATE items SET name = 'desk'\nnotices: UPDATE items SET note = 'newer'")
	})
}

func TestAnalysisLeavesTransactionAlone(t *testing.T) {
	feedtest.Each(t, func(t *testing.T, feed feedtest.Feed) {
		db := open(t, feed, itemsSQL)
		tx, err := db.cached.BeginTx(txcache.Fresh(t.Context()), &sql.TxOptions{ReadOnly: true})
		if err != nil {
			t.Fatal(err)
		}
		defer func() { _ = tx.Rollback() }()
		for _, text := range []string{
			"SELECT name FROM items WHERE id = 1",
			"SELECT concat(name, 'today') FROM items", // the server rejects its shape
			"EXPLAIN (COSTS OFF) SELECT * FROM items a JOIN items b USING (note) WHERE a.id = 1",
		} {
			if got, want := ask(t, tx, query{text: text}), ask(t, db.plain, query{text: text}); got != want || want.code != "" {
				t.Errorf("%s gave\n%s\nwant\n%s", text, got, want)
			}
		}
		if stats := txcache.Stats(db.cached); stats.Misses != 1 || stats.Uncached["analysis failed"] != 1 {
			t.Errorf("want one analysis that worked and one that failed: %+v", stats)
		}
	})
}
