// Package rowset encodes the arguments and the results of SELECT statements.
//
// An encoded result is
//
//	version | number of columns | names | length of types | types | rows
//
// where each row is a marker byte and its values. Nothing counts the rows, so a
// Builder only ever appends, and what it has built is whole after every row.
package rowset

import (
	"database/sql/driver"
	"encoding/binary"
	"math"
	"time"

	"github.com/txcache/txcache/internal/encoding/codec"
)

const (
	version   = 1
	rowMarker = 0xa5
)

// Each value starts with one of these bytes.
const (
	isNull byte = iota
	isFalse
	isTrue
	isInt
	isFloat
	isString
	isBytes
	isNilBytes
	isTime
)

// AppendArgs appends a key for args to dst. Different arguments have different
// keys, and no key is a prefix of another. It returns dst and false if an
// argument is named or is not one of the standard driver values.
func AppendArgs(dst []byte, args []driver.NamedValue) ([]byte, bool) {
	out := binary.AppendUvarint(dst, uint64(len(args)))
	for i := range args {
		ok := args[i].Name == ""
		if t, timed := args[i].Value.(time.Time); ok && timed {
			out = codec.AppendTimeKey(append(out, isTime), t)
		} else if ok {
			out, ok = appendValue(out, args[i].Value)
		}
		if !ok {
			return dst, false
		}
	}
	return out, true
}

func appendValue(dst []byte, v driver.Value) ([]byte, bool) {
	switch v := v.(type) {
	case nil:
		return append(dst, isNull), true
	case bool:
		if v {
			return append(dst, isTrue), true
		}
		return append(dst, isFalse), true
	case int64:
		return binary.AppendVarint(append(dst, isInt), v), true
	case float64:
		return binary.LittleEndian.AppendUint64(append(dst, isFloat), math.Float64bits(v)), true
	case string:
		return codec.AppendBytes(append(dst, isString), v), true
	case []byte:
		if v == nil {
			return append(dst, isNilBytes), true
		}
		return codec.AppendBytes(append(dst, isBytes), v), true
	case time.Time:
		return codec.AppendTime(append(dst, isTime), v), true
	default:
		return dst, false
	}
}

func readValue(c *codec.Cursor) driver.Value {
	switch c.Byte() {
	case isNull:
		return nil
	case isFalse:
		return false
	case isTrue:
		return true
	case isInt:
		return c.Varint()
	case isFloat:
		return math.Float64frombits(c.Uint64())
	case isString:
		return c.Text()
	case isBytes:
		return c.Bytes()
	case isNilBytes:
		return []byte(nil)
	case isTime:
		return c.Time()
	default:
		c.Fail(codec.ErrCorrupt)
		return nil
	}
}

// skipValue checks a value as readValue would, without allocating.
func skipValue(c *codec.Cursor) {
	switch c.Byte() {
	case isNull, isFalse, isTrue, isNilBytes:
	case isInt:
		c.Varint()
	case isFloat:
		c.Uint64()
	case isString, isBytes:
		c.Bytes()
	case isTime:
		c.Time()
	default:
		c.Fail(codec.ErrCorrupt)
	}
}
