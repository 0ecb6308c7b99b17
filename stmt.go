package txcache

import (
	"cmp"
	"context"
	"database/sql/driver"
	"errors"

	"github.com/txcache/txcache/internal/cache/protocol"
	"github.com/txcache/txcache/internal/cache/upstream"
	"github.com/txcache/txcache/internal/encoding/rowset"
	"github.com/txcache/txcache/internal/encoding/sqltext"
	"github.com/txcache/txcache/internal/postgres/wire"
)

// A stmt is a prepared statement. In a cached transaction, a text that has been
// prepared before is not sent until it misses.
type stmt struct {
	conn   *conn
	text   string
	inputs int
	base   driver.Stmt
	dials  int             // the connection that base belongs to
	parsed upstream.Digest // the version that it was made under, if that is known

	copying bool // base is a COPY that has not been completed

	// current is a second parse, for misses. See [upstream.Prepared].
	current      driver.Stmt
	currentDials int
	version      upstream.Digest
}

func (c *conn) Prepare(text string) (driver.Stmt, error) {
	return c.PrepareContext(context.Background(), text)
}

func (c *conn) PrepareContext(ctx context.Context, text string) (_ driver.Stmt, err error) {
	var txn *protocol.Txn
	if t := c.tx; t != nil && t.txn != nil && !t.detached {
		if txn, err = t.route(ctx, sqltext.Other); err != nil {
			return nil, err
		}
	}
	s := &stmt{conn: c, text: text}
	prepare := func(ctx context.Context) (driver.Rows, error) {
		_, err := wire.Call(ctx, c.link, s.prepare)
		return rowset.NoRows{}, err
	}
	if c.tx != nil && txn == nil {
		if _, err := prepare(ctx); err != nil {
			return nil, err
		}
		return s, nil
	}

	st := c.cache.Text(text)
	switch known := st.Inputs.Load(); {
	case txn == nil:
		dialled, version := c.link.Dials() > 0, c.cache.Version(c.session)
		if _, err = prepare(ctx); dialled {
			s.parsed = version
		}
	case known > 0:
		s.inputs = int(known - 1)
		return s, nil
	default:
		_, err = txn.Query(ctx, st, &upstream.Query{Statement: st.Statement, Run: prepare, Prepare: true})
	}
	if err != nil {
		return nil, err
	}
	if st.Kind == sqltext.Select || st.Kind == sqltext.Setter {
		st.Inputs.Store(int32(s.inputs + 1))
	}
	return s, nil
}

// prepare returns the statement on the current connection.
func (s *stmt) prepare(ctx context.Context, base wire.Base) (driver.Stmt, error) {
	if dials := s.conn.link.Dials(); s.base == nil || s.dials != dials {
		prepared, err := base.PrepareContext(ctx, s.text)
		if err != nil {
			return nil, err
		}
		s.base, s.dials, s.inputs, s.parsed = prepared, dials, prepared.NumInput(), upstream.Digest{}
		_, ordinary := prepared.(driver.StmtExecContext)
		s.copying = !ordinary
	}
	return s.base, nil
}

// QueryAs implements [upstream.Prepared]. It makes a second parse for a version that it
// sees twice running, if that is not the one of the first.
func (s *stmt) QueryAs(ctx context.Context, version upstream.Digest, args []driver.NamedValue) (driver.Rows, error) {
	return s.conn.link.Stream(ctx, func(ctx context.Context, base wire.Base) (_ driver.Rows, err error) {
		dials := s.conn.link.Dials()
		if s.base == nil || s.dials != dials {
			if _, err := s.prepare(ctx, base); err != nil {
				return nil, err
			}
			s.parsed = version
		}
		if s.parsed == version {
			return queryStmt(ctx, s.base, args)
		}
		if s.version != version || s.currentDials != dials {
			if err := s.dropCurrent(); err != nil {
				return nil, err
			}
			s.version, s.currentDials = version, dials
			return base.QueryContext(ctx, s.text, args)
		}
		if s.current == nil {
			if s.current, err = base.PrepareContext(ctx, s.text); err != nil {
				s.current = nil
				return nil, err
			}
		}
		return queryStmt(ctx, s.current, args)
	}, nil)
}

