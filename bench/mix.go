package main

import (
	"cmp"
	"context"
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/txcache/txcache"
	"github.com/txcache/txcache/bench/internal/auction"
	"github.com/txcache/txcache/bench/internal/measure"
	"github.com/txcache/txcache/bench/internal/report"
)

// writeShare is the share of the mix's interactions that write.
const writeShare = 0.15

// entrants returns the entrants of the given keys, less those that -match leaves out.
func (b *bench) entrants(keys ...string) (chosen []entrant) {
	for _, key := range keys {
		if b.match.MatchString(key) {
			chosen = append(chosen, b.entrant(key))
		}
	}
	return chosen
}

func (b *bench) entrant(key string) entrant {
	stale := b.seconds(30)
	ttl, allow := fmt.Sprint(", TTL ", stale), fmt.Sprintf("txcache, `AllowStale(%v)`", stale)
	const prepared = auction.Prepared
	e := map[string]entrant{
		"plain":            {name: "lib/pq, prepared", protocol: prepared},
		"plain-unprepared": {name: "lib/pq, unprepared"},
		"pgpool":           {name: "Pgpool-II, invalidating", engine: pgpoolCache, protocol: auction.Literal},
		"pgpool-ttl":       {name: "Pgpool-II" + ttl, engine: pgpoolCache, protocol: auction.Literal, stale: stale},
		"redis":            {name: "Redis cache-aside" + ttl, engine: redisCache, protocol: prepared, stale: stale},
		"local":            {name: "in-process map" + ttl, engine: localCache, protocol: prepared, stale: stale},
		"local-installed":  {name: "in-process map" + ttl + ", after `Install`", engine: localCache, protocol: prepared, installed: true, stale: stale},
		"bare":             {name: "txcache, nothing installed", engine: txCache, protocol: prepared},
		"fresh":            {name: "txcache, `Fresh`", engine: txCache, protocol: prepared, installed: true, fresh: true},
		"default":          {name: "txcache, default", engine: txCache, protocol: prepared, installed: true},
		"pool":             {name: "txcache, default, called on the `*sql.DB`", engine: txCache, installed: true, onPool: true},
		"stale":            {name: allow, engine: txCache, protocol: prepared, installed: true, stale: stale},
		"writes":           {name: "nothing installed", protocol: prepared},
		"writes-installed": {name: "after `Install`", protocol: prepared, installed: true},
	}[key]
	e.key = key
	return e
}

// results holds each contestant's turns, by key.
type results map[string][]result

// plain returns the rates of the better of the two ways to use lib/pq.
func (rs results) plain() measure.Sample { return rs.best("plain", "plain-unprepared") }

// best returns the rates of the fastest of some contestants, or nil if none has run.
func (rs results) best(keys ...string) (best measure.Sample) {
	for _, key := range keys {
		if rates := measure.Of(rs[key], rate); len(rates) > 0 && (best == nil || rates.Median() > best.Median()) {
			best = rates
		}
	}
	return best
}

// over returns a contestant's rates over base, or nil if either has not run.
func (rs results) over(key string, base measure.Sample) measure.Sample {
	if len(rs[key]) == 0 || len(base) == 0 {
		return nil
	}
	return measure.Of(rs[key], rate).Over(base)
}

// mix runs the auction site, with 15% of interactions writing.
func (b *bench) mix(ctx context.Context) error {
	entrants := b.entrants("plain", "plain-unprepared", "pgpool", "pgpool-ttl", "redis", "local", "local-installed", "bare", "fresh", "default", "stale")
	writers := b.entrants("writes", "writes-installed")
	var contestants []*contestant
	for _, e := range slices.Concat(entrants, writers) {
		c, err := b.warmContestant(ctx, e)
		if err != nil {
			return err
		}
		contestants = append(contestants, c)
	}
	rs := results{}
	for repeat := range b.repeats {
		seed := b.seed()
		for _, c := range contestants {
			b.progress("mix %d of %d: %s", repeat+1, b.repeats, c.key)
			// A shorter turn than its staleness would never see an entry grow too old.
			d, writes := max(b.seconds(4), c.stale), writeShare
			if slices.Contains(writers, c.entrant) {
				writes = 1
			}
			r, err := b.visit(ctx, c, d, writes, seed)
			if err != nil {
				return err
			}
			rs[c.key] = append(rs[c.key], r)
		}
	}
	b.mixed = rs
	b.publish("mix", rs.table(entrants).String())
	b.publish("misses", rs.misses(entrants).String())
	b.publish("cap", rs.caps(writers).String())

	stale := fmt.Sprintf("85/15 mix, `AllowStale(%v)`, against ", b.entrant("stale").stale)
	limit := rs.cap("writes-installed")
	b.target(report.Target{What: stale + "lib/pq", Ratio: rs.over("stale", rs.plain()), AtLeast: 5.2, Cap: limit})
	b.target(report.Target{What: stale + "the better Pgpool-II", Ratio: rs.over("stale", rs.best("pgpool", "pgpool-ttl")), Above: 1})
	b.target(report.Target{What: stale + "Redis", Ratio: rs.over("stale", rs.best("redis")), Above: 1})
	b.target(report.Target{What: "85/15 mix, default freshness, against lib/pq", Ratio: rs.over("default", rs.plain()), AtLeast: 3, Cap: limit})
	return nil
}

// cap returns the ratio to plain lib/pq that the mix would reach if it spent all its
// time on writes, at the rate that the given writer reached.
func (rs results) cap(writer string) measure.Sample {
	if ratio := rs.over(writer, rs.plain()); ratio != nil {
		return ratio.Times(1 / writeShare)
	}
	return nil
}

func (rs results) table(entrants []entrant) report.Table {
	table := report.Table{{"Contestant", "Interactions/s", "Against lib/pq", "p50", "p99", "Hit rate", "Inconsistent pages"}}
	for _, e := range entrants {
		var latency measure.Histogram
		var pages, torn uint64
		for _, r := range rs[e.key] {
			latency.Add(&r.Latency)
			pages, torn = pages+r.Pages, torn+r.Torn
		}
		hits := ""
		if e.engine != noCache {
			hits = report.Percent(measure.Of(rs[e.key], hitRate).Median())
		}
		table.Add(e.name, report.Spread(measure.Of(rs[e.key], rate), report.Number), report.Spread(rs.over(e.key, rs.plain()), report.Ratio),
			duration(latency.Quantile(0.5)), duration(latency.Quantile(0.99)), hits, report.Count(torn)+" of "+report.Count(pages))
	}
	return table
}

func duration(d time.Duration) string { return report.Time(float64(d)) }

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

func (rs results) caps(writers []entrant) report.Table {
	table := report.Table{{"The mix's writes alone", "Writes/s", "Cap on the mix, against lib/pq"}}
	for _, e := range writers {
		table.Add(e.name, report.Spread(measure.Of(rs[e.key], rate), report.Number), report.Spread(rs.cap(e.key), report.Ratio))
	}
	return table
}
