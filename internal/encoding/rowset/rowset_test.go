package rowset

import (
	"bytes"
	"context"
	"database/sql"
	"database/sql/driver"
	"errors"
	"io"
	"math"
	"reflect"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/DATA-DOG/go-sqlmock"
)

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

// values are all different, as results and as arguments.
func values() []driver.Value {
	at := time.Unix(1_700_000_000, 5000)
	return []driver.Value{
		nil, false, true, int64(0), int64(1), int64(math.MinInt64), 0.0, 1.0, math.Inf(-1),
		"", "1", strings.Repeat("long", 2000), []byte(nil), []byte{}, []byte("1"),
		time.Time{}, at, at.UTC(), at.In(time.FixedZone("", -12600)), at.In(must(time.LoadLocation("Asia/Tokyo"))),
		time.Date(-4712, 1, 1, 0, 0, 0, 0, time.UTC), time.Date(294276, 12, 31, 0, 0, 0, 0, time.UTC),
	}
}

// bare is driver.Rows with no optional interface and no rows.
type bare []string

func (b bare) Columns() []string       { return b }
func (bare) Close() error              { return nil }
func (bare) Next([]driver.Value) error { return io.EOF }

func build(tb testing.TB, columns int, rows ...[]driver.Value) []byte {
	b := NewBuilder(slices.Repeat(bare{"c"}, columns))
	for _, row := range rows {
		if !b.Add(row) {
			tb.Fatalf("refused %v", row)
		}
	}
	return b.Bytes()
}

func readAll(data []byte) (rows [][]driver.Value, err error) {
	r, err := NewReader(data)
	if err != nil {
		return nil, err
	}
	for i := range r.Columns() {
		r.ColumnTypeScanType(i)
	}
	for {
		row := make([]driver.Value, len(r.Columns()))
		if err := r.Next(row); errors.Is(err, io.EOF) {
			return rows, nil
		} else if err != nil {
			return nil, err
		}
		rows = append(rows, row)
	}
}

func TestRowsComeBackEqual(t *testing.T) {
	for _, want := range [][][]driver.Value{{values(), values(), values()}, {{}, {}}, {{"short"}}} {
		data := build(t, len(want[0]), want...)
		if err := Check(data); err != nil {
			t.Error(err)
		}
		if got := must(readAll(data)); !reflect.DeepEqual(got, want) {
			t.Errorf("got %v, want %v", got, want)
		}
	}
	for _, bits := range []uint64{1 << 63, 0x7ff8000000000123} {
		got := must(readAll(build(t, 1, []driver.Value{math.Float64frombits(bits)})))[0][0]
		if math.Float64bits(got.(float64)) != bits {
			t.Errorf("float %x came back as %v", bits, got)
		}
	}
}

func TestBytesAreNotShared(t *testing.T) {
	source := []byte("ab")
	data := build(t, 3, []driver.Value{source, "s", source})
	clear(source)
	row := must(readAll(data))[0]
	first := row[0].([]byte)
	clear(first[:cap(first)])
	if want := []driver.Value{"s", []byte("ab")}; !reflect.DeepEqual(row[1:], want) {
		t.Errorf("got %q", row)
	}
}

func TestRefusedRowsAddNothing(t *testing.T) {
	b := NewBuilder(bare{"a", "b"})
	b.Add([]driver.Value{"x", nil})
	early, size := b.Bytes(), b.Len()
	if b.Add([]driver.Value{"y", int32(1)}) || b.Add([]driver.Value{"y"}) || b.Len() != size {
		t.Error("a bad row was added")
	}
	b.Add([]driver.Value{"z", nil})
	if a, b := must(readAll(early)), must(readAll(b.Bytes())); len(a) != 1 || len(b) != 2 || b[1][0] != "z" {
		t.Errorf("got %v, then %v", a, b)
	}
}

// replay is a driver whose every query returns the same rows.
type replay struct {
	driver.Conn
	rows driver.Rows
}

func (r replay) Connect(context.Context) (driver.Conn, error) { return r, nil }
func (replay) Driver() driver.Driver                          { return nil }
func (replay) Close() error                                   { return nil }
func (r replay) QueryContext(context.Context, string, []driver.NamedValue) (driver.Rows, error) {
	return r.rows, nil
}

func columnTypes(rows driver.Rows) []*sql.ColumnType {
	db := sql.OpenDB(replay{rows: rows})
	defer db.Close()
	result := must(db.Query(""))
	defer result.Close()
	return must(result.ColumnTypes())
}

