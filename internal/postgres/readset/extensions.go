package readset

import (
	"context"
	"maps"
	"path"
	"slices"
	"strings"

	"github.com/txcache/txcache/internal/postgres/wire"
)

// libraryName returns "postgis" for "$libdir/postgis-3".
func libraryName(file string) string {
	return strings.TrimRight(strings.TrimSuffix(path.Base(file), ".so"), "-.0123456789")
}

// settingless holds the libraries that define no setting.
var settingless = setOf(`btree_gin btree_gist citext cube earthdistance fuzzystrmatch hstore _int ltree seg unaccent uuid-ossp`)

// steady holds, by library, the compiled functions that are marked STABLE, yet depend
// only on their arguments, on settings and on definitions.
var steady = map[string]map[string]bool{
	"pg_trgm": setOf(`show_limit similarity_op word_similarity_op word_similarity_commutator_op
		strict_word_similarity_op strict_word_similarity_commutator_op`),
	"unaccent": setOf(`unaccent_dict`),
	"postgis":  setOf(`ST_AsGeoJsonRow`),
}

// isBelieved reports whether f gives the same for the same arguments and settings, by
// its makers' word. PostGIS counts its table of coordinate systems as constant.
func (f *function) isBelieved() bool {
	if f.Language == "c" {
		return f.Volatility == "i" || f.Volatility == "s" && steady[libraryName(f.Library)][f.Body]
	}
	return f.Volatility == "i" && f.Extension == "postgis"
}

// compiledCode returns a function of each library with settings that the statement may run.
func (c *catalog) compiledCode() []uint32 {
	functions := map[string]uint32{}
	note := func(library string, function uint32) {
		if library != "" && !settingless[libraryName(library)] {
			functions[library] = function
		}
	}
	for _, f := range c.called {
		note(f.Library, f.OID)
	}
	for _, o := range c.believed {
		note(o.Library, o.Function)
	}
	for _, t := range c.types {
		if t.target {
			note(t.Library, t.Input)
		}
	}
	return slices.Sorted(maps.Values(functions))
}

// approximates reports whether the statement may ask an extension's index on r for the
// nearest rows. Which it finds then depends on the plan, and on rows that do not match.
func (c *catalog) approximates(r *relation) bool {
	return r.CustomIndex && slices.ContainsFunc(c.believed, func(o operator) bool { return o.Ranks })
}

// addExtensionSettings adds those that compiled code may read. The server does not tell
// which library defined a setting, so it takes those of all but the server's monitors.
func (j *judge) addExtensionSettings(ctx context.Context, s *session) error {
	functions := j.compiledCode()
	if len(functions) == 0 {
		return nil
	}
	wanted := `name ~ '\.' AND name !~ '^(plpgsql|auto_explain|pg_stat_\w+|pgaudit)\.'`
	if slices.ContainsFunc(sortedValues(j.relations), j.approximates) {
		wanted += ` OR name ~ '^enable_|_cost$' AND name !~ '^jit' OR name IN ('work_mem', 'effective_cache_size', 'plan_cache_mode')`
	}
	// A library defines its settings once it is loaded, which its validator does.
	results, err := s.Query(ctx, `SELECT count(fmgr_c_validator(f)::text) FROM unnest(`+wire.OIDs(functions)+`::oid[]) f
		WHERE has_function_privilege(f, 'EXECUTE') AND has_language_privilege('c', 'USAGE');
		SELECT lower(name) FROM pg_settings WHERE context NOT IN ('internal', 'postmaster') AND (`+wanted+`)`)
	if err != nil {
		return err
	}
	if len(results) != 2 {
		return errReply
	}
	for _, row := range results[1] {
		j.settings[row[0]] = true
	}
	return nil
}
