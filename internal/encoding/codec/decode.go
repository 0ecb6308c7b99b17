package codec

import (
	"bytes"
	"math"
	"net/netip"
	"reflect"
	"time"
	"unsafe"
)

// A decoder fills zeroed memory from a Cursor.
type decoder struct {
	Cursor

	// budget is the bytes of data that no allocation has yet laid claim to.
	// Whatever is allocated must be paid for by bytes of its own, so corrupt
	// lengths cannot multiply, however they nest.
	budget int
}

func (d *decoder) value(n *node, p unsafe.Pointer, depth int) {
	switch n.op {
	case opBool:
		*(*bool)(p) = d.Bool()
	case opInt32:
		x := d.Varint()
		if *(*int32)(p) = int32(x); x != int64(int32(x)) {
			d.Fail(ErrCorrupt)
		}
	case opInt64:
		*(*int64)(p) = d.Varint()
	case opUint32:
		x := d.Uvarint()
		if *(*uint32)(p) = uint32(x); x > math.MaxUint32 {
			d.Fail(ErrCorrupt)
		}
	case opUint64:
		*(*uint64)(p) = d.Uvarint()
	case opRaw:
		d.raw(p, n.size)
	case opString:
		*(*string)(p) = d.Text()
	case opBytes:
		*(*[]byte)(p) = d.bytes()
	case opTime:
		*(*time.Time)(p) = d.Time()
	case opLocation:
		if d.Bool() {
			*(**time.Location)(p) = d.location()
		}
	case opAddr:
		*(*netip.Addr)(p) = d.addr()
	case opStruct:
		for _, f := range n.fields {
			if f.size > 0 {
				d.value(f.node, unsafe.Add(p, f.offset), depth)
			}
		}
	case opArray:
		d.elements(n.elem, p, n.length, depth)
	default:
		d.indirect(n, p, depth+1)
	}
}

func (d *decoder) indirect(n *node, p unsafe.Pointer, depth int) {
	if depth > maxDepth {
		d.Fail(ErrCorrupt)
		return
	}
	switch n.op {
	case opPointer:
		if d.Bool() && d.claim(1, n.elem.least) {
			target := reflect.New(n.elem.typ).UnsafePointer()
			d.value(n.elem, target, depth)
			*(*unsafe.Pointer)(p) = target
		}
	case opSlice:
		if count := d.Uvarint(); count > 0 && d.claim(count-1, n.elem.least) {
			s := makeSlice(n.typ, int(count-1))
			d.elements(n.elem, s.data, s.len, depth)
			*(*sliceHeader)(p) = s
		}
	case opMap:
		*(*unsafe.Pointer)(p) = d.mapping(n, depth)
	default:
		*(*any)(p) = d.dynamic(depth)
	}
}

// claim reports whether the data can hold count more things of least bytes each.
func (d *decoder) claim(count uint64, least int) bool {
	if count > math.MaxInt || least > 0 && count > uint64(d.budget/least) {
		d.Fail(ErrCorrupt)
		return false
	}
	d.budget -= int(count) * least
	return true
}

// makeSlice is reflect.MakeSlice without the allocation of a header.
func makeSlice(t reflect.Type, n int) sliceHeader {
	if n == 0 || t.Elem().Size() == 0 {
		return sliceHeader{unsafe.Pointer(new(struct{})), n, n}
	}
	var s sliceHeader
	reflect.NewAt(t, unsafe.Pointer(&s)).Elem().Grow(n)
	return sliceHeader{s.data, n, n}
}

func (d *decoder) raw(p unsafe.Pointer, size uintptr) {
	copy(unsafe.Slice((*byte)(p), size), d.take(uint64(size)))
}

func (d *decoder) elements(elem *node, p unsafe.Pointer, n, depth int) {
	if elem.op == opRaw || elem.size == 0 {
		d.raw(p, uintptr(n)*elem.size)
		return
	}
	for i := 0; i < n && d.err == nil; i++ {
		d.value(elem, unsafe.Add(p, uintptr(i)*elem.size), depth)
	}
}

func (d *decoder) bytes() []byte {
	count := d.Uvarint()
	if count == 0 {
		return nil
	}
	b := d.take(count - 1)
	if len(d.data) > max(maxPinned, 2*len(b)) {
		return bytes.Clone(b)
	}
	return b
}

func (d *decoder) addr() netip.Addr {
	bits := d.Byte()
	a, _ := netip.AddrFromSlice(d.take(uint64(bits / 8)))
	if a.BitLen() != int(bits) {
		d.Fail(ErrCorrupt)
	}
	if a.Is6() {
		a = a.WithZone(d.Text())
	}
	return a
}

func (d *decoder) mapping(n *node, depth int) unsafe.Pointer {
	count := d.Uvarint()
	if count == 0 {
		return nil
	}
	count--
	if n.key.size == 0 && count > 1 || !d.claim(count, n.key.least+n.elem.least) {
		d.Fail(ErrCorrupt)
		return nil
	}
	m := reflect.MakeMapWithSize(n.typ, int(count))
	key, elem := reflect.New(n.key.typ), reflect.New(n.elem.typ)
	for ; count > 0 && d.err == nil; count-- {
		d.value(n.key, key.UnsafePointer(), depth)
		d.value(n.elem, elem.UnsafePointer(), depth)
		m.SetMapIndex(key.Elem(), elem.Elem())
		key.Elem().SetZero()
		elem.Elem().SetZero()
	}
	return m.UnsafePointer()
}

func (d *decoder) dynamic(depth int) any {
	label := d.Byte()
	switch label {
	case labelNil:
		return nil
	case labelString:
		return d.Text()
	case labelInt64:
		return d.Varint()
	case labelFloat64:
		var f float64
		d.raw(unsafe.Pointer(&f), unsafe.Sizeof(f))
		return f
	case labelBool:
		return d.Bool()
	}
	plans, _ := resultPlans()
	if int(label) > len(plans) {
		d.Fail(ErrCorrupt)
		return nil
	}
	n := plans[label-1].node
	v := reflect.New(n.typ)
	d.value(n, v.UnsafePointer(), depth)
	return v.Elem().Interface()
}
