package auction

import (
	"context"
	"strings"

	"github.com/txcache/txcache/memo"
)

var (
	raisePrice    = statement("UPDATE items SET price = price + $2, bids = bids + 1 WHERE id = $1 RETURNING bids, price")
	insertBid     = statement("INSERT INTO bids (item, number, bidder, amount) VALUES ($1, $2, $3, $4)")
	rateUser      = statement("UPDATE users SET rating = rating + $2, comments = comments + 1 WHERE id = $1 RETURNING comments")
	insertComment = statement("INSERT INTO comments (about, number, author, rating, body) VALUES ($1, $2, $3, $4, $5)")
	insertItem    = statement(`INSERT INTO items (name, description, seller, category, region, price)
		SELECT $1, $2, id, $3, region, 100 FROM users WHERE id = $4`)
	insertUser = statement("INSERT INTO users (nickname, email, region) VALUES ($1, $2, $3)")

	newDescription = strings.Repeat("In good condition, with its box. ", 15)
	newComment     = strings.Repeat("Arrived on time and as described. ", 3)
)

func (s *Site) placeBid(ctx context.Context, item, bidder, raise int) error {
	return s.transact(ctx, nil, func(q memo.Querier) error {
		var number, amount int
		if err := q.QueryRowContext(ctx, raisePrice, item, raise).Scan(&number, &amount); err != nil {
			return err
		}
		return exec(ctx, q, insertBid, item, number, bidder, amount)
	})
}

func (s *Site) leaveComment(ctx context.Context, about, author, rating int) error {
	return s.transact(ctx, nil, func(q memo.Querier) error {
		var number int
		if err := q.QueryRowContext(ctx, rateUser, about, rating).Scan(&number); err != nil {
			return err
		}
		return exec(ctx, q, insertComment, about, number, author, rating, newComment)
	})
}

func (s *Site) sell(ctx context.Context, seller, category int) error {
	return exec(ctx, s.querier(nil), insertItem, "New item", newDescription, category, seller)
}

func (s *Site) register(ctx context.Context, nickname string, region int) error {
	return exec(ctx, s.querier(nil), insertUser, nickname, nickname+"@example.com", region)
}

func exec(ctx context.Context, q memo.Querier, text string, args ...any) error {
	_, err := q.ExecContext(ctx, text, args...)
	return err
}
