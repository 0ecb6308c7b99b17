package keypart

import (
	"encoding/binary"
	"fmt"
	"math"
	"slices"
	"strconv"
	"strings"

	"github.com/txcache/txcache/internal/cache/tag"
)

// A scale sorts the values of a form into buckets, by their ordinals: integers that
// never fall as the value rises. NULL has the greatest.
//
// A row is in one bucket of each size, and in one zone. Zones are few and uneven, so
// that a range with an open end is a short list too.
type scale struct {
	exact    bool    // an ordinal is one value, for which the row has a key as well
	shifts   []int   // the sizes, as powers of two, rising
	zones    []int64 // where each starts, but the first
	min, max int64   // the ordinals of all values from there on
}

var (
	seconds = scale{shifts: []int{8, 14, 20}, min: -1 << 35, max: 1 << 37,
		zones: multiples(26, 0, 14, 20, 23, 25, 26, 27, 28, 29, 30, 31, 32, 34, 38)} // of about two years
	scales = map[Form]scale{
		Integer: {exact: true, shifts: []int{6, 12, 18}, min: math.MinInt64, max: math.MaxInt64,
			zones: append([]int64{0, 1 << 6, 1 << 12, 1 << 18}, multiples(24, 1, 2, 4, 6, 8)...)},
		Date:      {exact: true, shifts: []int{6}, min: -1 << 19, max: 1 << 21, zones: multiples(12, 0, 2, 3, 4, 5, 6, 7)},
		Timestamp: seconds, Timestamptz: seconds,
	}
)

func multiples(shift int, factors ...int64) []int64 {
	for i := range factors {
		factors[i] <<= shift
	}
	return factors
}

// Ordered reports whether a part of form f can be a range.
func (f Form) Ordered() bool { return scales[f].zones != nil }

// NeedsExact reports whether a range of form f serves only beside the key of its values.
func (f Form) NeedsExact() bool { return scales[f].exact }

// ordinal takes a [Form.Count].
func (f Form) ordinal(n int64) int64 {
	s := scales[f]
	if !s.exact {
		n = int64(math.RoundToEven(float64(n) / second))
	}
	return max(min(n, s.max), s.min)
}

func (f Form) ordinalOf(text string) (int64, bool) {
	if text == "" {
		return scales[f].max, true
	}
	n, ok := f.Count(text)
	return f.ordinal(n), ok
}

// OrdinalSQL returns the ordinal of a column, which must have a type of form f.
func (f Form) OrdinalSQL(column string) string {
	switch s := scales[f]; f {
	case Integer:
		return fmt.Sprintf("coalesce(%s, %d)", column, s.max)
	case Date:
		return fmt.Sprintf("(greatest(least(%s, '%s'), '%s') - date '1970-01-01')::int8", column, f.spell(s.max), f.spell(s.min))
	default:
		return fmt.Sprintf("greatest(least(date_part('epoch', %s), %d), %d)::int8", column, s.max, s.min)
	}
}

// Show spells the value of an ordinal.
func (f Form) Show(ordinal int64) string {
	if !scales[f].exact {
		ordinal *= second
	}
	return f.spell(ordinal)
}

// A Bucket is the ordinals from Low to High.
type Bucket struct {
	Low, High int64
	shift     int
}

const wholeZone = 64 // as a shift

func (b Bucket) String() string {
	return strconv.Itoa(b.shift) + " " + strconv.FormatInt(b.Low, 10) + " " + strconv.FormatInt(b.High, 10)
}

// ParseBucket is the inverse of [Bucket.String].
func ParseBucket(text string) (b Bucket) {
	shift, text, _ := strings.Cut(text, " ")
	low, high, _ := strings.Cut(text, " ")
	b.shift, _ = strconv.Atoi(shift)
	b.Low, _ = strconv.ParseInt(low, 10, 64)
	b.High, _ = strconv.ParseInt(high, 10, 64)
	return b
}

