package auction

import (
	"context"
	"time"

	"github.com/txcache/txcache/memo"
)

type (
	user struct {
		Nickname, Region string
		Rating, Comments int
		Joined           time.Time
	}
	item struct {
		Name, Description             string
		Seller, Category, Price, Bids int
		Ends                          time.Time
	}
	// A listing is an item's line in a list.
	listing struct {
		ID, Price, Bids int
		Name            string
		Ends            time.Time
	}
	bid struct {
		Number, Bidder, Amount int
		Nickname               string
		Placed                 time.Time
	}
	comment struct {
		Number, Author, Rating int
		Nickname, Body         string
		Written                time.Time
	}

	// A search is for one page of a category, in one region unless that is zero.
	search struct{ Category, Region, Page int }
	// A latest is the last few bids on an item.
	latest struct{ Item, Count int }
	none   struct{}
)

// parts are the functions that pages are made of. Each is one indexed query, with a
// join where a list needs names: a query for every line would favour any cache.
type parts struct {
	categories, regions function[none, []string]
	user                function[int, user]
	item                function[int, item]
	found               function[search, []listing]
	selling             function[int, []listing]
	bids                function[latest, []bid]
	comments            function[int, []comment]
}

const (
	perPage  = 25
	listings = "SELECT id, price, bids, name, ends FROM items WHERE "
)

var (
	selectCategories = statement("SELECT name FROM categories ORDER BY id")
	selectRegions    = statement("SELECT name FROM regions ORDER BY id")
	selectUser       = statement(`SELECT u.nickname, r.name, u.rating, u.comments, u.joined
		FROM users u JOIN regions r ON r.id = u.region WHERE u.id = $1`)
	selectItem       = statement("SELECT name, description, seller, category, price, bids, ends FROM items WHERE id = $1")
	selectInCategory = statement(listings + "category = $1 ORDER BY ends LIMIT $2 OFFSET $3")
	selectInRegion   = statement(listings + "category = $1 AND region = $2 ORDER BY ends LIMIT $3 OFFSET $4")
	selectSelling    = statement(listings + "seller = $1 ORDER BY ends LIMIT 10")
	selectBids       = statement(`SELECT b.number, b.bidder, b.amount, u.nickname, b.placed
		FROM bids b JOIN users u ON u.id = b.bidder WHERE b.item = $1 ORDER BY b.number DESC LIMIT $2`)
	selectComments = statement(`SELECT c.number, c.author, c.rating, u.nickname, c.body, c.written
		FROM comments c JOIN users u ON u.id = c.author WHERE c.about = $1 ORDER BY c.number DESC LIMIT 10`)
)

func (s *Site) defineParts() {
	s.parts = parts{
		categories: part(s, "categories", names(selectCategories)),
		regions:    part(s, "regions", names(selectRegions)),
		user:       part(s, "user", readUser),
		item:       part(s, "item", readItem),
		found:      part(s, "found", readFound),
		selling:    part(s, "selling", readSelling),
		bids:       part(s, "bids", readBids),
		comments:   part(s, "comments", readComments),
	}
}

func part[A comparable, R any](s *Site, name string, fn function[A, R]) function[A, R] {
	memoised := define(s, name, fn)
	return func(ctx context.Context, q memo.Querier, arg A) (R, error) {
		s.partCalls.Add(1)
		return memoised(ctx, q, arg)
	}
}

func names(query string) function[none, []string] {
	return func(ctx context.Context, q memo.Querier, _ none) ([]string, error) {
		return list(ctx, q, func(name *string) []any { return []any{name} }, query)
	}
}

func readUser(ctx context.Context, q memo.Querier, id int) (u user, err error) {
	err = q.QueryRowContext(ctx, selectUser, id).Scan(&u.Nickname, &u.Region, &u.Rating, &u.Comments, &u.Joined)
	return u, err
}

func readItem(ctx context.Context, q memo.Querier, id int) (i item, err error) {
	err = q.QueryRowContext(ctx, selectItem, id).Scan(&i.Name, &i.Description, &i.Seller, &i.Category, &i.Price, &i.Bids, &i.Ends)
	return i, err
}

func readFound(ctx context.Context, q memo.Querier, s search) ([]listing, error) {
	if s.Region == 0 {
		return list(ctx, q, (*listing).fields, selectInCategory, s.Category, perPage, s.Page*perPage)
	}
	return list(ctx, q, (*listing).fields, selectInRegion, s.Category, s.Region, perPage, s.Page*perPage)
}

func readSelling(ctx context.Context, q memo.Querier, seller int) ([]listing, error) {
	return list(ctx, q, (*listing).fields, selectSelling, seller)
}

func readBids(ctx context.Context, q memo.Querier, l latest) ([]bid, error) {
	return list(ctx, q, (*bid).fields, selectBids, l.Item, l.Count)
}

func readComments(ctx context.Context, q memo.Querier, about int) ([]comment, error) {
	return list(ctx, q, (*comment).fields, selectComments, about)
}

func (l *listing) fields() []any { return []any{&l.ID, &l.Price, &l.Bids, &l.Name, &l.Ends} }
func (b *bid) fields() []any     { return []any{&b.Number, &b.Bidder, &b.Amount, &b.Nickname, &b.Placed} }
func (c *comment) fields() []any {
	return []any{&c.Number, &c.Author, &c.Rating, &c.Nickname, &c.Body, &c.Written}
}

func list[T any](ctx context.Context, q memo.Querier, fields func(*T) []any, query string, args ...any) ([]T, error) {
	rows, err := q.QueryContext(ctx, query, args...)
	if err != nil {
		return nil, err
	}
	defer rows.Close()
	var all []T
	var row T
	for dest := fields(&row); rows.Next(); all = append(all, row) {
		if err := rows.Scan(dest...); err != nil {
			return nil, err
		}
	}
	return all, rows.Err()
}
