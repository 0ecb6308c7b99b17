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
)

// maxKeys is the most blocks that a query is tagged with one by one.
const maxKeys = 4

var (
	selectBlocks = sqltext.Parse("SELECT data FROM blocks WHERE id >= $1 LIMIT $2")
	selectDigest = upstream.Sum([]byte(selectBlocks.Text))

	errStatement = errors.New("txcache: the block store runs only what blockdb.Select returns")
)

// Select returns the query for n blocks from first on. It gives a row for each,
// with its data or nil.
func Select(first ID, n int) *upstream.Query {
	args := []driver.NamedValue{{Ordinal: 1, Value: int64(first)}, {Ordinal: 2, Value: int64(n)}}
	return &upstream.Query{Statement: selectBlocks, Digest: selectDigest, Args: args}
}

// A Session is a connection to a Server. It implements [upstream.Session], and has
// no settings.
type Session struct {
	server *Server
	txn    *Txn
	epoch  *epoch        // of txn
	at     *upstream.Pin // of txn; nil on a snapshot of its own
	tags   []tag.Tag     // of the last query
}

// NewSession returns a Session that is in no transaction.
func (s *Server) NewSession() *Session { return &Session{server: s} }

// State implements [upstream.Session].
func (s *Session) State(context.Context, time.Time) (upstream.State, error) {
	return upstream.State{Learned: time.Now()}, nil
}

// Settings implements [upstream.Session].
func (s *Session) Settings(context.Context, []string) (upstream.Digest, error) {
	return upstream.Digest{}, nil
}

// Replay implements [upstream.Session]. No query has an effect.
func (s *Session) Replay(*upstream.Query, []byte) error { return errStatement }

// Query implements [upstream.Session]. A transaction that a failover has cut off
// fails with [driver.ErrBadConn].
func (s *Session) Query(ctx context.Context, at *upstream.Pin, q *upstream.Query) (driver.Rows, error) {
	if q.Statement != selectBlocks || len(q.Args) != 2 {
		return nil, errStatement
	}
	first, firstOK := q.Args[0].Value.(int64)
	n, nOK := q.Args[1].Value.(int64)
	if !firstOK || !nOK {
		return nil, errStatement
	}
	if err := s.begin(ctx, at); err != nil {
		return nil, err
	}
	result, limit := new(rows), math.MaxInt
	s.tags = nil
	for i := range n {
		id := ID(first + i)
		data, _, err := s.txn.Get(id)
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

func (s *Session) begin(ctx context.Context, at *upstream.Pin) (err error) {
	if err := ctx.Err(); err != nil {
		return err
	}
	e := s.server.current.Load()
	if s.txn != nil && at == s.at {
		if s.epoch != e {
			return driver.ErrBadConn
		}
		return nil
	}
	s.txn, s.epoch, s.at = nil, e, at
	ts := e.store.Latest()
	if at != nil {
		if err := at.Snapshot.Keep(ctx); err != nil {
			return err
		}
		ts = at.TS
	}
	s.txn, err = e.store.BeginRO(ts)
	return err
}

// Finish implements [upstream.Session].
func (s *Session) Finish(context.Context, error) (upstream.ReadSet, error) {
	return upstream.ReadSet{Tags: s.tags}, nil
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
