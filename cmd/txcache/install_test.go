package main

import (
	"testing"

	"github.com/google/go-cmp/cmp"

	"github.com/txcache/txcache"
	"github.com/txcache/txcache/internal/testkit/pgtest"
)

func TestInstallAndUninstall(t *testing.T) {
	t.Parallel()
	s := newShop(t)
	before := s.objects()
	s.start("install", "users", "nobody").exits(exitFailure, `no table "nobody"`)
	s.start("uninstall").exits(0, "was not installed")
	s.start("install", `"Odd = name"`).exits(0, "tracks 1 of 2 tables")
	s.start("install").exits(0, "tracks 2 of 2 tables")
	s.start("uninstall").exits(0, "is removed")
	if diff := cmp.Diff(before, s.objects()); diff != "" {
		t.Errorf("left behind:\n%s", diff)
	}
}

func TestInstallPointsAtTempFileLimit(t *testing.T) {
	t.Parallel()
	s := newShop(t)
	s.dsn += " temp_file_limit=8MB"
	s.start("install").exits(0, "Note: temp_file_limit is set")
	s.start("status").exits(0, "install -coarse", "(id)")
	s.start("install", "-coarse").exits(0)
	if h := s.start("status", "-json", "-strict").exits(0).health(); len(h.Notes) > 0 {
		t.Errorf("with coarse triggers, the notes are %q", h.Notes)
	}
	s.start("install", "-coarse=false", "users").exits(0, "Note: temp_file_limit is set")

	s.exec("CREATE TABLE later (id int PRIMARY KEY)")
	s.start("status", "-strict").exits(exitFailure, "not yet tracked for 1 new table")
}

func TestPrintWorksOnAStandby(t *testing.T) {
	t.Parallel()
	primary := pgtest.Start(t)
	dsn := primary.DSN(t)
	pgtest.Exec(t, pgtest.Open(t, "postgres", dsn), "CREATE TABLE users (id int PRIMARY KEY)")
	standby := primary.Standby(t).Redirect(dsn)
	script := start(t, "", "install", "-print", "-dsn", standby).exits(0, "public.users").stdout.String()
	if got, err := txcache.InstallSQL(t.Context(), pgtest.Open(t, "txcache", standby)); got != script {
		t.Errorf("InstallSQL gave another script, and error %v", err)
	}
}

func TestPrintedSQLInstalls(t *testing.T) {
	t.Parallel()
	s := newShop(t)
	before := s.objects()
	script := s.start("install", "-print").exits(0).stdout.String()
	if diff := cmp.Diff(before, s.objects()); diff != "" {
		t.Errorf("-print changed the database:\n%s", diff)
	}
	start(t, script, "shell", "-dsn", s.dsn).exits(0)
	s.start("status", "-strict").exits(0)
}
