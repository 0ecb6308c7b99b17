package main

import (
	"encoding/json"
	"io"
	"net/http"
	"strings"
	"testing"

	"github.com/txcache/txcache/internal/testkit/pgtest"
	"github.com/txcache/txcache/internal/testkit/redistest"
)

// A daemon is a running pincushion command.
type daemon struct {
	*job
	healthURL string
}

func startDaemon(t *testing.T, dsn string) daemon {
	d := daemon{job: start(t, "", "pincushion", "-log", "json", "-health", "127.0.0.1:0", "-dsn", dsn)}
	pgtest.Eventually(t, "the daemon to log its address", func() bool {
		var first struct{ URL string }
		err := json.NewDecoder(strings.NewReader(d.stderr.String())).Decode(&first)
		d.healthURL = first.URL
		return err == nil
	})
	return d
}

func (d daemon) reports(status int, text string) {
	d.t.Helper()
	pgtest.Eventually(d.t, "the daemon to report "+text, func() bool {
		response, err := http.Get(d.healthURL)
		if err != nil {
			d.t.Fatal(err)
		}
		defer response.Body.Close()
		body, _ := io.ReadAll(response.Body)
		return response.StatusCode == status && strings.Contains(string(body), text)
	})
}

func TestPincushion(t *testing.T) {
	t.Parallel()
	s, r := newShop(t), redistest.Start(t, "--requirepass", "hunter2")
	s.dsn += " txcache_redis=redis://:hunter2@" + r.Addr()
	r.Kill()
	first := startDaemon(t, s.dsn)
	first.reports(http.StatusServiceUnavailable, "cannot use Redis")
	if err := r.Restart(); err != nil {
		t.Fatal(err)
	}
	first.reports(http.StatusOK, `"role":"leader"`)
	second := startDaemon(t, s.dsn)
	second.reports(http.StatusOK, `"role":"standby"`)
	s.start("shell", "-c", "SELECT name FROM users").exits(0, "Ann")
	first.reports(http.StatusOK, `"nodes":1`)

	first.interrupt()
	first.exits(0, "cannot use Redis", `"role":"leader"`, `"role":"stopped"`)
	second.reports(http.StatusOK, `"role":"leader"`)
	second.interrupt()
	second.exits(0)
	for line := range strings.Lines(first.stderr.String()) {
		if !json.Valid([]byte(line)) || strings.Contains(line, "hunter2") {
			t.Errorf("the log has the line %s", line)
		}
	}
}

func TestPincushionMistakes(t *testing.T) {
	dsn := nowhere(t)
	good := dsn + " txcache_redis=redis://127.0.0.1:1"
	for want, args := range map[string][]string{
		"needs txcache_redis":           {"-dsn", dsn},
		"(txcache_redis) must be a URL": {"-dsn", dsn + " txcache_redis=redis://:hunter2@127.0.0.1:port"},
		"key=value":                     {"-dsn", "redis://:hunter2@127.0.0.1:1"},
		"txcache_max_pins":              {"-dsn", good + " txcache_max_pins=0"},
		"-log":                          {"-dsn", good, "-log", "xml"},
		"-health":                       {"-dsn", good, "-health", "8080"},
	} {
		j := start(t, "", append([]string{"pincushion"}, args...)...).exits(exitUsage, want)
		if line := j.stderr.String(); strings.Count(line, "\n") != 1 || strings.Contains(line, "hunter2") {
			t.Errorf("%q printed %q", args, line)
		}
	}
}
