// Package report turns the benchmark's figures into Markdown tables and a chart.
package report

import (
	"fmt"
	"math"
	"slices"
	"strconv"
	"strings"
	"unicode/utf8"

	"github.com/txcache/txcache/bench/internal/measure"
)

// A Table is rows of cells, of which the first row is the heading.
type Table [][]string

// Add appends a row.
func (t *Table) Add(cells ...string) { *t = append(*t, cells) }

// String returns Markdown that lines up in a terminal too.
func (t Table) String() string {
	widths := make([]int, len(t[0]))
	for _, row := range t {
		for i, cell := range row {
			widths[i] = max(widths[i], utf8.RuneCountInString(cell), 3)
		}
	}
	rule := make([]string, len(widths))
	for i, width := range widths {
		rule[i] = strings.Repeat("-", width)
	}
	var b strings.Builder
	for _, row := range slices.Insert(slices.Clone(t), 1, rule) {
		for i, cell := range row {
			fmt.Fprintf(&b, "| %-*s ", widths[i], cell)
		}
		b.WriteString("|\n")
	}
	return b.String()
}

// Number writes x with three significant digits, or more if it has more whole ones.
func Number(x float64) string {
	decimals := 2
	for limit := 9.995; decimals > 0 && math.Abs(x) >= limit; limit *= 10 {
		decimals--
	}
	s := strconv.FormatFloat(x, 'f', decimals, 64)
	for i := len(s) - 3; decimals == 0 && i > 0 && s[i-1] != '-'; i -= 3 {
		s = s[:i] + "," + s[i:]
	}
	return s
}

// Count writes a whole number.
func Count[N int | int64 | uint64](n N) string {
	if n < 1000 {
		return fmt.Sprint(n)
	}
	return Number(float64(n))
}

// Ratio writes a ratio.
func Ratio(x float64) string { return Number(x) + "x" }

// Percent writes a share.
func Percent(share float64) string { return fmt.Sprintf("%.1f%%", 100*share) }

// Time writes a number of nanoseconds.
func Time(ns float64) string {
	units := []string{"ns", "µs", "ms", "s"}
	for len(units) > 1 && math.Abs(ns) >= 999.5 {
		ns, units = ns/1000, units[1:]
	}
	return Number(ns) + " " + units[0]
}

// Spread writes a sample's median, then its least and greatest.
func Spread(s measure.Sample, format func(float64) string) string {
	switch len(s) {
	case 0:
		return ""
	case 1:
		return format(s[0])
	}
	return fmt.Sprintf("%s (%s–%s)", format(s.Median()), format(slices.Min(s)), format(slices.Max(s)))
}

// Splice replaces what a page has between the markers of the given name.
func Splice(page, name, text string) (string, error) {
	open, shut := "<!-- bench:"+name+" -->\n", "<!-- /bench:"+name+" -->"
	before, rest, _ := strings.Cut(page, open)
	_, after, ok := strings.Cut(rest, shut)
	if !ok {
		return "", fmt.Errorf("txcache: the page needs a line %s, and after it %s", strings.TrimSpace(open), shut)
	}
	return before + open + "\n" + text + "\n" + shut + after, nil
}
