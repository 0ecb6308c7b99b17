package schema

import (
	"maps"
	"slices"
	"strings"
	"testing"

	"github.com/txcache/txcache/internal/cache/tag"
)

const migrated = `
	CREATE SCHEMA s; CREATE TYPE mood AS ENUM ('sad', 'ok'); CREATE DOMAIN small AS int; CREATE TYPE pair AS (a int);
	CREATE TABLE t (id int PRIMARY KEY, n int, m mood); CREATE VIEW v AS SELECT id FROM t; CREATE TABLE spare (LIKE t);
	CREATE TABLE p (id int) PARTITION BY LIST (id); CREATE TABLE p1 (id int); CREATE TABLE bare ();
	CREATE FUNCTION f(int) RETURNS int LANGUAGE sql IMMUTABLE AS 'SELECT 1';
	CREATE FUNCTION g(mood) RETURNS int LANGUAGE sql IMMUTABLE AS 'SELECT 1';
	CREATE TEXT SEARCH CONFIGURATION words (COPY = english); CREATE TEXT SEARCH DICTIONARY stems (TEMPLATE = simple)`

// Each line can alter the result of a query on t, v or p. The owner runs it, or a
// superuser if it starts with #.
const schemaChanges = `ALTER TABLE t ADD extra int
ALTER TABLE t RENAME extra TO more
ALTER TABLE t ALTER more TYPE int8
ALTER TABLE t ALTER more TYPE int8 USING more + 1
ALTER TABLE t DROP more
ALTER TABLE t DROP CONSTRAINT t_pkey
ALTER TABLE t DISABLE TRIGGER txcache_insert; ALTER TABLE t ENABLE ALWAYS TRIGGER txcache_insert
GRANT SELECT (n) ON t TO $app
REVOKE SELECT (n) ON t FROM $app
GRANT SELECT ON v TO $app
REVOKE SELECT ON v FROM $app
ALTER TABLE t ENABLE ROW LEVEL SECURITY
CREATE POLICY mine ON t USING (id = 1)
ALTER POLICY mine ON t USING (id = 2)
DROP POLICY mine ON t
ALTER TABLE t FORCE ROW LEVEL SECURITY
ALTER TABLE t DISABLE ROW LEVEL SECURITY; ALTER TABLE t ENABLE ROW LEVEL SECURITY
CREATE OR REPLACE VIEW v AS SELECT id FROM t WHERE n > 0
ALTER VIEW v SET (security_barrier)
CREATE TABLE s.t ()
DROP TABLE s.t
ALTER TABLE spare INHERIT t
ALTER TABLE spare NO INHERIT t
ALTER TABLE t INHERIT bare
ALTER TABLE p ATTACH PARTITION p1 FOR VALUES IN (1)
ALTER TABLE p DETACH PARTITION p1 CONCURRENTLY
CREATE TABLE p2 PARTITION OF p DEFAULT
DROP TABLE p2
ALTER TABLE t RENAME TO old; ALTER TABLE spare RENAME TO t
ALTER TABLE old SET SCHEMA s
CREATE OR REPLACE FUNCTION f(int) RETURNS int LANGUAGE sql IMMUTABLE AS 'SELECT 2'
ALTER FUNCTION f VOLATILE
REVOKE EXECUTE ON FUNCTION f FROM PUBLIC
CREATE FUNCTION s.lower(varchar) RETURNS text LANGUAGE sql AS 'SELECT 1::text'
DROP FUNCTION s.lower
CREATE OPERATOR ! (RIGHTARG = int, FUNCTION = f)
CREATE CAST (mood AS int) WITH FUNCTION g
CREATE AGGREGATE total(int) (SFUNC = int4pl, STYPE = int)
CREATE OR REPLACE AGGREGATE total(int) (SFUNC = int4mul, STYPE = int)
ALTER TYPE mood RENAME VALUE 'ok' TO 'fine'
ALTER TYPE mood ADD VALUE 'glad'
ALTER TYPE mood RENAME TO temper
ALTER TYPE pair ADD ATTRIBUTE b int
ALTER TYPE pair RENAME ATTRIBUTE a TO c
ALTER DOMAIN small ADD CHECK (VALUE < 9)
ALTER DOMAIN small SET NOT NULL
CREATE DOMAIN s.small AS text
DROP DOMAIN small
CREATE COLLATION s."C" FROM "POSIX"
ALTER TEXT SEARCH CONFIGURATION words ALTER MAPPING FOR asciiword WITH simple
ALTER TEXT SEARCH DICTIONARY stems (STOPWORDS = english)
GRANT USAGE ON SCHEMA s TO $app
ALTER SCHEMA s RENAME TO z
#DROP OWNED BY $app
#ALTER VIEW v OWNER TO $group
#GRANT $group TO $app
#ALTER ROLE $app NOINHERIT
#REVOKE $group FROM $app
#ALTER ROLE $app BYPASSRLS
#DROP VIEW v`

