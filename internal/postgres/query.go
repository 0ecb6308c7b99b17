package postgres

import (
	"context"
	"database/sql/driver"
	"slices"

	"github.com/txcache/txcache/internal/cache/tag"
	"github.com/txcache/txcache/internal/cache/upstream"
	"github.com/txcache/txcache/internal/encoding/rowset"
	"github.com/txcache/txcache/internal/encoding/sqltext"
	"github.com/txcache/txcache/internal/postgres/readset"
)

// running is a statement from Query until it is settled.
type running struct {
	query     *upstream.Query
	analysis  *analysis // nil if it is not known
	execution *readset.Execution
	fetched   bool // its join keys have been
	set       *upstream.ReadSet
}

var reasonComplex = upstream.Reason{Kind: "too complex", Detail: "the text is too long, too deep or not understood"}

func (s *Session) known(q *upstream.Query) *analysis {
	if q.Shape == "" || q.Prepare || q.Version == (upstream.Digest{}) {
		return nil
	}
	return s.db.analyses.get(keyOf(q))
}

// Refusal implements [upstream.Session].
func (s *Session) Refusal(q *upstream.Query) upstream.Reason {
	if a := s.known(q); a != nil {
		return a.Reason
	} else if q.Kind == sqltext.Select && q.Shape == "" {
		return reasonComplex
	}
	return upstream.Reason{}
}

// Expect implements [upstream.Session].
func (s *Session) Expect(q *upstream.Query) bool {
	// The lock would be taken with the connection's rights, and not with the prelude's.
	if a := s.known(q); a != nil && a.Lock != "" && len(s.prelude) == 0 {
		s.lock = a.Lock + "; "
	}
	return s.lock != ""
}

// Query implements [upstream.Session]. Every statement goes to lib/pq as the user wrote it.
func (s *Session) Query(ctx context.Context, q *upstream.Query) (rows driver.Rows, err error) {
	if err := s.flush(ctx); err != nil {
		return nil, err
	}
	s.running = running{query: q, analysis: s.known(q)}
	if s.define(q.Settings); q.Prepared != nil && !q.Uncached && q.Kind == sqltext.Select {
		rows, err = q.Prepared.QueryAs(ctx, q.Version, q.Args)
	} else {
		rows, err = q.Run(ctx)
	}
	switch s.notice(); {
	case q.Kind == sqltext.EndsTx && !q.Prepare:
		s.phase = detached
	case err != nil:
		s.upset(q, s.running.analysis)
		return nil, s.check(err)
	case q.Kind == sqltext.Savepoint && !q.Prepare:
		s.phase = bound
	}
	return rows, err
}

// onlySets reports whether each statement of text is a SET or a RESET.
func onlySets(text string) bool {
	tokens, ok := sqltext.Scan(text)
	for _, statement := range tokens.Split(";") {
		ok = ok && (len(statement) == 0 || statement[0].IsAny("set", "reset"))
	}
	return ok
}

// upset notes what q, with this analysis, or with none, may have done.
func (s *Session) upset(q *upstream.Query, a *analysis) {
	if s.phase == replayable && (a == nil || a.Reason != upstream.Reason{}) {
		s.phase = bound
	}
	if a != nil && !a.Opaque {
		return
	}
	if s.unfetch(); s.phase == idle {
		s.Touch(sqltext.MayBegin(q.Text))
	} else {
		s.unsure, s.taints, s.pristine = true, true, false
	}
}

// Finish implements [upstream.Session].
func (s *Session) Finish(ctx context.Context, rowsErr error) (_ *upstream.ReadSet, err error) {
	r, q := s.running, s.running.query
	s.running, r.set = running{}, new(upstream.ReadSet)
	switch {
	case q.Prepare:
		s.phase = max(s.phase, bound) // lest a COPY be cut short, or a pooler lose the statement
	case s.check(rowsErr) != nil || q.Kind == sqltext.EndsTx:
		s.upset(q, r.analysis)
		s.unguarded.add(r.analysis)
	case q.Kind == sqltext.Setter:
		if s.unsure = true; !q.Uncached {
			r.set.Effect, err = s.effect(ctx, q)
		}
		s.remember(q, true)
		r.set.NoData, r.set.Defines = true, []tag.Tag{tag.Redefined} // a name may come to be another role's
	case q.Kind == sqltext.Savepoint || q.Kind != sqltext.Select && onlySets(q.Text):
		s.remember(q, true)
		s.unguarded.unlocked, s.unguarded.lost = s.unguarded.relations(), s.unguarded.opaque
		s.phase, s.lasting, s.unsure, r.set.NoData = max(s.phase, bound), true, true, true
		if q.Kind != sqltext.Savepoint {
			s.upset(q, nil)
		}
	default:
		err = s.read(ctx, r)
	}
	return r.set, s.check(err)
}

// read starts on the read set of a statement that may have read anything.
func (s *Session) read(ctx context.Context, r running) (err error) {
	q, a := r.query, r.analysis
	if a == nil && !q.Uncached {
		a, err = s.analyse(ctx, q)
	}
	s.upset(q, a)
	if s.unguarded.add(a); a == nil {
		return err
	}
	set := r.set
	set.Settings, set.Reason, set.Refreshed, set.Names = a.Settings, a.Reason, a.refreshed, a.names
	if q.Uncached || set.Reason != (upstream.Reason{}) {
		return nil
	}
	r.analysis, r.execution = a, a.Execute(q.Statement, cloneArgs(q.Args))
	if !r.execution.Cacheable() {
		read, err := r.execution.Read(ctx, nil)
		set.Reason = read.Reason
		return err
	}
	r.execution.ShowColumns(func(i int) ([]driver.Value, bool) { return rowset.Column(q.Result, i) })
	s.unsettled = append(s.unsettled, &r)
	return nil
}

// cloneArgs is for arguments that are read after the user has them back.
func cloneArgs(args []driver.NamedValue) []driver.NamedValue {
	args = slices.Clone(args)
	for i, arg := range args {
		if b, ok := arg.Value.([]byte); ok {
			args[i].Value = slices.Clone(b)
		}
	}
	return args
}
