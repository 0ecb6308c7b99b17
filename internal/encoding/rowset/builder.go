package rowset

import (
	"database/sql/driver"
	"encoding/binary"

	"github.com/txcache/txcache/internal/encoding/codec"
)

// A Builder encodes a result as its rows go by.
type Builder struct {
	data    []byte
	columns int
	ok      bool
}

// NewBuilder starts a result with the column names and types of rows. It reads
// no row and does not retain rows.
func NewBuilder(rows driver.Rows) *Builder {
	names := rows.Columns()
	b := &Builder{data: make([]byte, 0, 128+48*len(names)), columns: len(names), ok: true}
	b.data = binary.AppendUvarint(append(b.data, version), uint64(len(names)))
	types := make([]byte, 0, 512)
	for i, name := range names {
		b.data = codec.AppendBytes(b.data, name)
		t := describeColumn(rows, i)
		if t.scanType < 0 {
			b.ok, t.scanType = false, 0
		}
		types = t.append(types)
	}
	b.data = codec.AppendBytes(b.data, types)
	return b
}

// OK reports whether the column types were encoded exactly. If not, the result
// must not be cached.
func (b *Builder) OK() bool { return b.ok }

// Add appends a copy of row. It reports false, and adds nothing, unless row has
// one standard driver value for each column.
func (b *Builder) Add(row []driver.Value) bool {
	if len(row) != b.columns {
		return false
	}
	data := append(b.data, rowMarker)
	for _, v := range row {
		var ok bool
		if data, ok = appendValue(data, v); !ok {
			return false
		}
	}
	b.data = data
	return true
}

// Len returns the length of the encoding in bytes.
func (b *Builder) Len() int { return len(b.data) }

// Bytes returns the encoding of the rows added so far. It aliases the Builder's
// memory, but neither later calls to Add nor appending to it disturb the other.
func (b *Builder) Bytes() []byte { return b.data[:len(b.data):len(b.data)] }
