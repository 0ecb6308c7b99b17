package txcachetest

import (
	"context"
	"database/sql"
	"database/sql/driver"

	"github.com/txcache/txcache/internal/driver/backend"
	"github.com/txcache/txcache/internal/postgres/wire"
)

// A mockConn is a sqlmock, which is also all of its own connections.
type mockConn interface {
	wire.Base
	driver.NamedValueChecker
	driver.Pinger
}

// A connector is the base connector of a Mock's cache.
type connector struct {
	db       *sql.DB // sqlmock's own
	mock     mockConn
	timeline *timeline
}

func (c *connector) Connect(context.Context) (driver.Conn, error) {
	return &conn{mockConn: c.mock, timeline: c.timeline}, nil
}

func (c *connector) Driver() driver.Driver { return c.db.Driver() }

// Backend implements [backend.Provider].
func (c *connector) Backend() backend.Backend { return database{c.timeline, c.db} }

// A database is the backend that takes the place of PostgreSQL.
type database struct {
	*timeline
	db *sql.DB
}

func (d database) NewSession(link *wire.Link) backend.Session {
	return &session{timeline: d.timeline, link: link}
}

// Close drops the error by which sqlmock says that it had no ExpectClose.
func (d database) Close() { _ = d.db.Close() }

// A conn passes statements to the mock, and puts their writes on the timeline.
type conn struct {
	mockConn
	timeline *timeline
	inTx     bool
	pending  []string // the tables that the transaction has written
}

// Close leaves the mock open, so that it cannot tell how many connections the pool has.
func (c *conn) Close() error { return nil }

// ran follows a statement, and returns its error.
func (c *conn) ran(text string, err error) error {
	switch {
	case err != nil:
	case c.inTx:
		c.pending = append(c.pending, writesOf(text)...)
	default:
		c.timeline.write(writesOf(text))
	}
	return err
}

func (c *conn) ExecContext(ctx context.Context, text string, args []driver.NamedValue) (driver.Result, error) {
	result, err := c.mockConn.ExecContext(ctx, text, args)
	return result, c.ran(text, err)
}

func (c *conn) QueryContext(ctx context.Context, text string, args []driver.NamedValue) (driver.Rows, error) {
	rows, err := c.mockConn.QueryContext(ctx, text, args)
	return rows, c.ran(text, err)
}

func (c *conn) PrepareContext(ctx context.Context, text string) (driver.Stmt, error) {
	prepared, err := c.mockConn.PrepareContext(ctx, text)
	if err != nil {
		return nil, err
	}
	return &stmt{prepared, c, text}, nil
}

func (c *conn) BeginTx(ctx context.Context, options driver.TxOptions) (driver.Tx, error) {
	begun, err := c.mockConn.BeginTx(ctx, options)
	if err != nil {
		return nil, err
	}
	c.inTx = true
	return &tx{begun, c}, nil
}

// A stmt runs its text on the connection, as sqlmock's own does.
type stmt struct {
	driver.Stmt
	conn *conn
	text string
}

func (s *stmt) ExecContext(ctx context.Context, args []driver.NamedValue) (driver.Result, error) {
	return s.conn.ExecContext(ctx, s.text, args)
}

func (s *stmt) QueryContext(ctx context.Context, args []driver.NamedValue) (driver.Rows, error) {
	return s.conn.QueryContext(ctx, s.text, args)
}

type tx struct {
	base driver.Tx
	conn *conn
}

// Commit writes even if it fails, as a client cannot always know that it did not.
func (t *tx) Commit() error {
	defer t.conn.timeline.write(t.end())
	return t.base.Commit()
}

func (t *tx) Rollback() error {
	t.end()
	return t.base.Rollback()
}

func (t *tx) end() (written []string) {
	c := t.conn
	written, c.pending, c.inTx = c.pending, nil, false
	return written
}
