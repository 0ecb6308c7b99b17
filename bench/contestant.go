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
	"github.com/txcache/txcache/bench/internal/measure"
	"github.com/txcache/txcache/internal/testkit/redistest"
)

// roomForTheSite holds most of the site. Pgpool-II has as much, and the other rivals no limit.
const roomForTheSite = "txcache_size=1GB"

// An engine is what stands between the site and its database.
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
	engine    engine
	protocol  auction.Protocol
	installed bool
	onPool    bool          // its pages are called on the *sql.DB, although a Tx would do
	stale     time.Duration // its TTL, or the argument of AllowStale
	fresh     bool
}

// consistent reports whether the entrant promises that no page is torn.
func (e entrant) consistent() bool { return e.engine == noCache || e.engine == txCache }

// A contestant is the auction site on a database of its own.
type contestant struct {
	entrant
	dsn   string // straight to the server
	db    *sql.DB
	site  *auction.Site
	empty func() error // of a TTL cache
}

func (b *bench) siteSize() auction.Size {
	return auction.Size{Users: b.rows(100_000), Items: b.rows(35_000)}
}

// auctionDatabase returns the DSN of a new copy of the site's data.
func (b *bench) auctionDatabase(ctx context.Context, installed bool) (_ string, err error) {
	if b.template == "" {
		b.progress("filling the auction site")
		if b.template, err = b.createDatabase(ctx, b.postgres, "template0"); err != nil {
			return "", err
		}
		if err := execute(ctx, b.postgres.DSN(b.template), b.siteSize().Script()...); err != nil {
			return "", err
		}
	}
	name, err := b.createDatabase(ctx, b.postgres, b.template)
	if err == nil && installed {
		err = install(ctx, b.postgres.DSN(name))
	}
	return b.postgres.DSN(name), err
}

// warmContestant returns the entrant's contestant, which lasts from section to section.
// It has played the mix for long enough to open its connections and, if its entries
// outlive a turn, to load what is popular.
func (b *bench) warmContestant(ctx context.Context, e entrant) (*contestant, error) {
	if c := b.contestants[e.key]; c != nil {
		return c, nil
	}
	if e.engine == txCache && e.installed && e.key != "stale" { // one cache serves every freshness
		c, err := b.warmContestant(ctx, b.entrant("stale"))
		if err != nil {
			return nil, err
		}
		twin := *c
		twin.entrant = e
		return &twin, nil
	}
	dsn, err := b.auctionDatabase(ctx, e.installed)
	if err != nil {
		return nil, err
	}
	c, err := b.enter(ctx, e, dsn, "")
	if err != nil {
		return nil, err
	}
	b.contestants[e.key] = c
	b.progress("warming up: %s", e.key)
	d := b.seconds(0.5)
	if e.engine == txCache && e.installed {
		d = b.seconds(b.warmUp)
	}
	return c, failure(b.visit(ctx, c, d, writeShare, 0))
}

// enter sets an entrant up on a database, with further settings for txcache.
func (b *bench) enter(ctx context.Context, e entrant, dsn, settings string) (_ *contestant, err error) {
	c := &contestant{entrant: e, dsn: dsn}
	// A cache that is not consistent anyway is spared the cost of a transaction.
	cfg := auction.Config{Size: b.siteSize(), Protocol: e.protocol, Tx: e.consistent() && !e.onPool}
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
		cfg.Cache = auction.Redis{TTL: e.stale, Client: client}
		c.empty = func() error { return client.FlushAll(ctx).Err() }
	case localCache:
		local := &auction.Local{TTL: e.stale}
		cfg.Cache = local
		c.empty = func() error { local.Clear(); return nil }
	case txCache:
		driver, dsn, cfg.Cache = "txcache", dsn+" "+roomForTheSite+" "+settings, auction.Txcache{}
	}
	if c.db, err = b.open(driver, dsn); err != nil {
		return nil, err
	}
	c.site, err = auction.New(ctx, c.db, cfg)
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

// A result is what a contestant did in one turn.
type result struct {
	*measure.Turn
	auction.Counts
	before, after txcache.Statistics
}

// play gives c one turn, in which each of the visitors does what interact says.
func (c *contestant) play(ctx context.Context, d time.Duration, visitors []*auction.Visitor, interact func(ctx context.Context, client int) error) (r result, err error) {
	var hit, missed uint64
	if c.engine == pgpoolCache {
		if hit, missed, err = pgpoolCounts(ctx, c.db); err != nil {
			return r, err
		}
	}
	runtime.GC()
	request := c.context()
	r.before = txcache.Stats(c.db)
	if r.Turn, err = measure.Load(ctx, c.key, d, len(visitors), func(client int) error { return interact(request, client) }); err != nil {
		return r, fmt.Errorf("%s: %w", c.key, err)
	}
	r.after, r.Counts = txcache.Stats(c.db), c.site.Count(visitors)
	if c.consistent() && r.Torn > 0 {
		return r, fmt.Errorf("%s: %d of %d pages were inconsistent", c.key, r.Torn, r.Pages)
	}
	if c.engine == pgpoolCache { // its calls are queries
		var hitNow, missedNow uint64
		hitNow, missedNow, err = pgpoolCounts(ctx, c.db)
		r.Calls, r.Runs = hitNow-hit+missedNow-missed, missedNow-missed
	}
	return r, err
}

// visit gives c one turn at a mix, and then does untimed what autovacuum and expiry
// would do during the turns of others. Unless the turn is to be one cycle of staleness,
// a lead-in first restores the pins and plans that went while c was idle.
func (b *bench) visit(ctx context.Context, c *contestant, d time.Duration, writes float64, seed uint64) (result, error) {
	visitors := c.site.Visitors(b.clients, writes, seed)
	interact := func(ctx context.Context, client int) error { return visitors[client].Interact(ctx) }
	if c.stale < d {
		if _, err := c.play(ctx, b.seconds(0.5), visitors, interact); err != nil {
			return result{}, err
		}
	}
	r, err := c.play(ctx, d, visitors, interact)
	if err == nil && c.empty != nil {
		err = c.empty()
	}
	if err == nil {
		err = vacuum(ctx, c.dsn)
	}
	return r, err
}

// seed returns a seed that no turn has had, so that no cache has seen its requests.
func (b *bench) seed() uint64 {
	b.seeds++
	return b.seeds
}

func rate(r result) float64    { return r.Rate() }
func hitRate(r result) float64 { return r.HitRate() }
