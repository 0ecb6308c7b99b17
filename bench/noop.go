package main

import (
	"context"
	"database/sql/driver"
	"errors"
	"io"
	"strings"
)

// noop is a driver that does nothing, to show what database/sql costs by itself.
// Every query returns its one product.
type noop struct{ row []driver.Value }

func newNoop(p product) *noop {
	return &noop{[]driver.Value{p.ID, p.Seller, p.Name, p.Description, p.Price, p.Listed}}
}

func (n *noop) Open(string) (driver.Conn, error)                             { return n, nil }
func (n *noop) Connect(context.Context) (driver.Conn, error)                 { return n, nil }
func (n *noop) Driver() driver.Driver                                        { return n }
func (n *noop) Prepare(string) (driver.Stmt, error)                          { return nil, errors.ErrUnsupported }
func (n *noop) Begin() (driver.Tx, error)                                    { return n, nil }
func (n *noop) BeginTx(context.Context, driver.TxOptions) (driver.Tx, error) { return n, nil }
func (n *noop) Commit() error                                                { return nil }
func (n *noop) Rollback() error                                              { return nil }
func (n *noop) Close() error                                                 { return nil }

func (n *noop) QueryContext(context.Context, string, []driver.NamedValue) (driver.Rows, error) {
	return &noopRows{n.row}, nil
}

type noopRows struct{ row []driver.Value }

var noopColumns = strings.Split(productColumns, ", ")

func (r *noopRows) Columns() []string { return noopColumns }
func (r *noopRows) Close() error      { return nil }

func (r *noopRows) Next(dest []driver.Value) error {
	if r.row == nil {
		return io.EOF
	}
	copy(dest, r.row)
	r.row = nil
	return nil
}