// bucketKey mixes a bucket with the hash of the parts before it.
func bucketKey(hash uint32, b Bucket, s scale) uint32 {
	n := int64(hash) << 32
	if b.shift == wholeZone {
		n += int64(s.zoneOf(b.Low))
	} else {
		n = (n ^ b.Low) >> b.shift
	}
	folded := uint32(n) ^ uint32(n>>32) ^ uint32(n>>63) // as hashint8 does
	return tag.KeyFromHash(int32(tag.HashBytes(binary.LittleEndian.AppendUint32(make([]byte, 0, 4), folded))))
}

// SeedSQL returns the first operand of [Key.BucketsSQL].
func (k Key) SeedSQL(column func(Part) string) string { return k.SQL(column) + "::int8 << 32" }

// BucketsSQL returns the hashes that [Key.Append] gives for a range.
func (k Key) BucketsSQL(seed, ordinal string) (hashes []string) {
	s := scales[k[len(k)-1].Form]
	for _, shift := range s.shifts {
		hashes = append(hashes, fmt.Sprintf("hashint8((%s # %s) >> %d)", seed, ordinal, shift))
	}
	zones := strings.ReplaceAll(strings.Trim(fmt.Sprint(s.zones), "[]"), " ", ",")
	return append(hashes, fmt.Sprintf("hashint8(%s + width_bucket(%s, '{%s}'::int8[]))", seed, ordinal, zones))
}

func (s scale) zoneOf(n int64) int {
	i, starts := slices.BinarySearch(s.zones, n)
	if starts {
		i++
	}
	return i
}

func (s scale) zone(i int) Bucket {
	b := Bucket{math.MinInt64, math.MaxInt64, wholeZone}
	if i > 0 {
		b.Low = s.zones[i-1]
	}
	if i < len(s.zones) {
		b.High = s.zones[i] - 1
	}
	return b
}

// Cover returns buckets that hold all values whose [Form.Count] is from low to high, and
// NULL if high is the greatest int64. It takes in more values to stay within limit
// buckets, which must exceed the number of zones.
func (f Form) Cover(low, high int64, limit int) (buckets []Bucket) {
	if low > high {
		return nil
	}
	s := scales[f]
	// Several values share each of the outermost ordinals, so only a zone holds them all.
	if low = f.ordinal(low); low == s.min {
		low = math.MinInt64
	}
	if high = f.ordinal(high); high == s.max {
		low, high = min(low, s.zones[len(s.zones)-1]), math.MaxInt64
	} else if high == s.min {
		high = s.zones[0] - 1
	}
	first, last := s.zoneOf(low), s.zoneOf(high)
	if limit -= last - first; first < last && low > s.zone(first).Low && high < s.zone(last).High {
		limit /= 2
	}
	for i := first; i <= last; i++ {
		zone := s.zone(i)
		buckets = append(buckets, s.within(zone, max(low, zone.Low), min(high, zone.High), limit)...)
	}
	return buckets
}

// within covers part of a zone, with buckets as small as limit allows.
func (s scale) within(zone Bucket, low, high int64, limit int) []Bucket {
	shifts := s.shifts
	if s.exact {
		shifts = append([]int{0}, shifts...)
	}
	var buckets []Bucket
	for ; len(shifts) > 0; shifts = shifts[1:] {
		if low, high = low&^ones(shifts[0]), high|ones(shifts[0]); low <= zone.Low && high >= zone.High {
			break
		}
		buckets = buckets[:0]
		for at := low; len(buckets) < limit; {
			b := Bucket{Low: at}
			for _, shift := range shifts {
				if at&ones(shift) == 0 && at|ones(shift) <= high {
					b.High, b.shift = at|ones(shift), shift
				}
			}
			if buckets = append(buckets, b); b.High == high {
				return buckets
			}
			at = b.High + 1
		}
	}
	return []Bucket{zone}
}

func ones(n int) int64 { return 1<<n - 1 }
