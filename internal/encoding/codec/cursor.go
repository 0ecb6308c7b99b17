package codec

import (
	"encoding/binary"
	"errors"
	"unsafe"
)

// ErrCorrupt is the error for data that no encoder of this version wrote.
var ErrCorrupt = errors.New("txcache: cached entry is corrupt or in an unknown format")

// maxPinned is the most memory that a small decoded string keeps alive.
const maxPinned = 4 << 10

// A Cursor reads encoded data that it owns. After a failure every read returns
// a zero value, so callers need check Err only before they trust a result.
type Cursor struct {
	data []byte
	pos  int
	err  error

	// Strings are cut from window, which holds data[windowAt:] or a prefix of
	// it. That takes one allocation for many strings, or none for small data.
	window   string
	windowAt int
}

// NewCursor returns a Cursor at the start of data, which its results may alias.
// Nothing else may change data afterwards.
func NewCursor(data []byte) Cursor {
	c := Cursor{data: data}
	if len(data) <= maxPinned {
		c.window = unsafe.String(unsafe.SliceData(data), len(data))
	}
	return c
}

// Err returns the first failure.
func (c *Cursor) Err() error { return c.err }

// Fail records err, unless an earlier failure stands, and ends the data.
func (c *Cursor) Fail(err error) {
	if c.err == nil {
		c.err = err
	}
	c.pos = len(c.data)
}

// Len returns the number of bytes left.
func (c *Cursor) Len() int { return len(c.data) - c.pos }

// Byte reads one byte.
func (c *Cursor) Byte() byte {
	if c.pos >= len(c.data) {
		c.Fail(ErrCorrupt)
		return 0
	}
	c.pos++
	return c.data[c.pos-1]
}

// Bool reads what AppendBool wrote.
func (c *Cursor) Bool() bool {
	b := c.Byte()
	if b > 1 {
		c.Fail(ErrCorrupt)
	}
	return b == 1
}

// Uvarint reads what binary.AppendUvarint wrote.
func (c *Cursor) Uvarint() uint64 {
	if c.pos < len(c.data) && c.data[c.pos] < 0x80 {
		c.pos++
		return uint64(c.data[c.pos-1])
	}
	x, n := binary.Uvarint(c.data[c.pos:])
	if n <= 0 {
		c.Fail(ErrCorrupt)
		return 0
	}
	c.pos += n
	return x
}

// Varint reads what binary.AppendVarint wrote.
func (c *Cursor) Varint() int64 {
	x := c.Uvarint()
	return int64(x>>1) ^ -int64(x&1)
}

// Uint64 reads eight bytes in little-endian order.
func (c *Cursor) Uint64() uint64 {
	if b := c.take(8); len(b) == 8 {
		return binary.LittleEndian.Uint64(b)
	}
	return 0
}

// Bytes reads what AppendBytes wrote. The result aliases the data, but neither
// it nor its capacity overlaps any other result, so the caller may change it.
func (c *Cursor) Bytes() []byte { return c.take(c.Uvarint()) }

// Text reads what AppendBytes wrote, as a string. Keeping the string keeps at
// most 4 KB alive, or twice its own length.
func (c *Cursor) Text() string {
	b := c.Bytes()
	if len(b) == 0 {
		return ""
	}
	start := c.pos - len(b)
	if c.pos > c.windowAt+len(c.window) {
		if 2*len(b) >= len(c.data) {
			return unsafe.String(&b[0], len(b))
		}
		end := min(start+max(len(b), maxPinned), len(c.data))
		c.window, c.windowAt = string(c.data[start:end]), start
	}
	return c.window[start-c.windowAt:][:len(b)]
}

func (c *Cursor) take(n uint64) []byte {
	if n > uint64(c.Len()) {
		c.Fail(ErrCorrupt)
		return nil
	}
	start := c.pos
	c.pos += int(n)
	return c.data[start:c.pos:c.pos]
}

// AppendBytes appends b, preceded by its length.
func AppendBytes[S string | []byte](dst []byte, b S) []byte {
	return append(binary.AppendUvarint(dst, uint64(len(b))), b...)
}

// AppendBool appends b as one byte.
func AppendBool(dst []byte, b bool) []byte {
	if b {
		return append(dst, 1)
	}
	return append(dst, 0)
}
