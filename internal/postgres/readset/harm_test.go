package readset

import (
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/google/go-cmp/cmp"

	"github.com/txcache/txcache/internal/cache/upstream"
	"github.com/txcache/txcache/internal/encoding/sqltext"
	"github.com/txcache/txcache/internal/testkit/pgtest"
)

func TestAnalysisLeavesNoTraceInTheServer(t *testing.T) {
	t.Parallel()
	server := pgtest.Start(t, "shared_preload_libraries=pg_stat_statements")
	c := connect(t, server.DSN(t))
	c.run(`CREATE EXTENSION pg_stat_statements;
		CREATE DOMAIN email AS text NOT NULL; CREATE DOMAIN work_email AS email; CREATE DOMAIN short AS varchar(2) NOT NULL;
		CREATE DOMAIN pair AS int[] CHECK (VALUE IS NOT NULL); CREATE DOMAIN rank AS int NOT NULL;
		CREATE TABLE users (id int PRIMARY KEY, email email UNIQUE);
		CREATE FUNCTION host_of(work_email) RETURNS text IMMUTABLE LANGUAGE sql AS $$SELECT split_part($1, '@', 2)$$;
		CREATE FUNCTION outranks(int, rank) RETURNS bool IMMUTABLE LANGUAGE sql AS 'SELECT $1 > $2';
		CREATE OPERATOR >>> (leftarg = int, rightarg = rank, function = outranks)`)
	analyseAll := func() (statements string) {
		for text, want := range map[string]string{
			"SELECT 1 FROM users WHERE email = $1::email": "users[email=a@x]()",
			"SELECT 1 FROM users WHERE email = $1::short": "users(email)",
			"SELECT host_of($1)":                          "no tags",
			"SELECT $1::pair":                             "no tags",
			"SELECT 1 >>> $1":                             "no tags",
		} {
			if got := describeCase(t, c, "args: [\"a@x\"]\n"+text); !slices.Equal(got, []string{want}) {
				t.Errorf("%s: %v", text, got)
			}
		}
		return c.run("SELECT count(*) FROM pg_stat_statements")[0][0][0]
	}
	analyseAll()
	if first, second := analyseAll(), analyseAll(); first != second {
		t.Errorf("pg_stat_statements grew from %s entries to %s", first, second)
	}
	if log := server.Log(); strings.Contains(log, "ERROR") {
		t.Error(log)
	}
}

func TestAnalysisWaitsForNoLock(t *testing.T) {
	c, dsn := loadSchema(t)
	c.run(`CREATE SCHEMA tenant; CREATE TABLE tenant.offers (id int); SET search_path = tenant, public`)
	other := connect(t, dsn)
	other.run("BEGIN; LOCK TABLE events_b, public.offers")
	c.begin()
	const pruned = "SELECT body FROM events WHERE kind = 1"
	c.run(pruned)
	if a, _ := c.analyze(pruned); !a.Transient || a.Reason.Detail != "SQLSTATE 55P03" {
		t.Errorf("beside a locked partition: %+v", a)
	}
	if a, _ := c.analyze("TABLE offers"); a.Reason != (upstream.Reason{}) || !slices.Equal(a.Relations, c.oids("regclass", "tenant.offers")) {
		t.Errorf("beside a locked view that the path hides: %+v", a)
	}
	other.run("COMMIT")
	if a, _ := c.analyze(pruned); a.Reason != (upstream.Reason{}) || c.run("SHOW lock_timeout")[0][0][0] != "0" {
		t.Errorf("afterwards: %+v", a)
	}
}

func TestUnreadableCatalogIsALastingReason(t *testing.T) {
	c, dsn := loadSchema(t)
	role := pgtest.Role(t, dsn, "")
	c.run("GRANT SELECT ON items, users TO " + role)
	for _, table := range []string{"pg_proc", "pg_class", "pg_index", "pg_enum, pg_type"} {
		c.run("BEGIN; REVOKE SELECT ON " + table + " FROM PUBLIC; SET LOCAL ROLE " + role)
		if a, _ := c.analyze(sellerOfItem); a.Transient || !strings.Contains(a.Reason.Detail, "may not read the system catalogs") {
			t.Errorf("%s: %+v", table, a)
		}
		c.run("TABLE users; ROLLBACK")
	}
}

func TestLeftOverStatementIsRemoved(t *testing.T) {
	c, _ := loadSchema(t)
	c.run("PREPARE " + preparedName + " AS SELECT 1")
	c.begin()
	if a, _ := c.analyze(sellerOfItem); !a.Transient {
		t.Errorf("%+v", a)
	}
	if a, _ := c.analyze(sellerOfItem); a.Reason != (upstream.Reason{}) {
		t.Errorf("%+v", a)
	}
}

func TestRoundTripsOfAnAnalysis(t *testing.T) {
	c, _ := loadSchema(t)
	c.begin()
	var memo Memo
	for round := range 2 {
		for _, text := range plainShapes {
			before := c.trips
			alone, st := c.analyze(text)
			between := c.trips
			shared, err := memo.Analyze(t.Context(), c, st, trackIndexes)
			if err != nil || between-before != 3 || c.trips-between > 3-round {
				t.Fatalf("%s: %d round trips alone, %d with a memo, %v", text, between-before, c.trips-between, err)
			}
			if diff := cmp.Diff(alone.Relations, shared.Relations); diff != "" {
				t.Errorf("%s: %s", text, diff)
			}
		}
	}
	if memo.Size() == 0 {
		t.Error("the memo claims to be empty")
	}
}

func TestMemoForgetsAnOutdatedCatalog(t *testing.T) {
	c, dsn := loadSchema(t)
	c.begin()
	c.run("SELECT 1")
	connect(t, dsn).run("CREATE TABLE fresh (id int)")
	var memo Memo
	for _, transient := range []bool{true, false} {
		if a, err := memo.Analyze(t.Context(), c, sqltext.Parse("TABLE fresh"), nil); err != nil || a.Transient != transient {
			t.Errorf("%+v, %v", a, err)
		}
		c.run("COMMIT; BEGIN")
	}
}

func TestMemoIsShared(t *testing.T) {
	owner, dsn := loadSchema(t)
	owner.run("CREATE FUNCTION sold() RETURNS bigint STABLE LANGUAGE sql SET search_path = public AS 'SELECT count(*) FROM items'")
	want := owner.oids("regclass", "users", "items")
	var (
		memos [8]Memo
		group sync.WaitGroup
	)
	for range 3 {
		c := connect(t, dsn)
		c.begin()
		group.Go(func() {
			for i := range memos {
				a, err := memos[i].Analyze(t.Context(), c, sqltext.Parse("SELECT sold(), name FROM users"), trackIndexes)
				if err != nil || a.Reason != (upstream.Reason{}) || !slices.Equal(a.Relations, want) {
					t.Errorf("%+v, %v", a, err)
				}
			}
		})
	}
	group.Wait()
}
