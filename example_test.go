package txcache_test

import (
	"context"
	"database/sql"
	"fmt"
	"log"
	"time"

	"github.com/txcache/txcache"
	"github.com/txcache/txcache/internal/testkit/pgtest"
)

func check(err error) {
	if err != nil {
		log.Fatal(err)
	}
}

func nameOf(ctx context.Context, db *sql.DB, id int) (name string) {
	tx, err := db.BeginTx(ctx, &sql.TxOptions{ReadOnly: true})
	check(err)
	check(tx.QueryRowContext(ctx, "SELECT name FROM items WHERE id = $1", id).Scan(&name))
	check(tx.Commit())
	return name
}

func Example() {
	ctx, dsn := context.Background(), pgtest.ExampleDSN() // any lib/pq DSN
	db, err := sql.Open("txcache", dsn)
	check(err)
	defer db.Close()
	_, err = db.Exec("CREATE TABLE items (id int PRIMARY KEY, name text); INSERT INTO items VALUES (1, 'lamp')")
	check(err)
	check(txcache.Install(ctx, db))

	fmt.Println(nameOf(ctx, db, 1), "hits:", txcache.Stats(db).Hits)
	_, err = db.Exec("INSERT INTO items VALUES (2, 'desk')")
	check(err)
	fmt.Println(nameOf(ctx, db, 1), "hits:", txcache.Stats(db).Hits)
	_, err = db.Exec("UPDATE items SET name = 'torch' WHERE id = 1")
	check(err)
	fmt.Println(nameOf(ctx, db, 1), "hits:", txcache.Stats(db).Hits)
	// Output:
	// lamp hits: 0
	// lamp hits: 1
	// torch hits: 1
}

// A token takes read-your-writes from one server to another, here by way of a cookie.
func ExampleAfter() {
	ctx, dsn := context.Background(), pgtest.ExampleDSN()
	writer, err := sql.Open("txcache", dsn)
	check(err)
	defer writer.Close()
	reader, err := sql.Open("txcache", dsn)
	check(err)
	defer reader.Close()
	_, err = writer.Exec("CREATE TABLE items AS SELECT 1 AS id, 'lamp' AS name")
	check(err)
	stale := txcache.AllowStale(ctx, 30*time.Second)
	fmt.Println(nameOf(stale, reader, 1))

	_, err = writer.Exec("UPDATE items SET name = 'torch'")
	check(err)
	mark, err := txcache.Mark(ctx, writer)
	check(err)
	cookie := mark.String()

	token, err := txcache.ParseToken(cookie)
	check(err)
	fmt.Println(nameOf(txcache.After(stale, token), reader, 1))
	// Output:
	// lamp
	// torch
}

func ExamplePin() {
	ctx := context.Background()
	db, err := sql.Open("txcache", pgtest.ExampleDSN())
	check(err)
	defer db.Close()
	_, err = db.Exec("CREATE TABLE items AS SELECT 1 AS id, 'lamp' AS name")
	check(err)

	snapshot, err := txcache.Pin(ctx, db)
	check(err)
	defer snapshot.Release()
	_, err = db.Exec("UPDATE items SET name = 'torch'")
	check(err)
	fmt.Println(nameOf(txcache.At(ctx, snapshot), db, 1), nameOf(ctx, db, 1))
	// Output: lamp torch
}
