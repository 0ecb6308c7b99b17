package postgres

import (
	"cmp"
	"context"
	"database/sql/driver"
	"math"
	"slices"
	"time"

	"github.com/txcache/txcache/internal/cache/upstream"
	"github.com/txcache/txcache/internal/encoding/rowset"
	"github.com/txcache/txcache/internal/encoding/sqltext"
	"github.com/txcache/txcache/internal/postgres/readset"
	"github.com/txcache/txcache/interval"
)

// running is the statement between Query and Finish.
type running struct {
	query     *upstream.Query
	role      role
	key       analysisKey
	analysis  *analysis
	execution *readset.Execution // once its read set has been started on
	rows      driver.Rows        // if the guard's message has carried it
	carriedAs string             // and under which name
	forgotten bool               // its prepared statement has been closed meanwhile
	parsedFor *analysis          // if it is prepared, and its parse is no older than that
	hexBytes  bool
	guarded   bool // for good: its tables are locked
}

// A role is how a statement is treated.
type role uint8

const (
	unwatched role = iota // on the session's own snapshot, or outside a working transaction
	reader                // a query with an analysis
	setter                // changes settings in a way that can be cached
	changer               // changes the session and reads nothing
	opaque                // may do anything
)

func (s *Session) roleOf(at *upstream.Pin, q *upstream.Query) role {
	switch {
	case q.Prepare || q.Kind == sqltext.EndsTx:
		return unwatched
	case q.Kind == sqltext.Setter && !q.Uncached:
		return setter
	case q.Kind == sqltext.Setter || q.Kind == sqltext.Savepoint || q.Kind != sqltext.Select && onlySets(q.Text):
		return changer
	case at == nil || s.failed:
		return unwatched
	case q.Kind == sqltext.Select && q.Shape != "":
		return reader
	}
	return opaque
}

// onlySets reports whether each statement of text is a SET or a RESET.
func onlySets(text string) bool {
	tokens, ok := sqltext.Scan(text)
	for _, statement := range tokens.Split(";") {
		ok = ok && (len(statement) == 0 || statement[0].IsAny("set", "reset"))
	}
	return ok
}

// Query implements [upstream.Session].
func (s *Session) Query(ctx context.Context, at *upstream.Pin, q *upstream.Query) (driver.Rows, error) {
	s.running = running{query: q, role: s.roleOf(at, q)}
	r := &s.running
	var err error
	switch {
	case r.role == reader:
		err = s.beforeRead(ctx, at, r)
	case q.OnlyCacheable:
		err = upstream.NotCacheable{Reason: reasonComplex}
	case !s.failed:
		_, err = s.begin(ctx, at, nil)
	}
	if err != nil {
		return nil, err
	}
	switch {
	case r.rows != nil:
		return r.rows, nil
	case q.Prepare, r.role == reader && !r.analysis.Opaque:
	case q.Kind == sqltext.Setter || q.Kind == sqltext.Savepoint:
		s.define(q.Settings)
		s.locked, s.unsure = nil, r.role != setter
	default:
		s.locked, s.unsure, s.taints, s.pristine = nil, true, true, false
		s.detached = q.Kind == sqltext.EndsTx
	}
	rows, err := r.run(ctx)
	r.suspect(err)
	if err = s.check(err); s.detached || err == nil && q.Kind == sqltext.Savepoint {
		s.failed = false
	}
	return rows, err
}

func (r *running) run(ctx context.Context) (driver.Rows, error) {
	if q := r.query; r.role == reader && q.Prepared != nil && !q.Uncached && r.analysis.Reason == (upstream.Reason{}) {
		r.parsedFor = r.analysis
		return q.Prepared.QueryAs(ctx, r.analysis.serial, q.Args)
	}
	return r.query.Run(ctx)
}

// suspect has a statement guarded early next time if it failed. That may have been
// for an outdated pin, which an aborted transaction cannot find out.
func (r *running) suspect(err error) {
	if err != nil && r.analysis != nil {
		r.analysis.small.Store(false)
	}
}

var (
	reasonComplex    = upstream.Reason{Kind: "too complex", Detail: "the text is too long, too deep or not understood"}
	reasonReanalysed = upstream.Reason{Kind: "analysis failed", Detail: "the schema has changed since the statement was prepared"}
)

