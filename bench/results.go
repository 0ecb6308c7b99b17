package main

import (
	"cmp"
	"maps"
	"slices"
	"strings"

	"github.com/txcache/txcache"
	"github.com/txcache/txcache/bench/internal/measure"
	"github.com/txcache/txcache/bench/internal/report"
)

// results holds each contestant's turns, by key.
type results map[string][]result

// plain returns the turns of the faster way to use lib/pq, or nil if none has run.
func (rs results) plain() (best []result) {
	for _, key := range []string{"plain", "plain-unprepared", "desk-plain"} {
		if turns := rs[key]; turns != nil && (best == nil || measure.Of(turns, rate).Median() > measure.Of(best, rate).Median()) {
			best = turns
		}
	}
	return best
}

// against returns a figure of a contestant over that of lib/pq.
func (rs results) against(key string, figure func(result) float64) measure.Sample {
	return measure.Of(rs[key], figure).Over(measure.Of(rs.plain(), figure))
}

// A column says how to fill one cell for each contestant.
type column struct {
	heading string
	cell    func(entrant) string
}

func tabulate(entrants []entrant, columns ...column) report.Table {
	table := report.Table{{"Contestant"}}
	for _, e := range entrants {
		table.Add(e.name)
	}
	for _, c := range columns {
		table[0] = append(table[0], c.heading)
		for i, e := range entrants {
			table[i+1] = append(table[i+1], c.cell(e))
		}
	}
	return table
}

func (rs results) median(heading string, figure func(result) float64, format func(float64) string) column {
	return column{heading, func(e entrant) string { return format(measure.Of(rs[e.key], figure).Median()) }}
}

func (rs results) rate() column      { return rs.median("Interactions/s", rate, report.Number) }
func (rs results) serverCPU() column { return rs.median("Server CPU", serverCPU, cpuTime) }

// cpuTime writes nothing where processor time cannot be read.
func cpuTime(ns float64) string {
	if ns <= 0 {
		return ""
	}
	return report.Time(ns)
}

// ratio is the column of a figure over lib/pq's, with the targets by key.
func (rs results) ratio(figure func(result) float64, targets map[string]report.Target) column {
	return column{"Against lib/pq", func(e entrant) string {
		ratio := rs.against(e.key, figure)
		if ratio != nil && slices.Min(ratio) == 1 && slices.Max(ratio) == 1 { // lib/pq itself
			return ""
		}
		return targets[e.key].Judge(ratio)
	}}
}

func (rs results) hitRate() column {
	return column{"Hit rate", func(e entrant) string {
		if e.engine == noCache {
			return ""
		}
		return report.Percent(measure.Of(rs[e.key], hitRate).Median())
	}}
}

func (rs results) latency(heading string, quantile float64) column {
	return column{heading, func(e entrant) string {
		var all measure.Histogram
		for _, r := range rs[e.key] {
			all.Add(&r.Latency)
		}
		return report.Time(float64(all.Quantile(quantile)))
	}}
}

func (rs results) torn() column {
	return column{"Inconsistent pages", func(e entrant) string {
		var pages, torn uint64
		for _, r := range rs[e.key] {
			pages, torn = pages+r.Pages, torn+r.Torn
		}
		return report.Count(torn) + "/" + report.Count(pages)
	}}
}

// misses divides txcache's misses, of queries and of calls, by cause.
func (rs results) misses(entrants []entrant) report.Table {
	table := report.Table{{"Contestant", "Misses", "Never seen", "Invalidated", "Evicted", "No fitting pin", "Uncached reads", "Pins/s"}}
	for _, e := range entrants {
		if e.engine != txCache {
			continue
		}
		sum := func(count func(*txcache.Statistics) uint64) (n uint64) {
			for _, r := range rs[e.key] {
				n += count(&r.after) - count(&r.before)
			}
			return n
		}
		misses := sum(func(s *txcache.Statistics) uint64 { return s.Misses })
		share := func(count func(*txcache.Statistics) uint64) string {
			return report.Percent(float64(sum(count)) / float64(max(misses, 1)))
		}
		var uncached []string
		for _, reason := range slices.Sorted(maps.Keys(rs[e.key][len(rs[e.key])-1].after.Uncached)) {
			if n := sum(func(s *txcache.Statistics) uint64 { return s.Uncached[reason] }); n > 0 {
				uncached = append(uncached, report.Count(n)+" "+reason)
			}
		}
		pins := measure.Of(rs[e.key], func(r result) float64 { return float64(r.after.PinsTaken-r.before.PinsTaken) / r.Elapsed.Seconds() })
		table.Add(e.name, report.Count(misses),
			share(func(s *txcache.Statistics) uint64 { return s.MissKinds.NeverSeen }),
			share(func(s *txcache.Statistics) uint64 { return s.MissKinds.Invalidated }),
			share(func(s *txcache.Statistics) uint64 { return s.MissKinds.Evicted }),
			share(func(s *txcache.Statistics) uint64 { return s.MissKinds.NoFittingPin }),
			cmp.Or(strings.Join(uncached, ", "), "0"), report.Number(pins.Median()))
	}
	return table
}