const harmless = `INSERT INTO t VALUES (1); UPDATE t SET n = 1; DELETE FROM t
VACUUM ANALYZE t
CREATE INDEX ON t (n)
COMMENT ON TABLE t IS 'a table'
BEGIN; ALTER TABLE t ADD never int; ROLLBACK
CREATE TABLE IF NOT EXISTS t (); DROP TABLE IF EXISTS nothing
CREATE TEMP TABLE t (id serial PRIMARY KEY, n int DEFAULT 1 CHECK (n > 0), doc text)
GRANT SELECT, UPDATE (n) ON t TO $app; REVOKE ALL ON SEQUENCE t_id_seq FROM $app
CREATE POLICY mine ON t USING (true); CREATE RULE r AS ON DELETE TO t DO NOTHING; ALTER TABLE t RENAME CONSTRAINT t_pkey TO k
CREATE TRIGGER g BEFORE UPDATE ON t FOR EACH ROW EXECUTE FUNCTION suppress_redundant_updates_trigger(); DROP TRIGGER g ON t
CREATE FUNCTION pg_temp.h() RETURNS int LANGUAGE sql AS 'SELECT 1'; REVOKE ALL ON FUNCTION pg_temp.h FROM PUBLIC
CREATE DOMAIN pg_temp.d AS int; ALTER DOMAIN d ADD CHECK (true); GRANT USAGE ON DOMAIN d TO $app; DROP DOMAIN d
DROP TABLE pg_temp.t`

func TestSchemaChangesAreNoticed(t *testing.T) {
	for _, mode := range []string{"event triggers", "watched relations", "all relations"} {
		t.Run(mode, func(t *testing.T) {
			owner, super := asOwner(t)
			app, appRole := super.newRole()
			_, group := super.newRole()
			owner.exec(migrated)
			switch mode {
			case "event triggers":
				super.install()
			case "watched relations":
				owner.install()
				app.watch = []uint32{app.oid("t"), app.oid("v"), app.oid("p")}
			default:
				owner.install()
				app.all = true
			}
			last := app.poll()
			if last.Events != (mode == "event triggers") || last.Events != app.status().Events {
				t.Fatalf("events are %v", last.Events)
			}
			if digests := ParseWatch(app.query(WatchSQL(app.watch))[0]); !maps.Equal(digests, last.Relations) || len(digests) != len(app.watch) {
				t.Errorf("watching gives %v, and polling %v", digests, last.Relations)
			}
			expect := func(lines string, want bool) {
				for line := range strings.Lines(strings.NewReplacer("$app", appRole, "$group", group).Replace(lines)) {
					if rest, ok := strings.CutPrefix(line, "#"); ok {
						super.exec(rest)
					} else {
						owner.exec(line)
					}
					p := app.poll()
					got := slices.Contains(p.Changes, tag.Schema) || p.Shared != last.Shared || p.Roles != last.Roles || !maps.Equal(p.Relations, last.Relations)
					if got != want {
						t.Errorf("noticed %v, want %v: %s", got, want, line)
					}
					last = p
				}
			}
			expect(harmless, false)
			expect(schemaChanges, true)
			if last.Events {
				expect("#ALTER EVENT TRIGGER txcache_ddl DISABLE; ALTER EVENT TRIGGER txcache_ddl ENABLE ALWAYS\n"+
					"#SET session_replication_role = replica; ALTER TABLE p ADD n int; RESET ALL\n"+
					"#ALTER EVENT TRIGGER txcache_drop DISABLE\nCREATE SCHEMA later", true)
				if r := app.status(); last.Events || !r.Outdated {
					t.Errorf("with an event trigger off, events are %v and outdated is %v", last.Events, r.Outdated)
				}
			}
		})
	}
}
