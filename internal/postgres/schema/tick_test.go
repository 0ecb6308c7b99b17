package schema

import (
	"testing"

	"github.com/txcache/txcache/internal/testkit/pgtest"
)

func TestTickLeavesTheCatalogToItsCaller(t *testing.T) {
	owner, super := asOwner(t)
	app, role := super.newRole()
	app.ticks = true
	owner.setUp(items + "GRANT SELECT ON items TO " + role)
	if !app.status().Ticks {
		t.Fatal("an ordinary role cannot tick")
	}
	first := app.poll()
	owner.exec("CREATE SCHEMA s; INSERT INTO items VALUES (1)")
	p := app.poll()
	expectChanges(t, "an insert", p, tags(app.oid("items"), all, "id=1"))
	if p.Shared != first.Shared || p.Events || p.Relations != nil {
		t.Errorf("the tick went from %+v to %+v", first, p)
	}
	if super.exec("ALTER ROLE " + role + " BYPASSRLS"); app.poll().Roles == first.Roles {
		t.Error("a change to a role went unnoticed")
	}
	owner.exec("REVOKE EXECUTE ON FUNCTION txcache.tick FROM PUBLIC")
	if r := app.status(); !r.Usable || r.Ticks || !r.Outdated {
		t.Errorf("status is %+v", r)
	}
}

func TestCommandsThatAlterOldSnapshotsAreLogged(t *testing.T) {
	t.Parallel()
	c := installed(t, items+"CREATE MATERIALIZED VIEW m AS TABLE items; CREATE UNIQUE INDEX ON m (id)")
	for _, c.ticks = range []bool{false, true} {
		for _, command := range []string{
			"REFRESH MATERIALIZED VIEW m", "REFRESH MATERIALIZED VIEW CONCURRENTLY m",
			"CREATE INDEX ON items (name)", "CREATE INDEX CONCURRENTLY ON items (name)",
		} {
			c.expect(command, tags(Resurvey, all))
		}
		if pgtest.Version(t) >= 17 {
			c.expect("REINDEX TABLE items", tags(Resurvey, all))
			c.expect("REINDEX TABLE CONCURRENTLY items", tags(Resurvey, all))
		}
		c.expect("CREATE UNIQUE INDEX ON items (name)", tags(0, all))
		c.expect("CREATE TEMP TABLE scratch (n int); CREATE INDEX ON scratch (n); REINDEX TABLE scratch; DROP TABLE scratch")
	}
}
