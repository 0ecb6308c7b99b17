package differential

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/txcache/txcache/internal/testkit/feedtest"
	"github.com/txcache/txcache/internal/testkit/pgtest"
)

// TestPages reads short lists between random writes. The generator of TestDifferential
// seldom prints a key beside a column that it does not sort by.
func TestPages(t *testing.T) {
	t.Parallel()
	feedtest.Each(t, func(t *testing.T, feed feedtest.Feed) {
		db := open(t, feed, `CREATE TABLE posts (id int PRIMARY KEY, topic int, rank int, likes int, hidden bool DEFAULT false);
			CREATE INDEX ON posts (topic); CREATE SEQUENCE ids START 100;
			INSERT INTO posts SELECT n, n % 2, n * 7 % 40, 0 FROM generate_series(1, 40) n`)
		queries := []query{
			{text: "SELECT likes, id FROM posts WHERE topic = 0 ORDER BY rank, id LIMIT 3"},
			{text: "SELECT * FROM posts WHERE topic = 1 AND NOT hidden ORDER BY rank DESC, id LIMIT 2 OFFSET 2"},
			{text: "SELECT id, likes, topic FROM posts ORDER BY rank FETCH FIRST 2 ROWS WITH TIES"},
		}
		const some = " WHERE id IN (SELECT id FROM posts ORDER BY hashint4(id + %[1]d) LIMIT 1 + %[1]d %% 3)"
		writes := []string{
			"UPDATE posts SET likes = likes + 1" + some, "UPDATE posts SET likes = %[1]d" + some, "UPDATE posts SET likes = -%[1]d" + some,
			"UPDATE posts SET rank = (rank + %[1]d) %% 40" + some, "UPDATE posts SET topic = 1 - topic" + some,
			"UPDATE posts SET hidden = NOT hidden" + some, "UPDATE posts SET id = nextval('ids')" + some,
			"WITH gone AS (DELETE FROM posts" + some + " RETURNING topic) INSERT INTO posts SELECT nextval('ids'), topic, %[1]d %% 40, 0 FROM gone",
		}
		dice, hitsAfterLikes, likes := rand.New(rand.NewPCG(1, 2)), 0, 0
		for range 150 {
			n := dice.IntN(len(writes))
			write := fmt.Sprintf(writes[n], dice.IntN(1000))
			pgtest.Exec(t, db.plain, write)
			for _, q := range queries {
				got, hit := db.askFresh(q)
				if want := ask(t, db.plain, q); got != want {
					t.Fatalf("%s\nafter %s gave\n%s\nwant\n%s", q.text, write, got, want)
				}
				if n < 3 {
					if likes++; hit {
						hitsAfterLikes++
					}
				}
			}
		}
		if hitsAfterLikes < likes*2/3 {
			t.Errorf("only %d of %d reads hit after a change of likes", hitsAfterLikes, likes)
		}
	})
}

// TestKeysetPages aims writes at each key in and around full and short pages.
func TestKeysetPages(t *testing.T) {
	t.Parallel()
	feedtest.Each(t, func(t *testing.T, feed feedtest.Feed) {
		db := open(t, feed, `CREATE TABLE posts (id int PRIMARY KEY, topic int, n int, likes int); CREATE INDEX ON posts (topic, n);
			INSERT INTO posts SELECT id, 1, id / 2, 0 FROM generate_series(2, 16, 2) id`)
		pages := []struct {
			query
			from, to int // the ids that can matter
		}{
			{query{text: "SELECT id, likes FROM posts WHERE id > $1 ORDER BY id LIMIT $2", args: []any{4, 2}}, 5, 8},
			{query{text: "SELECT id FROM posts WHERE id <= 12 ORDER BY id DESC LIMIT 2 OFFSET 1"}, 8, 12},
			{query{text: "SELECT * FROM posts WHERE id >= 14 ORDER BY id FETCH FIRST 2 ROWS ONLY"}, 0, 99}, // at times not full
			{query{text: "SELECT n, likes FROM posts WHERE topic = 1 AND n > 2 ORDER BY n, id DESC LIMIT 2"}, 6, 9},
			{query{text: "SELECT id FROM posts WHERE id > 4 ORDER BY id DESC LIMIT 2"}, 0, 99},
			{query{text: "SELECT id FROM posts WHERE id > 4 ORDER BY n DESC, id LIMIT 2"}, 0, 99},
		}
		check := func(write string, id int) {
			pgtest.Exec(t, db.plain, write, id)
			for _, p := range pages {
				got, hit := db.askFresh(p.query)
				if want := ask(t, db.plain, p.query); got != want {
					t.Fatalf("%s\nafter %s with %d gave\n%s\nwant\n%s", p.text, write, id, got, want)
				}
				if !hit && id > 0 && (id < p.from || id > p.to) {
					t.Errorf("%s\nwas evicted by %s with %d", p.text, write, id)
				}
			}
		}
		pgtest.Eventually(t, "the feed to start", func() bool {
			pgtest.Exec(t, db.plain, "UPDATE posts SET likes = likes + 1 WHERE id = 2")
			_, hit := db.askFresh(pages[0].query)
			return hit
		})
		check("DELETE FROM posts WHERE id = $1", 0)
		for id := 3; id <= 17; id++ {
			writes := []string{"INSERT INTO posts VALUES ($1, 1, $1 / 2, 1)", "DELETE FROM posts WHERE id = $1"}
			if id%2 == 0 {
				slices.Reverse(writes)
			}
			check(writes[0], id)
			check(writes[1], id)
		}
	})
}

func TestPagesNamedByOtherKeys(t *testing.T) {
	t.Parallel()
	feedtest.Each(t, func(t *testing.T, feed feedtest.Feed) {
		db := open(t, feed, `CREATE TABLE lines (invoice int, n int, code text UNIQUE, rank int, price int, PRIMARY KEY (invoice, n));
			INSERT INTO lines SELECT n / 4, n % 4, 'é' || n, -n, 0 FROM generate_series(0, 7) n`)
		const hidden, shown = "UPDATE lines SET price = price + 1 WHERE code <> 'é7'", "UPDATE lines SET price = price + 1 WHERE code = 'é7'"
		for _, text := range []string{
			"SELECT price, code FROM lines ORDER BY rank LIMIT 1",
			"SELECT price, n FROM lines WHERE invoice = 1 ORDER BY rank LIMIT 1",
		} {
			db.runCase(text + "\nsurvives: " + hidden + "\nnotices: " + shown)
		}
		db.runCase("SELECT price, n FROM lines WHERE invoice IN (0, 1) ORDER BY rank LIMIT 1\nnotices: " + shown)
		db.runCase("SELECT price, n FROM lines ORDER BY rank LIMIT 1\nnotices: " + shown)
	})
}
