package differential

import (
	"encoding/json"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/txcache/txcache/internal/testkit/feedtest"
	"github.com/txcache/txcache/internal/testkit/pgtest"
)

// TestPrecision runs testdata/*.txt on testdata/schema.sql. A file has cases with
// blank lines between them. A case is a query, then lines of these kinds:
//
//	args: [1, "a JSON array"]
//	survives: a write after which the query must hit
//	notices: a write that must change its answer
//
// Each case starts from the rows in testdata/rows.sql. All run twice, because the
// plan that is analysed depends on whether the tables have statistics.
func TestPrecision(t *testing.T) {
	t.Parallel()
	files, _ := filepath.Glob("testdata/*.txt")
	if len(files) == 0 {
		t.Fatal("no cases")
	}
	schema, rows := readFile(t, "testdata/schema.sql"), readFile(t, "testdata/rows.sql")
	feedtest.Each(t, func(t *testing.T, feed feedtest.Feed) {
		for name, prepare := range map[string]string{"new": "", "analysed": readFile(t, "testdata/filler.sql")} {
			t.Run(name, func(t *testing.T) {
				db := open(t, feed, schema, rows, prepare)
				for _, file := range files {
					for block := range strings.SplitSeq(readFile(t, file), "\n\n") {
						pgtest.Exec(t, db.plain, rows)
						db.runCase(block)
					}
				}
			})
		}
	})
}

func readFile(t *testing.T, name string) string {
	t.Helper()
	text, err := os.ReadFile(name)
	if err != nil {
		t.Fatal(err)
	}
	return string(text)
}

func (db *database) runCase(block string) {
	var (
		q     query
		steps [][2]string
	)
	for line := range strings.Lines(block) {
		switch label, rest, _ := strings.Cut(strings.TrimSpace(line), ": "); {
		case strings.HasPrefix(line, "#"):
		case label == "survives", label == "notices":
			steps = append(steps, [2]string{label, rest})
		case label != "args":
			q.text += line
		case json.Unmarshal([]byte(rest), &q.args) != nil:
			db.t.Fatalf("cannot read %s", line)
		}
	}
	last, _ := db.askFresh(q)
	if len(steps) == 0 || last.code != "" {
		db.t.Fatalf("%d writes and %v in\n%s", len(steps), last, block)
	}
	for _, step := range steps {
		expect, write := step[0], step[1]
		if _, hit := db.askFresh(q); !hit {
			db.t.Errorf("%sis not cached before %s", q.text, write)
		}
		result, err := db.plain.Exec(write)
		if err != nil {
			db.t.Fatalf("%v in %s", err, write)
		}
		if n, _ := result.RowsAffected(); n == 0 {
			db.t.Errorf("%s matches no row", write)
		}
		want := ask(db.t, db.plain, q)
		switch got, hit := db.askFresh(q); {
		case got != want:
			db.t.Errorf("%safter %s gave\n%s\nwant\n%s", q.text, write, got, want)
		case expect == "survives" && !hit:
			db.t.Errorf("%swas evicted by %s", q.text, write)
		case expect == "notices" && want == last:
			db.t.Errorf("%sis not changed by %s", q.text, write)
		}
		last = want
	}
}
