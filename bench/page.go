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
	"strconv"
	"strings"
	"time"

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

// writePage puts the run's tables between the page's markers, and draws its chart.
func (b *bench) writePage(root string) error {
	path := filepath.Join(root, pagePath)
	data, err := os.ReadFile(path)
	page := string(data)
	for i := 0; i < len(b.blocks) && err == nil; i++ {
		page, err = report.Splice(page, b.blocks[i].name, b.blocks[i].text)
	}
	if err != nil {
		return err
	}
	b.progress("writing %s and %s", pagePath, chartPath)
	return errors.Join(os.WriteFile(path, []byte(page), 0o644), os.WriteFile(filepath.Join(root, chartPath), []byte(b.chart), 0o644))
}

// describe says what was run, and on what.
func (b *bench) describe(ctx context.Context, args []string) (string, error) {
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
	if b.loadAverage != "" {
		hardware = append(hardware, "load average "+b.loadAverage+" at the start")
	}
	size := b.siteSize()
	return fmt.Sprintf("- Command: `%s`, which took %v\n- Hardware: %s\n- Software: %s\n- Load: %d clients, %s users, %s items; repeats: %d\n",
		strings.Join(append([]string{"go run ./bench"}, args...), " "), time.Since(b.start).Round(time.Second),
		strings.Join(hardware, ", "), strings.Join(software, ", "), b.clients, report.Count(size.Users), report.Count(size.Items), b.repeats), err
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
