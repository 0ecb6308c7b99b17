package readset

import (
	"slices"
	"testing"

	"github.com/txcache/txcache/internal/testkit/pgtest"
)

func TestSettingsOfALibraryThatIsNotLoadedYet(t *testing.T) {
	owner, dsn := loadSchema(t)
	owner.run(`CREATE EXTENSION pg_trgm;
		CREATE FUNCTION alike(text) RETURNS bool STABLE LANGUAGE plpgsql AS $$BEGIN RETURN $1 % 'a'; END$$`)
	c := connect(t, dsn+" user="+pgtest.Role(t, dsn, ""))
	c.begin()
	if a, _ := c.analyze("SELECT alike($1)"); !slices.Contains(a.Settings, "pg_trgm.similarity_threshold") {
		t.Errorf("%+v", a)
	}
}

// An index of an extension's own kind may give other rows than a sort does.
func TestApproximateIndex(t *testing.T) {
	c := connect(t, pgtest.DSN(t))
	// Every server can make a stand-in out of GiST and pg_trgm.
	schema, setting := `CREATE EXTENSION pg_trgm; CREATE ACCESS METHOD near TYPE INDEX HANDLER gisthandler;
		CREATE OPERATOR CLASS near_ops FOR TYPE text USING near AS OPERATOR 2 <-> (text, text) FOR ORDER BY float_ops,
			FUNCTION 1 gtrgm_consistent, FUNCTION 2 gtrgm_union, FUNCTION 3 gtrgm_compress, FUNCTION 4 gtrgm_decompress,
			FUNCTION 5 gtrgm_penalty, FUNCTION 6 gtrgm_picksplit, FUNCTION 7 gtrgm_same, FUNCTION 8 gtrgm_distance, STORAGE gtrgm;
		CREATE TABLE docs (id int PRIMARY KEY, tenant int, e text); CREATE INDEX ON docs USING near (e near_ops)`, "pg_trgm.similarity_threshold"
	if len(c.run("SELECT 1 FROM pg_available_extensions WHERE name = 'vector'")[0]) > 0 {
		schema, setting = `CREATE EXTENSION vector;
			CREATE TABLE docs (id int PRIMARY KEY, tenant int, e vector(2)); CREATE INDEX ON docs USING hnsw (e vector_l2_ops)`, "hnsw.ef_search"
	}
	c.run(schema + "; CREATE INDEX ON docs (tenant); CREATE TABLE exact AS TABLE docs; CREATE INDEX ON exact (tenant)")
	c.begin()
	for text, want := range map[string]struct{ keyed, library, planner bool }{
		"SELECT id FROM docs WHERE tenant = 1 ORDER BY e <-> $1 LIMIT 150":  {false, true, true},
		"SELECT id FROM exact WHERE tenant = 1 ORDER BY e <-> $1 LIMIT 150": {true, true, false},
		"SELECT e, $1::text FROM docs WHERE tenant = 1 AND id - 1 > 0":      {true, false, false},
	} {
		a, st := c.analyze(text)
		tags := c.read(a, st, "[1,2]").Tags
		if len(tags) != 1 || (tags[0].Key != 0) != want.keyed ||
			slices.Contains(a.Settings, setting) != want.library || slices.Contains(a.Settings, "enable_indexscan") != want.planner {
			t.Errorf("%s: %v, %v, %v", text, a.Reason, tags, a.Settings)
		}
	}
}
