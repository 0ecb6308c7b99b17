// Package metrics exports [txcache.Stats] to Prometheus.
//
//	prometheus.MustRegister(metrics.NewCollector(db, "shop"))
//
// Every metric's name starts with txcache_. The file docs/monitoring.md lists them.
package metrics

import (
	"database/sql"
	"strings"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/txcache/txcache"
)

// NewCollector returns a collector of the statistics of db's cache. Its metrics have
// the label db_name, as those of Prometheus's own collector for a sql.DB do, so that
// one registry can hold several.
//
// A scrape sends the database no query. If db is another driver's, all values are zero.
func NewCollector(db *sql.DB, name string) prometheus.Collector {
	return newCollector(func() txcache.Statistics { return txcache.Stats(db) }, name)
}

// A family is the series of one metric.
type family struct {
	name, help string
	label      string // if it has more than one series
	read       func(s *txcache.Statistics) series
}

// series holds values by label.
type series map[string]float64

func only[N int | int64 | uint64 | float64](n N) series { return series{"": float64(n)} }

// each mends labels that are not UTF-8, of which one would fail the whole scrape.
func each[V any](counts map[string]V, count func(V) uint64) series {
	values := series{}
	for label, v := range counts {
		values[strings.ToValidUTF8(label, "\uFFFD")] += float64(count(v))
	}
	return values
}

// Those whose names end in _total are counters, and the rest are gauges.
var families = []family{
	{"hits_total", "Queries and memoised calls answered from the cache.", "",
		func(s *txcache.Statistics) series { return only(s.Hits) }},
	{"shared_hits_total", "Hits that came from Redis.", "",
		func(s *txcache.Statistics) series { return only(s.SharedHits) }},
	{"misses_total", "Cacheable queries and memoised calls that had to run, by cause.", "kind",
		func(s *txcache.Statistics) series {
			k := s.MissKinds
			return series{
				"never_seen": float64(k.NeverSeen), "invalidated": float64(k.Invalidated),
				"evicted": float64(k.Evicted), "no_fitting_pin": float64(k.NoFittingPin),
			}
		}},
	{"uncached_total", "Reads that could not be cached, by reason.", "reason",
		func(s *txcache.Statistics) series { return each(s.Uncached, func(n uint64) uint64 { return n }) }},
	{"function_hits_total", "Hits of each memoised function.", "function",
		func(s *txcache.Statistics) series {
			return each(s.Functions, func(f txcache.FunctionStatistics) uint64 { return f.Hits })
		}},
	{"function_misses_total", "Misses of each memoised function.", "function",
		func(s *txcache.Statistics) series {
			return each(s.Functions, func(f txcache.FunctionStatistics) uint64 { return f.Misses })
		}},
	{"entries", "Entries in memory.", "",
		func(s *txcache.Statistics) series { return only(s.Entries) }},
	{"memory_bytes", "An estimate of the cache's memory.", "",
		func(s *txcache.Statistics) series { return only(s.Bytes) }},
	{"pins", "Snapshots that transactions may start at.", "",
		func(s *txcache.Statistics) series { return only(s.Pins) }},
	{"pin_age_seconds", "How far the oldest pin may be behind the database.", "",
		func(s *txcache.Statistics) series { return only(s.PinAge.Seconds()) }},
	{"pins_taken_total", "Requests for a new pin.", "",
		func(s *txcache.Statistics) series { return only(s.PinsTaken) }},
	{"ticks_total", "Reads of the feed, for a pin or without one.", "",
		func(s *txcache.Statistics) series { return only(s.Ticks) }},
	{"feed_lag_seconds", "How far the known changes may be behind the database; zero with no pins.", "",
		func(s *txcache.Statistics) series { return only(s.FeedLag.Seconds()) }},
	{"resets_total", "Times that all entries were invalidated.", "",
		func(s *txcache.Statistics) series { return only(s.Resets) }},
	{"conflicts_total", "Transactions that txcache failed with SQLSTATE 40001.", "",
		func(s *txcache.Statistics) series { return only(s.Conflicts) }},
}

type collector struct {
	stats func() txcache.Statistics
	descs []*prometheus.Desc // of families
}

func newCollector(stats func() txcache.Statistics, name string) *collector {
	c := &collector{stats: stats}
	for _, f := range families {
		c.descs = append(c.descs, prometheus.NewDesc("txcache_"+f.name, f.help, strings.Fields(f.label), prometheus.Labels{"db_name": name}))
	}
	return c
}

func (c *collector) Describe(out chan<- *prometheus.Desc) {
	for _, desc := range c.descs {
		out <- desc
	}
}

func (c *collector) Collect(out chan<- prometheus.Metric) {
	stats := c.stats()
	for i, f := range families {
		kind := prometheus.GaugeValue
		if strings.HasSuffix(f.name, "_total") {
			kind = prometheus.CounterValue
		}
		for label, value := range f.read(&stats) {
			var labels []string
			if f.label != "" {
				labels = []string{label}
			}
			out <- prometheus.MustNewConstMetric(c.descs[i], kind, value, labels...)
		}
	}
}
