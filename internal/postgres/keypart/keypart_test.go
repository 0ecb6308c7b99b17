package keypart

import (
	"math"
	"math/rand/v2"
	"slices"
	"testing"
)

func TestCanonical(t *testing.T) {
	for _, c := range []struct {
		form       Form
		text, want string // want is empty for a text in doubt
	}{
		{Numeric, "001.500", "1.5"}, {Numeric, "-0.00", "0"}, {Numeric, ".5", "0.5"}, {Numeric, "100", "100"}, {Numeric, "NaN", "NaN"},
		{Numeric, "1e2", ""}, {Numeric, "nan", ""}, {Numeric, "1_0", ""}, {Numeric, "1.2.3", ""}, {Numeric, "-", ""},
		{Date, "2024-02-29 23:59:59.9999999-11:00", "2024-02-29"}, {Date, "1969-12-31", "1969-12-31"}, {Date, "-infinity", "-infinity"},
		{Date, "02/03/2024", ""}, {Date, "2023-02-29", ""}, {Date, "0044-03-15 BC", ""}, {Date, "epoch", ""},
		{Timestamp, "2024-01-02T03:04+09", "2024-01-02 03:04:00"}, {Timestamp, "2024-01-02 23:59:59.9999996", "2024-01-03 00:00:00"},
		{Timestamp, "2024-01-02 24:00:00", ""}, {Timestamp, "2024-01-02 23:59:60", ""},
		{Timestamptz, "2024-01-02 03:04:05.5-05:30", "2024-01-02 08:34:05.5+00"}, {Timestamptz, "1900-01-01 05:21:10+05:21:10", "1900-01-01 00:00:00+00"},
		{Timestamptz, "2024-01-02 03:04:05", ""}, {Timestamptz, "2024-01-02", ""}, {Timestamptz, "2024-01-02 03:04:05 CET", ""},
	} {
		if got, ok := c.form.Canonical(c.text); ok != (c.want != "") || ok && got != c.want {
			t.Errorf("%s %q: got %q, %v; want %q", c.form, c.text, got, ok, c.want)
		}
	}
}

func TestFoldIgnoresWhatCollationsDisagreeOn(t *testing.T) {
	for _, c := range [][2]string{{"TITLE", "tıtle"}, {"İs", "is"}, {"İs", "i\u0307s"}, {"\u212Aelvin", "kelvin"}, {"Ìx", "i\u0307\u0300x"}, {"ΟΔΟΣ1", "οδος1"}} {
		if fold(c[0]) != fold(c[1]) || fold(c[0]) == fold(c[1]+"a") {
			t.Errorf("%q folds to %q, and %q to %q", c[0], fold(c[0]), c[1], fold(c[1]))
		}
	}
}

// A row within a range shares a key with its cover. One well outside a short range does not.
func TestCoverMeetsTheKeysOfItsRows(t *testing.T) {
	dice := rand.New(rand.NewPCG(1, 2))
	for form, unit := range map[Form]int64{Integer: 1, Date: 1, Timestamp: second, Timestamptz: second} {
		s := scales[form]
		count := func() int64 { // near the start of some bucket, or at an end
			if dice.IntN(8) == 0 {
				return []int64{math.MinInt64, math.MaxInt64}[dice.IntN(2)]
			}
			n := s.zones[dice.IntN(len(s.zones))] + dice.Int64N(7)<<s.shifts[dice.IntN(len(s.shifts))] - 3<<s.shifts[0]
			return n*unit + (dice.Int64N(5)-2)*max(unit/2, 1)
		}
		ranged, exact := Key{{Column: "a"}, {"b", form, true}}, Key{{Column: "a"}, Exact("b", form)}
		for range 400 {
			low, high, limit := count(), count(), 32<<dice.IntN(4)
			low, high = min(low, high), max(low, high)
			var read []uint32
			for _, b := range form.Cover(low, high, limit) {
				read = append(read, ranged.Of([]string{"x", b.String()}))
			}
			meets := func(prefix, text string) bool {
				keys, ok := ranged.Append(nil, []string{prefix, text})
				if s.exact {
					keys, _ = exact.Append(keys, []string{prefix, text})
				}
				return ok && slices.ContainsFunc(keys, func(key uint32) bool { return slices.Contains(read, key) })
			}
			if len(read) > limit || high == math.MaxInt64 && !meets("x", "") || meets("y", form.spell(low)) {
				t.Fatalf("%s from %d to %d: %d of %d buckets, or not NULL, or another key's rows", form, low, high, len(read), limit)
			}
			for _, n := range []int64{low, high, count(), count(), count()} {
				if low <= n && n <= high && !meets("x", form.spell(n)) {
					t.Fatalf("%s from %d to %d misses %d", form, low, high, n)
				}
			}
			if far := unit << (s.shifts[0] + 1); limit == 256 && low > math.MinInt64 && high < low+8*far &&
				(meets("x", form.spell(low-far)) || meets("x", form.spell(high+far))) {
				t.Fatalf("%s from %d to %d takes in too much", form, low, high)
			}
		}
	}
}
