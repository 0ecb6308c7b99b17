package postgres

import (
	"cmp"
	"context"
	"slices"
	"time"

	"github.com/txcache/txcache/internal/postgres/survey"

	"github.com/txcache/txcache/internal/cache/tag"
	"github.com/txcache/txcache/internal/cache/upstream"
	"github.com/txcache/txcache/internal/postgres/wire"
)

// A footprint is what some statements have used.
type footprint struct {
	analyses []*analysis
	unlocked []uint32 // relations whose locks a savepoint may have let go
	lost     bool     // and some of those may be unknown
	inexact  bool     // only their locks tell which relations
	opaque   bool     // and nothing tells which functions
}

// add adds a statement with this analysis, or with none.
func (f *footprint) add(a *analysis) {
	f.opaque = f.opaque || a == nil || a.Opaque
	if f.inexact = f.inexact || f.opaque || !a.Exact; a != nil && !slices.Contains(f.analyses, a) {
		f.analyses = append(f.analyses, a)
	}
}

func (f *footprint) relations() (all []uint32) {
	for _, a := range f.analyses {
		all = append(all, a.relations...)
	}
	return all
}

// PostgreSQL finds a table's rows by the newest catalog. After a TRUNCATE or a rewrite, its
// file is not the one that an older snapshot names, and the statement has seen neither the
// old rows nor the new. The statement's locks keep that from changing before it is checked.
const (
	replacedSQL = `EXISTS (SELECT FROM pg_catalog.unnest(r) o WHERE pg_catalog.pg_relation_filenode(o) OPERATOR(pg_catalog.<>)
		(SELECT relfilenode FROM pg_catalog.pg_class WHERE oid OPERATOR(pg_catalog.=) o AND relkind OPERATOR(pg_catalog.=) ANY ('{r,m}')))`
	listedSQL = "SELECT " + replacedSQL + ", r FROM (SELECT $1::pg_catalog.oid[]) l (r)"
	lockedSQL = "SELECT " + replacedSQL + `, r FROM (SELECT pg_catalog.array_cat(pg_catalog.array_agg(relation), $1::pg_catalog.oid[]) FROM pg_catalog.pg_lock_status()
		WHERE pid OPERATOR(pg_catalog.=) pg_catalog.pg_backend_pid() AND relation OPERATOR(pg_catalog.>=) '16384') l (r)`

	// The join keys are of tables that the statement has read, but perhaps not of the same partitions.
	impatientSQL = "SET LOCAL lock_timeout = 50; "
)

// unfetch gives up the join keys that are still to be fetched, as the state is changing or they have failed.
func (s *Session) unfetch() {
	for _, r := range s.unsettled {
		if query, _ := r.execution.Companion(); query != "" && !r.fetched {
			r.execution.Unfetched()
		}
	}
}

// A settling is the message that follows some statements.
type settling struct {
	*Session
	request  *upstream.Request // for a tick
	checks   bool              // it begins with the guard
	fetching []*running        // and then has the join keys of these
	closes   bool              // and then ends the transaction, if there is one
}

// Settle implements [upstream.Session]. It takes one round trip at most, unless that fails.
func (s *Session) Settle(ctx context.Context, o upstream.Settlement) (out upstream.Settled, err error) {
	m := settling{Session: s, request: o.Tick}
	usable := s.phase == idle || s.phase == replayable || s.phase == bound
	m.closes = s.phase == idle || s.phase == replayable && (o.Last || o.Guard && s.at != nil || o.Vital && s.db.spares.crowded())
	m.checks = o.Guard && (s.unguarded.inexact || len(s.unguarded.relations()) > 0)
	m.checks, out.Unchecked = m.checks && usable, m.checks && !usable
	for _, r := range s.unsettled {
		if query, _ := r.execution.Companion(); query != "" && usable {
			m.fetching = append(m.fetching, r)
		}
	}
	relations := s.unguarded.relations()
	var results []wire.Result
	results, out.Tick, err = m.send(ctx)
	if m.checks && err == nil {
		var r []string
		if r, err = row(results, 0, 2); err == nil {
			out.Replaced, relations = r[0] == "true" || s.unguarded.lost, numbers(r[1])
		}
	}
	if err == nil && o.Epoch != 0 && s.epoch != o.Epoch {
		if err = s.introduce(ctx, ""); err == nil && s.epoch != o.Epoch {
			err = upstream.ErrElsewhere
		}
	}
	if o.Guard {
		out.Uses, s.unguarded = s.unguarded.uses(relations), footprint{}
	}
	s.unfetch()
	for _, r := range s.unsettled {
		err = cmp.Or(err, r.complete(ctx))
	}
	s.unsettled, out.Open = nil, s.phase != idle
	return out, err
}

