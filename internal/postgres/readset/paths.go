package readset

import (
	"slices"
	"strings"

	"github.com/txcache/txcache/internal/encoding/sqltext"
)

// A searchPath is the schemas in which a name is looked for. The schema "" stands for
// all of the session's path, as the server resolves it for the session's role.
type searchPath []string

// pathsFor returns each path through which s may resolve n.
func (c *catalog) pathsFor(s *source, n name) []searchPath {
	switch {
	case n.schema != "":
		return []searchPath{{n.schema}}
	case s.origin == inDefinition:
		return []searchPath{{"pg_catalog"}}
	case s.origin != inBody:
		return []searchPath{{""}}
	}
	if own, ok := s.function.setting("search_path"); ok {
		return []searchPath{c.expand(own)}
	}
	// It has the path of its caller, which may be any of the functions.
	paths := []searchPath{{""}}
	if len(c.otherRoles) > 0 {
		paths = append(paths, c.expand(c.database.PathSetting))
	}
	for _, setting := range c.otherPaths {
		paths = append(paths, c.expand(setting))
	}
	return paths
}

// noteContext records how f changes the way in which names resolve while it runs.
func (c *catalog) noteContext(f *function) {
	if path, ok := f.setting("search_path"); ok && !slices.Contains(c.otherPaths, path) {
		c.otherPaths = append(c.otherPaths, path)
	}
	if f.Definer != "" {
		c.otherRoles = append(c.otherRoles, f.Definer)
	}
	for _, setting := range []string{"role", "session_authorization"} {
		if role, ok := f.setting(setting); ok {
			c.otherRoles = append(c.otherRoles, role, c.database.SessionUser)
		}
	}
}

// expand returns the schemas that a value of search_path may stand for. The implicit
// ones come first, which is safe because a relation in either is never cached.
func (c *catalog) expand(setting string) searchPath {
	path := searchPath{"pg_catalog"}
	for _, schema := range c.database.Path {
		if strings.HasPrefix(schema, "pg_temp") {
			path = append(path, schema)
		}
	}
	for _, schema := range splitNames(setting) {
		if schema == "$user" {
			path = append(append(path, c.database.User), c.otherRoles...)
		} else if schema != "" {
			path = append(path, schema)
		}
	}
	return path
}

// splitNames reads a list of identifiers as the server reads search_path.
func splitNames(list string) (names []string) {
	quoted, start := false, 0
	for i, c := range list + "," {
		if quoted = quoted != (c == '"'); c != ',' || quoted {
			continue
		}
		t := sqltext.Token{Class: sqltext.Word, Text: strings.Trim(list[start:i], space)}
		if len(t.Text) > 1 && t.Text[0] == '"' {
			t.Class = sqltext.Quoted
		}
		names, start = append(names, t.Name()), i+1
	}
	return names
}

// findRelations returns the relations that s may mean by n.
func (c *catalog) findRelations(s *source, n name) (found []*relation) {
	for _, path := range c.pathsFor(s, n) {
		known := true
		for _, schema := range path {
			known = c.relationShelf.knows(name{schema, n.name}) && known
		}
		for i := 0; known && i < len(path); i++ {
			here := c.relationShelf.find(name{path[i], n.name})
			// The server passes over a schema that the role may not use.
			if found = append(found, here...); len(here) > 0 && here[0].Selectable && len(c.otherRoles) == 0 {
				break
			}
		}
	}
	return found
}

// findAll returns the functions or types that s may mean by n.
func findAll[T interface{ base() *object }](c *catalog, shelf *shelf[T], s *source, n name) (found []T) {
	for _, schema := range slices.Concat(c.pathsFor(s, n)...) {
		found = append(found, shelf.find(name{schema, n.name})...)
	}
	return found
}

// isBuiltinType reports whether s surely means a built-in type by n, if it means a type.
func (c *catalog) isBuiltinType(s *source, n name) bool {
	if n.schema != "" {
		return n.schema == "pg_catalog"
	}
	return s.origin == inDefinition ||
		s.origin != inBody && commonTypes[n.name] && c.database != nil && c.database.Path[0] == "pg_catalog"
}
