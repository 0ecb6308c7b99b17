package keypart

import (
	"fmt"
	"math"
	"regexp"
	"strconv"
	"strings"
	"time"
)

const (
	second = 1_000_000 // in microseconds
	day    = 86_400 * second
	// serverEpoch is 2000-01-01, from which the server counts.
	serverEpoch = 10_957 * day
)

// Canonical returns one spelling for all texts that the server reads as equal values,
// whatever the session's settings. It reports false for any that it is not sure of.
func (f Form) Canonical(text string) (string, bool) {
	switch f {
	case Date, Timestamp, Timestamptz:
		n, ok := f.Count(text)
		return f.spell(n), ok
	case Numeric:
		return canonicalNumber(text)
	}
	return text, true
}

// hashed returns what stands for a value in the text that is hashed.
func (f Form) hashed(text string) (string, bool) {
	switch f {
	case Printed:
		return text, true
	case Lower:
		return fold(text), true
	case Numeric:
		return canonicalNumber(text)
	}
	n, ok := f.Count(text)
	finite := n != math.MinInt64 && n != math.MaxInt64
	switch {
	case f == Date && finite:
		return fmt.Sprintf("%08x", uint32(n-serverEpoch/day)), ok
	case f == Date:
		return fmt.Sprintf("%08x", uint32(n>>32)), ok
	case finite:
		n -= serverEpoch
	}
	return fmt.Sprintf("%016x", uint64(n)), ok
}

func (f Form) hashedSQL(column string) string {
	switch f {
	case Printed:
		return column
	case Lower:
		return `regexp_replace(lower(` + column + ` COLLATE "C"), '[^ -hjl-~]+', '', 'g')`
	case Numeric:
		return "trim_scale(" + column + ")"
	}
	return "encode(" + string(f) + "_send(" + column + "), 'hex')"
}

// fold keeps what a string shares with its lower() under every collation: its printable
// ASCII in lower case, but for i and k. Those two are what Turkish, Lithuanian and the
// Kelvin sign bring into ASCII or take out of it.
func fold(text string) string {
	folded := make([]byte, 0, len(text))
	for _, c := range []byte(text) {
		if 'A' <= c && c <= 'Z' {
			c += 'a' - 'A'
		}
		if ' ' <= c && c <= '~' && c != 'i' && c != 'k' {
			folded = append(folded, c)
		}
	}
	return string(folded)
}

func canonicalNumber(text string) (string, bool) {
	if text == "NaN" || text == "Infinity" || text == "-Infinity" {
		return text, true
	}
	digits, negative := strings.CutPrefix(text, "-")
	whole, fraction, _ := strings.Cut(digits, ".")
	if all := whole + fraction; all == "" || strings.Trim(all, "0123456789") != "" {
		return "", false
	}
	if text = strings.TrimLeft(whole, "0"); text == "" {
		text = "0"
	}
	if fraction = strings.TrimRight(fraction, "0"); fraction != "" {
		text += "." + fraction
	}
	if negative && text != "0" {
		text = "-" + text
	}
	return text, true
}

var isoTime = regexp.MustCompile(`^(\d{4}-\d\d-\d\d)(?:[ T]([01]\d|2[0-3]):([0-5]\d)(?::([0-5]\d)(\.\d{1,9})?)?(Z|([-+])(\d\d)(?::(\d\d)(?::(\d\d))?)?)?)?$`)

// Count returns an Integer, or the days of a Date or the microseconds of a time since
// 1970. The infinities are the least and the greatest int64. It reads only the ISO
// style, from year 1 to 9999, and a Timestamptz only with its offset.
func (f Form) Count(text string) (int64, bool) {
	switch {
	case f == Integer:
		n, err := strconv.ParseInt(text, 10, 64)
		return n, err == nil
	case text == "infinity":
		return math.MaxInt64, true
	case text == "-infinity":
		return math.MinInt64, true
	}
	m := isoTime.FindStringSubmatch(text)
	if m == nil || f == Timestamptz && m[6] == "" {
		return 0, false
	}
	date, err := time.Parse(time.DateOnly, m[1])
	if err != nil {
		return 0, false
	} else if f == Date {
		return date.UnixMicro() / day, true
	}
	fraction, _ := strconv.ParseFloat("0"+m[5], 64)
	n := date.UnixMicro() + clock(m[2:5]) + int64(math.RoundToEven(fraction*second)) // as the server rounds
	if f == Timestamptz && m[7] == "-" {
		n += clock(m[8:])
	} else if f == Timestamptz {
		n -= clock(m[8:])
	}
	year := time.UnixMicro(n).UTC().Year()
	return n, 1 <= year && year <= 9999
}

// clock returns the microseconds in some hours, minutes and seconds, any of them empty.
func clock(fields []string) (n int64) {
	for _, field := range fields {
		part, _ := strconv.ParseInt(field, 10, 64)
		n = n*60 + part
	}
	return n * second
}

// spell is the inverse of Count.
func (f Form) spell(n int64) string {
	const layout = "2006-01-02 15:04:05.999999"
	switch {
	case f == Integer:
		return strconv.FormatInt(n, 10)
	case n == math.MaxInt64:
		return "infinity"
	case n == math.MinInt64:
		return "-infinity"
	case f == Date:
		return time.UnixMicro(n * day).UTC().Format(time.DateOnly)
	case f == Timestamp:
		return time.UnixMicro(n).UTC().Format(layout)
	}
	return time.UnixMicro(n).UTC().Format(layout) + "+00"
}

// InUTC gives a time in the ISO style the offset zero, unless it has one.
func InUTC(text string) string {
	switch m := isoTime.FindStringSubmatch(text); {
	case m == nil || m[6] != "":
		return text
	case m[2] == "":
		return text + " 00:00Z"
	}
	return text + "Z"
}

// ZoneReach is, in microseconds, more than any time zone that a session can have is from UTC.
const ZoneReach = 8 * day
