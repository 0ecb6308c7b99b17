//go:build unix

package pgserver

import (
	"archive/zip"
	"bytes"
	"context"
	"errors"
	"net/http"
	"net/http/httptest"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"sync/atomic"
	"testing"
	"time"
)

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func TestStartSaysWhatIsWrong(t *testing.T) {
	for _, c := range []struct{ bin, setting, want string }{
		{"", "work_mem", "name=value"},
		{"", "no_such_setting=1", `unrecognized configuration parameter "no_such_setting"`},
		{t.TempDir(), "work_mem=1MB", BinEnv},
	} {
		if c.bin != "" {
			t.Setenv(BinEnv, c.bin)
		}
		s, err := Start(t.Context(), Options{Settings: []string{c.setting}})
		if err == nil {
			s.Close()
		}
		if err == nil || !strings.Contains(err.Error(), c.want) {
			t.Errorf("Start with %q: %v; want an error with %q", c.setting, err, c.want)
		}
	}
}

func TestStartIsCancelled(t *testing.T) {
	ctx, cancel := context.WithCancel(t.Context())
	cancel()
	if _, err := Start(ctx, Options{}); !errors.Is(err, context.Canceled) {
		t.Fatalf("Start = %v; want context.Canceled", err)
	}
}

func TestSweepRemovesOnlyAbandonedDirs(t *testing.T) {
	root := t.TempDir()
	survives := map[string]bool{dirPrefix + "held": true, dirPrefix + "young": true, "other": true, dirPrefix + "abandoned": false}
	for name := range survives {
		path := filepath.Join(root, name)
		check(t, os.Mkdir(path, 0o700))
		if name != dirPrefix+"young" {
			check(t, os.Chtimes(path, time.Time{}, time.Now().Add(-time.Hour)))
		}
	}
	lock, err := lockDir(filepath.Join(root, dirPrefix+"held"))
	check(t, err)
	defer lock.Close()

	sweep(root)
	for name, want := range survives {
		if _, err := os.Stat(filepath.Join(root, name)); (err == nil) != want {
			t.Errorf("%s survived = %v; want %v", name, err == nil, want)
		}
	}
}

// standInArchive returns a download in the real layout, a jar around a txz,
// whose programs only tell their version.
func standInArchive(t *testing.T) []byte {
	dir := t.TempDir()
	check(t, os.Mkdir(filepath.Join(dir, "bin"), 0o755))
	for _, name := range []string{"initdb", "postgres"} {
		script := "#!/bin/sh\n[ \"$1\" = --version ] && echo '" + name + " (PostgreSQL) 18.3'\n"
		check(t, os.WriteFile(filepath.Join(dir, "bin", name), []byte(script), 0o755))
	}
	check(t, exec.Command("tar", "-C", dir, "-cJf", filepath.Join(dir, "txz"), "bin").Run())
	txz, err := os.ReadFile(filepath.Join(dir, "txz"))
	check(t, err)
	var jar bytes.Buffer
	w := zip.NewWriter(&jar)
	f, err := w.Create("postgres.txz")
	check(t, err)
	_, err = f.Write(txz)
	check(t, errors.Join(err, w.Close()))
	return jar.Bytes()
}

func TestFetchDownloadsOnce(t *testing.T) {
	jar := standInArchive(t)
	var up atomic.Bool
	mirror := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if !up.Load() || !strings.HasSuffix(r.URL.Path, ".jar") {
			http.NotFound(w, r)
			return
		}
		_, _ = w.Write(jar)
	}))
	defer mirror.Close()
	cache := t.TempDir()
	t.Setenv(MirrorEnv, mirror.URL)
	t.Setenv(CacheEnv, cache)
	t.Setenv("TMPDIR", t.TempDir()) // for the library's log

	if _, err := Fetch(t.Context(), nil); !errors.Is(err, ErrNotInstalled) {
		t.Fatalf("Fetch from an empty mirror = %v; want ErrNotInstalled", err)
	}
	for _, available := range []bool{true, false} {
		up.Store(available)
		told := false
		bin, err := Fetch(t.Context(), func(string) { told = true })
		check(t, err)
		if major, err := majorVersion(bin); major != 18 || told != available {
			t.Fatalf("mirror up = %v: version %d, %v; told of a download = %v", available, major, err, told)
		}
	}
	if left, _ := os.ReadDir(cache); len(left) != 1 {
		t.Errorf("the cache holds %v; want only the server", left)
	}
}
