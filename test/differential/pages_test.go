package differential

import (
	"fmt"
	"math/rand/v2"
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
