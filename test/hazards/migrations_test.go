package hazards

import (
	"testing"

	"github.com/txcache/txcache/internal/testkit/pgtest"
)

func TestSchemaChanges(t *testing.T) {
	each(t, `
		CREATE TYPE mood AS ENUM ('sad', 'glad');
		CREATE TYPE pair AS (x int, y int);
		CREATE TABLE a (id int PRIMARY KEY, v int, m mood, p pair);
		INSERT INTO a VALUES (1, 1, 'sad', (1, 2)), (2, 2, 'glad', NULL);
		CREATE VIEW shown AS SELECT id FROM a WHERE id = 1;
		CREATE FUNCTION f(int8) RETURNS int STABLE LANGUAGE sql AS 'SELECT 1';
		CREATE SCHEMA {app}; GRANT USAGE ON SCHEMA {app} TO {app}`,
		func(w *world) {
			const ids = "SELECT id FROM a ORDER BY id"
			w.noticesAll([]change{
				{"view replaced", "SELECT id FROM shown", "CREATE OR REPLACE VIEW shown AS SELECT id FROM a WHERE id = 2"},
				{"function replaced", "SELECT f(1)", "CREATE OR REPLACE FUNCTION f(int8) RETURNS int STABLE LANGUAGE sql AS 'SELECT 2'"},
				{"function overloaded", "SELECT f(1)", "CREATE FUNCTION f(int) RETURNS int STABLE LANGUAGE sql AS 'SELECT v FROM a WHERE id = 1'"},
				{"table that the overload reads", "SELECT f(1)", bumpA},
				{"column retyped", readA, "ALTER TABLE a ALTER v TYPE int8"},
				{"label renamed", "SELECT m FROM a WHERE id = 1", "ALTER TYPE mood RENAME VALUE 'sad' TO 'blue'"},
				{"label added", "SELECT enum_range(NULL::mood)", "ALTER TYPE mood ADD VALUE 'calm'"},
				{"field added", "SELECT p FROM a WHERE id = 1", "ALTER TYPE pair ADD ATTRIBUTE z int"},
				{"row security enabled", ids, "ALTER TABLE a ENABLE ROW LEVEL SECURITY"},
				{"policy created", ids, "CREATE POLICY one ON a USING (id = 1); CREATE POLICY red ON a TO {red} USING (true)"},
				{"policy altered", ids, "ALTER POLICY one ON a USING (id = 2)"},
				{"role granted", ids, "sudo GRANT {red} TO {app}"},
				{"role revoked", ids, "sudo REVOKE {red} FROM {app}"},
				{"row security bypassed", ids, "sudo ALTER ROLE {app} BYPASSRLS"},
				{"table hidden by another", ids, "CREATE TABLE {app}.a AS SELECT 9 AS id; GRANT SELECT ON {app}.a TO {app}"},
				{"schema renamed", ids, "ALTER SCHEMA {app} RENAME TO gone"},
			})
			for _, c := range []change{
				{"function", "SELECT f(1)", "REVOKE EXECUTE ON FUNCTION f(int) FROM PUBLIC"},
				{"schema", "SELECT id FROM gone.a", "REVOKE USAGE ON SCHEMA gone FROM {app}"},
				{"table", readA, "REVOKE SELECT ON a FROM {app}; GRANT SELECT (id) ON a TO {app}"},
				{"column", ids, "REVOKE SELECT (id) ON a FROM {app}"},
			} {
				w.run("revoke on "+c.name, func(w *world) {
					w.cached(w.query(c.query))
					w.write(c.write)
					w.fails("42501", w.uncached(w.query(c.query)))
				})
			}
		})
}

// The owner migrates through txcache, and the application writes after each step.
func TestMigrations(t *testing.T) {
	each(t, "CREATE TABLE a (id int PRIMARY KEY, v int, old text UNIQUE); INSERT INTO a VALUES (1, 1, 'x')", func(w *world) {
		w.owner = w.feed.Open(w, w.dsn+w.roles.Replace(" user={owner}"))
		read := w.query("SELECT * FROM a WHERE id = '1'")
		for _, migration := range []string{
			"ALTER TABLE a ADD added int DEFAULT 7",
			"ALTER TABLE a RENAME added TO renamed",
			"ALTER TABLE a ALTER renamed DROP DEFAULT, ALTER renamed TYPE json USING to_json(renamed)",
			"ALTER TABLE a DROP old",
			"ALTER TABLE a ALTER id TYPE text",
			"CREATE UNIQUE INDEX ON a (v)",
			"ALTER TABLE a DROP CONSTRAINT a_pkey",
			"CREATE TABLE b AS TABLE a; DROP TABLE a; ALTER TABLE b RENAME TO a",
		} {
			w.run(migration, func(w *world) {
				w.cached(read)
				w.write(migration)
				w.notices(read, func() {
					pgtest.Exec(w, w.db, "INSERT INTO a (id) VALUES ('2'); DELETE FROM a WHERE id = '2'; UPDATE a SET v = v + 1")
				})
			})
		}
		w.install()
		w.survives(read, "UPDATE a SET v = v")
	})
}
