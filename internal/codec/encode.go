package codec

import (
	"bytes"
	"encoding/binary"
	"errors"
	"net/netip"
	"reflect"
	"slices"
	"time"
	"unsafe"
)

const (
	// maxDepth limits nested pointers, slices, maps and interfaces.
	maxDepth = 1000

	// maxEncoded stops a value whose shared pointers multiply when followed.
	maxEncoded = 256 << 20
)

var (
	errTooDeep  = errors.New("txcache: cannot cache a value that is cyclic or nested more than 1000 deep; leave out the back references")
	errTooLarge = errors.New("txcache: cannot cache a value of more than 256MB; return less at a time")
	errTimeKey  = errors.New("txcache: cannot cache a map whose time.Time keys a copy would not find; convert the keys with UTC()")
)

// sliceHeader is the layout of every slice.
type sliceHeader struct {
	data     unsafe.Pointer
	len, cap int
}

// An encoder walks one value. It passes the output along instead of holding
// it, and hands reflect only copies, so that neither escapes to the heap.
type encoder struct {
	purpose  purpose
	inMapKey bool
	err      error
}

func encode(dst []byte, n *node, p unsafe.Pointer, purpose purpose) ([]byte, error) {
	e := encoder{purpose: purpose}
	out := e.value(dst, n, p, 0)
	if e.err != nil {
		return dst, e.err
	}
	return out, nil
}

func (e *encoder) value(dst []byte, n *node, p unsafe.Pointer, depth int) []byte {
	switch n.op {
	case opBool:
		return AppendBool(dst, *(*bool)(p))
	case opInt32:
		return binary.AppendVarint(dst, int64(*(*int32)(p)))
	case opInt64:
		return binary.AppendVarint(dst, *(*int64)(p))
	case opUint32:
		return binary.AppendUvarint(dst, uint64(*(*uint32)(p)))
	case opUint64:
		return binary.AppendUvarint(dst, *(*uint64)(p))
	case opRaw:
		return append(dst, unsafe.Slice((*byte)(p), n.size)...)
	case opString:
		return AppendBytes(dst, *(*string)(p))
	case opBytes:
		b := *(*[]byte)(p)
		return append(appendCount(dst, len(b), b == nil), b...)
	case opTime:
		return e.time(dst, *(*time.Time)(p))
	case opLocation:
		loc := *(**time.Location)(p)
		if dst = AppendBool(dst, loc != nil); loc != nil {
			dst = appendLocation(dst, loc)
		}
		return dst
	case opAddr:
		return appendAddr(dst, *(*netip.Addr)(p))
	case opStruct:
		for _, f := range n.fields {
			if f.size > 0 {
				dst = e.value(dst, f.node, unsafe.Add(p, f.offset), depth)
			}
		}
		return dst
	case opArray:
		return e.elements(dst, n.elem, p, n.length, depth)
	default:
		return e.indirect(dst, n, p, depth+1)
	}
}

func (e *encoder) indirect(dst []byte, n *node, p unsafe.Pointer, depth int) []byte {
	switch {
	case e.err != nil:
		return dst
	case depth > maxDepth:
		e.err = errTooDeep
		return dst
	case len(dst) > maxEncoded:
		e.err = errTooLarge
		return dst
	}
	switch n.op {
	case opPointer:
		target := *(*unsafe.Pointer)(p)
		if dst = AppendBool(dst, target != nil); target != nil {
			dst = e.value(dst, n.elem, target, depth)
		}
		return dst
	case opSlice:
		s := (*sliceHeader)(p)
		return e.elements(appendCount(dst, s.len, s.data == nil), n.elem, s.data, s.len, depth)
	case opMap:
		return e.mapping(dst, n, *(*unsafe.Pointer)(p), depth)
	default:
		return e.dynamic(dst, n, p, depth)
	}
}

// appendCount appends the length of a slice or map, keeping nil apart from empty.
func appendCount(dst []byte, n int, isNil bool) []byte {
	if isNil {
		return append(dst, 0)
	}
	return binary.AppendUvarint(dst, uint64(n)+1)
}

func (e *encoder) elements(dst []byte, elem *node, p unsafe.Pointer, n, depth int) []byte {
	if elem.op == opRaw || elem.size == 0 {
		return append(dst, unsafe.Slice((*byte)(p), uintptr(n)*elem.size)...)
	}
	for i := 0; i < n && e.err == nil; i++ {
		dst = e.value(dst, elem, unsafe.Add(p, uintptr(i)*elem.size), depth)
	}
	return dst
}

func (e *encoder) time(dst []byte, t time.Time) []byte {
	if e.purpose == forKey {
		return AppendTimeKey(dst, t)
	}
	if e.inMapKey {
		// Maps compare times with ==, which sees the location's address.
		c := NewCursor(AppendTime(nil, t))
		if c.Time() != t { //nolint:staticcheck // == is what is being tested
			e.err = errTimeKey
		}
	}
	return AppendTime(dst, t)
}

func appendAddr(dst []byte, a netip.Addr) []byte {
	dst = append(dst, byte(a.BitLen()))
	b := a.As16()
	switch {
	case a.Is4():
		return append(dst, b[12:]...)
	case a.Is6():
		return AppendBytes(append(dst, b[:]...), a.Zone())
	}
	return dst
}

func (e *encoder) mapping(dst []byte, n *node, word unsafe.Pointer, depth int) []byte {
	if word == nil {
		return appendCount(dst, 0, true)
	}
	m := reflect.NewAt(n.typ, unsafe.Pointer(new(word))).Elem()
	dst = appendCount(dst, m.Len(), false)
	key, elem := reflect.New(n.key.typ), reflect.New(n.elem.typ)
	start := len(dst)
	var ends []int // of each pair, from start
	for iter := m.MapRange(); e.err == nil && iter.Next(); {
		key.Elem().SetIterKey(iter)
		elem.Elem().SetIterValue(iter)
		e.inMapKey = true
		dst = e.value(dst, n.key, key.UnsafePointer(), depth)
		e.inMapKey = false
		dst = e.value(dst, n.elem, elem.UnsafePointer(), depth)
		if e.purpose == forKey {
			ends = append(ends, len(dst)-start)
		}
	}
	if len(ends) > 1 {
		sortPairs(dst[start:], ends)
	}
	return dst
}

// sortPairs puts the encoded pairs of a map in order, in place.
func sortPairs(encoded []byte, ends []int) {
	unsorted := make([]byte, len(encoded))
	copy(unsorted, encoded)
	pairs, start := make([][]byte, len(ends)), 0
	for i, end := range ends {
		pairs[i], start = unsorted[start:end], end
	}
	slices.SortFunc(pairs, bytes.Compare)
	for _, pair := range pairs {
		encoded = encoded[copy(encoded, pair):]
	}
}

func (e *encoder) dynamic(dst []byte, n *node, p unsafe.Pointer, depth int) []byte {
	var v any
	if n.typ.NumMethod() == 0 {
		v = *(*any)(p)
	} else {
		v = reflect.NewAt(n.typ, unsafe.Pointer(new(*(*[2]unsafe.Pointer)(p)))).Elem().Interface()
	}
	if v == nil {
		return append(dst, labelNil)
	}
	d := dynamicPlan(reflect.TypeOf(v), e.purpose)
	if d.err != nil {
		e.err = d.err
		return dst
	}
	dst = append(dst, d.label...)
	if d.direct {
		return e.value(dst, d.node, unsafe.Pointer(new(dataWord(&v))), depth)
	}
	return e.value(dst, d.node, dataWord(&v), depth)
}
