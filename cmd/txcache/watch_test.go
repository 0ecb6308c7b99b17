package main

import (
	"strings"
	"testing"

	"github.com/txcache/txcache/internal/testkit/pgtest"
)

func TestWatch(t *testing.T) {
	t.Parallel()
	s := newShop(t)
	s.start("watch").exits(exitFailure, "run txcache install")
	s.start("install").exits(0)
	proxy := pgtest.NewProxy(t, s.dsn)
	j := start(t, "", "watch", "-dsn", proxy.DSN())
	pgtest.Eventually(t, "watch to start", func() bool {
		s.exec(`INSERT INTO "Odd = name" VALUES (1)`)
		return strings.Contains(j.stdout.String(), `  public."Odd = name"(*)`)
	})

	s.exec("UPDATE users SET name = 'Anne'")
	j.prints("  public.users[id=7](name)\n")
	j.prints("  public.users[email=ann@example.com](name)\n")
	s.exec("DELETE FROM users")
	j.prints("  public.users[id=7](*)\n")
	j.prints("  public.users[#")

	s.exec("ALTER TABLE users RENAME TO people; INSERT INTO people VALUES (8, 'b c')")
	j.prints("a schema change")
	s.exec("UPDATE people SET name = 'Bo'")
	j.prints(`  public.people[email="b c"]`)

	proxy.Retarget(nowhere(t))
	proxy.Drop()
	j.prints("does not answer")
	proxy.Retarget(s.dsn)
	j.prints("answers again")
	j.interrupt()
	j.exits(0)
}
