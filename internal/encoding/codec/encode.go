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

// value appends the n at p. All recursion is in this one function, because
// the compiler moves to the heap a buffer that mutually recursive ones return.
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
		for i := range uintptr(n.length) {
			dst = e.value(dst, n.elem, unsafe.Add(p, i*n.elem.size), depth)
		}
		return dst
	}

	if depth++; !e.mayDescend(depth, len(dst)) {
		return dst
	}
	switch n.op {
	case opPointer:
		target := *(*unsafe.Pointer)(p)
		if dst = AppendBool(dst, target != nil); target != nil {
			dst = e.value(dst, n.elem, target, depth)
		}
	case opSlice:
		s := (*sliceHeader)(p)
		dst = appendCount(dst, s.len, s.data == nil)
		if n.elem.op == opRaw || n.elem.size == 0 {
			return append(dst, unsafe.Slice((*byte)(s.data), uintptr(s.len)*n.elem.size)...)
		}
		for i := range uintptr(s.len) {
			dst = e.value(dst, n.elem, unsafe.Add(s.data, i*n.elem.size), depth)
		}
	case opMap:
		word := *(*unsafe.Pointer)(p)
		if word == nil {
			return appendCount(dst, 0, true)
		}
		keys, elems := flatten(n, word)
		dst = appendCount(dst, keys.len, false)
		start := len(dst)
		var ends []int // of each pair, from start
		for i := range uintptr(keys.len) {
			e.inMapKey = true
			dst = e.value(dst, n.key, unsafe.Add(keys.data, i*n.key.size), depth)
			e.inMapKey = false
			dst = e.value(dst, n.elem, unsafe.Add(elems.data, i*n.elem.size), depth)
			if e.purpose == forKey {
				ends = append(ends, len(dst)-start)
			}
		}
		if len(ends) > 1 {
			sortPairs(dst[start:], ends)
		}
	case opInterface:
		d, target := e.unbox(n, p)
		if d == nil {
			return append(dst, labelNil)
		}
		dst = e.value(append(dst, d.label...), d.node, target, depth)
	}
	return dst
}

func (e *encoder) mayDescend(depth, encoded int) bool {
	switch {
	case e.err != nil:
	case depth > maxDepth:
		e.err = errTooDeep
	case encoded > maxEncoded:
		e.err = errTooLarge
	}
	return e.err == nil
}

// appendCount appends the length of a slice or map, keeping nil apart from empty.
func appendCount(dst []byte, n int, isNil bool) []byte {
	if isNil {
		return append(dst, 0)
	}
	return binary.AppendUvarint(dst, uint64(n)+1)
}

func (e *encoder) time(dst []byte, t time.Time) []byte {
	if e.purpose == forKey {
		return AppendTimeKey(dst, t)
	}
	if e.inMapKey {
		// Maps compare times with ==, which sees the location's address.
		c := NewCursor(AppendTime(nil, t))
		if c.Time() != t {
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

// flatten copies the keys and elements of a map into two slices.
func flatten(n *node, word unsafe.Pointer) (keys, elems sliceHeader) {
	m := reflect.NewAt(n.typ, unsafe.Pointer(new(word))).Elem()
	count := m.Len()
	k, v := reflect.MakeSlice(n.keys, count, count), reflect.MakeSlice(n.elems, count, count)
	for i, iter := 0, m.MapRange(); i < count && iter.Next(); i++ {
		k.Index(i).SetIterKey(iter)
		v.Index(i).SetIterValue(iter)
	}
	return sliceHeader{k.UnsafePointer(), count, count}, sliceHeader{v.UnsafePointer(), count, count}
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

// unbox returns the plan and address of what the interface at p holds, or nil
// if it holds nothing that can be encoded.
func (e *encoder) unbox(n *node, p unsafe.Pointer) (*dynamic, unsafe.Pointer) {
	var v any
	if n.typ.NumMethod() == 0 {
		v = *(*any)(p)
	} else {
		v = reflect.NewAt(n.typ, unsafe.Pointer(new(*(*[2]unsafe.Pointer)(p)))).Elem().Interface()
	}
	if v == nil {
		return nil, nil
	}
	d := dynamicPlan(reflect.TypeOf(v), e.purpose)
	switch {
	case d.err != nil:
		e.err = d.err
		return nil, nil
	case d.direct:
		return d, unsafe.Pointer(new(dataWord(&v)))
	}
	return d, dataWord(&v)
}
