package postgres

import (
	"cmp"
	"context"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/txcache/txcache/internal/cache/tag"
	"github.com/txcache/txcache/internal/cache/upstream"
	"github.com/txcache/txcache/internal/postgres/readset"
	"github.com/txcache/txcache/internal/postgres/schema"
	"github.com/txcache/txcache/internal/postgres/wire"
)

const analysisPatience = 250 * time.Millisecond

// firstUserOID is the lowest OID of an object that is not built in.
const firstUserOID = 16384

// An analysis is what all statements of one shape read.
type analysis struct {
	*readset.Analysis
	relations []uint32 // the users' own
	names     map[uint32]string
	refreshed bool
}

type analysisKey struct {
	version upstream.Digest
	shape   string
}

func keyOf(q *upstream.Query) analysisKey { return analysisKey{q.Version, q.Shape} }

// analyses remembers analyses within a limit of bytes.
type analyses struct {
	limit int

	mu     sync.RWMutex
	all    map[analysisKey]*analysis
	making map[analysisKey]chan struct{} // closed when done with
	memos  map[upstream.Digest]*readset.Memo
	bytes  int
}

func (m *analyses) get(key analysisKey) *analysis {
	m.mu.RLock()
	defer m.mu.RUnlock()
	return m.all[key]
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
	if m.all == nil {
		m.all = map[analysisKey]*analysis{}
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
	return a.Size() + len(key.shape) + 96*len(a.relations) + 320
}

// memo returns what the analyses of one version share.
func (m *analyses) memo(version upstream.Digest) *readset.Memo {
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.memos[version] == nil {
		if m.memos == nil || len(m.memos) > m.limit>>21 { // each takes 2 MB at most
			m.memos = map[upstream.Digest]*readset.Memo{}
		}
		m.memos[version] = new(readset.Memo)
	}
	return m.memos[version]
}

// A prober is the way to the server of an analysis. With its first script it begins a
// transaction if need be, and checks that the statement has left the settings as they were.
type prober struct {
	*Session
	sent, unsettled bool
}

func (p *prober) Query(ctx context.Context, script string) ([]wire.Result, error) {
	if p.sent {
		return p.link.Query(ctx, script)
	}
	if script = p.probeSQL(nil) + "; " + script; p.phase == idle {
		script = beginSQL + script
	}
	p.sent = true
	was := p.current()
	results, err := p.link.Query(ctx, script)
	if err != nil {
		return nil, err
	}
	if is, _ := p.parseProbe(results, nil); is == nil || is.Digest != was.Digest {
		p.unsettled = true
		return nil, errReply
	}
	return results[1:], nil
}

var (
	reasonUnsettled = upstream.Reason{Kind: "setting", Detail: "the statement changed a setting"}
	reasonTemporary = upstream.Reason{Kind: "temporary object", Detail: "a function may read one that the snapshot does not show"}
)

// analyse returns the analysis of a statement that has just run. It is of the definitions of
// q.Version unless the next tick says otherwise, and then that version is not used again.
func (s *Session) analyse(ctx context.Context, q *upstream.Query) (*analysis, error) {
	known, done := s.db.analyses.await(ctx, keyOf(q))
	defer done()
	if known != nil {
		return known, nil
	}
	var track readset.Tracker
	if feed := s.db.options.Feed; q.Tracked && feed != nil {
		track = feed.Tracked
	} else if q.Tracked {
		track = schema.Tracked
	}
	if track != nil {
		track = withViews(track)
	}
	via, memo := &prober{Session: s}, new(readset.Memo)
	if s.temporary == "" { // or else what it finds may depend on the snapshot
		memo = s.db.analyses.memo(q.Version)
	}
	found, err := memo.Analyze(ctx, via, q.Statement, track)
	if via.unsettled {
		found, err = &readset.Analysis{Reason: reasonUnsettled, Opaque: true}, nil
	}
	var a *analysis
	if err == nil {
		a, err = s.annotate(ctx, via, found)
	}
	if s.phase == idle && via.sent {
		if _, endErr := s.link.Query(ctx, "ROLLBACK"); endErr != nil {
			s.link.Spoil()
			err = cmp.Or(err, endErr)
		}
	}
	if err == nil && !a.Transient {
		s.db.analyses.put(keyOf(q), a)
	}
	return a, err
}

// withViews adds the materialized views, whose every refresh a tick reports.
func withViews(track readset.Tracker) readset.Tracker {
	return func(ctx context.Context, q wire.Querier, tables []uint32) (map[uint32]tag.Tracking, error) {
		tracked, err := track(ctx, q, tables)
		if err != nil || len(tracked) == len(tables) {
			return tracked, err
		}
		results, err := q.Query(ctx, "SELECT oid FROM pg_catalog.pg_class WHERE relkind = 'm' AND oid = ANY ("+wire.OIDs(tables)+")")
		for _, r := range slices.Concat(results...) {
			tracked[numbers(r[0])[0]] = tag.Tracking{}
		}
		return tracked, err
	}
}

// annotate adds what package readset does not know.
func (s *Session) annotate(ctx context.Context, via wire.Querier, found *readset.Analysis) (*analysis, error) {
	first, _ := slices.BinarySearch(found.Relations, firstUserOID)
	a := &analysis{Analysis: found, relations: found.Relations[first:], names: map[uint32]string{}}
	if s.at != nil && s.temporary != "" && len(a.Functions) > 0 {
		a.Reason, a.Transient = cmp.Or(a.Reason, reasonTemporary), true
	}
	if a.Reason != (upstream.Reason{}) || len(a.relations) == 0 {
		return a, nil
	}
	results, err := via.Query(ctx, "SELECT oid, relname, (SELECT nspname FROM pg_catalog.pg_namespace n WHERE n.oid = relnamespace), relkind FROM pg_catalog.pg_class WHERE oid = ANY ("+wire.OIDs(a.relations)+")")
	if err != nil {
		return nil, err
	}
	for _, r := range slices.Concat(results...) {
		name := r[2] + "." + r[1]
		a.names[numbers(r[0])[0]], a.refreshed = strings.TrimPrefix(name, "public."), a.refreshed || r[3] == "m"
		if skip := s.db.options.Skip; slices.Contains(skip, strings.ToLower(name)) || slices.Contains(skip, strings.ToLower(r[1])) {
			a.Reason = upstream.Reason{Kind: "skipped", Detail: "txcache_skip_tables has " + name}
		}
	}
	return a, nil
}

// defines returns a tag for each definition that tags leave out. What a function's names
// mean is settled only when it runs, so its callers depend on them all.
func (a *analysis) defines(tags []tag.Tag) (more []tag.Tag) {
	if len(a.Functions) > 0 || len(a.relations) == 0 {
		return []tag.Tag{tag.Redefined}
	}
	for _, oids := range [][]uint32{a.relations, a.Types} {
		for _, oid := range oids {
			if _, has := slices.BinarySearchFunc(tags, oid, func(t tag.Tag, oid uint32) int { return cmp.Compare(t.Table, oid) }); !has {
				more = append(more, tag.Tag{Table: oid, Key: 1, Columns: tag.Presence})
			}
		}
	}
	return more
}
