package rowset_test

import (
	"database/sql/driver"
	"encoding/hex"
	"testing"
	"time"

	"github.com/google/go-cmp/cmp"

	"github.com/txcache/txcache/internal/encoding/codec"
	"github.com/txcache/txcache/internal/encoding/rowset"
)

// Rows and values outlive a process, in Redis. These are of format 1, which every
// later release must read.
const (
	rowsOfFormat1  = "010701610162016301640165016601672a000000000000000000000000000000000000000000000000000000000000000000000000000000000000a500030d04000000000000f83f02050474657874060200010880a8d6b9070500"
	valueOfFormat1 = "0800020d03000000000000f83f0401010474657874050300010680a8d6b907050001090002016b00000040"
)

var frozenRow = []driver.Value{nil, int64(-7), 1.5, true, "text", []byte{0, 1}, time.Unix(1e9, 5).UTC()}

type frozenColumns struct{ rowset.NoRows }

func (frozenColumns) Columns() []string { return []string{"a", "b", "c", "d", "e", "f", "g"} }

func TestRowsOfFormat1(t *testing.T) {
	b := rowset.NewBuilder(frozenColumns{})
	if b.Add(frozenRow); hex.EncodeToString(b.Bytes()) != rowsOfFormat1 {
		t.Errorf("rows are now written as %x", b.Bytes())
	}
	data, _ := hex.DecodeString(rowsOfFormat1)
	r, err := rowset.NewReader(data)
	if err != nil {
		t.Fatal(err)
	}
	got := make([]driver.Value, len(frozenRow))
	if err := r.Next(got); err != nil || !cmp.Equal(got, frozenRow) {
		t.Errorf("got %v, %v", got, err)
	}
}

func TestValueOfFormat1(t *testing.T) {
	type value struct {
		Row  []driver.Value
		Size *uint16
		Tags map[string]float32
	}
	want := value{frozenRow, new(uint16(9)), map[string]float32{"k": 2}}
	values, err := codec.NewValue[value]()
	if err != nil {
		t.Fatal(err)
	}
	if data, err := values.Append(nil, &want); hex.EncodeToString(data) != valueOfFormat1 {
		t.Errorf("a value is now written as %x %v", data, err)
	}
	var got value
	data, _ := hex.DecodeString(valueOfFormat1)
	if err := values.Decode(data, &got); err != nil || !cmp.Equal(got, want) {
		t.Errorf("got %v, %v", got, err)
	}
}
