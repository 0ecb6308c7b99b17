// Package statspage serves [txcache.StatementStats] as a web page, and as JSON.
//
//	mux.Handle("GET /debug/txcache", statspage.Handler(db))
//
// The page shows the text of statements, without their arguments, literals and comments, and
// the names of tables. It asks nobody who they are, so serve it only to those who may see that.
package statspage

import (
	"bytes"
	"crypto/sha256"
	"database/sql"
	_ "embed"
	"encoding/base64"
	"encoding/json"
	"html/template"
	"net/http"

	"github.com/txcache/txcache"
)

var (
	//go:embed page.html
	pageHTML string
	//go:embed page.css
	pageCSS string

	pageTemplate = template.Must(template.New("").Funcs(formats).Parse(pageHTML))

	// The page needs no script, and its one style sheet is inside it.
	styleHash = sha256.Sum256([]byte(pageCSS))
	policy    = "default-src 'none'; style-src 'sha256-" + base64.StdEncoding.EncodeToString(styleHash[:]) +
		"'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'"
)

// Handler returns the page of db's cache, which works at any path and sends the database no query.
//
// With ?format=json it answers with an object whose Totals is a [txcache.Statistics] and whose
// Statements is a list of [txcache.StatementStatistics], with durations in nanoseconds. Both
// forms take ?sort= with the name of a column, and &reverse.
func Handler(db *sql.DB) http.Handler {
	return handler(func() report { return report{txcache.Stats(db), txcache.StatementStats(db)} })
}

type report struct {
	Totals     txcache.Statistics
	Statements []txcache.StatementStatistics
}

type handler func() report

func (read handler) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	header := w.Header()
	header.Set("Content-Security-Policy", policy)
	header.Set("X-Content-Type-Options", "nosniff")
	header.Set("Cache-Control", "no-store")
	if r.Method != http.MethodGet && r.Method != http.MethodHead {
		header.Set("Allow", "GET, HEAD")
		http.Error(w, "this page can only be read", http.StatusMethodNotAllowed)
		return
	}
	query := r.URL.Query()
	by, err := orderOf(query)
	if err != nil {
		http.Error(w, err.Error(), http.StatusBadRequest)
		return
	}
	all := read()
	all.Statements = by.sorted(all.Statements)

	var body bytes.Buffer
	switch query.Get("format") {
	case "", "html":
		header.Set("Content-Type", "text/html; charset=utf-8")
		err = pageTemplate.Execute(&body, page{all, by, template.CSS(pageCSS)})
	case "json":
		header.Set("Content-Type", "application/json")
		err = json.NewEncoder(&body).Encode(all)
	default:
		http.Error(w, "format must be html or json", http.StatusBadRequest)
		return
	}
	if err != nil {
		http.Error(w, err.Error(), http.StatusInternalServerError)
		return
	}
	_, _ = body.WriteTo(w) // the client has gone
}
