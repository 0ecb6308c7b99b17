package main

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"runtime"
	"slices"
	"strconv"
	"strings"

	"github.com/txcache/txcache/bench/internal/report"
)

const (
	module    = "github.com/txcache/txcache"
	pagePath  = "docs/performance.md"
	chartPath = "docs/performance.svg"
)

// moduleRoot returns the directory of the checkout that the command runs in.
func moduleRoot(ctx context.Context) (string, error) {
	out, err := exec.CommandContext(ctx, "go", "list", "-m", "-f", "{{.Dir}}", module).Output()
	root := strings.TrimSpace(string(out))
	if err == nil {
		_, err = os.Stat(filepath.Join(root, pagePath))
	}
	if err != nil {
		return "", fmt.Errorf("txcache: cannot find %s: run inside the checkout, or with -write=false: %w", pagePath, err)
	}
	return root, nil
}

// writePage puts text between the page's markers of that name.
func writePage(root, name, text string) error {
	path := filepath.Join(root, pagePath)
	data, err := os.ReadFile(path)
	if err != nil {
		return err
	}
	page, err := report.Splice(string(data), name, text)
	if err != nil {
		return err
	}
	return os.WriteFile(path, []byte(page), 0o644)
}

// writeSection puts the figures of the section that has just run on the page, with the
// flags that set them apart from those of a full run, and the machine.
func (b *bench) writeSection(root, name, machine string) error {
	figures := b.figures
	if len(b.unusual) > 0 {
		figures = append(figures, sentence("Measured with `%s`.", strings.Join(b.unusual, " ")).String())
	}
	err := errors.Join(writePage(root, name, strings.Join(figures, "\n")), writePage(root, "machine", machine))
	if err == nil && b.chart != "" {
		err = os.WriteFile(filepath.Join(root, chartPath), []byte(b.chart), 0o644)
	}
	return err
}

// describe says what the benchmark runs on.
func (b *bench) describe(ctx context.Context) (string, error) {
	var version string
	err := connect("postgres", b.postgres.DSN("postgres"), func(db *sql.DB) error {
		return db.QueryRowContext(ctx, "SELECT split_part(current_setting('server_version'), ' ', 1)").Scan(&version)
	})
	software := []string{runtime.GOOS + "/" + runtime.GOARCH, runtime.Version(), "PostgreSQL " + version}
	pgpool, _ := findPgpool()
	for _, tool := range [][2]string{{"Pgpool-II", pgpool}, {"Redis", "redis-server"}} {
		out, _ := exec.CommandContext(ctx, tool[1], "--version").CombinedOutput()
		if version := find(string(out), `(\d+\.\d+\.\d+)`); version != "" {
			software = append(software, tool[0]+" "+version)
		}
	}
	hardware := []string{fmt.Sprint(runtime.NumCPU(), " cores")}
	if model := find(readProc("cpuinfo"), `model name\s*: (.*)`); model != "" {
		hardware[0] += " of " + model
	}
	if kB, err := strconv.ParseFloat(find(readProc("meminfo"), `MemTotal:\s*(\d+)`), 64); err == nil {
		hardware = append(hardware, fmt.Sprintf("%.0f GB of memory", kB/(1<<20)))
	}
	return strings.Join(slices.Concat(hardware, software), ", ") + ".\n", err
}

// readProc returns a file of /proc, or nothing where there is none.
func readProc(name string) string {
	data, _ := os.ReadFile("/proc/" + name)
	return string(data)
}

// find returns what the pattern's group matches first, if anything.
func find(text, pattern string) string {
	if m := regexp.MustCompile(pattern).FindStringSubmatch(text); m != nil {
		return m[1]
	}
	return ""
}
