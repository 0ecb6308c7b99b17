package main

import (
	"encoding/json"
	"testing"

	"github.com/google/go-cmp/cmp"

	"github.com/txcache/txcache"
	"github.com/txcache/txcache/internal/testkit/pgtest"
)

func (j *job) health() (h health) {
	j.t.Helper()
	if err := json.Unmarshal([]byte(j.stdout.String()), &h); err != nil {
		j.t.Fatalf("%v:\n%s", err, &j.stdout)
	}
	return h
}

func TestStatusNamesProblemsAndCures(t *testing.T) {
	t.Parallel()
	s := newShop(t)
	s.start("status").exits(0, "Note: with no feed", "Nothing is wrong")
	s.start("status", "-strict").exits(exitFailure, "Problem: with no feed")

	s.start("install", "users").exits(0)
	s.start("status").exits(0, "(id)", "1 untracked table", "Log:")
	s.start("status", "-strict").exits(exitFailure, "found 1 problem")
	h := s.start("status", "-json").exits(0).health()
	if !h.Healthy || !h.Feed.Usable || len(h.Tables) != 2 {
		t.Fatalf("got %+v", h)
	}
	for _, table := range h.Tables {
		want := tableHealth{`public."Odd = name"`, false, [][]string{}}
		if table.Name == "public.users" {
			want = tableHealth{table.Name, true, [][]string{{"email"}, {"id"}}}
		}
		if diff := cmp.Diff(want, table); diff != "" {
			t.Error(diff)
		}
	}

	s.exec("ALTER TABLE users DISABLE TRIGGER ALL")
	s.start("status").exits(exitFailure, "Problem: public.users: ", "run txcache install public.users")
	s.start("install", "public.users").exits(0)
	s.start("status").exits(0)
}

func TestStatusShowsPins(t *testing.T) {
	t.Parallel()
	s := newShop(t)
	pin, err := txcache.Pin(t.Context(), pgtest.Open(t, "txcache", s.dsn))
	if err != nil {
		t.Fatal(err)
	}
	defer pin.Release()
	if h := s.start("status", "-json").exits(0).health(); len(h.Pins) != 1 || h.Pins[0].AgeSeconds == nil {
		t.Errorf("pins are %+v, want one with an age", h.Pins)
	}
	s.start("status", "-max-pin-age", "1us").exits(exitFailure, "pg_terminate_backend")
	start(t, "", "status", "-dsn", s.dsn+" user="+pgtest.Role(t, s.dsn, "")).exits(0, "hidden")
	if h := newShop(t).start("status", "-json").exits(0).health(); len(h.Pins) != 0 {
		t.Errorf("another database has pins %+v", h.Pins)
	}
}

func TestStatusOfAServerThatDoesNotAnswer(t *testing.T) {
	t.Parallel()
	proxy := pgtest.NewProxy(t, pgtest.DSN(t))
	proxy.Stall()
	for dsn, want := range map[string]string{nowhere(t): "cannot connect", proxy.DSN(): "no answer within 300ms"} {
		h := start(t, "", "status", "-json", "-timeout", "300ms", "-dsn", dsn).exits(exitFailure, want).health()
		if h.Healthy || len(h.Problems) != 1 {
			t.Errorf("got %+v", h)
		}
	}
}
