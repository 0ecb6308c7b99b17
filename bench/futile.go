package main

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"sync/atomic"

	"github.com/txcache/txcache/bench/internal/auction"
	"github.com/txcache/txcache/bench/internal/report"
	"github.com/txcache/txcache/memo"
)

// These read an item of the auction site. No price is ever $2, which only sets one read apart from another.
var futileQueries = [][2]string{
	{"row", "SELECT price, name, description FROM items WHERE id = $1 AND price <> $2"},
	{"join", `SELECT i.price, u.nickname, b.amount FROM items i JOIN bids b ON b.item = i.id JOIN users u ON u.id = b.bidder
		WHERE i.id = $1 AND i.price <> $2 ORDER BY b.number DESC LIMIT 10`},
}

// A futileRead is one that no cache can answer.
type futileRead struct {
	query     string
	rewritten bool // before each read; otherwise it never repeats
	lone      bool
}

// futile measures what a cache costs when it never hits.
func (b *bench) futile(ctx context.Context) error {
	dsn, err := b.database(ctx, b.postgres, b.entrant("default"))
	if err != nil {
		return err
	}
	table := report.Table{{"Read", "Throughput", "Server CPU"}}
	for _, sent := range []string{"Tx", "lone"} {
		for _, why := range []string{"unrepeated", "rewritten"} {
			for _, q := range futileQueries {
				what := why + " " + q[0] + ", " + sent
				if !b.match.MatchString(what) {
					continue
				}
				b.progress("futile: %s", what)
				rs := results{}
				read := futileRead{q[1], why == "rewritten", sent == "lone"}
				if err := b.scope(func() error { return b.playFutile(ctx, dsn, read, rs) }); err != nil {
					return fmt.Errorf("%s: %w", what, err)
				}
				table.Add(what, report.Target{AtLeast: 0.85}.Judge(rs.against("default", rate)), report.Target{AtMost: 1.15}.Judge(rs.against("default", serverCPU)))
			}
		}
	}
	b.publish(table)
	return nil
}

func (b *bench) playFutile(ctx context.Context, dsn string, read futileRead, rs results) error {
	keys := ""
	if read.lone {
		keys = allSelects
	}
	plain, plainErr := b.open("postgres", dsn)
	cached, err := b.open("txcache", dsn+" "+keys)
	if err := errors.Join(plainErr, err); err != nil {
		return err
	}
	contestants := []*contestant{{entrant: b.entrant("plain"), server: b.postgres, db: plain}, {entrant: b.entrant("default"), server: b.postgres, db: cached}}
	var reads atomic.Int64
	for repeat := range 1 + b.repeats { // the first opens the connections
		for _, c := range contestants {
			r, err := c.play(ctx, b.seconds(0.35), crowd{
				b.clients,
				func(ctx context.Context, _ int) error {
					return read.do(ctx, c.db, reads.Add(1), int64(b.siteSize().Items))
				},
				func(*result) auction.Counts { return auction.Counts{} },
			})
			if err != nil {
				return err
			}
			if repeat > 0 {
				rs[c.key] = append(rs[c.key], r)
			}
		}
	}
	return vacuum(ctx, dsn)
}

// do makes read number n, and fails if that lacks the write before it.
func (f futileRead) do(ctx context.Context, db *sql.DB, n, items int64) error {
	const hot = 500
	id, other, written := 1+n%items, -n, 0
	if f.rewritten {
		id, other = 1+n%min(hot, items), 0
		if err := db.QueryRowContext(ctx, "UPDATE items SET price = price + 1 WHERE id = $1 RETURNING price", id).Scan(&written); err != nil {
			return err
		}
	}
	read := func(q memo.Querier) error {
		rows, err := q.QueryContext(ctx, f.query, id, other)
		if err != nil {
			return err
		}
		defer rows.Close()
		for rows.Next() {
			var price int
			var text string
			if err := rows.Scan(&price, &text, &text); err != nil {
				return err
			} else if price < written {
				return fmt.Errorf("read a price of %d after writing %d", price, written)
			}
		}
		return rows.Err()
	}
	if f.lone {
		return read(db)
	}
	return view(ctx, db, func(tx *sql.Tx) error { return read(tx) })
}
