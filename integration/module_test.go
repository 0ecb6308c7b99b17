package integration

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"runtime/debug"
	"slices"
	"strings"
	"testing"

	"github.com/google/go-cmp/cmp"
)

const module = "github.com/txcache/txcache"

// A shell runs commands in one directory.
type shell struct {
	t   *testing.T
	dir string
	env []string
}

func checkout(t *testing.T) *shell {
	dir, err := filepath.Abs("..")
	must(t, err)
	return &shell{t, dir, []string{"GOWORK=off", "GOSUMDB=off"}}
}

// run returns the standard output of a command, which must succeed.
func (sh *shell) run(name string, args ...string) string {
	sh.t.Helper()
	var stderr strings.Builder
	cmd := exec.CommandContext(sh.t.Context(), name, args...)
	cmd.Dir, cmd.Stderr = sh.dir, &stderr
	cmd.Env = append(cmd.Environ(), sh.env...)
	out, err := cmd.Output()
	if err != nil {
		sh.t.Fatalf("%s: %v\n%s", cmd, err, &stderr)
	}
	return strings.TrimSpace(string(out))
}

// dependOn makes a program outside the checkout, with source in place of the module.
func (sh *shell) dependOn(source string) {
	sh.t.Helper()
	sh.dir = sh.t.TempDir()
	must(sh.t, os.CopyFS(sh.dir, os.DirFS("testdata/app")))
	sh.run("go", "mod", "init", "app")
	sh.run("go", "mod", "edit", "-replace", module+"="+source)
	sh.run("go", "mod", "tidy")
}

// raceFlag makes a build like that of the tests, so that little is compiled twice.
func raceFlag() string {
	info, ok := debug.ReadBuildInfo()
	return fmt.Sprint("-race=", ok && slices.Contains(info.Settings, debug.BuildSetting{Key: "-race", Value: "true"}))
}

func TestDependOnACheckout(t *testing.T) {
	t.Parallel()
	sh := checkout(t)
	sh.dependOn(sh.dir)
	got := sh.run("go", "run", raceFlag(), ".", newSite(t).dsn)
	if diff := cmp.Diff("items 2 hits 0\nitems 2 hits 1", got); diff != "" {
		t.Error(diff)
	}
}

// Git is told that the URL is a local repository, and may use no protocol but files.
func TestDependOnAGitURL(t *testing.T) {
	t.Parallel()
	const host = "git.example.com"
	sh, server := checkout(t), t.TempDir()
	config := filepath.Join(server, "gitconfig")
	must(t, os.WriteFile(config, []byte(`[url "file://`+server+`/"]
	insteadOf = https://`+host+`/you/
[protocol]
	allow = never
[protocol "file"]
	allow = always
[user]
	name = test
	email = test@example.com
`), 0o600))
	// A module cache of its own keeps the made-up repository out of the real one.
	sh.env = append(sh.env, "GIT_CONFIG_GLOBAL="+config, "GIT_CONFIG_NOSYSTEM=1",
		"GOPRIVATE="+host, "GONOPROXY="+host, "GOMODCACHE="+t.TempDir(), "GOFLAGS=-modcacherw -buildvcs=false",
		"GOPROXY=file://"+sh.run("go", "env", "GOMODCACHE")+"/cache/download,"+sh.run("go", "env", "GOPROXY"))

	repository := filepath.Join(server, "txcache.git")
	sh.run("git", "init", "--bare", "--initial-branch=main", repository)
	sh.run("git", "--git-dir="+repository, "--work-tree=.", "add", "--all")
	sh.run("git", "--git-dir="+repository, "--work-tree=.", "commit", "--message=txcache")
	sh.dependOn(host + "/you/txcache.git@" + sh.run("git", "--git-dir="+repository, "rev-parse", "HEAD"))

	// This finds every import and embedded file. The code is the checkout's, so it is not compiled again.
	got := sh.run("go", "list", "-deps", "-f", "{{with .Module}}{{with .Replace}}{{.Path}}{{end}}{{end}}", ".")
	if diff := cmp.Diff([]string{host + "/you/txcache.git"}, slices.Compact(strings.Fields(got))); diff != "" {
		t.Error(diff)
	}
}

func TestGoInstall(t *testing.T) {
	t.Parallel()
	sh, bin := checkout(t), t.TempDir()
	sh.env = append(sh.env, "GOBIN="+bin)
	sh.run("go", "install", raceFlag(), "./cmd/txcache")
	if got := sh.run(filepath.Join(bin, "txcache"), "-version"); !strings.HasPrefix(got, "txcache ") {
		t.Errorf("the version is %q", got)
	}
	// These would make go install refuse the module at a version.
	for line := range strings.Lines(sh.run("go", "mod", "edit", "-print")) {
		if strings.HasPrefix(line, "replace") || strings.HasPrefix(line, "exclude") {
			t.Errorf("go.mod has %s", line)
		}
	}
}

func TestTheDriverIsLightAndPureGo(t *testing.T) {
	t.Parallel()
	sh := checkout(t)
	sh.env = append(sh.env, "CGO_ENABLED=1") // or files that need it are not listed
	got := strings.Fields(sh.run("go", "list", "-deps", "-f",
		"{{if not .Standard}}{{.Module.Path}}{{if .CgoFiles}}+cgo{{end}}{{end}}", ".", "./memo"))
	slices.Sort(got)
	want := []string{"github.com/allegro/bigcache/v3", "github.com/lib/pq", module}
	if diff := cmp.Diff(want, slices.Compact(got)); diff != "" {
		t.Error(diff)
	}
}