func (s *stmt) dropCurrent() error {
	current := s.current
	if s.current = nil; current == nil || s.currentDials != s.conn.link.Dials() {
		return nil
	}
	return current.Close()
}

func (s *stmt) NumInput() int { return s.inputs }

func (s *stmt) Close() error {
	if err := s.dropCurrent(); err != nil {
		return err
	}
	if s.base == nil || s.dials != s.conn.link.Dials() {
		return nil
	}
	if !s.copying {
		return s.base.Close()
	}
	// Closing a COPY completes it.
	if t := s.conn.tx; t != nil && t.txn != nil {
		_, err := s.Exec(nil)
		return cmp.Or(s.base.Close(), err)
	}
	defer s.conn.passed(sqltext.MayBegin(s.text))
	return s.base.Close()
}

func (s *stmt) QueryContext(ctx context.Context, args []driver.NamedValue) (driver.Rows, error) {
	return s.conn.query(ctx, request{s.text, args, s})
}

func (s *stmt) ExecContext(ctx context.Context, args []driver.NamedValue) (driver.Result, error) {
	return s.conn.exec(ctx, request{s.text, args, s})
}

func (s *stmt) Query(values []driver.Value) (driver.Rows, error) {
	return s.QueryContext(context.Background(), named(values))
}

func (s *stmt) Exec(values []driver.Value) (driver.Result, error) {
	return s.ExecContext(context.Background(), named(values))
}

// anyhow returns the statement for a run under any settings, with which the server may parse it again.
func (s *stmt) anyhow(ctx context.Context, base wire.Base) (driver.Stmt, error) {
	if none := (upstream.Digest{}); s.parsed != none && s.parsed != s.conn.cache.Version(s.conn.session) {
		s.parsed = none
	}
	return s.prepare(ctx, base)
}

func (s *stmt) queryBase(ctx context.Context, base wire.Base, args []driver.NamedValue) (driver.Rows, error) {
	prepared, err := s.anyhow(ctx, base)
	if err != nil {
		return nil, err
	}
	return queryStmt(ctx, prepared, args)
}

func queryStmt(ctx context.Context, prepared driver.Stmt, args []driver.NamedValue) (driver.Rows, error) {
	if withContext, ok := prepared.(driver.StmtQueryContext); ok {
		return withContext.QueryContext(ctx, args)
	}
	values, err := unnamed(ctx, args)
	if err != nil {
		return nil, err
	}
	return prepared.Query(values) //nolint:staticcheck // lib/pq's COPY has no context methods
}

func (s *stmt) execBase(ctx context.Context, base wire.Base, args []driver.NamedValue) (driver.Result, error) {
	prepared, err := s.anyhow(ctx, base)
	if err != nil {
		return nil, err
	}
	if withContext, ok := prepared.(driver.StmtExecContext); ok {
		return withContext.ExecContext(ctx, args)
	}
	values, err := unnamed(ctx, args)
	if err != nil {
		return nil, err
	}
	result, err := prepared.Exec(values) //nolint:staticcheck // lib/pq's COPY has no context methods
	s.copying = s.copying && len(values) > 0
	return result, err
}

func named(values []driver.Value) []driver.NamedValue {
	args := make([]driver.NamedValue, len(values))
	for i, value := range values {
		args[i] = driver.NamedValue{Ordinal: i + 1, Value: value}
	}
	return args
}

// unnamed does what database/sql does for a statement with no context methods.
func unnamed(ctx context.Context, args []driver.NamedValue) ([]driver.Value, error) {
	values := make([]driver.Value, len(args))
	for i, arg := range args {
		if arg.Name != "" {
			return nil, errors.New("txcache: this statement does not take named parameters")
		}
		values[i] = arg.Value
	}
	return values, ctx.Err()
}
