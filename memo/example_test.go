package memo_test

import (
	"context"
	"database/sql"
	"fmt"
	"log"

	"github.com/txcache/txcache"
	"github.com/txcache/txcache/internal/testkit/pgtest"
	"github.com/txcache/txcache/memo"
)

func ExampleCacheable() {
	total := memo.Cacheable("total", func(ctx context.Context, q memo.Querier, customer int) (sum int, err error) {
		fmt.Println("computing")
		err = q.QueryRowContext(ctx, "SELECT sum(amount) FROM orders WHERE customer = $1", customer).Scan(&sum)
		return sum, err
	})

	ctx := context.Background()
	db, err := sql.Open("txcache", pgtest.ExampleDSN()) // any lib/pq DSN
	if err != nil {
		log.Fatal(err)
	}
	defer db.Close()
	write := func(statement string) {
		if _, err := db.Exec(statement); err != nil {
			log.Fatal(err)
		}
	}
	write("CREATE TABLE orders (customer int, amount int); CREATE INDEX ON orders (customer)")
	if err := txcache.Install(ctx, db); err != nil {
		log.Fatal(err)
	}

	write("INSERT INTO orders VALUES (1, 10)")
	fmt.Println(total(ctx, db, 1))
	write("INSERT INTO orders VALUES (2, 99)")
	fmt.Println(total(ctx, db, 1))
	write("INSERT INTO orders VALUES (1, 5)")
	fmt.Println(total(ctx, db, 1))
	// Output:
	// computing
	// 10 <nil>
	// 10 <nil>
	// computing
	// 15 <nil>
}
