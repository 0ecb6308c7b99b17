package main

import (
	"context"
	"fmt"
	"time"

	"github.com/txcache/txcache"
	"github.com/txcache/txcache/bench/internal/auction"
)

const (
	// roomForTheSite holds most of the site. Pgpool-II has as much, and the other rivals no limit.
	roomForTheSite = "txcache_size=1GB"
	allSelects     = "txcache_selects=all"

	// writeShare is the share of either application's interactions that write.
	writeShare = 0.15
)

// An engine is what stands between an application and its database.
type engine int

const (
	noCache engine = iota
	pgpoolCache
	redisCache
	localCache
	txCache
)

// An entrant describes a contestant.
type entrant struct {
	key, name string
	app       application
	engine    engine
	protocol  auction.Protocol
	installed bool
	onPool    bool          // its pages are called on the *sql.DB, although a Tx would do
	stale     time.Duration // its TTL, or the argument of AllowStale
	fresh     bool
}

// consistent reports whether the entrant promises that no page is torn.
func (e entrant) consistent() bool { return e.engine == noCache || e.engine == txCache }

// keepsEntries reports whether its entries outlive a turn.
func (e entrant) keepsEntries() bool { return e.engine == txCache && e.installed }

// context returns the context of the entrant's requests.
func (e entrant) context() context.Context {
	ctx := context.Background()
	switch {
	case e.fresh:
		return txcache.Fresh(ctx)
	case e.engine == txCache && e.stale > 0:
		return txcache.AllowStale(ctx, e.stale)
	}
	return ctx
}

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
		"pool":             {name: "txcache, default, on the `*sql.DB`", engine: txCache, installed: true, onPool: true},
		"stale":            {name: allow, engine: txCache, protocol: prepared, installed: true, stale: stale},
		"desk-plain":       {name: "lib/pq", app: helpDesk, installed: true},
		"desk":             {name: "txcache", app: helpDesk, engine: txCache, installed: true},
	}[key]
	e.key = key
	return e
}