func mockRows(t *testing.T, rows *sqlmock.Rows) driver.Rows {
	db, mock, err := sqlmock.New()
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = db.Close() })
	mock.ExpectQuery("q").WillReturnRows(rows)
	return must(mock.(driver.QueryerContext).QueryContext(t.Context(), "q", nil))
}

func TestColumnTypesAreTheOriginals(t *testing.T) {
	for _, rows := range []driver.Rows{
		bare{"a", "", "a"},
		mockRows(t, sqlmock.NewRows([]string{"id"})),
		mockRows(t, sqlmock.NewRowsWithColumnDefinition(
			sqlmock.NewColumn("name").OfType("TEXT", "").WithLength(math.MaxInt64).Nullable(true),
			sqlmock.NewColumn("price").OfType("NUMERIC", 0.0).WithPrecisionAndScale(10, -2).Nullable(false),
			sqlmock.NewColumn("untyped"),
		)),
	} {
		b := NewBuilder(rows)
		got, want := columnTypes(must(NewReader(b.Bytes()))), columnTypes(rows)
		if !b.OK() || !reflect.DeepEqual(got, want) {
			t.Errorf("columns %q: OK = %t, or the types differ", rows.Columns(), b.OK())
		}
	}
	type own struct{}
	if NewBuilder(mockRows(t, sqlmock.NewRowsWithColumnDefinition(sqlmock.NewColumn("c").OfType("X", own{})))).OK() {
		t.Error("an unknown scan type is OK")
	}
}

func argsKey(args ...driver.Value) []byte {
	named := make([]driver.NamedValue, len(args))
	for i, v := range args {
		named[i] = driver.NamedValue{Ordinal: i + 1, Value: v}
	}
	key, _ := AppendArgs(nil, named)
	return key
}

func TestDifferentArgumentsHaveDifferentKeys(t *testing.T) {
	keys := func() [][]byte {
		keys := [][]byte{argsKey(), argsKey(nil, nil), argsKey("a b", "c"), argsKey("a", "b c"), argsKey(math.Copysign(0, -1))}
		for _, v := range values() {
			keys = append(keys, argsKey(v))
		}
		return keys
	}
	for i, a := range keys() {
		for j, b := range keys() {
			if bytes.HasPrefix(a, b) != (i == j) {
				t.Errorf("keys %d and %d: %x and %x", i, j, a, b)
			}
		}
	}
	for _, arg := range []driver.NamedValue{{Value: 1}, {Name: "n", Value: "v"}, {Name: "n", Value: time.Time{}}} {
		if key, ok := AppendArgs([]byte("x"), []driver.NamedValue{arg}); ok || string(key) != "x" {
			t.Errorf("%v has key %x, %t", arg, key, ok)
		}
	}
}

func TestAppendArgsDoesNotAllocate(t *testing.T) {
	args := []driver.NamedValue{{Value: int64(1000)}, {Value: "name"}, {Value: time.Now()}}
	if allocs := testing.AllocsPerRun(100, func() { AppendArgs(make([]byte, 0, 64), args) }); allocs != 0 {
		t.Errorf("%v allocations", allocs)
	}
}

func TestCorruptDataIsRefused(t *testing.T) {
	header, data := build(t, 2), build(t, 2, []driver.Value{"text", 1.5})
	for n := range data {
		if err := Check(data[:n]); (err == nil) != (n == len(header)) {
			t.Errorf("%d of %d bytes: %v", n, len(data), err)
		}
	}
	data[0]++
	if Check(data) == nil {
		t.Error("another version was accepted")
	}
}

func FuzzReader(f *testing.F) {
	f.Add(build(f, 10, values()[12:]))
	f.Add(build(f, 11, values()[:11], values()[:11]))
	f.Add(build(f, 0, nil))
	f.Add([]byte{version, 0, 1, rowMarker}) // types for no columns
	f.Fuzz(func(t *testing.T, data []byte) {
		checked := Check(data)
		if _, read := readAll(data); (checked == nil) != (read == nil) {
			t.Errorf("Check says %v, but reading says %v", checked, read)
		}
	})
}

func BenchmarkReadRow(b *testing.B) {
	row := []driver.Value{int64(1234), "lamp", []byte("9.50"), true, time.Unix(1_700_000_000, 0).UTC()}
	data := build(b, len(row), row)
	b.ReportAllocs()
	for b.Loop() {
		if err := must(NewReader(data)).Next(row); err != nil {
			b.Fatal(err)
		}
	}
}
