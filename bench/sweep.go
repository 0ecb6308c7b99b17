package main

import (
	"context"
	"fmt"
	"path"
	"time"

	"github.com/txcache/txcache/bench/internal/measure"
	"github.com/txcache/txcache/bench/internal/report"
)

// sweep varies the staleness, and then the share of writes, and draws the chart.
func (b *bench) sweep(ctx context.Context) error {
	var contestants [3]*contestant
	for i, key := range []string{"plain", "default", "stale"} {
		var err error
		if contestants[i], err = b.warmContestant(ctx, b.entrant(key)); err != nil {
			return err
		}
	}
	plain, current, stale := contestants[0], contestants[1], contestants[2]
	allowing := func(d time.Duration) *contestant {
		c := *stale
		c.stale, c.fresh = d, d == 0
		return &c
	}
	table := report.Table{{"Writes", "Freshness", "Interactions/s", "Against lib/pq", "Hit rate"}}
	// point plays c, unless it is given turns, and adds a point to the line.
	point := func(line *report.Line, c *contestant, writes, base float64, turns []result) error {
		if turns == nil {
			b.progress("sweep: %s, %.0f%% writes", c.freshness(), 100*writes)
			r, err := b.visit(ctx, c, max(b.seconds(0.8), c.stale), writes, b.seed())
			if err != nil {
				return err
			}
			turns = []result{r}
		}
		throughput, hits := measure.Of(turns, rate).Median(), measure.Of(turns, hitRate).Median()
		line.Speedup, line.HitRate = append(line.Speedup, throughput/base), append(line.HitRate, hits)
		table.Add(fmt.Sprintf("%.0f%%", 100*writes), c.freshness(), report.Number(throughput), report.Ratio(throughput/base), report.Percent(hits))
		return nil
	}
	baseline := func(writes float64) (float64, error) {
		r, err := b.visit(ctx, plain, b.seconds(0.8), writes, b.seed())
		if err != nil {
			return 0, err
		}
		return r.Rate(), nil
	}

	byStaleness := report.Sweep{Axis: "staleness allowed, with 15% writes", Lines: []report.Line{{Name: "AllowStale"}}}
	base, err := baseline(writeShare)
	if err != nil {
		return err
	}
	// Downwards, so that each point has older pins at hand, as it would in a long run.
	for _, seconds := range []float64{30, 3, 1, 0.1, 0} {
		c, base, turns := allowing(b.seconds(seconds)), base, []result(nil)
		if mixed := b.mixed.plain(); mixed != nil && c.stale == stale.stale && b.mixed["stale"] != nil {
			base, turns = measure.Of(mixed, rate).Median(), b.mixed["stale"]
		}
		if err := point(&byStaleness.Lines[0], c, writeShare, base, turns); err != nil {
			return err
		}
		byStaleness.Ticks = append(byStaleness.Ticks, c.stale.String())
	}
	byStaleness.Reverse()

	sides := []*contestant{allowing(b.seconds(1)), current}
	byWrites := report.Sweep{Axis: "share of interactions that write", Lines: []report.Line{{Name: sides[0].freshness()}, {Name: "default"}}}
	for _, writes := range []float64{0.01, 0.05, writeShare, 0.5} {
		if base, err = baseline(writes); err != nil {
			return err
		}
		for i, c := range sides {
			if err := point(&byWrites.Lines[i], c, writes, base, nil); err != nil {
				return err
			}
		}
		byWrites.Ticks = append(byWrites.Ticks, fmt.Sprintf("%.0f%%", 100*writes))
	}
	b.chart = report.Chart(byStaleness, byWrites)
	b.print(table)
	b.publish(sentence("![Throughput and hit rate, against staleness and the share of writes](%s)", path.Base(chartPath)))
	return nil
}

func (e entrant) freshness() string {
	switch {
	case e.fresh:
		return "Fresh"
	case e.stale > 0:
		return fmt.Sprintf("AllowStale(%v)", e.stale)
	}
	return "default"
}
