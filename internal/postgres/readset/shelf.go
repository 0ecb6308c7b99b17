package readset

import (
	"encoding/json"
	"maps"
	"slices"
	"strings"

	"github.com/txcache/txcache/internal/postgres/wire"
)

// A shelf holds the objects of one kind that a statement may use. What its store
// does not know yet, the next question asks for.
type shelf[T interface{ base() *object }] struct {
	store  *store
	byOID  map[uint32]T
	byName map[string][]T
	found  map[name][]T
	err    error // from decoding

	wantedNames map[name]bool
	wantedOIDs  map[uint32]bool
}

func newShelf[T interface{ base() *object }](s *store) *shelf[T] {
	return &shelf[T]{
		store: s, byOID: map[uint32]T{}, byName: map[string][]T{}, found: map[name][]T{},
		wantedNames: map[name]bool{}, wantedOIDs: map[uint32]bool{},
	}
}

// knows reports whether find has the answer for n.
func (s *shelf[T]) knows(n name) bool {
	_, known := s.store.find(n)
	if !known {
		s.wantedNames[n] = true
	}
	return known
}

// find returns the objects that n may mean.
func (s *shelf[T]) find(n name) []T {
	found, ok := s.found[n]
	if ok || !s.knows(n) {
		return found
	}
	records, _ := s.store.find(n)
	for _, r := range records {
		if o, ok := s.take(r); ok {
			found = append(found, o)
		}
	}
	s.found[n] = found
	return found
}

// get is like find, for an OID.
func (s *shelf[T]) get(oid uint32) (o T, ok bool) {
	if o, ok = s.byOID[oid]; ok {
		return o, true
	}
	r, known := s.store.get(oid)
	if !known {
		s.wantedOIDs[oid] = true
	}
	if r == nil {
		return o, false
	}
	return s.take(r)
}

func (s *shelf[T]) take(r *record) (o T, ok bool) {
	if o, ok = s.byOID[r.OID]; ok {
		return o, true
	}
	if err := json.Unmarshal(r.text, &o); err != nil {
		s.err = err
		return o, false
	}
	s.byOID[r.OID], s.byName[r.Name] = o, append(s.byName[r.Name], o)
	return o, true
}

// A question is a query of the catalog, with what to do with its rows.
type question struct {
	query  string
	answer func(wire.Result) error
}

// ask appends the question for what is wanted, if anything is. path is an
// expression for the session's path.
func (s *shelf[T]) ask(questions []question, path string) []question {
	wanted, oids := slices.Collect(maps.Keys(s.wantedNames)), slices.Collect(maps.Keys(s.wantedOIDs))
	if len(wanted)+len(oids) == 0 {
		return questions
	}
	clear(s.wantedNames)
	clear(s.wantedOIDs)
	var schemas, names []string
	for _, n := range wanted {
		schemas, names = append(schemas, n.schema), append(names, n.name)
	}
	query := strings.NewReplacer("$oids", wire.OIDs(oids), "$stored", storedColumns, "$path", path,
		"$names", "unnest("+quoteArray(schemas)+"::name[], "+quoteArray(names)+"::name[])").Replace(s.store.query)
	return append(questions, question{query, func(reply wire.Result) error { return s.store.add(wanted, oids, reply) }})
}
