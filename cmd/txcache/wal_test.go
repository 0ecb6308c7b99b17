package main

import (
	"strings"
	"testing"

	"github.com/google/go-cmp/cmp"

	"github.com/txcache/txcache/internal/testkit/pgtest"
)

// This is not parallel, since a new slot waits for all the server's transactions.
func TestWALFeed(t *testing.T) {
	plain := newShop(t)
	s := plain
	s.dsn += " txcache_feed=wal"
	before := s.objects()
	s.start("install", "-print").exits(0, "CREATE PUBLICATION txcache")
	s.start("install", "users").exits(0, "tracks 1 of 2 tables")
	s.start("status").exits(0, "publication txcache", "(email) (id)", "1 untracked table")
	s.start("install").exits(0, "tracks 2 of 2 tables")
	s.start("status", "-strict", "-json").exits(0, `"wal": true`)
	plain.start("status", "-strict").exits(exitFailure, "only the WAL feed tracks 2 tables")

	s.exec("CREATE UNLOGGED TABLE scratch (v int)")
	s.start("status").exits(0, "public.scratch is left untracked: it is unlogged")
	s.exec("DROP TABLE scratch")

	j := s.start("watch")
	pgtest.Eventually(t, "watch to start", func() bool {
		s.exec(`INSERT INTO "Odd = name" VALUES (1)`)
		return strings.Contains(j.stdout.String(), `  public."Odd = name"(*)`)
	})
	s.exec("UPDATE users SET name = 'Anne'")
	j.prints("  public.users[id=7](name)\n")
	j.interrupt()
	j.exits(0)

	app := s
	app.dsn += " user=" + pgtest.Role(t, plain.dsn, "")
	for _, command := range []string{"install", "status", "watch"} {
		app.start(command).exits(exitFailure, "REPLICATION")
	}

	plain.start("uninstall").exits(0, "is removed")
	if diff := cmp.Diff(before, s.objects()); diff != "" {
		t.Errorf("left behind:\n%s", diff)
	}
	plain.start("install").exits(0)
	s.start("status", "-strict").exits(exitFailure, "2 untracked tables")
}

func TestWALFeedNamesTheSetting(t *testing.T) {
	t.Parallel()
	dsn := pgtest.Start(t, "wal_level=replica").DSN(t) + " txcache_feed=wal"
	for _, command := range []string{"install", "status"} {
		start(t, "", command, "-dsn", dsn).exits(exitFailure, "wal_level=logical")
	}
}
