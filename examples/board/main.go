// Board is a small message board on txcache. Its pages are memoised, it has no
// invalidation code, and a token cookie shows posters their own posts at once,
// whichever copy of the application answers.
//
//	go run ./examples/board -dsn 'host=... dbname=...'
//
// It creates schema board in that database, and installs the feed on its tables.
package main

import (
	"context"
	"database/sql"
	_ "embed"
	"flag"
	"fmt"
	"log"
	"net/http"
	"time"

	"github.com/txcache/txcache"
)

//go:embed schema.sql
var schemaSQL string

func main() {
	dsn := flag.String("dsn", "", "connection string or URL; the PG* variables give what it leaves out")
	addr := flag.String("addr", "127.0.0.1:8080", "address to listen on")
	flag.Parse()

	db, err := open(context.Background(), *dsn)
	if err != nil {
		log.Fatal(err)
	}
	log.Printf("serving http://%s", *addr)
	server := &http.Server{Addr: *addr, Handler: newHandler(db), ReadHeaderTimeout: 10 * time.Second}
	log.Fatal(server.ListenAndServe())
}

// open connects, and creates what is missing.
func open(ctx context.Context, dsn string) (*sql.DB, error) {
	db, err := sql.Open("txcache", dsn)
	if err != nil {
		return nil, err
	}
	if _, err = db.ExecContext(ctx, schemaSQL); err == nil {
		err = txcache.Install(ctx, db, "board.topics", "board.posts")
	}
	if err != nil {
		db.Close()
		return nil, fmt.Errorf("setting up the database: %w", err)
	}
	return db, nil
}
