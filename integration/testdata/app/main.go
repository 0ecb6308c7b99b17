// A first program: it counts twice, and the second time hits.
package main

import (
	"context"
	"database/sql"
	"fmt"
	"log"
	"os"

	"github.com/txcache/txcache"
	"github.com/txcache/txcache/memo"
)

var countItems = memo.Cacheable("countItems", func(ctx context.Context, q memo.Querier, user int64) (n int, err error) {
	err = q.QueryRowContext(ctx, "SELECT count(*) FROM items WHERE user_id = $1", user).Scan(&n)
	return n, err
})

func main() {
	db, err := sql.Open("txcache", os.Args[1])
	if err != nil {
		log.Fatal(err)
	}
	defer db.Close()
	for range 2 {
		n, err := countItems(context.Background(), db, 1)
		if err != nil {
			log.Fatal(err)
		}
		fmt.Println("items", n, "hits", txcache.Stats(db).Hits)
	}
}
