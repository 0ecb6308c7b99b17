package readset

import (
	"math"
	"slices"

	"github.com/txcache/txcache/internal/postgres/keypart"
)

// limit returns b as an operand of buckets.
func (b bound) limit() value {
	op := atLeast + operation(b.gap)
	if b.upper {
		op = atMost + operation(b.gap)
	}
	return value{operation: op, operands: []value{b.value}}
}

// isNarrow reports whether v is a range with both ends, or one that ends with a page.
func (v value) isNarrow() bool {
	isUpper := func(limit value) bool { return limit.operation >= atMost }
	return v.operation == buckets && slices.ContainsFunc(v.operands, func(limit value) bool {
		end := limit.operands[0]
		return end.operation == lastShown || end.operation == lastFetched || isUpper(limit) != isUpper(v.operands[0])
	})
}

// appendBuckets is appendValues for a range. It leaves out a limit that it cannot read.
func (x *execution) appendBuckets(values []string, v value) ([]string, bool) {
	low, high, limited := int64(math.MinInt64), int64(math.MaxInt64), false
	for _, limit := range v.operands {
		least, greatest, ok := x.countOf(limit.operands[0], v.class)
		if limited = limited || ok; !ok {
			continue
		}
		// The outermost counts stand for infinity, and for NULL too.
		if limit.operation == above && least < math.MaxInt64 {
			least++
		} else if limit.operation == below && greatest > math.MinInt64 {
			greatest--
		}
		if limit.operation < atMost {
			low = max(low, least)
		} else {
			high = min(high, greatest)
		}
	}
	for _, b := range v.class.form().Cover(low, high, maxKeys) {
		values = append(values, b.String())
	}
	return values, limited
}

// countOf returns the least and the greatest count that v may have.
func (x *execution) countOf(v value, c class) (least, greatest int64, ok bool) {
	texts, ok := x.appendValues(nil, v, c)
	var doubt int64
	if !ok && c == timestamptzClass && v.operation == given { // it may be in the session's time zone
		local := *x
		local.inUTC, doubt = true, keypart.ZoneReach
		texts, ok = local.appendValues(nil, v, c)
	}
	if !ok || len(texts) != 1 {
		return 0, 0, false
	}
	n, ok := c.form().Count(texts[0])
	return n - doubt, n + doubt, ok
}
