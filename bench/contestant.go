package main

import (
	"context"
	"database/sql"
	"fmt"
	"runtime"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/txcache/txcache"
	"github.com/txcache/txcache/bench/internal/auction"
	"github.com/txcache/txcache/bench/internal/helpdesk"
	"github.com/txcache/txcache/bench/internal/measure"
	"github.com/txcache/txcache/internal/testkit/redistest"
)

// A contestant is an application on a database of its own.
type contestant struct {
	entrant
	server *server // nil in a node, whose parent watches the server
	dsn    string  // straight to the server
	db     *sql.DB
	site   *auction.Site // nil on the help desk
	empty  func() error  // of a TTL cache
}

// enter sets an entrant up on a database, with further keys for its DSN.
func (b *bench) enter(ctx context.Context, e entrant, dsn, keys string) (_ *contestant, err error) {
	c := &contestant{entrant: e, server: b.postgres, dsn: dsn}
	var cache auction.Cache
	driver := "postgres"
	switch e.engine {
	case pgpoolCache:
		if dsn, err = b.startPgpool(ctx, dsn, e.stale); err != nil {
			return nil, err
		}
	case redisCache:
		client, err := b.startRedis()
		if err != nil {
			return nil, err
		}
		cache = auction.Redis{TTL: e.stale, Client: client}
		c.empty = func() error { return client.FlushAll(ctx).Err() }
	case localCache:
		local := &auction.Local{TTL: e.stale}
		cache = local
		c.empty = func() error { local.Clear(); return nil }
	case txCache:
		driver, dsn, cache = "txcache", dsn+" "+roomForTheSite, auction.Txcache{}
		if e.app == helpDesk {
			dsn += " " + allSelects
		}
	}
	if c.db, err = b.open(driver, dsn+" "+keys); err != nil || e.app == helpDesk {
		return c, err
	}
	c.site, err = b.newSite(ctx, c, cache)
	return c, err
}

func (b *bench) newSite(ctx context.Context, c *contestant, cache auction.Cache) (*auction.Site, error) {
	// A cache that is not consistent anyway is spared the cost of a transaction.
	return auction.New(ctx, c.db, auction.Config{Size: b.siteSize(), Cache: cache, Protocol: c.protocol, Tx: c.consistent() && !c.onPool})
}

// twin returns a contestant that uses the auction's entries of another txcache in its own way.
func (b *bench) twin(ctx context.Context, of *contestant, e entrant) (_ *contestant, err error) {
	c := *of
	if c.entrant = e; e.onPool != of.onPool {
		c.site, err = b.newSite(ctx, &c, auction.Txcache{})
	}
	return &c, err
}

// enterWarm sets an entrant up on a new database. It plays for long enough to open its
// connections or, if its entries outlive a turn, for warmUp.
func (b *bench) enterWarm(ctx context.Context, e entrant, keys string, warmUp time.Duration) (*contestant, error) {
	dsn, err := b.database(ctx, b.postgres, e)
	if err != nil {
		return nil, err
	}
	c, err := b.enter(ctx, e, dsn, keys)
	if err != nil {
		return nil, err
	}
	b.progress("warming up: %s", e.key)
	if !e.keepsEntries() {
		warmUp = b.seconds(0.5)
	}
	return c, failure(b.visit(ctx, c, warmUp, writeShare, 0))
}

// warmContestant returns the entrant's contestant on the mix, which lasts from section to section.
func (b *bench) warmContestant(ctx context.Context, e entrant) (c *contestant, err error) {
	if c = b.contestants[e.key]; c != nil {
		return c, nil
	}
	if !e.keepsEntries() || e.key == "stale" {
		c, err = b.enterWarm(ctx, e, "", b.seconds(b.warmUp))
	} else if c, err = b.warmContestant(ctx, b.entrant("stale")); err == nil { // one cache serves every freshness
		c, err = b.twin(ctx, c, e)
	}
	if err == nil {
		b.contestants[e.key] = c
	}
	return c, err
}

func (b *bench) startRedis() (*redis.Client, error) {
	server, err := redistest.Run()
	if err != nil {
		return nil, err
	}
	b.onClose(server.Close)
	client := redis.NewClient(&redis.Options{Addr: server.Addr(), PoolSize: b.clients})
	b.onClose(client.Close)
	return client, nil
}

// A crowd is the clients of one turn.
type crowd struct {
	size     int
	interact func(ctx context.Context, client int) error
	count    func(*result) auction.Counts // what they got in it
}

