package demo

import (
	"context"
	"database/sql"
	"fmt"
	"math/rand/v2"

	"github.com/txcache/txcache"
)

const (
	customers      = 200 // who look at their accounts
	selectsPerPage = 3
	pagesPerWrite  = 50
)

// showAccount is a page of a program that knows nothing of caching. It returns the account's note.
func (b *bank) showAccount(ctx context.Context, db *sql.DB, id int) (note int64, err error) {
	var branch, balance, deposits, richer int64
	err = db.QueryRowContext(ctx, "SELECT branch, balance, note FROM "+b.table+" WHERE id = $1", id).Scan(&branch, &balance, &note)
	if err == nil {
		err = db.QueryRowContext(ctx, "SELECT sum(balance) FROM "+b.table+" WHERE branch = $1", branch).Scan(&deposits)
	}
	if err == nil {
		err = db.QueryRowContext(ctx, "SELECT count(*) FROM "+b.table+" WHERE branch = $1 AND balance > $2", branch, balance).Scan(&richer)
	}
	return note, err
}

// browsing shows customers their accounts, now and then after changing the note. A page is
// wrong if it lacks the latest note.
func (b *bank) browsing(db *sql.DB) reader {
	notes, pages := map[int]int64{}, 0
	return reader{
		lookups: selectsPerPage,
		queries: func() int64 { return int64(pages)*selectsPerPage - int64(txcache.Stats(db).Hits) },
		read: func(ctx context.Context) (o observation, err error) {
			id := rand.N(customers) * (accounts / customers)
			if pages++; pages%pagesPerWrite == 0 {
				notes[id] = rand.Int64()
				if _, err := db.ExecContext(ctx, "UPDATE "+b.table+" SET note = $2 WHERE id = $1", id, notes[id]); err != nil {
					return o, fmt.Errorf("changing a note: %w", err)
				}
			}
			note, err := b.showAccount(ctx, db, id)
			want, written := notes[id]
			return observation{wrong: written && note != want}, err
		},
	}
}
