// A first program: it counts twice, and the second time hits.
package main

import (
	"database/sql"
	"fmt"
	"log"
	"os"

	"github.com/txcache/txcache"
)

func main() {
	db, err := sql.Open("txcache", os.Args[1]+" txcache_selects=all")
	if err != nil {
		log.Fatal(err)
	}
	defer db.Close()
	for range 2 {
		var n int
		if err := db.QueryRow("SELECT count(*) FROM items WHERE user_id = $1", 1).Scan(&n); err != nil {
			log.Fatal(err)
		}
		fmt.Println("items", n, "hits", txcache.Stats(db).Hits)
	}
}
