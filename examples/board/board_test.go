package main

import (
	"database/sql"
	"net/http"
	"net/http/httptest"
	"net/url"
	"os"
	"strings"
	"testing"

	"github.com/txcache/txcache"
	"github.com/txcache/txcache/internal/testkit/pgtest"
)

func TestMain(m *testing.M) { os.Exit(pgtest.Main(m)) }

// An app is one copy of the application, with a cache of its own.
type app struct {
	t  *testing.T
	db *sql.DB
}

func start(t *testing.T, dsn string) app {
	t.Helper()
	db, err := open(t.Context(), dsn)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { db.Close() })
	return app{t, db}
}

func (a app) do(method, path, text string, status int, cookies ...*http.Cookie) *httptest.ResponseRecorder {
	a.t.Helper()
	r := httptest.NewRequest(method, path, strings.NewReader(url.Values{"text": {text}}.Encode()))
	r.Header.Set("Content-Type", "application/x-www-form-urlencoded")
	for _, c := range cookies {
		r.AddCookie(c)
	}
	w := httptest.NewRecorder()
	newHandler(a.db).ServeHTTP(w, r)
	if w.Code != status {
		a.t.Fatalf("%s %s: status %d, want %d: %s", method, path, w.Code, status, w.Body)
	}
	return w
}

func (a app) post(path, text string) *http.Cookie {
	a.t.Helper()
	return a.do("POST", path, text, http.StatusSeeOther).Result().Cookies()[0]
}

// see checks a page's text, and whether it was a hit.
func (a app) see(path, want string, wantHit bool, cookies ...*http.Cookie) {
	a.t.Helper()
	before := txcache.Stats(a.db)
	page := a.do("GET", path, "", http.StatusOK, cookies...).Body.String()
	after := txcache.Stats(a.db)
	if !strings.Contains(page, want) {
		a.t.Errorf("%s lacks %q:\n%s", path, want, page)
	}
	if hit := after.Hits > before.Hits && after.Misses == before.Misses; hit != wantHit {
		a.t.Errorf("%s: hit is %v, want %v", path, hit, wantHit)
	}
}

func TestTokenCarriesAPostToAnotherCopy(t *testing.T) {
	dsn := pgtest.DSN(t)
	writer, reader := start(t, dsn), start(t, dsn)
	writer.post("/topics", "Tea")
	token := writer.post("/topics", "Coffee")
	for _, hit := range []bool{false, true} {
		reader.see("/topics/1", "Tea", hit, token)
		reader.see("/topics/2", "Coffee", hit, token)
		reader.see("/", "Tea</a> (posts: 0)", hit, token)
	}

	token = writer.post("/topics/1", "<green>")
	reader.see("/topics/1", "&lt;green&gt;", false, token)
	reader.see("/", "Tea</a> (posts: 1)", false, token)
	reader.see("/topics/2", "Coffee", true, token)

	writer.post("/topics/1", "black")
	reader.see("/topics/1", "black", false, &http.Cookie{Name: tokenCookie, Value: "spoiled"})
}

func TestBadRequests(t *testing.T) {
	a := start(t, pgtest.DSN(t))
	a.do("GET", "/topics/7", "", http.StatusNotFound)
	a.do("GET", "/topics/seven", "", http.StatusNotFound)
	a.do("POST", "/topics/7", "hello", http.StatusNotFound)
	for _, text := range []string{" ", "\x00", "\xff", strings.Repeat("x", maxText+1)} {
		a.do("POST", "/topics", text, http.StatusBadRequest)
	}
}
