package main

import (
	"context"
	"database/sql"
	"fmt"
	"time"

	"github.com/txcache/txcache"
	"github.com/txcache/txcache/memo"
)

// A product is a row of the table on which single operations are measured.
type product struct {
	ID, Seller  int64
	Name        string
	Description string
	Price       int64
	Listed      time.Time
}

const (
	productsSQL = `CREATE TABLE %[1]s (id bigint PRIMARY KEY, seller bigint NOT NULL, name text NOT NULL,
			description text NOT NULL, price bigint NOT NULL, listed timestamptz NOT NULL);
		INSERT INTO %[1]s SELECT i, i %% 5000, 'Product ' || i, repeat(md5(i::text), 4), 100 + i %% 900, now()
			FROM generate_series(1, %[2]d) i;
		CREATE INDEX ON %[1]s (seller)`
	productColumns = "id, seller, name, description, price, listed"
	selectProduct  = "SELECT " + productColumns + " FROM products WHERE id = $1"
	updateProduct  = "UPDATE products SET price = price + 1 WHERE id = $1"
)

func scanProduct(row *sql.Row) (p product, err error) {
	err = row.Scan(&p.ID, &p.Seller, &p.Name, &p.Description, &p.Price, &p.Listed)
	return p, err
}

func readProduct(ctx context.Context, q memo.Querier, id int64) (product, error) {
	return scanProduct(q.QueryRowContext(ctx, selectProduct, id))
}

var cachedProduct = memo.Cacheable("product", readProduct)

// createProducts returns the DSN of a new database with the table in it.
func createProducts(ctx context.Context, s *server, rows int) (string, error) {
	name, err := s.create(ctx, "template0", fmt.Sprintf(productsSQL, "products", rows), "VACUUM ANALYZE products")
	return s.DSN(name), err
}

func install(ctx context.Context, dsn string) error {
	return connect("txcache", dsn, func(db *sql.DB) error { return txcache.Install(ctx, db) })
}

// cycle returns a function that counts from 1 to n, over and over.
func cycle(n int) func() int64 {
	var i int64
	return func() int64 {
		i = i%int64(n) + 1
		return i
	}
}

// failure drops a result that only had to be computed.
func failure[T any](_ T, err error) error { return err }

var oneSnapshot = &sql.TxOptions{ReadOnly: true, Isolation: sql.LevelRepeatableRead}

// view runs f in a read-only transaction.
func view(ctx context.Context, db *sql.DB, f func(*sql.Tx) error) error {
	tx, err := db.BeginTx(ctx, oneSnapshot)
	if err != nil {
		return err
	}
	if err := f(tx); err != nil {
		_ = tx.Rollback()
		return err
	}
	return tx.Commit()
}

// An outcome is what the cache should do with every operation of a measurement.
type outcome string

const (
	hits   outcome = "hit"
	misses outcome = "miss"
	passes outcome = "pass through"
)

// expect runs f, and fails if db's cache did anything else meanwhile, since the
// figure would then be of something other than its label says.
func expect(db *sql.DB, want outcome, f func() error) error {
	before := txcache.Stats(db)
	if err := f(); err != nil {
		return err
	}
	after := txcache.Stats(db)
	hit, missed := after.Hits-before.Hits, after.Misses-before.Misses
	if (hit > 0) != (want == hits) || missed > 0 && want != misses {
		return fmt.Errorf("every read should %s, but %d hit and %d missed; uncached: %v", want, hit, missed, after.Uncached)
	}
	return nil
}

// settle repeats pass until all its reads hit. Neither the first read nor the second need store an entry.
func settle(db *sql.DB, pass func() error) (err error) {
	for passes, end := 0, time.Now().Add(30*time.Second); passes < 4 || time.Now().Before(end); time.Sleep(10 * time.Millisecond) {
		passes++
		var failed error
		err = expect(db, hits, func() error { failed = pass(); return failed })
		if err == nil || failed != nil {
			break
		}
	}
	return err
}
