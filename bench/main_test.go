package main

import (
	"io"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"
	"testing/fstest"

	"github.com/txcache/txcache/internal/testkit/pgtest"
)

func TestMain(m *testing.M) { os.Exit(pgtest.Main(m)) }

func TestTinyRun(t *testing.T) {
	var out strings.Builder
	args := strings.Fields("-only micro,mix -match ^(hit|miss|plain|local|stale|writes)$ -time 0.005 -data 0.002 -repeats 1 -clients 2 -pg shared_buffers=16MB")
	if err := run(t.Context(), args, &out, io.Discard); err != nil {
		t.Fatal(err)
	}
	for _, row := range []string{
		`in-process map.* \d+ of \d`,
		`txcache, .AllowStale.* 0 of \d`,
		`85/15 mix.*against lib/pq .*\dx .*at least 5.2x .*(met|missed)`,
		`memoised hit.*\dx .*at most 2x .*(met|missed)`,
	} {
		if !regexp.MustCompile(row).MatchString(out.String()) {
			t.Errorf("no row matches %q in\n%s", row, &out)
		}
	}
}

// A missing marker would otherwise show only at the end of a whole run.
func TestPageHasAPlaceForEveryTable(t *testing.T) {
	page, err := os.ReadFile(filepath.Join("..", pagePath))
	if err != nil {
		t.Fatal(err)
	}
	root := t.TempDir()
	if err := os.CopyFS(root, fstest.MapFS{pagePath: {Data: page}}); err != nil {
		t.Fatal(err)
	}
	b := &bench{stderr: io.Discard, chart: "<svg/>"}
	for _, name := range strings.Fields("run targets micro writes fresh growth warm mix misses cap sweep cluster") {
		b.blocks = append(b.blocks, block{name, "NEW TABLE\n"})
	}
	if err := b.writePage(root); err != nil {
		t.Fatal(err)
	}
	page, _ = os.ReadFile(filepath.Join(root, pagePath))
	chart, _ := os.ReadFile(filepath.Join(root, chartPath))
	if n := strings.Count(string(page), "NEW TABLE"); n != len(b.blocks) || string(chart) != b.chart {
		t.Errorf("the page has %d of %d tables, and the chart is %q", n, len(b.blocks), chart)
	}
}

func TestBadFlags(t *testing.T) {
	for args, want := range map[string]string{
		"-only mixx":       `no section "mixx"`,
		"mix":              "unexpected argument",
		"-time 0":          "must be positive",
		"-match (":         "-match",
		"-only mix -write": "one run",
	} {
		if _, err := parse(strings.Fields(args), io.Discard); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%s: got %v, want %q", args, err, want)
		}
	}
}
