package hazards

import (
	"context"
	"database/sql"
	"fmt"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/txcache/txcache"
	"github.com/txcache/txcache/internal/testkit/pgtest"
	"github.com/txcache/txcache/memo"
)

const tenants = `
CREATE TABLE by_setting (tenant text, v int, PRIMARY KEY (tenant, v));
INSERT INTO by_setting VALUES ('red', 1), ('blue', 2);
ALTER TABLE by_setting ENABLE ROW LEVEL SECURITY;
CREATE POLICY own ON by_setting USING (tenant = current_setting('app.tenant', true));
CREATE TABLE by_role (tenant text, v int); INSERT INTO by_role VALUES ('{red}', 1), ('{blue}', 2);
ALTER TABLE by_role ENABLE ROW LEVEL SECURITY;
CREATE POLICY own ON by_role USING (tenant = current_user); GRANT SELECT ON by_role TO {red}, {blue};
CREATE SCHEMA red; CREATE TABLE red.by_path AS SELECT 1 AS v;
CREATE SCHEMA blue; CREATE TABLE blue.by_path AS SELECT 2 AS v;
CREATE TABLE by_path AS SELECT 0 AS v;
GRANT USAGE ON SCHEMA red, blue TO {app}; GRANT SELECT ON red.by_path, blue.by_path TO {app};
CREATE TABLE elsewhere (v int);
CREATE FUNCTION enter(name text, value text, local bool) RETURNS text LANGUAGE plpgsql AS 'BEGIN RETURN set_config(name, value, local); END'`

// A tenancy is a setting that tells tenants apart.
type tenancy struct {
	setting string
	values  [2]string
	query   string
}

var tenancies = []tenancy{
	{"app.tenant", [2]string{"red", "blue"}, "SELECT v FROM by_setting ORDER BY v"},
	{"role", [2]string{"{red}", "{blue}"}, "SELECT v FROM by_role ORDER BY v"},
	{"search_path", [2]string{"red", "blue"}, "SELECT v FROM by_path"},
	{"timezone", [2]string{"Asia/Tokyo", "America/Lima"}, "SELECT to_timestamp(v), to_char(to_timestamp(v), 'HH24') FROM by_path"},
}

// fill puts the setting and the value of one tenant into text.
func (c tenancy) fill(text string, tenant int) string {
	return strings.NewReplacer("{name}", c.setting, "{value}", c.values[tenant], "{other}", c.values[1-tenant]).Replace(text)
}

func (w *world) setLocal(c tenancy, tenant int) step {
	return w.query("SELECT set_config('"+c.setting+"', $1, true)", w.roles.Replace(c.values[tenant]))
}

func TestTenantsHitAndStayApart(t *testing.T) {
	each(t, tenants, func(w *world) {
		w.sudo("GRANT {red}, {blue} TO {app}")
		for _, c := range tenancies {
			w.run(c.setting, func(w *world) {
				query, call := w.query(c.query), memoised(memoised(w.query(c.query)))
				var pages []step
				for tenant := range 2 {
					set := w.exec(c.fill("SET LOCAL {name} = '{value}'", tenant))
					pages = append(pages, steps(set, query), steps(set, call), steps(w.setLocal(c, tenant), query, call))
				}
				pages = append(pages, query, call)
				wants := make([]string, len(pages))
				for i, page := range pages {
					wants[i] = w.cached(page)
				}
				if wants[0] == wants[3] {
					w.Errorf("both tenants see\n%s", wants[0])
				}
				w.survives(pages[2], "INSERT INTO elsewhere VALUES (1)")

				// Now all at once, on several connections, some of them new.
				var wg sync.WaitGroup
				t := w.tally(func() {
					for i, page := range pages {
						wg.Go(func() {
							for range 8 {
								if got := transact(w.fresh(), w.db, page); got != wants[i] {
									w.Errorf("page %d: got\n%swant\n%s", i, got, wants[i])
								}
							}
						})
					}
					wg.Wait()
				})
				if t.hits < 2*t.misses || t.uncached > 0 {
					w.Errorf("got %+v, want mostly hits", t)
				}
			})
		}
		w.noticesAll([]change{
			{"a tenant's rows", "SET LOCAL app.tenant = 'red' | SELECT v FROM by_setting ORDER BY v", "INSERT INTO by_setting VALUES ('red', 3)"},
			{"a row changes tenant", "SET LOCAL ROLE {red} | SELECT v FROM by_role ORDER BY v", "UPDATE by_role SET tenant = '{red}'"},
		})
		w.run("row security newly applies", func(w *world) {
			w.sudo("ALTER ROLE {app} BYPASSRLS")
			c := tenancies[0]
			w.cached(steps(w.setLocal(c, 0), w.query(c.query)))
			w.sudo("ALTER ROLE {app} NOBYPASSRLS")
			for tenant := range 2 {
				w.cached(steps(w.setLocal(c, tenant), w.query(c.query)))
			}
		})
		w.run("role revoked", func(w *world) {
			page := w.script("SET LOCAL ROLE {blue} | SELECT v FROM by_role")
			w.cached(page)
			w.sudo("REVOKE {blue} FROM {app}")
			w.fails("42501", w.uncached(page))
		})
	})
}

