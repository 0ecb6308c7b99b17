package statspage

import (
	"context"
	"database/sql"
	"encoding/json"
	"log/slog"
	"net/http"
	"net/http/httptest"
	"os"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/google/go-cmp/cmp"

	"github.com/txcache/txcache"
	"github.com/txcache/txcache/internal/testkit/pgtest"
	"github.com/txcache/txcache/memo"
)

func TestMain(m *testing.M) {
	slog.SetDefault(slog.New(slog.DiscardHandler))
	os.Exit(pgtest.Main(m))
}

var must = pgtest.Check

func equal[T any](t *testing.T, what string, want, got T) {
	t.Helper()
	if diff := cmp.Diff(want, got); diff != "" {
		t.Errorf("%s (-want +got):\n%s", what, diff)
	}
}

// Markup can reach the page in the names of tables, columns and functions.
const (
	table    = `"<img src=/stray onerror=alert(1)>"`
	lookup   = `SELECT v AS "</code><script>alert(1)</script>" FROM ` + table + ` WHERE id = $1`
	clock    = `SELECT now ()::text`
	function = `<b>count</b> & "more"`
)

var long = "SELECT 1" + strings.Repeat(" + id", 60) + " FROM " + table

// busy returns a database on which lookup, clock, function and long have run 5, 4, 3 and 1 times.
func busy(t *testing.T) *sql.DB {
	dsn := pgtest.DSN(t)
	db := pgtest.Open(t, "txcache", dsn+" txcache_selects=all")
	pgtest.Exec(t, db, "CREATE TABLE "+table+" (id int PRIMARY KEY, v text); INSERT INTO "+table+" VALUES (1, 'old')")
	must(t, txcache.Install(t.Context(), pgtest.Open(t, "postgres", dsn)))
	equal(t, "before the write", "old", pgtest.Value[string](t, db, lookup, 1))
	pgtest.Exec(t, db, "UPDATE "+table+" SET v = 'new'")
	for range 4 {
		equal(t, "after it", "new", pgtest.Value[string](t, db, lookup, 1))
		pgtest.Value[string](t, db, clock)
	}
	f := memo.Cacheable(function, func(ctx context.Context, q memo.Querier, _ int) (n int, err error) {
		return n, q.QueryRowContext(ctx, long).Scan(&n)
	})
	for range 3 {
		_, err := f(t.Context(), db, 0)
		must(t, err)
	}
	return db
}

func TestInABrowser(t *testing.T) {
	var strays atomic.Int32
	db, mux := busy(t), http.NewServeMux()
	mux.Handle("/debug/txcache", Handler(db))
	mux.HandleFunc("/stray", func(http.ResponseWriter, *http.Request) { strays.Add(1) })
	server := httptest.NewServer(mux)
	defer server.Close()
	b := openBrowser(t)
	b.open(server.URL + "/debug/txcache")

	long := strings.Replace(long, "1", "?", 1)
	equal(t, "names", []string{lookup, clock, function, long}, b.texts(".name"))
	equal(t, "elements made from them", []string{}, b.texts("img, script, td b"))
	equal(t, "counts", []string{"5", "3", "60%"}, b.texts("tbody tr:first-child td")[1:4])
	details := b.texts("tbody tr:first-child small")
	if len(details) != 3 || details[0] != "1 invalidated" || details[1] != "1 never seen" || !strings.Contains(details[2], "<img src=/stray") {
		t.Errorf("the misses and their table are %q", details)
	}
	equal(t, "reasons", []string{"Not cached: clock: now"}, b.texts(".reason"))
	equal(t, "the style", "sticky", eval[string](b, "getComputedStyle(document.querySelector('th')).position"))
	equal(t, "a long text, shown", []bool{false, true}, eval[[]bool](b, `(() => {
		const text = document.querySelector('details .name'), before = text.checkVisibility();
		document.querySelector('summary').click();
		return [before, text.checkVisibility()] })()`))

	// Had escaping failed, the policy would still hold.
	equal(t, "markup put in by force", "refused", eval[string](b, `new Promise(done => {
		const script = document.createElement('script'), image = new Image();
		script.textContent = 'window.ran = true';
		document.body.append(script);
		image.onload = image.onerror = () => done(window.ran ? 'ran' : 'refused');
		image.src = '/stray' })`))
	equal(t, "stray requests", 0, strays.Load())

	b.click("Hit rate")
	equal(t, "by hit rate", []string{function, lookup, clock, long}, b.texts(".name"))
	b.click("Hit rate")
	equal(t, "in reverse", []string{clock, long, lookup, function}, b.texts(".name"))
	equal(t, "the marked heading", []string{"Hit rate"}, b.texts("[aria-sort=ascending]"))

	b.click("JSON")
	var got report
	must(t, json.Unmarshal([]byte(b.texts("pre")[0]), &got))
	all := txcache.StatementStats(db)
	equal(t, "the JSON", []statement{all[1], all[3], all[0], all[2]}, got.Statements)
	equal(t, "its hits", 5, got.Totals.Hits)
}

func get(h http.Handler, method, target string) *httptest.ResponseRecorder {
	w := httptest.NewRecorder()
	h.ServeHTTP(w, httptest.NewRequest(method, target, nil))
	return w
}

func TestEveryColumnSorts(t *testing.T) {
	h := handler(func() report {
		return report{Statements: []statement{
			{Name: "b", Calls: 30, Hits: 3, Misses: 7, Uncached: 20, Saved: 5, Spent: 1, Precision: "keys"},
			{Name: "c", Calls: 20, Hits: 8, Misses: 12, Saved: 9, Spent: 9, Precision: "everything"},
			{Name: "a", Calls: 10, Hits: 6, Misses: 1, Uncached: 3, Saved: 3, Spent: 2, Precision: "table"},
		}}
	})
	for query, want := range map[string]string{
		"": "bca", "name": "abc", "name&reverse": "cba", "calls&reverse": "acb", "hits": "cab", "rate": "acb",
		"misses": "cba", "uncached": "bac", "saved": "cba", "spent": "cab", "net": "bac", "precision": "cab",
	} {
		var got report
		must(t, json.Unmarshal(get(h, "GET", "/?format=json&sort="+query).Body.Bytes(), &got))
		equal(t, query, want, got.Statements[0].Name+got.Statements[1].Name+got.Statements[2].Name)
	}
}

func TestOddRequestsWithNoCache(t *testing.T) {
	for _, c := range []struct {
		method, target string
		status         int
		says           string
	}{
		{"GET", "/", http.StatusOK, "txcache_selects=all"},
		{"GET", "/?format=json", http.StatusOK, `"Statements":[]`},
		{"GET", "/?format=xml", http.StatusBadRequest, "html or json"},
		{"GET", "/?sort=size", http.StatusBadRequest, "name, calls"},
		{"POST", "/", http.StatusMethodNotAllowed, "only be read"},
	} {
		if w := get(Handler(nil), c.method, c.target); w.Code != c.status || !strings.Contains(w.Body.String(), c.says) {
			t.Errorf("%s %s gave %d: %s", c.method, c.target, w.Code, w.Body)
		}
	}
}

func TestFormats(t *testing.T) {
	equal(t, "numbers", []string{"999", "1,000", "12,345,678", "-0.3 ms", "1.5 s", "1h1m0s"}, []string{
		count(999), count(1000), count(12345678), duration(-300 * time.Microsecond), duration(1500 * time.Millisecond), duration(61 * time.Minute),
	})
}
