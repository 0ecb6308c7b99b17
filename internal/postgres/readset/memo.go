package readset

import (
	"context"
	"encoding/json"
	"slices"
	"strings"
	"sync"
	"sync/atomic"

	"github.com/txcache/txcache/internal/cache/tag"
	"github.com/txcache/txcache/internal/postgres/wire"
)

// maxMemoBytes is the size past which a Memo starts afresh.
const maxMemoBytes = 2 << 20

// A Memo lets analyses share what they read from the catalog, so that one of tables
// that are known already costs the server little more than a plan.
//
// It holds for as long as an Analysis does: for one session state, one schema and one
// Tracker. The zero Memo is ready, and is safe for concurrent use.
type Memo struct{ current atomic.Pointer[knowledge] }

// Size estimates the bytes of memory that m holds.
func (m *Memo) Size() int {
	if k := m.current.Load(); k != nil {
		return int(k.bytes.Load())
	}
	return 0
}

func (m *Memo) knowledge() *knowledge {
	k := m.current.Load()
	if k == nil || k.bytes.Load() > maxMemoBytes {
		fresh := newKnowledge()
		if m.current.CompareAndSwap(k, fresh) {
			return fresh
		}
		return m.knowledge()
	}
	return k
}

// knowledge is the server's answers so far. It only grows.
type knowledge struct {
	database atomic.Pointer[database] // nil until the first answer
	bytes    atomic.Int64

	relations, functions, types store

	mu       sync.Mutex
	tracking map[uint32]*tag.Tracking // nil for a table that is not tracked
}

func newKnowledge() *knowledge {
	k := &knowledge{tracking: map[uint32]*tag.Tracking{}}
	k.relations.init(k, relationsSQL, true)
	k.functions.init(k, functionsSQL, false)
	k.types.init(k, typesSQL, false)
	return k
}

// track asks about those of tables that it has not asked about before.
func (k *knowledge) track(ctx context.Context, q wire.Querier, track Tracker, tables []uint32) (map[uint32]tag.Tracking, error) {
	k.mu.Lock()
	unknown := slices.DeleteFunc(slices.Clone(tables), func(oid uint32) bool { _, known := k.tracking[oid]; return known })
	k.mu.Unlock()
	var answer map[uint32]tag.Tracking
	if len(unknown) > 0 {
		var err error
		if answer, err = track(ctx, q, unknown); err != nil {
			return nil, err
		}
	}
	k.mu.Lock()
	defer k.mu.Unlock()
	for _, oid := range unknown {
		k.tracking[oid] = nil
		if t, ok := answer[oid]; ok {
			k.tracking[oid] = &t
			k.bytes.Add(int64(64*len(t.Keys) + sizeOfStrings(t.Columns)))
		}
	}
	tracking := map[uint32]tag.Tracking{}
	for _, oid := range tables {
		if t := k.tracking[oid]; t != nil {
			tracking[oid] = *t
		}
	}
	return tracking, nil
}

// A record is an object as the server described it. Each analysis decodes its own copy.
type record struct {
	object
	text json.RawMessage
}

// A store holds the answers about one kind of object.
type store struct {
	*knowledge
	query  string
	unique bool // a name means one object: the first on the path

	mu     sync.Mutex
	asked  map[name]bool
	byOID  map[uint32]*record // nil if there is none
	byName map[string][]*record
}

func (s *store) init(k *knowledge, query string, unique bool) {
	_, query, _ = strings.Cut(query, "\n") // its heading names the placeholders
	s.knowledge, s.query, s.unique = k, query, unique
	s.asked, s.byOID, s.byName = map[name]bool{}, map[uint32]*record{}, map[string][]*record{}
}

// find returns what n may mean, if that is known. A name without a schema is looked
// for on the session's path.
func (s *store) find(n name) (found []*record, known bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	schemas := []string{n.schema}
	if n.schema == "" {
		if !s.asked[n] {
			return nil, false
		}
		schemas = s.database.Load().Path
	}
	for _, schema := range schemas {
		for _, r := range s.byName[n.name] {
			if r.Schema == schema {
				if found = append(found, r); s.unique {
					return found, true
				}
			}
		}
	}
	return found, s.asked[n]
}

func (s *store) get(oid uint32) (r *record, known bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	r, known = s.byOID[oid]
	return r, known
}

// add takes the reply to a query for names and oids.
func (s *store) add(names []name, oids []uint32, reply wire.Result) error {
	records := make([]*record, len(reply))
	for i, row := range reply {
		records[i] = &record{text: json.RawMessage(row[0])}
		if err := json.Unmarshal(records[i].text, &records[i].object); err != nil {
			return err
		}
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, r := range records {
		if s.byOID[r.OID] == nil {
			s.byOID[r.OID], s.byName[r.Name] = r, append(s.byName[r.Name], r)
			s.bytes.Add(int64(256 + len(r.text)))
		}
	}
	for _, n := range names {
		s.asked[n.clone()] = true
	}
	for _, oid := range oids {
		if _, known := s.byOID[oid]; !known {
			s.byOID[oid] = nil
		}
	}
	s.bytes.Add(int64(96 * (len(names) + len(oids))))
	return nil
}
