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

func TestMain(m *testing.M) {
	if os.Getenv(nodeEnv) != "" {
		main()
		return
	}
	os.Exit(pgtest.Main(m))
}

func TestTinyRun(t *testing.T) {
	var out strings.Builder
	args := strings.Fields("-only micro,futile,started,desk,mix -match ^(hit|miss|plain|local|stale|pool|rewritten.join..Tx)$ " +
		"-time 0.005 -data 0.002 -repeats 1 -clients 2 -pg shared_buffers=16MB")
	if err := run(t.Context(), args, &out, io.Discard); err != nil {
		t.Fatal(err)
	}
	for _, row := range []string{
		`in-process map.* \d+/\d`,
		`txcache, .AllowStale.*\dx, \S+ ≥3.3x .* 0/\d`,
		`txcache, default, on the.*\dx, \S+ ≥2x .* 0/\d`,
		`memoised hit.*\dx.* ≤2x`,
		`rewritten join, Tx.*\dx, \S+ ≥0.85x`,
		`txcache .*≥2.5x .* [1-9]\d*\.\d%`, // the help desk has hits
		`Against a warm lib/pq: .*\dx, \S+ ≥0.7x`,
	} {
		if !regexp.MustCompile(row).MatchString(out.String()) {
			t.Errorf("no row matches %q in\n%s", row, &out)
		}
	}
}

// A missing marker would otherwise show only at the end of a section's run.
func TestEachSectionRewritesItsOwnFigures(t *testing.T) {
	page, err := os.ReadFile(filepath.Join("..", pagePath))
	if err != nil {
		t.Fatal(err)
	}
	root := t.TempDir()
	if err := os.CopyFS(root, fstest.MapFS{pagePath: {Data: page}}); err != nil {
		t.Fatal(err)
	}
	b := &bench{options: options{unusual: []string{"-time 2"}}, figures: []string{"NEW TABLE\n"}, chart: "<svg/>"}
	for i, s := range sections {
		if err := b.writeSection(root, s.name, "A MACHINE\n"); err != nil {
			t.Fatal(err)
		}
		page, _ = os.ReadFile(filepath.Join(root, pagePath))
		if n := strings.Count(string(page), "NEW TABLE\n\nMeasured with `-time 2`."); n != i+1 {
			t.Fatalf("after %s the page has %d new tables, want %d", s.name, n, i+1)
		}
	}
	if chart, _ := os.ReadFile(filepath.Join(root, chartPath)); string(chart) != b.chart {
		t.Errorf("the chart is %q", chart)
	}
}

func TestWhichRunsWrite(t *testing.T) {
	for args, want := range map[string]bool{
		"": true, "-only mix": true, "-only mix -write=false": false, "-time 0.1": false, "-pg jit=off": false, "-time 0.1 -write": true,
	} {
		if o, err := parse(strings.Fields(args), io.Discard); err != nil || o.write != want {
			t.Errorf("%q: write = %v, %v", args, o.write, err)
		}
	}
}

func TestBadFlags(t *testing.T) {
	for args, want := range map[string]string{
		"-only mixx":      `no section "mixx"`,
		"mix":             "unexpected argument",
		"-time 0":         "must be positive",
		"-match (":        "-match",
		"-match x -write": "whole tables",
	} {
		if _, err := parse(strings.Fields(args), io.Discard); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%s: got %v, want %q", args, err, want)
		}
	}
}
