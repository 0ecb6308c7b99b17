package codec

import (
	"database/sql"
	"encoding/json"
	"errors"
	"math"
	"math/big"
	"math/rand"
	"net/netip"
	"reflect"
	"runtime"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"testing/quick"
	"time"
	"unique"
	"unsafe"
)

type (
	status  uint8
	date    time.Time
	decimal struct {
		value *big.Int
		exp   int32
	}
	deletedAt sql.NullTime
	model     struct {
		ID                   uint
		CreatedAt, UpdatedAt time.Time
		DeletedAt            deletedAt
	}
	tree struct {
		Name     string
		Children []tree
		Next     *tree
	}
	everything struct {
		model
		*decimal
		_        [0]func()
		UUID     [16]byte
		Statuses []status
		Day      date
		Zone     *time.Location
		Null     sql.Null[float32]
		Raw      json.RawMessage
		Rat      *big.Rat
		Addrs    []netip.Addr
		Prefix   netip.Prefix
		Tree     tree
		Set      map[string]struct{}
		Unit     map[struct{}]struct{}
		Units    []struct{}
		ByDay    map[time.Time][]int
		JSON     map[string]any
		hidden   [2]*string
	}
)

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

func sample() everything {
	zone := must(time.LoadLocation("America/New_York"))
	at := time.Unix(1_700_000_000, 123)
	return everything{
		model:   model{7, at, at.In(time.FixedZone("", 19800)), deletedAt{at.UTC(), true}},
		decimal: &decimal{new(big.Int).Lsh(big.NewInt(-3), 200), -2},
		UUID:    [16]byte{1, 15: 2}, Statuses: []status{}, Day: date(at.In(zone)), Zone: zone,
		Null: sql.Null[float32]{V: 1.5, Valid: true}, Raw: json.RawMessage(`{}`), Rat: big.NewRat(2, 3),
		Addrs:  []netip.Addr{{}, netip.MustParseAddr("10.0.0.1"), netip.MustParseAddr("::ffff:10.0.0.1"), netip.MustParseAddr("fe80::1%eth0")},
		Prefix: netip.MustParsePrefix("10.0.0.0/8"),
		Tree:   tree{"a", []tree{{Name: "b", Children: []tree{}}}, &tree{}},
		Set:    map[string]struct{}{"": {}, "x": {}}, Unit: map[struct{}]struct{}{{}: {}}, Units: make([]struct{}, 5000),
		ByDay:  map[time.Time][]int{at.UTC(): {1}, {}: nil},
		JSON:   map[string]any{"nil": nil, "zeros": resultTypes, "list": []any{"s", int64(-1), 2.5, true, []byte{}, at, map[string]any{"n": 1}}},
		hidden: [2]*string{nil, new("secret")},
	}
}

func copyOf[T any](t *testing.T, v T) (got T) {
	t.Helper()
	c := must(NewValue[T]())
	if err := c.Decode(must(c.Append(nil, &v)), &got); err != nil {
		t.Fatal(err)
	}
	return got
}

func roundTrip[T any](t *testing.T, want T) {
	t.Helper()
	if got := copyOf(t, want); !reflect.DeepEqual(got, want) {
		t.Errorf("got %+v, want %+v", got, want)
	}
}

func TestValuesComeBackEqual(t *testing.T) {
	roundTrip(t, sample())
	roundTrip(t, everything{})
	roundTrip(t, struct{}{})
	roundTrip(t, (*int)(nil))
	roundTrip(t, new((*int)(nil)))
	roundTrip(t, new(struct{}))
	roundTrip(t, []int64{math.MinInt64, math.MaxInt64})
	roundTrip(t, [][]byte{nil, {}, make([]byte, 9000), {1}})
	roundTrip(t, strings.Fields(strings.Repeat("a bb ccc "+strings.Repeat("d", 5000)+" ", 9)))
	for _, bits := range []uint64{1 << 63, 0x7ff8000000000123} {
		if got := math.Float64bits(copyOf(t, math.Float64frombits(bits))); got != bits {
			t.Errorf("float %x came back as %x", bits, got)
		}
	}
}

func TestRandomValuesComeBackEqual(t *testing.T) {
	type kinds struct {
		A bool
		B int8
		C []int16
		D int32
		E *int
		F uint16
		G [3]uint32
		H uintptr
		I float32
		J complex128
		K map[string][]byte
		L map[[2]uint64]*string
	}
	same := func(v kinds) bool { return reflect.DeepEqual(copyOf(t, v), v) }
	if err := quick.Check(same, &quick.Config{Rand: rand.New(rand.NewSource(1))}); err != nil {
		t.Error(err)
	}
}