// conns returns a connection of lib/pq and one of txcache.
func (w *world) conns() (plain, ours *sql.Conn) {
	open := func(db *sql.DB) *sql.Conn {
		conn, err := db.Conn(w.Context())
		w.must(err)
		w.Cleanup(func() { conn.Close() })
		return conn
	}
	return open(w.plain), open(w.db)
}

// both checks that use sees the same on both connections.
func (w *world) both(plain, ours *sql.Conn, use func(context.Context, *sql.Conn) string) {
	w.Helper()
	w.equal(use(w.Context(), plain), use(w.Context(), ours))
}

func TestEveryWayToChangeASetting(t *testing.T) {
	w := once(t, tenants)
	w.sudo("GRANT {red}, {blue} TO {app}")
	ways := []string{
		"SET {name} = '{value}'",
		"SET LOCAL {name} = '{value}'",
		"SET LOCAL {name} = '{other}'; SET {name} = '{value}'",
		"SET {name} = '{value}' | SET LOCAL {name} = '{other}' | SET LOCAL {name} = DEFAULT",
		"SET LOCAL {name} = '{value}' | SELECT set_config('{name}', NULL, true) IS NULL",
		"SET LOCAL {name} = '{value}' | RESET {name}",
		"SELECT set_config('{name}', '{value}', false)",
		"SELECT set_config(upper('{name}'), v, true) FROM (VALUES ('{value}')) t (v)",
		"SELECT 1; SET LOCAL {name} = '{value}'",
		"DO $$ BEGIN SET {name} = '{value}'; END $$",
		"SELECT public.enter('{name}', '{value}', true)",
		"SELECT public.enter('{name}', '{value}', false)",
		"SET LOCAL {name} = '{value}' | SAVEPOINT s | SET LOCAL {name} = '{other}' | {read} | ROLLBACK TO s",
		"SAVEPOINT s | SET {name} = '{value}' | SAVEPOINT t | SET {name} = '{other}' | SELECT 1 / 0 | ROLLBACK TO t | RELEASE s",
	}
	for _, c := range tenancies {
		read := steps(w.query(c.query), memoised(w.query(c.query)))
		for _, way := range ways {
			w.run(c.fill(way, 0), func(w *world) {
				plain, ours := w.conns()
				for tenant := range 2 {
					set := w.script(c.fill(strings.ReplaceAll(way, "{read}", c.query), tenant))
					for _, use := range []func(context.Context, *sql.Conn) string{
						func(ctx context.Context, c *sql.Conn) string { return transact(ctx, c, steps(read, set, read)) },
						func(ctx context.Context, c *sql.Conn) string { return transact(ctx, c, steps(set, read)) },
						func(ctx context.Context, c *sql.Conn) string { return transactWith(ctx, c, nil, set) },
						func(ctx context.Context, c *sql.Conn) string {
							tx, err := c.BeginTx(ctx, readOnly)
							w.must(err)
							return steps(set, read)(ctx, tx) + pgtest.TellError(tx.Rollback())
						},
						func(ctx context.Context, c *sql.Conn) string { return set(ctx, c) },
					} {
						after := func(ctx context.Context, c *sql.Conn) string { return transact(ctx, c, read) }
						w.both(plain, ours, use)
						w.both(plain, ours, after)
						w.hit(func() { w.both(plain, ours, after) })
						w.both(plain, ours, func(ctx context.Context, conn *sql.Conn) string { return w.exec("RESET "+c.setting)(ctx, conn) })
					}
				}
			})
		}
	}
}

