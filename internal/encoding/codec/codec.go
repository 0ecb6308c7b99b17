// Package codec encodes the arguments and results of memoised functions.
//
// A type is compiled once into a plan of offsets and kinds, which encoding and
// decoding then follow. Unexported fields are treated like any other. What
// cannot be copied faithfully is refused: by NewKey or NewValue where the type
// shows it, and otherwise by Append.
//
// Cursor and the Append functions are the primitives, which cached rows share.
package codec

import (
	"reflect"
	"unsafe"
)

// version is part of every fingerprint. Raise it when an encoding changes.
const version = 1

// A Value encodes and decodes results of type T. It is safe for concurrent use.
//
// A decoded value is deeply equal to the original and shares no memory with
// it. It keeps nil apart from empty, and floats bit for bit. It does not keep
// spare capacity, monotonic clock readings, or the fact that two pointers were
// the same.
type Value[T any] struct {
	root        *node
	fingerprint [16]byte
}

// NewValue compiles T. It refuses, naming the field, a type that holds a func,
// channel, unsafe pointer, synchronisation primitive or interface with methods,
// or a map whose keys are compared by address.
func NewValue[T any]() (*Value[T], error) {
	t := reflect.TypeFor[T]()
	root, err := compile(t, forValue)
	if err != nil {
		return nil, err
	}
	return &Value[T]{root, fingerprint(root, forValue)}, nil
}

// Append appends the encoding of *v to dst. It fails, and returns dst, if the
// value is cyclic, too deep or too large, or has in an interface anything but
// a driver value or a JSON-like value.
func (c *Value[T]) Append(dst []byte, v *T) ([]byte, error) {
	return encode(dst, c.root, unsafe.Pointer(v), forValue)
}

// Decode sets *v to the value that data encodes, or on failure to zero. It
// takes data over: the caller must not use it again. Corrupt data causes no
// panic, and no more allocation than valid data of its length could.
func (c *Value[T]) Decode(data []byte, v *T) error {
	var zero T
	*v = zero
	d := decoder{Cursor: NewCursor(data), budget: len(data)}
	d.value(c.root, unsafe.Pointer(v), 0)
	if d.Len() > 0 {
		d.Fail(ErrCorrupt)
	}
	if d.err != nil {
		*v = zero
	}
	return d.err
}

// Fingerprint digests the names and structure of T and the format's version.
// Data may be decoded only by a Value with the fingerprint of its encoder.
func (c *Value[T]) Fingerprint() [16]byte { return c.fingerprint }

// A Key encodes arguments of type T, so that two have the same encoding only
// if they hold the same data. Pointers count by what they point to, maps in any
// order, floats by their bits, times with their zone, and interfaces with their
// dynamic type. No encoding is a prefix of another. It is safe for concurrent use.
type Key[T any] struct {
	root        *node
	fingerprint [16]byte
}

// NewKey compiles T. It refuses, naming the field, a type that holds a func,
// channel, unsafe pointer or synchronisation primitive.
func NewKey[T any]() (*Key[T], error) {
	root, err := compile(reflect.TypeFor[T](), forKey)
	if err != nil {
		return nil, err
	}
	return &Key[T]{root, fingerprint(root, forKey)}, nil
}

// Append appends the encoding of *v to dst. It fails, and returns dst, if the
// value is cyclic, too deep or too large, or has in an interface a type that
// NewKey would refuse. Neither dst nor v escapes to the heap.
func (c *Key[T]) Append(dst []byte, v *T) ([]byte, error) {
	return encode(dst, c.root, unsafe.Pointer(v), forKey)
}

// Fingerprint digests the names and structure of T and the format's version.
func (c *Key[T]) Fingerprint() [16]byte { return c.fingerprint }