func (c *contestant) auctionCrowd(visitors []*auction.Visitor) crowd {
	return crowd{
		len(visitors),
		func(ctx context.Context, client int) error { return visitors[client].Interact(ctx) },
		func(*result) auction.Counts { return c.site.Count(visitors) },
	}
}

func (b *bench) crowd(c *contestant, writes float64, seed uint64) crowd {
	if c.app == auctionSite {
		return c.auctionCrowd(c.site.Visitors(b.clients, writes, seed))
	}
	visitors := helpdesk.Visitors(c.db, b.deskSize(), b.clients, writes, seed)
	return crowd{
		len(visitors),
		func(ctx context.Context, client int) error { return visitors[client].Interact(ctx) },
		func(r *result) auction.Counts {
			reads := helpdesk.Reads * r.Latency.Count()
			return auction.Counts{Calls: reads, Runs: reads - (r.after.Hits - r.before.Hits)}
		},
	}
}

// A result is what a contestant did in one turn.
type result struct {
	*measure.Turn
	auction.Counts
	before, after txcache.Statistics
	cpu           time.Duration // the server's
}

// play gives c one turn.
func (c *contestant) play(ctx context.Context, d time.Duration, clients crowd) (r result, err error) {
	var hit, missed uint64
	if c.engine == pgpoolCache {
		if hit, missed, err = pgpoolCounts(ctx, c.db); err != nil {
			return r, err
		}
	}
	request := c.context()
	load := func() (err error) {
		r.Turn, err = measure.Load(ctx, c.key, d, clients.size, func(client int) error { return clients.interact(request, client) })
		return err
	}
	r.before = txcache.Stats(c.db)
	if c.server == nil {
		err = load()
	} else {
		runtime.GC()
		r.cpu, err = c.server.cpu(load)
	}
	if err != nil {
		return r, fmt.Errorf("%s: %w", c.key, err)
	}
	r.after = txcache.Stats(c.db)
	if r.Counts = clients.count(&r); c.consistent() && r.Torn > 0 {
		return r, fmt.Errorf("%s: %d of %d pages were inconsistent", c.key, r.Torn, r.Pages)
	}
	if c.engine == pgpoolCache { // its calls are queries
		var hitNow, missedNow uint64
		hitNow, missedNow, err = pgpoolCounts(ctx, c.db)
		r.Calls, r.Runs = hitNow-hit+missedNow-missed, missedNow-missed
	}
	return r, err
}

// visit gives c one turn at its application, and then does untimed what autovacuum and
// expiry would do during the turns of others. Unless the turn is to be one cycle of
// staleness, a lead-in first restores the pins and plans that went while c was idle.
func (b *bench) visit(ctx context.Context, c *contestant, d time.Duration, writes float64, seed uint64) (result, error) {
	clients := b.crowd(c, writes, seed)
	if c.stale < d {
		if _, err := c.play(ctx, min(b.seconds(0.5), d/4), clients); err != nil {
			return result{}, err
		}
	}
	r, err := c.play(ctx, d, clients)
	if err == nil && c.empty != nil {
		err = c.empty()
	}
	if err == nil {
		err = vacuum(ctx, c.dsn)
	}
	return r, err
}

// compete gives the contestants turns of d at their application. No two turns have the same
// requests, as a twin would find those of the last in its cache. A shorter turn than its staleness
// would never see an entry grow too old, so one that allows more than d gets a single turn
// of that length.
func (b *bench) compete(ctx context.Context, d time.Duration, contestants ...*contestant) (results, error) {
	rs := results{}
	for repeat := range b.repeats {
		for _, c := range contestants {
			if c.stale > d && repeat != b.repeats/2 {
				continue
			}
			b.progress("turn %d of %d: %s", repeat+1, b.repeats, c.key)
			r, err := b.visit(ctx, c, max(d, c.stale), writeShare, b.seed())
			if err != nil {
				return nil, err
			}
			rs[c.key] = append(rs[c.key], r)
		}
	}
	return rs, nil
}

// seed returns a seed that no turn has had, so that no cache has seen its requests.
func (b *bench) seed() uint64 {
	b.seeds++
	return b.seeds
}

func rate(r result) float64    { return r.Rate() }
func hitRate(r result) float64 { return r.HitRate() }

// serverCPU returns the nanoseconds of the server's processor time for an interaction.
func serverCPU(r result) float64 { return float64(r.cpu) / float64(r.Latency.Count()) }
