// Package keypart defines the keys that are derived from a column's value, where the
// value as it prints will not do: equal values may print differently, or a read may
// want all the values in a range.
//
// Triggers compute a key in SQL; the WAL feed and readers compute it in Go. Both
// definitions stand here, side by side. They are part of the feed's format: to change
// one, give its [Form] a new name.
package keypart

import (
	"slices"
	"strings"

	"github.com/lib/pq"

	"github.com/txcache/txcache/internal/cache/tag"
)

// A Form says how a value goes into a key.
type Form string

// The forms.
const (
	Printed     Form = ""        // as the server prints it
	Integer     Form = "integer" // likewise, but it has an order
	Date        Form = "date"
	Timestamp   Form = "timestamp"
	Timestamptz Form = "timestamptz"
	Numeric     Form = "numeric"
	Lower       Form = "lower" // of a string: what lower() keeps under every collation
)

// Types has the form of each built-in type that a key can have, by OID.
var Types = map[uint32]Form{
	16: Printed, 25: Printed, 1043: Printed, 2950: Printed, 20: Integer, 21: Integer, 23: Integer,
	1082: Date, 1114: Timestamp, 1184: Timestamptz, 1700: Numeric,
}

// A Part is one column of a key. Only the last can be a Range.
type Part struct {
	Column string `json:"column"`
	Form   Form   `json:"form,omitempty"`
	// Range means that a row has a key for each [Bucket] that holds its value.
	Range bool `json:"range,omitempty"`
}

// Exact returns the part that stands for the column's values in form f.
func Exact(column string, f Form) Part {
	if f == Integer {
		f = Printed
	}
	return Part{Column: column, Form: f}
}

// Name is what stands for p in [tag.Tracking]. Unless p is a column as it prints, it is
// the name of no column.
func (p Part) Name() string {
	switch {
	case p.Range:
		return p.Column + "\x00~" + string(p.Form)
	case p.Form != Printed:
		return p.Column + "\x00:" + string(p.Form)
	}
	return p.Column
}

// Named is the inverse of [Part.Name].
func Named(name string) Part {
	column, form, derived := strings.Cut(name, "\x00")
	if !derived {
		return Part{Column: column}
	}
	return Part{column, Form(form[1:]), form[0] == '~'}
}

// label is p's name in the text that is hashed.
func (p Part) label() string { return strings.Replace(p.Name(), "\x00", "", 1) }

// A Key is the parts of one key.
type Key []Part

// KeyNamed returns the key whose parts have these names.
func KeyNamed(names []string) Key {
	k := make(Key, len(names))
	for i, name := range names {
		k[i] = Named(name)
	}
	return k
}

// Names returns the name of each part.
func (k Key) Names() []string {
	names := make([]string, len(k))
	for i, p := range k {
		names[i] = p.Name()
	}
	return names
}

// IsRange reports whether k ends in a range.
func (k Key) IsRange() bool { return k[len(k)-1].Range }

// IsPrinted reports whether all of the named parts are columns as they print.
func IsPrinted(names []string) bool {
	return !slices.ContainsFunc(names, func(name string) bool { return strings.Contains(name, "\x00") })
}

// Append appends the [tag.Tag] keys of a row, given its values as the server prints them
// in the ISO style, and NULL as "". It reports false if it cannot read one.
func (k Key) Append(keys []uint32, values []string) ([]uint32, bool) {
	hash, ok := k.hash(values)
	if !k.IsRange() {
		return append(keys, hash), ok
	}
	form := k[len(k)-1].Form
	n, known := form.ordinalOf(values[len(k)-1])
	s := scales[form]
	for _, shift := range s.shifts {
		keys = append(keys, bucketKey(hash, Bucket{Low: n, shift: shift}, s))
	}
	return append(keys, bucketKey(hash, Bucket{Low: n, shift: wholeZone}, s)), ok && known
}

// Of returns the key that a read depends on, given [Form.Canonical] values, and for a
// range the text of a [Bucket].
func (k Key) Of(values []string) uint32 {
	if !k.IsRange() {
		hash, _ := k.hash(values)
		return hash
	}
	last := len(k) - 1
	p, b := k[last], ParseBucket(values[last])
	if b.shift == 0 {
		return append(k[:last:last], Exact(p.Column, p.Form)).Of(append(values[:last:last], p.Form.Show(b.Low)))
	}
	hash, _ := k.hash(values)
	return bucketKey(hash, b, scales[p.Form])
}

// hash leaves out the value of a range.
func (k Key) hash(values []string) (_ uint32, ok bool) {
	labels, texts := make([]string, len(k)), make([]string, len(k))
	for i, p := range k {
		if labels[i] = p.label(); !p.Range && values[i] != "" {
			if texts[i], ok = p.Form.hashed(values[i]); !ok {
				return 0, false
			}
		}
	}
	if k.IsRange() {
		return tag.HashOf(labels, texts), true
	}
	return tag.KeyOf(labels, texts), true
}

// SQL returns what hash computes, where column gives the expression for a part's column.
// Unless the part is Printed, that must have a type of its form.
func (k Key) SQL(column func(Part) string) string {
	var terms []string
	separator := ""
	for _, p := range k {
		if terms = append(terms, pq.QuoteLiteral(separator+p.label()+"=")); !p.Range {
			terms = append(terms, p.Form.hashedSQL(column(p)))
		}
		separator = ","
	}
	if len(terms) == 1 { // the planner works this out
		return `hashtext(` + terms[0] + ` COLLATE "C")`
	}
	return `hashtext(concat(` + strings.Join(terms, ", ") + `) COLLATE "C")`
}