func (f *footprint) uses(relations []uint32) (tags []tag.Tag) {
	for _, a := range f.analyses {
		relations = slices.Concat(relations, a.Functions, a.Types)
	}
	for _, oid := range relations {
		tags = append(tags, tag.Meaning(oid))
	}
	if f.opaque {
		tags = append(tags, survey.AnyRoutine)
	}
	return tags
}

func (m *settling) script() (script string, results int) {
	if m.checks && m.unguarded.inexact {
		script, results = genericSQL+m.call(lockedSQL, upstream.Digest{}, wire.OIDs(m.unguarded.unlocked))+"; ", 1
	} else if m.checks {
		script, results = genericSQL+m.call(listedSQL, upstream.Digest{}, wire.OIDs(m.unguarded.relations()))+"; ", 1
	}
	for i, r := range m.fetching {
		if i == 0 {
			script += impatientSQL
		}
		query, params := r.execution.Companion()
		script += m.call(query, r.query.Version, params...) + "; "
	}
	if results += len(m.fetching); results > 0 && m.phase == idle {
		script = beginSQL + script
	} else if results > 0 {
		script = savepoint + script
	}
	return script, results
}

// send returns the results from the guard on, and the tick if it has taken one.
func (m *settling) send(ctx context.Context) (results []wire.Result, _ *upstream.Tick, err error) {
	for tries := 0; ; tries++ {
		script, n := m.script()
		var t *ticking
		switch {
		case m.closes && (n > 0 || m.phase != idle):
			script += "COMMIT; "
		case n > 0:
			script += undo
		case !m.closes || m.request == nil || m.epoch == m.request.Since.Epoch:
			return nil, nil, nil // others' ticks are of the same server, and will do as well
		}
		if m.closes && m.request != nil && tries == 0 {
			t = m.ticking(*m.request, false)
			script += t.script()
		}
		began := time.Now()
		results, err = m.conn.Query(ctx, script)
		if err == nil || len(results) > n || n == 0 {
			return results, m.conclude(ctx, t, results, n, err, time.Since(began)), m.failure(ctx, err)
		}
		if !answered(ctx, err) {
			m.link.Spoil()
			return nil, nil, err
		}
		// The savepoint is still there unless it was the tick that failed.
		recovery := "ROLLBACK"
		if m.phase != idle {
			recovery = undo
		}
		if _, undoErr := m.link.Query(ctx, recovery); wire.Code(undoErr) == "3B001" {
			return results, m.conclude(ctx, t, results, n, err, 0), nil
		} else if undoErr != nil {
			return nil, nil, m.check(undoErr)
		} else if tries > 0 && len(m.fetching) == 0 {
			return nil, nil, err
		}
		if tries > 0 || !missing(err) {
			m.unfetch()
			m.fetching = nil
		}
	}
}

// failure returns err if the connection is lost with it. Otherwise only the tick has failed.
func (m *settling) failure(ctx context.Context, err error) error {
	if err != nil && (ctx.Err() != nil || !m.link.Valid()) {
		return err
	}
	return nil
}

// conclude takes in the outcome of a message whose first n results have arrived.
func (m *settling) conclude(ctx context.Context, t *ticking, results []wire.Result, n int, err error, took time.Duration) *upstream.Tick {
	n = min(n, len(results))
	for i, r := range m.fetching {
		if i += n - len(m.fetching); i >= 0 {
			r.execution.Fetched(results[i])
			r.fetched = true
			r.execution.Cost(r.query.Took, took/time.Duration(len(m.fetching)+1))
		}
	}
	if m.closes {
		m.phase = idle
	}
	if t == nil {
		if err != nil {
			m.link.Spoil()
		}
		return nil
	}
	if tick, err := t.conclude(ctx, results[n:], err); err == nil {
		return &tick
	}
	return nil
}

// complete fills in the tags, with whatever join keys have been fetched.
func (r *running) complete(ctx context.Context) error {
	read, err := r.execution.Read(ctx, nil)
	r.set.Tags, r.set.Untracked, r.set.Defines = read.Tags, read.Untracked, r.analysis.defines(read.Tags)
	if err == nil && r.query.Describe {
		r.set.Description, err = r.execution.Describe(ctx, nil)
	}
	return err
}
