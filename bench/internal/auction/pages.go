package auction

import (
	"context"
	"fmt"
	"html"
	"strings"
	"time"

	"github.com/txcache/txcache/memo"
)

// A page is what a visitor gets.
type page struct {
	HTML string
	// Torn is set if the page shows what the database never held at any one instant:
	// its parts disagree on something that every write changes in both.
	Torn bool
}

type pages struct {
	browse           function[int, page]
	search           function[search, page]
	item, bids, user function[int, page]
}

func (s *Site) definePages() {
	s.pages = pages{
		browse: define(s, "browsePage", s.browsePage),
		search: define(s, "searchPage", s.searchPage),
		item:   define(s, "itemPage", s.itemPage),
		bids:   define(s, "bidsPage", s.bidsPage),
		user:   define(s, "userPage", s.userPage),
	}
}

// A writer makes a page. It uses fmt, since the cost of a template engine would be
// one more thing that only the contestants without a cache pay in full.
type writer struct {
	ctx  context.Context
	q    memo.Querier
	html strings.Builder
	err  error
}

// get calls a part, unless an earlier one has failed.
func get[A, R any](w *writer, part function[A, R], arg A) (result R) {
	if w.err == nil {
		result, w.err = part(w.ctx, w.q, arg)
	}
	return result
}

func (w *writer) printf(format string, args ...any) { fmt.Fprintf(&w.html, format, args...) }

func (w *writer) page(consistent bool) (page, error) {
	return page{w.html.String(), !consistent}, w.err
}

var escape = html.EscapeString

func date(t time.Time) string { return t.Format(time.DateTime) }

// name returns the name with the given id, which counts from 1.
func name(names []string, id int) string {
	if id < 1 || id > len(names) {
		return "All"
	}
	return escape(names[id-1])
}

// browsePage lists the categories and, unless one is chosen, the regions.
func (s *Site) browsePage(ctx context.Context, q memo.Querier, region int) (page, error) {
	w := &writer{ctx: ctx, q: q}
	regions := get(w, s.parts.regions, none{})
	w.printf("<h1>%s</h1>", name(regions, region))
	for i, category := range get(w, s.parts.categories, none{}) {
		w.printf(`<li><a href="/search?category=%d&amp;region=%d">%s</a>`, i+1, region, escape(category))
	}
	for i := 0; region == 0 && i < len(regions); i++ {
		w.printf(`<li><a href="/browse?region=%d">%s</a>`, i+1, escape(regions[i]))
	}
	return w.page(true)
}

func (s *Site) searchPage(ctx context.Context, q memo.Querier, what search) (page, error) {
	w := &writer{ctx: ctx, q: q}
	w.printf("<h1>%s, page %d</h1>", name(get(w, s.parts.categories, none{}), what.Category), what.Page+1)
	w.listings(get(w, s.parts.found, what))
	return w.page(true)
}

func (s *Site) itemPage(ctx context.Context, q memo.Querier, id int) (page, error) {
	w := &writer{ctx: ctx, q: q}
	i := get(w, s.parts.item, id)
	w.item(i)
	w.printf("<p>%s</p><p>%s</p>", name(get(w, s.parts.categories, none{}), i.Category), escape(i.Description))
	w.user(i.Seller, get(w, s.parts.user, i.Seller))
	highest := get(w, s.parts.bids, latest{id, 1})
	w.bids(highest)
	return w.page(i.agrees(highest))
}

func (s *Site) bidsPage(ctx context.Context, q memo.Querier, id int) (page, error) {
	w := &writer{ctx: ctx, q: q}
	i, bids := get(w, s.parts.item, id), get(w, s.parts.bids, latest{id, perPage})
	w.item(i)
	w.bids(bids)
	return w.page(i.agrees(bids))
}

func (s *Site) userPage(ctx context.Context, q memo.Querier, id int) (page, error) {
	w := &writer{ctx: ctx, q: q}
	u, comments := get(w, s.parts.user, id), get(w, s.parts.comments, id)
	w.user(id, u)
	w.listings(get(w, s.parts.selling, id))
	for _, c := range comments {
		w.printf(`<li>%+d from <a href="/user/%d">%s</a>, %s: %s`, c.Rating, c.Author, escape(c.Nickname), date(c.Written), escape(c.Body))
	}
	return w.page(u.agrees(comments))
}

// agrees reports whether the item's price and count are those of its last bid.
func (i item) agrees(newestFirst []bid) bool {
	if len(newestFirst) == 0 {
		return i.Bids == 0
	}
	return i.Bids == newestFirst[0].Number && i.Price == newestFirst[0].Amount
}

// agrees reports whether the user's count is that of the last comment.
func (u user) agrees(newestFirst []comment) bool {
	if len(newestFirst) == 0 {
		return u.Comments == 0
	}
	return u.Comments == newestFirst[0].Number
}

func (w *writer) item(i item) {
	w.printf("<h1>%s</h1><p>$%d after %d bids, ends %s</p>", escape(i.Name), i.Price, i.Bids, date(i.Ends))
}

func (w *writer) user(id int, u user) {
	w.printf(`<p><a href="/user/%d">%s</a> of %s, rated %d in %d comments since %s</p>`,
		id, escape(u.Nickname), escape(u.Region), u.Rating, u.Comments, date(u.Joined))
}

func (w *writer) listings(all []listing) {
	for _, l := range all {
		w.printf(`<tr><td><a href="/item/%d">%s</a><td>$%d<td>%d<td>%s`, l.ID, escape(l.Name), l.Price, l.Bids, date(l.Ends))
	}
}

func (w *writer) bids(all []bid) {
	for _, b := range all {
		w.printf(`<tr><td>%d<td><a href="/user/%d">%s</a><td>$%d<td>%s`, b.Number, b.Bidder, escape(b.Nickname), b.Amount, date(b.Placed))
	}
}