func TestTemporaryTableHidesARealOne(t *testing.T) {
	each(t, "CREATE TABLE a AS SELECT 1 AS v", func(w *world) {
		query := w.query("SELECT v FROM a ORDER BY v")
		read := steps(query, memoised(query))
		w.cached(read)
		plain, ours := w.conns()
		for _, statement := range []string{
			"CREATE TEMP TABLE other ()", "CREATE TEMP TABLE a AS SELECT 2 AS v", "INSERT INTO a VALUES (3)",
			"ALTER TABLE a RENAME TO b", "ALTER TABLE b RENAME TO a", "DISCARD TEMP",
		} {
			for _, conn := range []*sql.Conn{plain, ours} {
				pgtest.Exec(w, conn, statement)
			}
			for range 2 {
				w.both(plain, ours, func(ctx context.Context, c *sql.Conn) string { return transact(ctx, c, read) })
				w.cached(read) // on another connection
			}
		}
		w.hit(func() { transact(w.Context(), ours, read) })
	})
}

func TestTwoDatabasesAndTwoUsers(t *testing.T) {
	const schema = "CREATE TABLE a AS SELECT current_database() AS v; GRANT SELECT ON a TO PUBLIC"
	h := lease(t)
	first, second := newWorld(t, h.database(t), usual, schema), newWorld(t, h.database(t), usual, schema)
	third := *first
	third.connect(first.dsn + second.roles.Replace(" user={app}"))
	query := first.query("SELECT v, current_user FROM a")
	call := memoised(query)
	seen := map[string]bool{}
	for _, w := range []*world{first, second, &third} {
		want := w.cached(call)
		w.hit(func() { w.equal(want, call(w.Context(), w.db)) })
		w.hit(func() { w.equal(want, query(txcache.AllowStale(w.Context(), time.Hour), w.db)) })
		seen[want] = true
	}
	if len(seen) != 3 {
		t.Errorf("three clients saw only %v", seen)
	}
}

// A hit on a *sql.DB takes no connection, so it has to assume the state of one.
func TestCallOnAPoolFollowsItsConnection(t *testing.T) {
	w := once(t, tenants)
	w.sudo("GRANT {red}, {blue} TO {app}")
	w.plain.SetMaxOpenConns(1)
	w.db.SetMaxOpenConns(1)
	for _, c := range tenancies {
		call := memoised(w.query(c.query))
		for i := range 4 {
			set := w.exec(c.fill("SET {name} = '{value}'", i%2))
			if i >= 2 {
				inner := set
				set = func(ctx context.Context, q memo.Querier) string { return transact(ctx, q.(*sql.DB), inner) }
			}
			w.run(fmt.Sprint(c.setting, i), func(w *world) {
				w.equal(steps(set, call)(w.Context(), w.plain), steps(set, call)(w.Context(), w.db))
				w.hit(func() { w.equal(call(w.Context(), w.plain), call(w.Context(), w.db)) })
			})
		}
		for _, db := range []*sql.DB{w.plain, w.db} {
			pgtest.Exec(w, db, "RESET "+c.setting)
		}
	}
}
