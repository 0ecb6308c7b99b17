package main

import (
	"regexp"
	"strconv"
	"strings"
	"testing"

	"github.com/google/go-cmp/cmp"

	"github.com/txcache/txcache/internal/testkit/pgtest"
)

// figures returns one contestant's hit rate and wrong answers.
func (j *job) figures(name string) (hitRate float64, wrong int) {
	j.t.Helper()
	row := regexp.MustCompile(`(?m)^` + regexp.QuoteMeta(name) + ` +\d+ +([\d.]+)% .* (\d+) of \d+$`).FindStringSubmatch(j.stdout.String())
	if row == nil {
		j.t.Fatalf("no figures for %s:\n%s", name, &j.stdout)
	}
	hitRate, _ = strconv.ParseFloat(row[1], 64)
	wrong, _ = strconv.Atoi(row[2])
	return hitRate, wrong
}

func TestDemoOnAThrowawayServer(t *testing.T) {
	t.Parallel()
	j := start(t, "", "demo", "-round", "1200ms").exits(0)
	for _, name := range []string{"lib/pq", "lib/pq in a transaction"} {
		if hitRate, wrong := j.figures(name); hitRate != 0 || wrong != 0 {
			t.Errorf("%s hit or was wrong:\n%s", name, &j.stdout)
		}
	}
	if _, wrong := j.figures("TTL cache (1s)"); wrong == 0 {
		t.Errorf("the demo did not catch the TTL cache:\n%s", &j.stdout)
	}
	for _, name := range []string{"txcache_selects=all", "txcache in a transaction"} {
		if hitRate, wrong := j.figures(name); hitRate == 0 || wrong != 0 {
			t.Errorf("%s never hit or was wrong:\n%s", name, &j.stdout)
		}
	}
}

func TestDemoLeavesTheDatabaseAsItWas(t *testing.T) {
	t.Parallel()
	s := newShop(t)
	for _, installed := range []bool{false, true} {
		if installed {
			s.start("install", "users").exits(0)
		}
		before := s.objects()
		j := s.start("demo", "-round", "1ms").exits(0)
		if j.figures("txcache in a transaction"); strings.Contains(j.stdout.String(), "is left out") {
			t.Errorf("it did not install:\n%s", &j.stdout)
		}
		j = s.start("demo", "-round", "300ms")
		j.prints("txcache in a transaction")
		j.interrupt()
		j.exits(exitInterrupted)
		if diff := cmp.Diff(before, s.objects()); diff != "" {
			t.Errorf("with installed=%v, the demo changed:\n%s", installed, diff)
		}
	}
}

func TestDemoWithFewRights(t *testing.T) {
	t.Parallel()
	s := newShop(t)
	s.start("install").exits(0)
	role := pgtest.Role(t, s.dsn, "")
	args := []string{"demo", "-round", "1ms", "-dsn", s.dsn + " user=" + role}
	start(t, "", args...).exits(exitFailure, "CREATE on the database")

	s.exec("DO $$ BEGIN EXECUTE format('GRANT CREATE ON DATABASE %I TO " + role + "', current_database()); END $$")
	before := s.objects()
	start(t, "", args...).exits(0, "is left out").figures("txcache_selects=all")
	if diff := cmp.Diff(before, s.objects()); diff != "" {
		t.Errorf("the demo changed:\n%s", diff)
	}
}
