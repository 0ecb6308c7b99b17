package report

import (
	"fmt"
	"html"
	"math"
	"slices"
	"strings"
)

// A Sweep is some lines over evenly spaced settings.
type Sweep struct {
	Axis  string
	Ticks []string
	Lines []Line
}

// A Line has two figures for each tick.
type Line struct {
	Name             string
	Speedup, HitRate []float64
}

// Reverse turns the axis round.
func (s Sweep) Reverse() {
	slices.Reverse(s.Ticks)
	for _, l := range s.Lines {
		slices.Reverse(l.Speedup)
		slices.Reverse(l.HitRate)
	}
}

const (
	panelWidth, panelHeight = 420, 270
	left, top               = 55, 45 // of the plot within its panel
	plotWidth, plotHeight   = 345, 170
	gridLines               = 4
)

var colours = []string{"#0072b2", "#d55e00"}

// Chart returns an SVG with a column for each sweep: throughput above, hit rate below.
func Chart(sweeps ...Sweep) string {
	var b strings.Builder
	fmt.Fprintf(&b, `<svg xmlns="http://www.w3.org/2000/svg" width="%d" height="%d" font-family="sans-serif" font-size="12">
<title>Throughput and hit rate of txcache on the auction site</title>
<rect width="100%%" height="100%%" fill="white"/>
`, len(sweeps)*panelWidth, 2*panelHeight)
	for i, s := range sweeps {
		most := 1.0
		for _, l := range s.Lines {
			most = max(most, slices.Max(l.Speedup))
		}
		panel{
			x: i * panelWidth, title: "Throughput against lib/pq", step: roundStep(1.1 * most / gridLines), par: 1,
			values: func(l Line) []float64 { return l.Speedup }, format: func(x float64) string { return fmt.Sprintf("%.3gx", x) },
		}.draw(&b, s)
		panel{
			x: i * panelWidth, y: panelHeight, title: "Hit rate", step: 1.0 / gridLines,
			values: func(l Line) []float64 { return l.HitRate }, format: func(x float64) string { return fmt.Sprintf("%.0f%%", 100*x) },
		}.draw(&b, s)
	}
	return b.String() + "</svg>\n"
}

// roundStep returns the least round number that is at least x.
func roundStep(x float64) float64 {
	unit := math.Pow(10, math.Floor(math.Log10(x)))
	for _, k := range []float64{1, 1.5, 2, 3, 5} {
		if k*unit >= x {
			return k * unit
		}
	}
	return 10 * unit
}

type panel struct {
	x, y   int
	title  string
	step   float64 // between grid lines
	par    float64 // if not zero, where a dashed line goes
	values func(Line) []float64
	format func(float64) string
}

func (p panel) draw(b *strings.Builder, s Sweep) {
	x := func(i int) float64 { return plotWidth * (float64(i) + 0.5) / float64(len(s.Ticks)) }
	y := func(v float64) float64 { return plotHeight * (1 - v/p.step/gridLines) }
	text := func(x, y float64, anchor, colour, content string) {
		fmt.Fprintf(b, `<text x="%.1f" y="%.1f" text-anchor="%s" fill="%s">%s</text>`+"\n", x, y, anchor, colour, html.EscapeString(content))
	}
	rule := func(v float64, style string) {
		fmt.Fprintf(b, `<path d="M0 %.1fh%d" %s/>`+"\n", y(v), plotWidth, style)
	}
	fmt.Fprintf(b, `<g transform="translate(%d %d)">`+"\n", p.x+left, p.y+top)
	fmt.Fprintf(b, `<text x="-40" y="-22" font-weight="bold">%s</text>`+"\n", p.title)
	for i := range gridLines + 1 {
		v := float64(i) * p.step
		rule(v, `stroke="#ddd"`)
		text(-6, y(v)+4, "end", "#555", p.format(v))
	}
	if p.par > 0 {
		rule(p.par, `stroke="#555" stroke-dasharray="4"`)
	}
	for i, tick := range s.Ticks {
		text(x(i), plotHeight+18, "middle", "#555", tick)
	}
	text(plotWidth/2, plotHeight+38, "middle", "black", s.Axis)
	for n, l := range s.Lines {
		colour, points := colours[n%len(colours)], ""
		for i, v := range p.values(l) {
			points += fmt.Sprintf("%.1f,%.1f ", x(i), y(v))
			fmt.Fprintf(b, `<circle cx="%.1f" cy="%.1f" r="3" fill="%s"/>`+"\n", x(i), y(v), colour)
		}
		fmt.Fprintf(b, `<polyline points="%s" fill="none" stroke="%s" stroke-width="2"/>`+"\n", strings.TrimSpace(points), colour)
		text(plotWidth, float64(14*n-22), "end", colour, l.Name)
	}
	b.WriteString("</g>\n")
}
