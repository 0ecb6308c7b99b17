package pgserver

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"
)

// BinEnv names the environment variable that chooses PostgreSQL's bin directory.
const BinEnv = "TXCACHE_PG_BIN"

// oldestMajor is the oldest version of PostgreSQL that txcache supports.
const oldestMajor = 14

// ErrNotInstalled reports that FindBin found no server that txcache supports.
var ErrNotInstalled = errors.New("txcache: no PostgreSQL 14 or later is installed: install one (apt install postgresql, " +
	"dnf install postgresql-server or brew install postgresql@18), or set " + BinEnv + " to its bin directory")

// installDirs are the patterns of the places where packages put PostgreSQL.
var installDirs = []string{
	"/usr/lib/postgresql/*/bin",
	"/usr/pgsql-*/bin",
	"/usr/libexec/postgresql*",
	"/usr/local/pgsql/bin",
	"/opt/homebrew/opt/postgresql*/bin",
	"/usr/local/opt/postgresql*/bin",
	"/Applications/Postgres.app/Contents/Versions/*/bin",
	`C:\Program Files\PostgreSQL\*\bin`,
}

// FindBin returns the directory of an installed PostgreSQL server's programs:
// the one in $TXCACHE_PG_BIN, else the one that Installed returns.
func FindBin() (string, error) {
	if dir := os.Getenv(BinEnv); dir != "" {
		dir, err := filepath.Abs(dir)
		if err == nil {
			_, err = majorVersion(dir)
		}
		if err != nil {
			return "", fmt.Errorf("txcache: %s must name a directory that holds initdb and postgres: %w", BinEnv, err)
		}
		return dir, nil
	}
	return Installed()
}

// Installed returns the first directory with a supported server that PATH,
// pg_config or the usual places lead to.
func Installed() (string, error) {
	var dirs []string
	if path, err := exec.LookPath("postgres"); err == nil {
		if path, err = filepath.EvalSymlinks(path); err == nil {
			dirs = append(dirs, filepath.Dir(path))
		}
	}
	if out, err := exec.Command("pg_config", "--bindir").Output(); err == nil {
		dirs = append(dirs, strings.TrimSpace(string(out)))
	}
	for _, pattern := range installDirs {
		matches, _ := filepath.Glob(pattern)
		slices.Reverse(matches) // newest first
		dirs = append(dirs, matches...)
	}
	for _, dir := range dirs {
		if major, err := majorVersion(dir); err == nil && major >= oldestMajor {
			return dir, nil
		}
	}
	return "", ErrNotInstalled
}

var versionPattern = regexp.MustCompile(`\(PostgreSQL\) (\d+)`)

// majorVersion returns the version of the server in bin, or why there is none.
func majorVersion(bin string) (int, error) {
	if _, err := os.Stat(program(bin, "initdb")); err != nil {
		return 0, err
	}
	out, err := exec.Command(program(bin, "postgres"), "--version").CombinedOutput()
	if err != nil {
		return 0, fmt.Errorf("%s: %w: %s", program(bin, "postgres"), err, strings.TrimSpace(string(out)))
	}
	m := versionPattern.FindSubmatch(out)
	if m == nil {
		return 0, fmt.Errorf("%s gives its version as %q", program(bin, "postgres"), out)
	}
	return strconv.Atoi(string(m[1]))
}

func program(bin, name string) string { return filepath.Join(bin, name+exeSuffix) }
