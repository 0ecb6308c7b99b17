package main

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"io"
	"log"
	"net/http"
	"strconv"
	"strings"
	"time"
	"unicode/utf8"

	"github.com/txcache/txcache"
	"github.com/txcache/txcache/statspage"
)

const (
	staleness   = 10 * time.Second // how late a visitor may see other people's posts
	tokenCookie = "board_token"
	frontTopics = 20
	maxText     = 1000
)

type board struct{ db *sql.DB }

func newHandler(db *sql.DB) http.Handler {
	b, mux := board{db}, http.NewServeMux()
	mux.HandleFunc("GET /{$}", func(w http.ResponseWriter, r *http.Request) {
		page, err := frontPage(freshness(r), db, frontTopics)
		respond(w, page, err)
	})
	mux.HandleFunc("GET /topics/{id}", func(w http.ResponseWriter, r *http.Request) {
		page, err := topicPage(freshness(r), db, topicID(r))
		respond(w, page, err)
	})
	mux.HandleFunc("POST /topics", func(w http.ResponseWriter, r *http.Request) {
		b.write(w, r, "INSERT INTO board.topics (title) VALUES ($1) RETURNING id")
	})
	mux.HandleFunc("POST /topics/{id}", func(w http.ResponseWriter, r *http.Request) {
		b.write(w, r, "INSERT INTO board.posts (body, topic) SELECT $1, id FROM board.topics WHERE id = $2 RETURNING topic", topicID(r))
	})
	mux.Handle("GET /stats", statspage.Handler(db)) // a real site would ask who is looking
	return http.NewCrossOriginProtection().Handler(mux)
}

// freshness lets a page be stale, but no older than the visitor's last post.
func freshness(r *http.Request) context.Context {
	ctx := txcache.AllowStale(r.Context(), staleness)
	cookie, err := r.Cookie(tokenCookie)
	if err != nil {
		return ctx
	}
	token, err := txcache.ParseToken(cookie.Value)
	if err != nil {
		return txcache.Fresh(r.Context()) // which covers whatever the token meant
	}
	return txcache.After(ctx, token)
}

// write runs a statement that takes the form's text as $1 and returns a topic's
// id. It sends the visitor to that topic, with a token that covers the write.
func (b board) write(w http.ResponseWriter, r *http.Request, statement string, args ...any) {
	text := strings.TrimSpace(r.PostFormValue("text"))
	if text == "" || utf8.RuneCountInString(text) > maxText || !utf8.ValidString(text) || strings.ContainsRune(text, 0) {
		http.Error(w, fmt.Sprintf("Write 1 to %d characters of text.", maxText), http.StatusBadRequest)
		return
	}
	var id int64
	if err := b.db.QueryRowContext(r.Context(), statement, append([]any{text}, args...)...).Scan(&id); err != nil {
		respond(w, "", err)
		return
	}
	if token, err := txcache.Mark(r.Context(), b.db); err != nil {
		log.Print(err) // the post is saved, and only shows late
	} else {
		http.SetCookie(w, &http.Cookie{
			Name: tokenCookie, Value: token.String(), Path: "/", HttpOnly: true, SameSite: http.SameSiteLaxMode,
			MaxAge: 2 * int(staleness.Seconds()), // by then every snapshot in use has the post
		})
	}
	http.Redirect(w, r, fmt.Sprint("/topics/", id), http.StatusSeeOther)
}

// topicID returns zero, which no topic has, for a path that holds no number.
func topicID(r *http.Request) int64 {
	id, _ := strconv.ParseInt(r.PathValue("id"), 10, 64)
	return id
}

func respond(w http.ResponseWriter, page string, err error) {
	switch {
	case errors.Is(err, sql.ErrNoRows):
		http.Error(w, "There is no such topic.", http.StatusNotFound)
	case err != nil:
		log.Print(err)
		http.Error(w, "Something went wrong.", http.StatusInternalServerError)
	default:
		w.Header().Set("Content-Type", "text/html; charset=utf-8")
		_, _ = io.WriteString(w, page) // the visitor may have left
	}
}
