package main

import (
	"testing"

	"github.com/google/go-cmp/cmp"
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
