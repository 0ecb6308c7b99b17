package protocol

import (
	"cmp"
	"context"
	"database/sql/driver"
	"errors"
	"math"
	"slices"
	"strings"
	"time"

	"github.com/lib/pq"

	"github.com/txcache/txcache/internal/cache/upstream"
	"github.com/txcache/txcache/internal/encoding/rowset"
	"github.com/txcache/txcache/internal/encoding/sqltext"
)

// Query answers q, whose text is st, from the cache, or runs it at the transaction's time.
func (t *Txn) Query(ctx context.Context, st *Text, q *upstream.Query) (driver.Rows, error) {
	for moves := 0; ; moves++ {
		unguarded := t.unguarded
		rows, err := t.query(ctx, st, q)
		switch {
		case err == nil && len(t.calls) > 0 && ctx.Done() != nil:
			return &cancellable{Rows: rowset.Rows{Rows: rows}, ctx: ctx, txn: t}, nil
		case err == nil:
			return rows, nil
		case !recoverable(err) && (moves > 0 || !t.blameless(ctx, err)):
			t.noteUnknown() // an error, too, tells of the data
			return nil, err
		case !recoverable(err):
			err = errOutdated
		case moves == maxMoves:
			return nil, t.conflict(err)
		}
		t.mixed = t.mixed || t.footing == pinned && !errors.Is(err, upstream.ErrStateChanged) // it stays guarded
		t.unguarded = unguarded                                                               // the user has had nothing of this attempt
		if err := t.move(ctx, err); err != nil {
			return nil, err
		}
	}
}

// blameless reports whether the server may have refused a first statement only because it
// ran at an old pin under new definitions.
func (t *Txn) blameless(ctx context.Context, err error) bool {
	if _, answered := errors.AsType[*pq.Error](err); !answered || t.footing != pinned || t.options.At != nil ||
		!t.reads.none() || len(t.pending) > 0 || t.failure != nil {
		return false
	}
	return t.cache.tick(ctx, t.cache.ticket(), nil) == nil && t.span.line.state.Load().defined > t.span.lo
}

func (t *Txn) query(ctx context.Context, st *Text, q *upstream.Query) (driver.Rows, error) {
	c, o := t.cache, OptionsOf(ctx)
	s := search{ledger: c.ledgers.of(st), nested: t.nests(o)}
	if err := t.ready(ctx, o, s.ledger); err != nil {
		return nil, err
	}
	s.generation = c.generation()
	var space [KeySpace]byte
	key, ok := rowset.AppendArgs(newKey(space[:0], keyRows, &st.Digest), q.Args)
	switch key = shorten(key); {
	case q.Uncached || q.Prepare || q.Kind != sqltext.Select && q.Kind != sqltext.Setter:
		s.refusal = reasonStatement
	case o.Bypass || t.options.Bypass:
		s.refusal = reasonBypass
	case st.skipped:
		s.refusal = reasonSkipped
	case !ok:
		s.refusal = reasonArguments
	default:
		if err := t.seek(ctx, key, &s, o.Trace != nil); err != nil {
			return nil, err
		}
		if s.outcome == hit && s.refusal.Kind == "" {
			if rows, err := rowset.NewReader(s.value); err == nil {
				return rows, t.serve(q, key, &s, o)
			}
			s.outcome = neverSeen
		}
	}
	m := &miss{txn: t, query: *q, reason: s.refusal, nested: s.nested, generation: s.generation}
	m.result = result{ledger: s.ledger, flight: s.flight, outcome: s.outcome, asked: s.asked, trace: o.Trace}
	if s.admitted {
		m.key = slices.Clone(key)
	}
	if t.follow(&s); s.outcome == invalidated {
		s.ledger.ended(endedBy(s.within.line, &s.entry))
	}
	rows, err := m.run(ctx)
	if err != nil {
		m.flight.land(true)
	}
	return rows, err
}

// nests reports whether a read under o is made by one of the calls under way.
func (t *Txn) nests(o *Options) bool {
	nested := len(t.calls) > 0 && (o.caller == t || t.scope == Call)
	if !nested {
		t.before = nil // its user has the result whatever becomes of them
	}
	return nested
}

// follow credits the transaction's first read with what comes after it. A part of a function
// is often too cheap to be worth the ticks, so it counts for no more than it saves.
func (t *Txn) follow(s *search) {
	switch {
	case t.first == nil || t.first == s.ledger || t.first.alone.Load() == 0:
	case s.nested && s.outcome == hit:
		t.first.led(leadCost * int64(s.ledger.mean()) / max(t.cache.ticks.took.Load(), 1))
	case !s.nested && (s.outcome == hit || s.admitted || s.refusal == reasonUnearned && s.ledger.earns()):
		t.first.led(habit * leadCost)
	}
}

// serve accounts for a hit.
func (t *Txn) serve(q *upstream.Query, key []byte, s *search, o *Options) error {
	if s.effect != nil {
		t.unsettle()   // a hit on the calls under way would skip it,
		t.before = nil // and a second run would begin with it
		s.ledger.earn()
		return t.session.Replay(q, s.effect)
	}
	if t.accept(s); o.Trace != nil {
		lines, _ := t.cache.store.Get(append(key, suffixDescription))
		tags := strings.FieldsFunc(string(lines), func(r rune) bool { return r == 0 })
		o.Trace(Read{Hit: true, Validity: s.valid, Tags: tags})
	}
	return nil
}