func TestZonesInAnotherProcess(t *testing.T) {
	c := must(NewValue[time.Time]())
	decodeCold := func(loc *time.Location) (got time.Time, err error) {
		data := must(c.Append(nil, new(time.Unix(1_700_000_000, 0).In(loc))))
		locations.Store(nil)
		err = c.Decode(data, &got)
		return got, err
	}
	for _, loc := range []*time.Location{
		must(time.LoadLocation("Europe/Berlin")), must(time.LoadLocation("Etc/UTC")), must(time.LoadLocation("Etc/GMT+5")),
		time.FixedZone("", -3601), time.FixedZone("Europe/Berlin", 3600),
	} {
		got, err := decodeCold(loc)
		if want := time.Unix(1_700_000_000, 0).In(loc); err != nil || !reflect.DeepEqual(got, want) {
			t.Errorf("got %v, %v; want %v", got, err, want)
		}
	}

	// Version 1 zone data with one type, +01:00 "ABC", under a real zone's name.
	tzif := "TZif" + strings.Repeat("\x00", 35) + "\x01\x00\x00\x00\x04" + "\x00\x00\x0e\x10\x00\x00ABC\x00"
	odd := must(time.LoadLocationFromTZData("Europe/Berlin", []byte(tzif)))
	roundTrip(t, time.Unix(0, 0).In(odd))
	if _, err := decodeCold(odd); err == nil || !strings.Contains(err.Error(), "Europe/Berlin") {
		t.Errorf("a zone with other rules gave %v", err)
	}
}

func refusal[T any]() error {
	_, err := NewValue[T]()
	return err
}

func TestRefusalsNameTheField(t *testing.T) {
	type item struct{ Done func() }
	type order struct{ Items map[int][]*item }
	type lock sync.Mutex
	for want, err := range map[string]error{
		"order.Items[][].Done: ": refusal[order](),
		".C: ":                   refusal[struct{ C chan int }](),
		".P: ":                   refusal[struct{ P unsafe.Pointer }](),
		".mu: ":                  refusal[struct{ mu *sync.RWMutex }](),
		".L: ":                   refusal[struct{ L lock }](),
		".N: ":                   refusal[struct{ N atomic.Int64 }](),
		".Err: ":                 refusal[struct{ Err error }](),
		".H: ":                   refusal[struct{ H unique.Handle[string] }](),
		".M: ":                   refusal[struct{ M map[[1]*int]int }](),
		".Loc: ":                 refusal[struct{ Loc time.Location }](),
	} {
		if err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want a refusal of %s", err, want)
		}
	}
}

func appendError[T any](t *testing.T, v T) error {
	out, err := must(NewValue[T]()).Append([]byte("x"), &v)
	if err != nil && string(out) != "x" {
		t.Errorf("a failed Append returned %d bytes", len(out))
	}
	return err
}

func TestValuesThatCannotBeCopied(t *testing.T) {
	ring, nest := &tree{}, map[string]any{}
	ring.Next, nest["a"], nest["b"] = ring, nest, nest
	for _, err := range []error{appendError(t, ring), appendError(t, nest)} {
		if !errors.Is(err, errTooDeep) {
			t.Errorf("cycle: got %v", err)
		}
	}
	if err := appendError(t, []any{status(1)}); err == nil || !strings.Contains(err.Error(), "codec.status") {
		t.Errorf("named type in an interface: got %v", err)
	}
	if err := appendError(t, map[time.Time]int{time.Now(): 1}); !errors.Is(err, errTimeKey) {
		t.Errorf("monotonic map key: got %v", err)
	}
}

func TestWhateverDepthEncodesDecodes(t *testing.T) {
	var list *tree
	for appendError(t, &tree{Next: list}) == nil {
		list = &tree{Next: list}
	}
	roundTrip(t, list)
}

func TestChangingBytesChangesNothingElse(t *testing.T) {
	type row struct {
		A, B []byte
		S    string
	}
	got := copyOf(t, row{[]byte("a"), []byte("b"), "s"})
	clear(got.A[:cap(got.A)])
	got.B = append(got.B, "xxx"...)
	if string(got.B) != "bxxx" || got.S != "s" {
		t.Errorf("got %q", got)
	}
}

