package readset

import (
	"slices"
	"strconv"
)

// An operation derives values from its operands, which are all constant but for a page's edge.
type operation uint8

const (
	given       operation = iota
	plus                  // of two integers
	minus                 // likewise
	between               // all integers from the first to the second
	null                  // what a key has for NULL
	shown                 // the values in the rows of a page
	lastShown             // the value in the last row of a full page
	lastFetched           // likewise, where its operand fetches that
	buckets               // those that hold the values within its operands, which are of the next four

	atLeast
	above
	atMost
	below

	// A guard stands in an equality for another arm of an OR. It has no values if its
	// test fails, and otherwise they are unknown.
	ifEqual // its two operands share a value
	ifLess  // one integer is less than another
	ifNull  // its operand is NULL
)

// mayFail reports whether ordinary arguments can leave v's values unknown, or too many.
func (v value) mayFail() bool { return v.operation >= between }

func (v value) equal(w value) bool {
	return v.text == w.text && v.array == w.array && v.param == w.param && v.setting == w.setting && v.from == w.from &&
		v.fetch == w.fetch && v.operation == w.operation && v.class == w.class && slices.EqualFunc(v.operands, w.operands, value.equal)
}

func (v value) size() int {
	size := 128 + len(v.text) + len(v.setting)
	for _, operand := range v.operands {
		size += operand.size()
	}
	return size
}

// shifted returns the integer v plus n.
func shifted(v value, n int) value {
	if n == 0 {
		return v
	}
	return value{operation: plus, class: intClass, operands: []value{v, {text: strconv.Itoa(n)}}}
}

// appendDerived is appendValues for a value with an operation.
func (x *execution) appendDerived(values []string, v value) ([]string, bool) {
	switch v.operation {
	case shown:
		return append(values, x.shown...), true
	case lastShown:
		return append(values, x.edge), x.edge != ""
	case lastFetched: // unknown if the row is gone, or has NULL
		if x.sortedEdge != "" {
			return append(values, x.sortedEdge), true
		}
		edge, ok := x.appendValues(nil, v.operands[0], v.class)
		return append(values, edge...), ok && len(edge) == 1 && x.fetched[v.operands[0].fetch.index].rows == 1
	case null:
		return append(values, ""), true
	case buckets:
		return x.appendBuckets(values, v)
	}
	var sets [2][]string
	for i, operand := range v.operands {
		var ok bool
		if sets[i], ok = x.appendValues(nil, operand, v.class); !ok {
			return nil, false
		}
	}
	switch v.operation {
	case ifNull:
		return values, len(sets[0]) > 0 && !x.sendsNil(v.operands[0])
	case ifEqual:
		return values, !slices.ContainsFunc(sets[0], func(text string) bool { return slices.Contains(sets[1], text) })
	}
	if len(sets[0]) != 1 || len(sets[1]) != 1 {
		return values, len(sets[0]) == 0 || len(sets[1]) == 0 // NULL passes no test
	}
	// Neither overflows here, nor does their sum or difference.
	a, errA := strconv.ParseInt(sets[0][0], 10, 63)
	b, errB := strconv.ParseInt(sets[1][0], 10, 63)
	switch {
	case errA != nil || errB != nil:
		return nil, false
	case v.operation == ifLess:
		return values, a >= b
	case v.operation == plus:
		return append(values, strconv.FormatInt(a+b, 10)), true
	case v.operation == minus:
		return append(values, strconv.FormatInt(a-b, 10)), true
	case b-a >= maxKeys:
		return nil, false
	}
	for ; a <= b; a++ {
		values = append(values, strconv.FormatInt(a, 10))
	}
	return values, true
}

// sendsNil reports whether v is an argument of nil bytes, which may arrive as NULL.
func (x *execution) sendsNil(v value) bool {
	if v.param == 0 || v.param > x.st.Params {
		return false
	}
	bytes, ok := x.args[v.param-1].Value.([]byte)
	return ok && bytes == nil
}
