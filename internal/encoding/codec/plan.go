package codec

import (
	"crypto/sha256"
	"encoding/binary"
	"fmt"
	"net/netip"
	"reflect"
	"strings"
	"time"
)

// A purpose is what a type is compiled for.
type purpose byte

const (
	forValue purpose = iota
	forKey
)

// An op is a way to encode a type.
type op byte

const (
	opBool op = iota
	opInt32
	opInt64
	opUint32
	opUint64
	opRaw // the bytes in memory: small integers, floats, byte arrays, and what has no size
	opString
	opBytes
	opTime
	opLocation // *time.Location
	opAddr     // netip.Addr
	opStruct
	opArray
	opPointer
	opSlice
	opMap
	opInterface
)

// A node is the plan for one type. Recursive types make cycles of nodes.
type node struct {
	op     op
	size   uintptr // in memory
	least  int     // bytes in the shortest encoding
	typ    reflect.Type
	fields []field // of a struct
	key    *node   // of a map
	elem   *node   // of an array, pointer, slice or map
	length int     // of an array

	keys, elems reflect.Type // slices of a map's key and element types
}

type field struct {
	*node
	offset uintptr
}

var (
	timeType     = reflect.TypeFor[time.Time]()
	locationType = reflect.TypeFor[time.Location]()
	addrType     = reflect.TypeFor[netip.Addr]()
)

type compiler struct {
	purpose purpose
	nodes   map[reflect.Type]*node
}

func compile(t reflect.Type, p purpose) (*node, error) {
	c := compiler{p, map[reflect.Type]*node{}}
	path := t.String()
	if t.Name() == "" {
		path = "(" + path + ")"
	}
	return c.node(t, path)
}

func (c *compiler) node(t reflect.Type, path string) (*node, error) {
	if n := c.nodes[t]; n != nil {
		return n, nil
	}
	if why := c.objection(t); why != "" {
		role := "result"
		if c.purpose == forKey {
			role = "argument"
		}
		return nil, fmt.Errorf("txcache: cannot cache %s %s: its type %s %s; use plain data instead", role, path, t, why)
	}
	n := &node{op: opOf(t), size: t.Size(), least: least(t), typ: t}
	c.nodes[t] = n

	var err error
	switch n.op {
	case opStruct:
		for f := range t.Fields() {
			child, err := c.node(f.Type, path+"."+f.Name)
			if err != nil {
				return nil, err
			}
			n.fields = append(n.fields, field{child, f.Offset})
		}
	case opArray:
		n.length = t.Len()
		n.elem, err = c.node(t.Elem(), path+"[]")
	case opPointer:
		n.elem, err = c.node(t.Elem(), path)
	case opSlice:
		n.elem, err = c.node(t.Elem(), path+"[]")
	case opMap:
		n.keys, n.elems = reflect.SliceOf(t.Key()), reflect.SliceOf(t.Elem())
		if n.key, err = c.node(t.Key(), path+"[key]"); err == nil {
			n.elem, err = c.node(t.Elem(), path+"[]")
		}
	}
	return n, err
}

// objection says why t itself cannot be encoded, if it cannot.
func (c *compiler) objection(t reflect.Type) string {
	switch t.Kind() {
	case reflect.Func:
		return "is a function"
	case reflect.Chan:
		return "is a channel"
	case reflect.UnsafePointer:
		return "is an unsafe pointer"
	case reflect.Interface:
		if c.purpose == forValue && t.NumMethod() > 0 {
			return "is an interface with methods"
		}
	case reflect.Map:
		if c.purpose == forValue && mayHoldAddress(t.Key()) {
			return "has keys that hold a pointer or an interface, which a copy might not find"
		}
	case reflect.Struct:
		if t.ConvertibleTo(locationType) {
			return "is a time.Location that is not behind a *time.Location"
		}
		// The fields' package also gives away a type defined as one of these.
		for f := range t.Fields() {
			switch f.PkgPath {
			case "sync", "sync/atomic":
				return "is a synchronisation primitive"
			case "unique", "weak":
				if c.purpose == forValue {
					return "is compared by address"
				}
			}
		}
	}
	return ""
}

func mayHoldAddress(t reflect.Type) bool {
	switch opOf(t) {
	case opPointer, opLocation, opInterface:
		return true
	case opArray:
		return mayHoldAddress(t.Elem())
	case opStruct:
		for f := range t.Fields() {
			if mayHoldAddress(f.Type) {
				return true
			}
		}
	}
	return false
}

func opOf(t reflect.Type) op {
	switch t.Kind() {
	case reflect.Bool:
		return opBool
	case reflect.Int, reflect.Int32, reflect.Int64:
		if t.Size() == 4 {
			return opInt32
		}
		return opInt64
	case reflect.Uint, reflect.Uint32, reflect.Uint64, reflect.Uintptr:
		if t.Size() == 4 {
			return opUint32
		}
		return opUint64
	case reflect.String:
		return opString
	case reflect.Struct:
		switch {
		case t.ConvertibleTo(timeType):
			return opTime
		case t.ConvertibleTo(addrType):
			return opAddr
		}
		return opStruct
	case reflect.Array:
		if t.Len() == 0 || t.Elem().Kind() == reflect.Uint8 {
			return opRaw
		}
		return opArray
	case reflect.Pointer:
		if t.Elem() == locationType {
			return opLocation
		}
		return opPointer
	case reflect.Slice:
		if t.Elem().Kind() == reflect.Uint8 {
			return opBytes
		}
		return opSlice
	case reflect.Map:
		return opMap
	case reflect.Interface:
		return opInterface
	default:
		return opRaw
	}
}

// least returns a lower bound on the encoded size of a t, leaving out whatever
// it points to. It is zero only for a type that has no size.
func least(t reflect.Type) int {
	switch opOf(t) {
	case opRaw:
		return int(t.Size())
	case opArray:
		return t.Len() * least(t.Elem())
	case opStruct:
		sum := 0
		for f := range t.Fields() {
			sum += least(f.Type)
		}
		return sum
	default:
		return 1
	}
}

// fingerprint digests a plan. It covers the byte order, on which opRaw depends.
func fingerprint(root *node, p purpose) [16]byte {
	var text strings.Builder
	fmt.Fprintln(&text, version, p, binary.NativeEndian.Uint16([]byte{0, 1}))
	root.spell(&text, map[*node]int{})
	sum := sha256.Sum256([]byte(text.String()))
	return [16]byte(sum[:])
}

func (n *node) spell(w *strings.Builder, seen map[*node]int) {
	if i, ok := seen[n]; ok {
		fmt.Fprintf(w, "#%d;", i)
		return
	}
	seen[n] = len(seen)
	fmt.Fprintf(w, "%q %q %s %d %d %d{", n.typ.PkgPath(), n.typ.String(), n.typ.Kind(), n.op, n.least, n.length)
	for i, f := range n.fields {
		sf := n.typ.Field(i)
		fmt.Fprintf(w, "%q %q %q %t ", sf.PkgPath, sf.Name, sf.Tag, sf.Anonymous)
		f.spell(w, seen)
	}
	switch {
	case n.key != nil:
		n.key.spell(w, seen)
		n.elem.spell(w, seen)
	case n.elem != nil:
		n.elem.spell(w, seen)
	case n.op == opBytes || n.typ.Kind() == reflect.Array:
		fmt.Fprintf(w, "%q %q", n.typ.Elem().PkgPath(), n.typ.Elem().String())
	}
	fmt.Fprint(w, "}")
}