// A miss is a query that goes to the session.
type miss struct {
	result
	txn        *Txn
	query      upstream.Query
	reason     upstream.Reason // why it will not be cached, if that is known
	nested     bool
	generation uint64
	state      upstream.State // that it runs in
	began      time.Time
}

func (m *miss) refuse(reason upstream.Reason) { m.reason = cmp.Or(m.reason, reason) }

func (m *miss) run(ctx context.Context) (driver.Rows, error) {
	t, c, q := m.txn, m.txn.cache, &m.query
	wanted := m.reason.Kind == "" && (m.key != nil || t.sponsored())
	if line := c.line.Load(); line != nil && t.footing == floating {
		state, _ := t.session.State(c.Unsettled())
		if q.Version = line.version(&state, math.MaxUint64); m.reason.Kind == "" && (!wanted || line.recent()) {
			// Spare it a tick if it cannot be cached, but not for so long that a cure goes unheard of.
			m.refuse(t.session.Refusal(q))
			wanted = wanted && m.reason.Kind == ""
		}
		t.locking = t.scope == Transaction && t.session.Expect(q)
	}
	m.began = time.Now()
	if err := t.place(ctx, wanted, m.nested); err != nil {
		return nil, err
	}
	if _, sure := t.session.State(c.Unsettled()); wanted && !sure && t.footing != adrift {
		if err := t.session.Learn(ctx); err != nil {
			return nil, err
		}
	}
	if m.state, _ = t.State(); t.footing == adrift {
		if q.Version = c.Version(t.session); wanted {
			m.refuse(t.refusal)
		}
	} else if q.Version = c.version(t.session, t.span.line, t.span.lo); wanted && q.Version == (upstream.Digest{}) {
		m.refuse(cmp.Or(upstream.Reason{Kind: m.state.Refusal}, reasonRedefined))
	} else if q.Tracked = t.span.line.state.Load().Tracked; wanted {
		m.refuse(t.session.Refusal(q))
	}
	q.Uncached, q.Describe = !wanted || m.reason.Kind != "", m.trace != nil
	if q.Uncached {
		m.flight.land(false)
	}
	m.ledger.spend(time.Since(m.began))
	m.began = time.Now()
	rows, err := t.session.Query(ctx, q)
	if err != nil {
		return nil, err
	}
	if q.Uncached && t.footing == adrift && !q.Prepare { // nothing has to be checked before the user has them
		return m.pass(ctx, rows), nil
	}
	return m.read(ctx, rows)
}

// finish follows the closing of the rows. value is their encoding, if it is whole.
func (m *miss) finish(ctx context.Context, rowsErr error, value []byte) error {
	err := m.follow(ctx, rowsErr, value)
	if t := m.txn; err != nil && t.scope == Statement {
		// It is over and may have written, and its rows need nothing more.
		m.flight.land(true)
		t.noteUnknown()
		return nil
	}
	return err
}

func (m *miss) follow(ctx context.Context, rowsErr error, value []byte) error {
	t, q := m.txn, &m.query
	q.Result, q.Took = value, time.Since(m.began)
	set, err := t.session.Finish(ctx, rowsErr)
	if err != nil || q.Prepare {
		return err
	}
	m.set, m.took = set, q.Took
	m.ledger.spend(time.Since(m.began) - q.Took)
	if !m.ledger.stored.Load() {
		t.cache.ledgers.name(set.Names)
	}
	if set.Refreshed && t.first != nil {
		t.first.alarm()
	}
	known := rowsErr == nil && !q.Uncached && set.Reason.Kind == ""
	switch {
	case rowsErr != nil:
		m.refuse(reasonFailed)
	case len(value) > t.cache.cfg.MaxEntry:
		m.refuse(reasonOversized)
	case !q.Uncached:
		m.reason = cmp.Or(set.Reason, m.reason)
	}
	if t.unguarded = t.unguarded || !set.NoData && t.footing != adrift; set.NoData {
		t.unsettle()
		t.before = nil
	}
	if err := m.account(ctx, known, value); err != nil || t.footing == adrift || q.Kind == sqltext.EndsTx {
		if !set.NoData {
			t.noteUnknown()
		}
		return err
	}
	// What a guard rejects was never read, so an unknown read is noted only after it.
	if err := t.pause(ctx, m.nested || set.NoData && t.scope == Transaction); err != nil {
		return err
	}
	if !known && !set.NoData {
		t.noteUnknown()
	}
	return nil
}

// account counts the miss, and makes it pending if its read set is known.
func (m *miss) account(ctx context.Context, known bool, value []byte) error {
	t, key := m.txn, m.key
	if m.key = nil; m.reason.Kind != "" || m.set.NoData {
		if !m.set.NoData {
			t.cache.Refuse(&Options{Trace: m.trace}, m.reason)
			m.ledger.refused(m.reason, m.took)
		}
		m.trace = nil
	} else {
		t.cache.ledgers.missed(m.ledger, m.outcome, m.took)
	}
	if m.reason.Kind != "" || !known {
		m.flight.land(m.reason == reasonFailed)
	}
	if !known {
		return nil
	}
	m.reads.settings, m.effect, m.into = m.set.Settings, m.set.Effect, slices.Clone(t.calls)
	t.vary(m.set.Settings)
	t.pending = append(t.pending, &m.result)
	if m.reason.Kind != "" || key == nil {
		return nil
	}
	m.value = slices.Clone(value) // the user may change what it is given
	return t.name(ctx, &m.result, key, m.generation, &m.state)
}
