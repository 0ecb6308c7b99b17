package blockdb

import (
	"context"
	"database/sql/driver"
	"errors"
	"io"
	"math"
	"time"

	"github.com/txcache/txcache/internal/cache/tag"
	"github.com/txcache/txcache/internal/cache/upstream"
	"github.com/txcache/txcache/internal/encoding/sqltext"
	"github.com/txcache/txcache/interval"
)

// maxKeys is the most blocks that a query is tagged with one by one.
const maxKeys = 4

// SelectText is the text of every query.
const SelectText = "SELECT data FROM blocks WHERE id >= $1 LIMIT $2"

var (
	selectBlocks = sqltext.Parse(SelectText)

	errStatement = errors.New("txcache: the block store runs only what blockdb.Select returns")
)

// Select returns the query for n blocks from first on. It gives a row for each,
// with its data or nil.
func Select(first ID, n int) *upstream.Query {
	args := []driver.NamedValue{{Ordinal: 1, Value: int64(first)}, {Ordinal: 2, Value: int64(n)}}
	return &upstream.Query{Statement: selectBlocks, Args: args}
}

// A Session is a connection to a Server. It implements [upstream.Session], and has
// no settings.
type Session struct {
	server *Server
	txn    *Txn
	epoch  *epoch    // of txn
	tags   []tag.Tag // of the last query
}

// NewSession returns a Session that is in no transaction.
func (s *Server) NewSession() *Session { return &Session{server: s} }

// State implements [upstream.Session].
func (s *Session) State(time.Time) (upstream.State, bool) {
	return upstream.State{Learned: time.Now()}, true
}

// Learn implements [upstream.Session].
func (s *Session) Learn(context.Context) error { return nil }

// Settings implements [upstream.Session].
func (s *Session) Settings(context.Context, []string) (upstream.Digest, error) {
	return upstream.Digest{}, nil
}

// Replay implements [upstream.Session]. No query has an effect.
func (s *Session) Replay(*upstream.Query, []byte) error { return errStatement }

// Refusal implements [upstream.Session]. Every query can be cached.
func (s *Session) Refusal(*upstream.Query) upstream.Reason { return upstream.Reason{} }

// Expect implements [upstream.Session]. The Store has no locks.
func (s *Session) Expect(*upstream.Query) bool { return false }

// Tick implements [upstream.Session].
func (s *Session) Tick(ctx context.Context, r upstream.Request) (upstream.Tick, error) {
	return s.server.Tick(ctx, r)
}

// Begin implements [upstream.Session].
func (s *Session) Begin(ctx context.Context, at upstream.Snapshot) (err error) {
	s.txn, s.epoch = nil, s.server.current.Load()
	ts := s.epoch.store.Latest()
	if err = ctx.Err(); err == nil && at != nil {
		ts, err = at.(*Snapshot).ts, at.Keep(ctx)
	}
	if err == nil {
		s.txn, err = s.epoch.store.BeginRO(ts)
	}
	return err
}

// Locate implements [upstream.Session].
func (s *Session) Locate(ctx context.Context, r upstream.Request) (t upstream.Tick, err error) {
	if s.txn, s.epoch, err = nil, s.server.current.Load(), ctx.Err(); err == nil {
		t = s.epoch.tick(r)
		s.txn, err = s.epoch.store.BeginRO(t.TS)
	}
	return t, err
}

// Timestamp implements [upstream.Session].
func (s *Session) Timestamp(context.Context) (interval.Timestamp, error) { return s.txn.at, nil }

// Query implements [upstream.Session]. A transaction that a failover has cut off
// fails with [driver.ErrBadConn].
func (s *Session) Query(ctx context.Context, q *upstream.Query) (driver.Rows, error) {
	if q.Text != SelectText || len(q.Args) != 2 {
		return nil, errStatement
	}
	first, firstOK := q.Args[0].Value.(int64)
	n, nOK := q.Args[1].Value.(int64)
	if !firstOK || !nOK {
		return nil, errStatement
	}
	txn, err := s.txn, ctx.Err()
	if e := s.server.current.Load(); err == nil && txn == nil {
		txn, err = e.store.BeginRO(e.store.Latest())
	} else if err == nil && e != s.epoch {
		err = driver.ErrBadConn
	}
	if err != nil {
		return nil, err
	}
	result, limit := new(rows), math.MaxInt
	s.tags = nil
	for i := range n {
		id := ID(first + i)
		data, _, err := txn.Get(id)
		if err != nil {
			return nil, err
		}
		result.blocks, s.tags = append(result.blocks, data), append(s.tags, id.Tag())
	}
	if n > maxKeys {
		limit = 1
	}
	s.tags = tag.Compact(s.tags, limit)
	return result, nil
}

// Finish implements [upstream.Session].
func (s *Session) Finish(context.Context, error) (*upstream.ReadSet, error) {
	return &upstream.ReadSet{Tags: s.tags}, nil
}

// Settle implements [upstream.Session]. The Store has no definitions, so it has nothing to do.
func (s *Session) Settle(context.Context, upstream.Settlement) (upstream.Settled, error) {
	return upstream.Settled{Open: s.txn != nil}, nil
}

// End implements [upstream.Session].
func (s *Session) End(bool) error {
	s.txn = nil
	return nil
}

type rows struct{ blocks [][]byte }

func (r *rows) Columns() []string { return []string{"data"} }
func (r *rows) Close() error      { return nil }

func (r *rows) Next(dest []driver.Value) error {
	if len(r.blocks) == 0 {
		return io.EOF
	}
	if dest[0] = nil; r.blocks[0] != nil {
		dest[0] = r.blocks[0]
	}
	r.blocks = r.blocks[1:]
	return nil
}
