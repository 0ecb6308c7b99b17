package main

import (
	"context"
	_ "embed"
	"html/template"
	"strings"

	"github.com/txcache/txcache/memo"
)

//go:embed pages.html
var pagesHTML string

var templates = template.Must(template.New("").Parse(pagesHTML))

type topic struct {
	ID    int64
	Title string
	Posts []string
}

// loadTopic is shared by both pages. When one topic gains a post, the front page
// is built again from the entries of all the others.
var loadTopic = memo.Cacheable("board.loadTopic", func(ctx context.Context, q memo.Querier, id int64) (topic, error) {
	t := topic{ID: id}
	err := q.QueryRowContext(ctx, "SELECT title FROM board.topics WHERE id = $1", id).Scan(&t.Title)
	if err == nil {
		t.Posts, err = column[string](ctx, q, "SELECT body FROM board.posts WHERE topic = $1 ORDER BY id", id)
	}
	return t, err
})

var topicPage = memo.Cacheable("board.topicPage", func(ctx context.Context, q memo.Querier, id int64) (string, error) {
	t, err := loadTopic(ctx, q, id)
	if err != nil {
		return "", err
	}
	return render("topic", t)
})

// frontPage lists the newest topics. Cached or not, all its parts come from one
// snapshot.
var frontPage = memo.Cacheable("board.frontPage", func(ctx context.Context, q memo.Querier, limit int) (string, error) {
	ids, err := column[int64](ctx, q, "SELECT id FROM board.topics ORDER BY id DESC LIMIT $1", limit)
	if err != nil {
		return "", err
	}
	topics := make([]topic, len(ids))
	for i, id := range ids {
		if topics[i], err = loadTopic(ctx, q, id); err != nil {
			return "", err
		}
	}
	return render("front", topics)
})

func render[T any](page string, data T) (string, error) {
	var b strings.Builder
	err := templates.ExecuteTemplate(&b, page, data)
	return b.String(), err
}

// column returns the values of a query with one column.
func column[T any](ctx context.Context, q memo.Querier, query string, args ...any) ([]T, error) {
	rows, err := q.QueryContext(ctx, query, args...)
	if err != nil {
		return nil, err
	}
	defer rows.Close()
	var values []T
	for rows.Next() {
		var value T
		if err := rows.Scan(&value); err != nil {
			return nil, err
		}
		values = append(values, value)
	}
	return values, rows.Err()
}
