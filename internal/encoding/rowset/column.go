package rowset

import (
	"database/sql"
	"database/sql/driver"
	"encoding/binary"
	"reflect"
	"slices"
	"time"

	"github.com/txcache/txcache/internal/encoding/codec"
)

// scanTypes are the scan types that can be encoded. Each is stored as its
// index, so the order is part of the format.
var scanTypes = []reflect.Type{
	reflect.TypeFor[any](), nil,
	reflect.TypeFor[string](), reflect.TypeFor[[]byte](), reflect.TypeFor[bool](), reflect.TypeFor[time.Time](),
	reflect.TypeFor[int](), reflect.TypeFor[int8](), reflect.TypeFor[int16](), reflect.TypeFor[int32](), reflect.TypeFor[int64](),
	reflect.TypeFor[uint](), reflect.TypeFor[uint8](), reflect.TypeFor[uint16](), reflect.TypeFor[uint32](), reflect.TypeFor[uint64](),
	reflect.TypeFor[float32](), reflect.TypeFor[float64](), reflect.TypeFor[sql.RawBytes](),
	reflect.TypeFor[sql.NullBool](), reflect.TypeFor[sql.NullByte](), reflect.TypeFor[sql.NullFloat64](),
	reflect.TypeFor[sql.NullInt16](), reflect.TypeFor[sql.NullInt32](), reflect.TypeFor[sql.NullInt64](),
	reflect.TypeFor[sql.NullString](), reflect.TypeFor[sql.NullTime](),
}

// A columnType is what the driver.RowsColumnType interfaces tell of a column.
// The zero value is what database/sql assumes of a driver that has none.
type columnType struct {
	scanType                         int // index in scanTypes, or -1
	databaseName                     string
	length, precision, scale         int64
	hasLength, hasScale, hasNullable bool
	nullable                         bool
}

func describeColumn(rows driver.Rows, i int) (t columnType) {
	if r, ok := rows.(driver.RowsColumnTypeScanType); ok {
		t.scanType = slices.Index(scanTypes, r.ColumnTypeScanType(i))
	}
	if r, ok := rows.(driver.RowsColumnTypeDatabaseTypeName); ok {
		t.databaseName = r.ColumnTypeDatabaseTypeName(i)
	}
	if r, ok := rows.(driver.RowsColumnTypeLength); ok {
		t.length, t.hasLength = r.ColumnTypeLength(i)
	}
	if r, ok := rows.(driver.RowsColumnTypePrecisionScale); ok {
		t.precision, t.scale, t.hasScale = r.ColumnTypePrecisionScale(i)
	}
	if r, ok := rows.(driver.RowsColumnTypeNullable); ok {
		t.nullable, t.hasNullable = r.ColumnTypeNullable(i)
	}
	return t
}

func (t columnType) append(dst []byte) []byte {
	var flags byte
	for i, set := range [...]bool{t.hasLength, t.hasScale, t.hasNullable, t.nullable} {
		if set {
			flags |= 1 << i
		}
	}
	dst = codec.AppendBytes(append(dst, byte(t.scanType), flags), t.databaseName)
	for _, n := range [...]int64{t.length, t.precision, t.scale} {
		dst = binary.AppendVarint(dst, n)
	}
	return dst
}

// readColumnTypes reads the types of n columns. If data is corrupt it returns
// zero types along with the error.
func readColumnTypes(data []byte, n int) ([]columnType, error) {
	c := codec.NewCursor(data)
	types := make([]columnType, n)
	for i := range types {
		scanType, flags := int(c.Byte()), c.Byte()
		if scanType >= len(scanTypes) || flags >= 1<<4 {
			c.Fail(codec.ErrCorrupt)
		}
		types[i] = columnType{
			scanType: scanType, databaseName: c.Text(),
			length: c.Varint(), precision: c.Varint(), scale: c.Varint(),
			hasLength: flags&1 != 0, hasScale: flags&2 != 0, hasNullable: flags&4 != 0, nullable: flags&8 != 0,
		}
	}
	if c.Len() > 0 {
		c.Fail(codec.ErrCorrupt)
	}
	if c.Err() != nil {
		clear(types)
	}
	return types, c.Err()
}
