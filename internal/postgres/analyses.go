package postgres

import (
	"cmp"
	"context"
	"hash/maphash"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/txcache/txcache/internal/cache/upstream"
	"github.com/txcache/txcache/internal/postgres/readset"
	"github.com/txcache/txcache/internal/postgres/schema"
	"github.com/txcache/txcache/internal/postgres/wire"
	"github.com/txcache/txcache/interval"
)

// untrackedLife bounds the use of an analysis where nothing reports schema
// changes. Each use checks the objects that it knows of, but a new operator or
// cast, say, could change what the statement means.
const untrackedLife = time.Minute

const analysisPatience = 250 * time.Millisecond

// firstUserOID is the lowest OID of an object that is not built in.
const firstUserOID = 16384

// An analysis is a statement's read set, with what shows that it still applies.
type analysis struct {
	*readset.Analysis
	serial    uint64
	relations []uint32  // the users' own
	tables    string    // names that set
	print     *print    // of the catalog that it was made from; nil until it is guarded
	expires   time.Time // or zero
	watched   []*watched
	unwatched bool        // a change to its relations could go unnoticed
	small     atomic.Bool // its last result was checked before the caller had any of it
}

type analysisKey struct {
	epoch  uint64
	schema interval.Timestamp
	state  upstream.Digest
	shape  string
}

// analyses remembers analyses within a limit of bytes.
type analyses struct {
	limit  int
	made   atomic.Uint64
	larges [4096]atomic.Bool // by the hash of a shape

	mu     sync.RWMutex
	all    map[analysisKey]*analysis
	making map[analysisKey]chan struct{} // closed when done with
	bytes  int
	epoch  uint64
	schema interval.Timestamp // the newest seen
}

// large returns whether a shape, or one with the same hash, has ever given many rows.
func (m *analyses) large(shape string) *atomic.Bool {
	return &m.larges[maphash.String(shapeSeed, shape)%uint64(len(m.larges))]
}

var shapeSeed = maphash.MakeSeed()

func (m *analyses) get(key analysisKey) *analysis {
	m.mu.RLock()
	defer m.mu.RUnlock()
	if a := m.all[key]; a != nil && (a.expires.IsZero() || time.Now().Before(a.expires)) {
		return a
	}
	return nil
}

// await is get for a caller who makes the analysis if there is none, and then calls
// done. An analysis costs many queries, so it first waits a moment for one that is
// being made; no longer, as its maker may be queued behind the caller's locks.
func (m *analyses) await(ctx context.Context, key analysisKey) (a *analysis, done func()) {
	if a := m.get(key); a != nil {
		return a, func() {}
	}
	m.mu.Lock()
	made := m.making[key]
	if made == nil {
		defer m.mu.Unlock()
		if m.making == nil {
			m.making = map[analysisKey]chan struct{}{}
		}
		made = make(chan struct{})
		m.making[key] = made
		return nil, func() {
			m.mu.Lock()
			defer m.mu.Unlock()
			delete(m.making, key)
			close(made)
		}
	}
	m.mu.Unlock()
	select {
	case <-made:
	case <-time.After(analysisPatience):
	case <-ctx.Done():
	}
	return m.get(key), func() {}
}

func (m *analyses) put(key analysisKey, a *analysis) {
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.all == nil || key.epoch != m.epoch || key.schema > m.schema {
		m.all, m.bytes, m.epoch, m.schema = map[analysisKey]*analysis{}, 0, key.epoch, key.schema
	}
	m.deleteLocked(key)
	if a.size(key) > m.limit/4 {
		return
	}
	key.shape = strings.Clone(key.shape)
	m.all[key] = a
	m.bytes += a.size(key)
	for victim := range m.all { // in random order
		if m.bytes <= m.limit {
			break
		}
		m.deleteLocked(victim)
	}
}

func (m *analyses) deleteLocked(key analysisKey) {
	if a := m.all[key]; a != nil {
		m.bytes -= a.size(key)
		delete(m.all, key)
	}
}

func (a *analysis) size(key analysisKey) int {
	return a.Size() + len(key.shape) + 32*len(a.relations) + 320
}

// interruptible keeps the server's answer to a cancellation, which is the error
// that lib/pq would give for the statement itself.
type interruptible struct {
	wire.Querier
	cancelled error
}

func (q *interruptible) Query(ctx context.Context, script string) ([]wire.Result, error) {
	results, err := q.Querier.Query(ctx, script)
	if ctx.Err() != nil && wire.Code(err) == "57014" {
		q.cancelled = err
	}
	return results, err
}

// analyse gives r a new analysis, which is remembered once it has been guarded.
func (s *Session) analyse(ctx context.Context, r *running) error {
	var track readset.Tracker
	if feed := s.db.options.Feed; s.export.Tracked && feed != nil {
		track = feed.Tracked
	} else if s.export.Tracked {
		track = schema.Tracked
	}
	q := interruptible{Querier: s.link}
	found, err := readset.Analyze(ctx, &q, r.query.Statement, track)
	if err != nil {
		return s.check(cmp.Or(q.cancelled, err))
	}
	first, _ := slices.BinarySearch(found.Relations, firstUserOID)
	a := &analysis{Analysis: found, serial: s.db.analyses.made.Add(1), relations: found.Relations[first:], tables: wire.OIDs(found.Relations[first:])}
	r.execution = nil
	if r.analysis = a; !s.export.Tracked {
		a.expires = time.Now().Add(untrackedLife)
	}
	if a.Reason != (upstream.Reason{}) {
		return nil
	}
	if ok, err := s.rightsAgree(ctx, a); !ok {
		a.Reason, a.Transient = reasonDisagrees, true
		return err
	}
	if !s.export.Watched || len(a.relations) == 0 {
		return nil
	}
	results, err := sheltered{s.link}.Query(ctx, schema.WatchSQL(a.relations))
	if err != nil && !refused(err) {
		return s.check(err)
	}
	a.unwatched = true
	if len(results) == 1 {
		if digests := schema.ParseWatch(results[0]); len(digests) == len(a.relations) {
			var ok bool
			a.watched, ok = s.db.watch.add(s.export.Epoch, s.at.TS, digests)
			a.unwatched = !ok
		}
	}
	if a.unwatched {
		a.expires = time.Now().Add(time.Second)
	}
	return nil
}
