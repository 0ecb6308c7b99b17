package codec

import (
	"bytes"
	"fmt"
	"math"
	"strings"
	"testing"
	"time"
)

func keyOf[T any](v T) []byte { return must(must(NewKey[T]()).Append(nil, &v)) }

func TestDifferentArgumentsHaveDifferentKeys(t *testing.T) {
	type private struct{ a, b string }
	type boxed struct{ p *int }
	type shown struct{ S fmt.Stringer }
	at := time.Unix(1_700_000_000, 0)
	args := func() []any {
		return []any{
			nil, 1, "1", int64(1), uint8(1), status(1), 1.0, true, []byte("1"), new(1), new(2), (*int)(nil),
			0.0, math.Copysign(0, -1), math.NaN(), "", []byte(nil), []byte{}, []int(nil), []int{}, []any{nil},
			private{"a b", "c"}, private{"a", "b c"}, []string{"a b", "c"}, []string{"a", "b c"},
			[][]int{{1}, {}}, [][]int{{}, {1}}, boxed{}, boxed{new(0)}, [1]*int{new(0)}, struct{}{},
			map[string]int(nil), map[string]int{}, map[string]int{"a": 1, "b": 2}, map[string]int{"a": 2, "b": 1},
			map[any]*int{1: nil, "1": new(1), new(1): nil, new(2): nil},
			shown{}, shown{time.Second}, shown{time.Month(1)}, shown{time.Weekday(1)},
			at, at.UTC(), at.Add(1), at.In(time.FixedZone("", 3600)), at.In(time.FixedZone("CET", 3600)),
			at.In(must(time.LoadLocation("Europe/Berlin"))), at.In(must(time.LoadLocation("Europe/Paris"))), sample(),
		}
	}
	for i, a := range args() {
		for j, b := range args() {
			if ka, kb := keyOf(a), keyOf(b); bytes.HasPrefix(ka, kb) != (i == j) {
				t.Errorf("%#v has key %x and %#v has key %x", a, ka, b, kb)
			}
		}
	}
}

func TestMapOrderDoesNotMatter(t *testing.T) {
	up, down := map[int]map[int]bool{}, map[int]map[int]bool{}
	for i := range 300 {
		up[i], down[299-i] = map[int]bool{i: true, -1: false}, map[int]bool{-1: false, 299 - i: true}
	}
	if !bytes.Equal(keyOf(up), keyOf(down)) {
		t.Error("equal maps have different keys")
	}
}

func TestKeyRefusals(t *testing.T) {
	if _, err := NewKey[struct{ Filter func() }](); err == nil || !strings.Contains(err.Error(), ".Filter") {
		t.Errorf("func field: got %v", err)
	}
	first := func() any { type twin int; return twin(1) }()
	second := func() any { type twin int; return twin(1) }()
	keyOf(first)
	ring := []any{nil}
	ring[0] = ring
	for want, v := range map[string]any{"channel": make(chan int), "cyclic": ring, "two types": second} {
		if _, err := must(NewKey[any]()).Append(nil, &v); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want an error about %s", err, want)
		}
	}
}

type query struct {
	ID    int64
	Name  string
	Since time.Time
}

func TestSimpleTypesDoNotAllocate(t *testing.T) {
	k, c := must(NewKey[query]()), must(NewValue[query]())
	data := must(c.Append(nil, &query{1, "name", time.Unix(1, 0).In(time.FixedZone("", 60))}))
	allocs := testing.AllocsPerRun(100, func() {
		var buf [64]byte
		var q query
		if err := c.Decode(data, &q); err != nil {
			t.Fatal(err)
		}
		if _, err := k.Append(buf[:0], &q); err != nil {
			t.Fatal(err)
		}
	})
	if allocs != 0 {
		t.Errorf("Decode and Append made %v allocations", allocs)
	}
}

func BenchmarkKey(b *testing.B) {
	k := must(NewKey[query]())
	b.ReportAllocs()
	for range b.N {
		var buf [64]byte
		if _, err := k.Append(buf[:0], &query{ID: 1, Name: "name"}); err != nil {
			b.Fatal(err)
		}
	}
}
