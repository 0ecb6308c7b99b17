package report

import (
	"encoding/xml"
	"strings"
	"testing"

	"github.com/txcache/txcache/bench/internal/measure"
)

func TestFormats(t *testing.T) {
	for _, c := range [][2]string{
		{Number(1.034), "1.03"}, {Number(9.996), "10.0"}, {Number(999.6), "1,000"}, {Number(1234567), "1,234,567"},
		{Count(7), "7"}, {Time(999.7), "1.00 µs"}, {Time(25e6), "25.0 ms"},
		{Spread(measure.Sample{3, 1, 2}, Ratio), "2.00x (1.00x–3.00x)"},
		{Table{{"a", "b"}, {"1 µs", ""}}.String(), "| a    | b   |\n| ---- | --- |\n| 1 µs |     |\n"},
	} {
		if c[0] != c[1] {
			t.Errorf("got %q, want %q", c[0], c[1])
		}
	}
}

func TestJudge(t *testing.T) {
	type s = measure.Sample
	for _, c := range [][2]string{
		{Target{AtLeast: 3}.Judge(s{1, 3, 3}), "3.00x (1.00x–3.00x), meets ≥3x"},
		{Target{AtLeast: 3}.Judge(s{2, 2, 9}), "2.00x (2.00x–9.00x), **misses** ≥3x"},
		{Target{AtMost: 1.15}.Judge(s{1.15}), "1.15x, meets ≤1.15x"},
		{Target{AtMost: 2}.Judge(s{2.1}), "2.10x, **misses** ≤2x"},
		{Target{}.Judge(s{2}), "2.00x"},
		{Target{AtMost: 2}.Judge(s{1}.Over(s{0})), ""},
		{Target{}.Judge(s{6}.Over(s{1, 2, 9})), "3.00x"},
	} {
		if c[0] != c[1] {
			t.Errorf("got %q, want %q", c[0], c[1])
		}
	}
}

func TestSplice(t *testing.T) {
	const page = "a\n<!-- bench:x -->\nold\n<!-- /bench:x -->\nb\n"
	if got, err := Splice(page, "x", "new\n"); err != nil || got != "a\n<!-- bench:x -->\n\nnew\n\n<!-- /bench:x -->\nb\n" {
		t.Errorf("got %q, %v", got, err)
	}
	if _, err := Splice(page, "y", "new\n"); err == nil {
		t.Error("a missing marker is not an error")
	}
}

func TestChart(t *testing.T) {
	svg := Chart(Sweep{Axis: "a < b", Ticks: []string{"0s", "1s"}, Lines: []Line{{"line", []float64{1.5, 3}, []float64{0, 1}}}})
	var chart struct {
		Lines []struct {
			Points string `xml:"points,attr"`
		} `xml:"g>polyline"`
	}
	if err := xml.NewDecoder(strings.NewReader(svg)).Decode(&chart); err != nil || len(chart.Lines) != 2 {
		t.Fatalf("%v in\n%s", err, svg)
	}
	if got, want := chart.Lines[1].Points, "86.2,170.0 258.8,0.0"; got != want {
		t.Errorf("hit rates of none and all are at %s, want %s", got, want)
	}
}
