package rowset

import (
	"database/sql/driver"
	"io"
	"reflect"
)

// Rows offers every optional interface of driver.Rows, for a wrapper to embed.
// Where the inner rows lack one, it answers as database/sql would.
type Rows struct{ driver.Rows }

// HasNextResultSet implements [driver.RowsNextResultSet].
func (r Rows) HasNextResultSet() bool {
	sets, ok := r.Rows.(driver.RowsNextResultSet)
	return ok && sets.HasNextResultSet()
}

// NextResultSet implements [driver.RowsNextResultSet].
func (r Rows) NextResultSet() error {
	if sets, ok := r.Rows.(driver.RowsNextResultSet); ok {
		return sets.NextResultSet()
	}
	return io.EOF
}

// ColumnTypeScanType implements [driver.RowsColumnTypeScanType].
func (r Rows) ColumnTypeScanType(i int) reflect.Type {
	if types, ok := r.Rows.(driver.RowsColumnTypeScanType); ok {
		return types.ColumnTypeScanType(i)
	}
	return reflect.TypeFor[any]()
}

// ColumnTypeDatabaseTypeName implements [driver.RowsColumnTypeDatabaseTypeName].
func (r Rows) ColumnTypeDatabaseTypeName(i int) string {
	if types, ok := r.Rows.(driver.RowsColumnTypeDatabaseTypeName); ok {
		return types.ColumnTypeDatabaseTypeName(i)
	}
	return ""
}

// ColumnTypeLength implements [driver.RowsColumnTypeLength].
func (r Rows) ColumnTypeLength(i int) (length int64, ok bool) {
	if types, ok := r.Rows.(driver.RowsColumnTypeLength); ok {
		return types.ColumnTypeLength(i)
	}
	return 0, false
}

// ColumnTypeNullable implements [driver.RowsColumnTypeNullable].
func (r Rows) ColumnTypeNullable(i int) (nullable, ok bool) {
	if types, ok := r.Rows.(driver.RowsColumnTypeNullable); ok {
		return types.ColumnTypeNullable(i)
	}
	return false, false
}

// ColumnTypePrecisionScale implements [driver.RowsColumnTypePrecisionScale].
func (r Rows) ColumnTypePrecisionScale(i int) (precision, scale int64, ok bool) {
	if types, ok := r.Rows.(driver.RowsColumnTypePrecisionScale); ok {
		return types.ColumnTypePrecisionScale(i)
	}
	return 0, 0, false
}

// NoRows is the result of a statement that returns none.
type NoRows struct{}

// Columns implements [driver.Rows].
func (NoRows) Columns() []string { return nil }

// Close implements [driver.Rows].
func (NoRows) Close() error { return nil }

// Next implements [driver.Rows].
func (NoRows) Next([]driver.Value) error { return io.EOF }

// OnClose returns rows whose first Close passes its error through then.
func OnClose(rows driver.Rows, then func(error) error) driver.Rows {
	return &closing{Rows{rows}, then}
}

type closing struct {
	Rows
	then func(error) error
}

func (c *closing) Close() error {
	then := c.then
	if c.then = nil; then == nil {
		return nil
	}
	return then(c.Rows.Close())
}
