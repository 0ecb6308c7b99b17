package protocol

import (
	"context"
	"database/sql/driver"
	"errors"
	"slices"
	"strings"

	"github.com/txcache/txcache/internal/cache/upstream"
	"github.com/txcache/txcache/internal/encoding/rowset"
	"github.com/txcache/txcache/internal/encoding/sqltext"
	"github.com/txcache/txcache/interval"
)

// Query answers q from the cache, or runs it at the transaction's pin.
func (t *Txn) Query(ctx context.Context, q *upstream.Query) (driver.Rows, error) {
	for moves := 0; ; moves++ {
		rows, err := t.query(ctx, q)
		if refusal, ok := errors.AsType[upstream.NotCacheable](err); ok {
			t.cache.Refuse(OptionsOf(ctx), refusal.Reason)
			return nil, err
		}
		switch {
		case err == nil && len(t.calls) > 0 && ctx.Done() != nil:
			return &cancellable{Rows: rowset.Rows{Rows: rows}, ctx: ctx, txn: t}, nil
		case err == nil:
			return rows, nil
		case !recoverable(err):
			t.noteUnknown() // an error, too, tells of the data
			return nil, err
		case moves == maxMoves:
			return nil, t.conflict(err)
		}
		if err := t.move(ctx, err); err != nil {
			return nil, err
		}
	}
}

// prepare returns the session's state for a read under o, or why the cache cannot
// be used for it.
func (t *Txn) prepare(ctx context.Context, o *Options) (upstream.Digest, upstream.Reason, error) {
	if err := t.ready(ctx, o); err != nil || t.pins == nil {
		return upstream.Digest{}, t.unpinned, err
	}
	if o.Bypass || t.options.Bypass {
		return upstream.Digest{}, reasonBypass, nil
	}
	state, err := t.State(ctx)
	return state.Digest, upstream.Reason{Kind: state.Refusal}, err
}

func (t *Txn) query(ctx context.Context, q *upstream.Query) (driver.Rows, error) {
	o := OptionsOf(ctx)
	state, reason, err := t.prepare(ctx, o)
	if err != nil {
		return nil, err
	}
	m := miss{txn: t, query: q, trace: o.Trace, reason: reason}
	if q.Uncached || q.Prepare || q.Kind != sqltext.Select && q.Kind != sqltext.Setter {
		m.refuse(reasonStatement)
	}
	if m.reason == (upstream.Reason{}) {
		var space [KeySpace]byte
		if key, ok := rowset.AppendArgs(newKey(space[:0], keyRows, &q.Digest), q.Args); !ok {
			m.refuse(reasonArguments)
		} else {
			key = t.cache.seal(key, t.pins, &state)
			var s search
			if err := t.seek(ctx, key, &s); err != nil {
				return nil, err
			}
			if s.outcome == hit {
				if rows, err := rowset.NewReader(s.value); err == nil {
					return rows, t.serve(q, key, &s, o)
				}
				s.outcome = neverSeen
			}
			m.key, m.outcome, m.flight = slices.Clone(key), s.outcome, s.flight
		}
	}
	return new(m).run(ctx)
}

// serve accounts for a hit.
func (t *Txn) serve(q *upstream.Query, key []byte, s *search, o *Options) error {
	if s.effect != nil {
		t.spoil() // a hit on the calls under way would skip it
		return t.session.Replay(q, s.effect)
	}
	t.accept(s)
	t.cache.counts.rowHits.Add(1)
	if o.Trace != nil {
		lines, _ := t.cache.store.Get(append(key, suffixDescription))
		tags := strings.FieldsFunc(string(lines), func(r rune) bool { return r == 0 })
		o.Trace(Read{Hit: true, Validity: s.valid, Tags: tags})
	}
	return nil
}

// A miss is a query that goes to the session.
type miss struct {
	txn     *Txn
	query   *upstream.Query
	trace   func(Read)
	reason  upstream.Reason // why it will not be cached, if that is known
	key     []byte
	outcome outcome
	flight  *flight
}

func (m *miss) refuse(reason upstream.Reason) {
	if m.reason == (upstream.Reason{}) {
		m.reason = reason
	}
}

func (m *miss) run(ctx context.Context) (driver.Rows, error) {
	defer m.flight.land(true)
	t, q := m.txn, *m.query
	q.Uncached, q.Describe = m.reason != upstream.Reason{}, m.trace != nil
	m.query = &q
	if q.OnlyCacheable && q.Uncached {
		return nil, upstream.NotCacheable{Reason: m.reason}
	}
	var at *upstream.Pin
	if t.pins != nil {
		t.settle()
		at = &t.at.Snapshot().Pin
	}
	rows, err := t.session.Query(ctx, at, &q)
	if at == nil {
		t.cache.Bypassed()
	}
	if _, ok := errors.AsType[upstream.NotCacheable](err); ok {
		m.flight.land(false)
	}
	if err != nil {
		return nil, err
	}
	if t.options.At == nil {
		t.hold(nil) // the session has its own copy of the snapshot
	}
	return m.read(ctx, rows)
}

// finish follows the closing of the rows. value is their encoding, if it is whole.
func (m *miss) finish(ctx context.Context, rowsErr error, value []byte) error {
	t := m.txn
	m.query.Result = value
	set, err := t.session.Finish(ctx, rowsErr)
	if err != nil {
		return err
	}
	r := reads{settings: set.Settings}
	known := rowsErr == nil && !m.query.Uncached && set.Reason == upstream.Reason{}
	if known {
		r.valid, r.tags = validity(t.at.Snapshot(), &set), set.Tags
	}
	switch {
	case m.query.Prepare:
		return nil
	case set.NoData:
		t.spoil()
	case known:
		t.note(&r)
	default:
		t.noteUnknown()
	}

	if rowsErr != nil {
		m.refuse(reasonFailed)
	} else if !m.query.Uncached && set.Reason != (upstream.Reason{}) {
		m.reason = set.Reason
	}
	if m.reason == (upstream.Reason{}) {
		if saved, err := t.save(ctx, m.key, &r, set.Effect, value); err != nil {
			return err
		} else if !saved {
			m.reason = reasonOversized
		}
	}
	m.flight.land(m.reason == upstream.Reason{} || rowsErr != nil)
	if !set.NoData {
		m.report(&r, set.Description)
	}
	return nil
}

func validity(at *snapshot, set *upstream.ReadSet) interval.Interval {
	if set.Untracked || set.Since > at.TS {
		return interval.At(at.TS)
	}
	valid := at.line.history.Around(at.TS, set.Tags)
	valid.Start = max(valid.Start, set.Since)
	return valid
}

func (m *miss) report(r *reads, description []string) {
	c := m.txn.cache
	read := Read{Reason: m.reason.String(), Validity: r.valid, Tags: description}
	if read.Reason != "" {
		c.Uncached(m.reason)
	} else {
		c.counts.rowMisses.Add(1)
		c.counts.misses[m.outcome].Add(1)
		read.Miss = m.outcome.String()
	}
	if m.trace != nil {
		if read.Reason == "" {
			c.store.Set(append(m.key, suffixDescription), []byte(strings.Join(description, "\x00")))
		}
		m.trace(read)
	}
}