func TestSmallPartsDoNotPinLargeData(t *testing.T) {
	type row struct {
		Name       string
		Icon, Blob []byte
	}
	c := must(NewValue[row]())
	data := must(c.Append(nil, &row{"n", []byte{1}, make([]byte, 1<<20)}))
	var got row
	if err := c.Decode(data, &got); err != nil {
		t.Fatal(err)
	}
	inData := func(p *byte) bool {
		return uintptr(unsafe.Pointer(p))-uintptr(unsafe.Pointer(&data[0])) < uintptr(len(data))
	}
	if inData(unsafe.StringData(got.Name)) || inData(&got.Icon[0]) || !inData(&got.Blob[0]) {
		t.Error("only Blob should alias the data")
	}
}

func TestTruncatedAndPaddedDataIsRefused(t *testing.T) {
	c := must(NewValue[everything]())
	data := must(c.Append(nil, new(sample())))
	for n := range len(data) + 2 {
		got := sample()
		err := c.Decode(append(slices.Clone(data), 0)[:n], &got)
		if n != len(data) && (err == nil || !reflect.DeepEqual(got, everything{})) {
			t.Fatalf("%d of %d bytes: error %v, value %+v", n, len(data), err, got)
		}
	}
}

func TestNestedLengthsCannotMultiply(t *testing.T) {
	type nest []nest
	c := must(NewValue[nest]())
	data := []byte(strings.Repeat("\xff\x7f", 10_000)) // 16,382 elements, at every depth
	var before, after runtime.MemStats
	runtime.ReadMemStats(&before)
	err := c.Decode(data, new(nest))
	runtime.ReadMemStats(&after)
	if used := after.TotalAlloc - before.TotalAlloc; err == nil || used > 32*uint64(len(data)) {
		t.Errorf("error %v after allocating %d bytes", err, used)
	}
}

func fingerprintOf[T any]() [16]byte { return must(NewValue[T]()).Fingerprint() }

func TestFingerprintsFollowTheType(t *testing.T) {
	prints := [][16]byte{
		func() [16]byte { type r struct{ A, B int }; return fingerprintOf[[]r]() }(),
		func() [16]byte { type r struct{ B, A int }; return fingerprintOf[[]r]() }(),
		func() [16]byte { type r struct{ A, B uint }; return fingerprintOf[[]r]() }(),
		func() [16]byte { type q struct{ A, B int }; return fingerprintOf[[]q]() }(),
		func() [16]byte { type r int8; return fingerprintOf[r]() }(),
		func() [16]byte { type r uint8; return fingerprintOf[r]() }(),
		func() [16]byte { type r [4]byte; return fingerprintOf[r]() }(),
		func() [16]byte { type r [5]byte; return fingerprintOf[r]() }(),
		fingerprintOf[tree](), must(NewKey[tree]()).Fingerprint(),
	}
	for i, p := range prints {
		if j := slices.Index(prints, p); j != i {
			t.Errorf("types %d and %d share a fingerprint", j, i)
		}
	}
	if !slices.Contains(prints, fingerprintOf[tree]()) {
		t.Error("a type's fingerprint changed")
	}
}

func FuzzDecode(f *testing.F) {
	c := must(NewValue[everything]())
	f.Add(must(c.Append(nil, new(sample()))))
	f.Add(must(c.Append(nil, &everything{})))
	f.Fuzz(func(t *testing.T, data []byte) {
		var v everything
		if c.Decode(slices.Clone(data), &v) != nil {
			return
		}
		again, err := c.Append(nil, &v)
		if err == nil {
			err = c.Decode(again, &v)
		}
		if err != nil && !errors.Is(err, errTimeKey) {
			t.Errorf("a decoded value does not survive a round trip: %v", err)
		}
	})
}

func BenchmarkDecode(b *testing.B) {
	type item struct {
		ID          int64
		Name, About string
		Price       float64
		Ends        time.Time
	}
	items := slices.Repeat([]item{{1234, "lamp", "a fine brass lamp, hardly used", 9.5, time.Unix(1_700_000_000, 0).UTC()}}, 20)
	c := must(NewValue[[]item]())
	run := func(name string, data []byte, decode func([]byte, *[]item) error) {
		b.Run(name, func(b *testing.B) {
			b.ReportAllocs()
			for b.Loop() {
				var v []item
				if err := decode(data, &v); err != nil {
					b.Fatal(err)
				}
			}
		})
	}
	run("codec", must(c.Append(nil, &items)), c.Decode)
	run("json", must(json.Marshal(items)), func(data []byte, v *[]item) error { return json.Unmarshal(data, v) })
}
