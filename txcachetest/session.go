package txcachetest

import (
	"context"
	"database/sql/driver"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/lib/pq"

	"github.com/txcache/txcache/internal/cache/upstream"
	"github.com/txcache/txcache/internal/encoding/rowset"
	"github.com/txcache/txcache/internal/encoding/sqltext"
	"github.com/txcache/txcache/internal/postgres/wire"
	"github.com/txcache/txcache/interval"
)

// A session runs the cached transactions of one connection. It sends the mock
// nothing of its own, not even BEGIN.
type session struct {
	timeline *timeline
	link     *wire.Link
	state    upstream.Digest    // of the transaction's statements that may have changed a setting
	read     upstream.ReadSet   // of the statement between Query and Finish
	open     bool               // a transaction is
	ts       interval.Timestamp // of the last one on a snapshot of its own
}

func (s *session) State(time.Time) (upstream.State, bool) {
	return upstream.State{Digest: s.state}, true
}

func (s *session) Tick(ctx context.Context, r upstream.Request) (upstream.Tick, error) {
	return s.timeline.Tick(ctx, r)
}

func (s *session) Begin(ctx context.Context, _ upstream.Snapshot) error {
	_, err := s.Locate(ctx, upstream.Request{})
	return err
}

func (s *session) Locate(ctx context.Context, r upstream.Request) (upstream.Tick, error) {
	tick, err := s.timeline.Tick(ctx, r)
	s.open, s.ts = true, tick.TS
	return tick, err
}

func (s *session) Timestamp(context.Context) (interval.Timestamp, error) { return s.ts, nil }

func (s *session) Refusal(q *upstream.Query) upstream.Reason {
	if q.Kind != sqltext.Select {
		return upstream.Reason{}
	}
	_, reason := readsOf(q.Statement)
	return reason
}

func (s *session) Settle(context.Context, upstream.Settlement) (upstream.Settled, error) {
	return upstream.Settled{Open: s.open}, nil
}

func (s *session) Query(ctx context.Context, q *upstream.Query) (driver.Rows, error) {
	if s.read = (upstream.ReadSet{}); q.Prepare {
		return q.Run(ctx)
	}
	names, reason := readsOf(q.Statement)
	if s.open && slices.ContainsFunc(writesOf(q.Text), func(table string) bool { return table != everything }) {
		return nil, &pq.Error{Severity: "ERROR", Code: "25006", Message: "cannot write in a read-only transaction"}
	}
	if q.Kind != sqltext.Select || slices.Contains(names, "set_config") {
		s.state = upstream.Sum(fmt.Appendf(nil, "%x %q %#v", s.state, q.Text, q.Args))
	}
	s.read = upstream.ReadSet{Tags: s.timeline.readSet(names), Reason: reason, NoData: q.Kind == sqltext.Setter}
	if q.Kind == sqltext.Setter && q.Exec { // Run would send it as a query
		_, err := s.link.Exec(ctx, wire.Statement{Text: q.Text, Args: q.Args})
		return rowset.NoRows{}, err
	}
	return q.Run(ctx)
}

func (s *session) Finish(context.Context, error) (*upstream.ReadSet, error) { return new(s.read), nil }

func (s *session) End(bool) error {
	s.state, s.open = upstream.Digest{}, false
	return nil
}

// Replay is never called: a setter is not cached, so the test expects it every time.
func (s *session) Replay(*upstream.Query, []byte) error { return errors.ErrUnsupported }

// Prelude is empty, since the mock has had those statements already.
func (s *session) Prelude() []wire.Statement { return nil }

// A setting that outlasts its transaction counts as a write to everything. So all
// transactions begin in one state, and there is nothing to learn of a connection.

func (s *session) Admit(context.Context, bool) (upstream.Reason, error) {
	return upstream.Reason{}, nil
}

func (s *session) Settings(context.Context, []string) (upstream.Digest, error) { return s.state, nil }
func (s *session) Learn(context.Context) error                                 { return nil }
func (s *session) Expect(*upstream.Query) bool                                 { return false }
func (s *session) Touch(bool)                                                  {}
func (s *session) Known() bool                                                 { return true }
