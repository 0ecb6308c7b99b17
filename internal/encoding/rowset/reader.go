package rowset

import (
	"database/sql/driver"
	"fmt"
	"io"
	"reflect"

	"github.com/txcache/txcache/internal/encoding/codec"
)

// A Reader replays an encoded result as driver.Rows.
type Reader struct {
	rows     codec.Cursor
	names    []string
	rawTypes []byte
	types    []columnType // parsed from rawTypes on first use
	few      [6]string    // backs names for a narrow result
}

var (
	_ driver.RowsColumnTypeScanType         = (*Reader)(nil)
	_ driver.RowsColumnTypeDatabaseTypeName = (*Reader)(nil)
	_ driver.RowsColumnTypeLength           = (*Reader)(nil)
	_ driver.RowsColumnTypePrecisionScale   = (*Reader)(nil)
	_ driver.RowsColumnTypeNullable         = (*Reader)(nil)
)

// NewReader returns a Reader that takes data over. The values it returns alias
// data, and its user may write to the []byte ones: pass a clone of data that is
// to be read or stored again. NewReader checks only the header; Next reports
// corruption further on.
func NewReader(data []byte) (*Reader, error) {
	r := &Reader{rows: codec.NewCursor(data)}
	c := &r.rows
	format, n := c.Byte(), c.Uvarint()
	if format != version || n > uint64(c.Len()) {
		return nil, codec.ErrCorrupt
	}
	if n <= uint64(len(r.few)) {
		r.names = r.few[:n:n]
	} else {
		r.names = make([]string, n)
	}
	for i := range r.names {
		r.names[i] = c.Text()
	}
	if r.rawTypes = c.Bytes(); n == 0 && len(r.rawTypes) > 0 {
		c.Fail(codec.ErrCorrupt)
	}
	if err := c.Err(); err != nil {
		return nil, err
	}
	return r, nil
}

// Check reports whether a Reader could read all of data. Use it on data from
// outside the process, to miss instead of failing halfway through the rows.
// It neither changes nor retains data.
func Check(data []byte) error {
	r, err := NewReader(data)
	if err != nil {
		return err
	}
	if _, err := readColumnTypes(r.rawTypes, len(r.names)); err != nil {
		return err
	}
	for r.startRow() {
		for range r.names {
			skipValue(&r.rows)
		}
	}
	return r.rows.Err()
}

// Column returns the values, which alias data, of the column at index i. It reports
// false if there is no such column, or data is corrupt.
func Column(data []byte, i int) (values []driver.Value, ok bool) {
	r, err := NewReader(data)
	if err != nil || i >= len(r.names) {
		return nil, false
	}
	for r.startRow() {
		for j := range r.names {
			if j == i {
				values = append(values, readValue(&r.rows))
			} else {
				skipValue(&r.rows)
			}
		}
	}
	return values, r.rows.Err() == nil
}

// Columns returns the names of the columns.
func (r *Reader) Columns() []string { return r.names }

// Next reads the next row into dest, or returns io.EOF after the last. The
// values stay valid after later calls.
func (r *Reader) Next(dest []driver.Value) error {
	if len(dest) < len(r.names) {
		return fmt.Errorf("txcache: row of %d columns read into %d values", len(r.names), len(dest))
	}
	if r.startRow() {
		for i := range r.names {
			dest[i] = readValue(&r.rows)
		}
	} else if r.rows.Err() == nil {
		return io.EOF
	}
	return r.rows.Err()
}

func (r *Reader) startRow() bool {
	if r.rows.Len() == 0 {
		return false
	}
	if r.rows.Byte() != rowMarker {
		r.rows.Fail(codec.ErrCorrupt)
		return false
	}
	return true
}

// Close discards the remaining rows.
func (r *Reader) Close() error {
	r.rows = codec.Cursor{}
	return nil
}

func (r *Reader) column(i int) *columnType {
	if r.types == nil {
		var err error
		if r.types, err = readColumnTypes(r.rawTypes, len(r.names)); err != nil {
			r.rows.Fail(err) // for Next to report
		}
	}
	return &r.types[i]
}

// ColumnTypeScanType implements driver.RowsColumnTypeScanType.
func (r *Reader) ColumnTypeScanType(i int) reflect.Type { return scanTypes[r.column(i).scanType] }

// ColumnTypeDatabaseTypeName implements driver.RowsColumnTypeDatabaseTypeName.
func (r *Reader) ColumnTypeDatabaseTypeName(i int) string { return r.column(i).databaseName }

// ColumnTypeLength implements driver.RowsColumnTypeLength.
func (r *Reader) ColumnTypeLength(i int) (length int64, ok bool) {
	t := r.column(i)
	return t.length, t.hasLength
}

// ColumnTypePrecisionScale implements driver.RowsColumnTypePrecisionScale.
func (r *Reader) ColumnTypePrecisionScale(i int) (precision, scale int64, ok bool) {
	t := r.column(i)
	return t.precision, t.scale, t.hasScale
}

// ColumnTypeNullable implements driver.RowsColumnTypeNullable.
func (r *Reader) ColumnTypeNullable(i int) (nullable, ok bool) {
	t := r.column(i)
	return t.nullable, t.hasNullable
}