// beforeRead begins the transaction and gets the statement's analysis. It guards
// the statement now if that settles the matter, or if afterwards may be too late.
func (s *Session) beforeRead(ctx context.Context, at *upstream.Pin, r *running) error {
	st, err := s.current(ctx, time.Time{})
	if err != nil {
		return err
	}
	if st.Refusal != "" {
		r.role = opaque
		_, err := s.begin(ctx, at, nil)
		return err
	}
	r.key = analysisKey{at.Epoch, at.Schema, st.Digest, r.query.Shape}
	r.hexBytes = st.hexBytes
	var done func()
	r.analysis, done = s.db.analyses.await(ctx, r.key)
	defer done()
	if err := r.refuseUncacheable(); err != nil {
		return err
	}
	proved, err := s.shortcut(ctx, at, r)
	if r.rows != nil {
		return err
	}
	if err == nil && !proved {
		err = s.beginAndGuard(ctx, at, r)
	}
	if err == nil {
		err = s.prepareShortcut(ctx, r, proved)
	}
	if err != nil {
		return err
	}
	return r.refuseUncacheable()
}

func (s *Session) beginAndGuard(ctx context.Context, at *upstream.Pin, r *running) error {
	var early rider
	if a := r.analysis; a != nil && a.guardsEarly() && (!a.plain() || len(a.relations) > 0) {
		early = func() message { return message{script: a.guardSQL(&s.guards, true)} }
	}
	results, err := s.begin(ctx, at, early)
	if err != nil {
		return err
	}
	if r.analysis == nil {
		if err := s.analyse(ctx, r); err != nil {
			return err
		}
	}
	if !r.analysis.guardsEarly() {
		return nil
	}
	return s.guard(ctx, r, true, results)
}

func (r *running) refuseUncacheable() error {
	if a := r.analysis; r.query.OnlyCacheable && a != nil && a.Reason != (upstream.Reason{}) {
		return upstream.NotCacheable{Reason: a.Reason}
	}
	return nil
}

// Finish implements [upstream.Session].
func (s *Session) Finish(ctx context.Context, rowsErr error) (set upstream.ReadSet, err error) {
	r := s.running
	if r.rows != nil && rowsErr == nil && !r.forgotten {
		s.guards.twins.keep(&r)
	} else if r.rows != nil {
		s.guards.twins.abandon(&r, rowsErr == nil)
	}
	if s.running = (running{}); s.check(rowsErr) != nil {
		r.suspect(rowsErr)
		s.failed = s.failed && !s.detached
		return set, nil
	}
	switch r.role {
	case unwatched:
	case opaque:
		set.Reason = reasonComplex
		err = s.guardLocked(ctx, nil)
	case reader:
		set, err = s.afterRead(ctx, &r)
	case setter:
		set, err = s.afterSet(ctx, r.query)
		fallthrough
	case changer:
		s.remember(r.query)
		s.sent, set.NoData = len(s.prelude), true
	}
	set.Untracked = set.Untracked || !s.export.Tracked
	return set, s.check(err)
}

func (s *Session) afterSet(ctx context.Context, q *upstream.Query) (set upstream.ReadSet, err error) {
	if set.Effect, err = s.effect(ctx, q); err == nil {
		err = s.apply(q, set.Effect)
	}
	if err == nil && s.export.Tracked && slices.Contains(q.Settings, "role") {
		var ok bool
		if ok, err = s.agrees(ctx, roleAgreesSQL); !ok {
			set.Reason = reasonDisagrees
		}
	}
	return set, err
}

func (s *Session) afterRead(ctx context.Context, r *running) (upstream.ReadSet, error) {
	if !r.guarded {
		if err := s.guard(ctx, r, false, nil); err != nil {
			return upstream.ReadSet{}, err
		}
	}
	a, q := r.analysis, r.query
	if a.Opaque { // perhaps only by an analysis made since the statement ran
		s.unsure, s.taints, s.pristine = true, true, false
	}
	if a.small.Load() == q.Streamed {
		a.small.Store(!q.Streamed)
	}
	if q.Streamed {
		s.db.analyses.large(q.Shape).Store(true)
	}
	set := upstream.ReadSet{Settings: a.Settings, Reason: a.Reason}
	if q.Prepared != nil && r.rows == nil && r.parsedFor != a {
		set.Reason = cmp.Or(set.Reason, reasonReanalysed)
	}
	if q.Uncached || set.Reason != (upstream.Reason{}) {
		return set, nil
	}
	if r.execution == nil {
		r.execution = a.Execute(q.Statement, q.Args)
	}
	if position, ok := a.ShownKey(); ok {
		if values, ok := rowset.Column(q.Result, position); ok {
			r.execution.Show(values)
		}
	}
	read, err := r.execution.Read(ctx, s.link)
	if err == nil && q.Describe && read.Reason == (upstream.Reason{}) {
		set.Description, err = r.execution.Describe(ctx, s.link)
	}
	set.Tags, set.Untracked, set.Reason = read.Tags, read.Untracked, read.Reason
	if a.unwatched {
		set.Since = math.MaxUint64
	}
	for _, w := range a.watched {
		set.Since = max(set.Since, interval.Timestamp(w.since.Load()))
	}
	return set, err
}
