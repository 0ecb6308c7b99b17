package txcache

import (
	"context"
	"database/sql"
	"database/sql/driver"
	"errors"
	"log/slog"
	"sync"
	"time"

	"github.com/txcache/txcache/internal/driver/backend"
	"github.com/txcache/txcache/internal/driver/bridge"
	"github.com/txcache/txcache/internal/driver/config"
	"github.com/txcache/txcache/internal/postgres/wire"
)

func init() { sql.Register("txcache", sqlDriver{}) }

// Config holds the settings that a DSN gives with txcache_* keys. A zero field
// means the default.
type Config struct {
	// Staleness (txcache_staleness) is how far a read may be behind other
	// clients' writes by default. The default is 1s; for none, give a nanosecond.
	Staleness time.Duration
	// Size (txcache_size) bounds all of the cache's memory, in bytes. The default
	// is 256 MB and the least is 1 MB.
	Size int64
	// MaxEntry (txcache_max_entry) is the size in bytes of the largest result to
	// cache. The default is 4 MB. It is never more than about a 34th of Size.
	MaxEntry int64
	// MaxPins (txcache_max_pins) bounds the connections that hold pins, which are
	// additional to those of the sql.DB. The default is 8.
	MaxPins int
	// Feed (txcache_feed) is "trigger", the default, or "wal", which needs a blank
	// import of package walfeed.
	Feed string
	// Redis (txcache_redis) is the URL of the Redis through which processes share
	// pins and entries. It needs a blank import of package cluster.
	Redis string
	// Selects (txcache_selects) says which SELECTs are cached: with "tx", the default, those
	// of read-only transactions; with "all", also those outside any transaction.
	Selects string
	// SkipTables (txcache_skip_tables) lists, between commas, the tables whose readers are
	// never cached. A name with no schema stands for all tables of that name.
	SkipTables string
	// SkipStatements (txcache_skip_statements) is a regular expression. A statement in whose
	// text it is found, comments included, is never cached.
	SkipStatements string
	// Logger is told when the cache changes mode. It is never given an argument of
	// a query, or a password. The default is [slog.Default].
	Logger *slog.Logger
}

// A Connector is one cache and the way to its database. Give it to one
// [sql.OpenDB], which closes it in the end.
type Connector struct {
	db      bridge.DB
	backend backend.Backend
	dialer  *wire.Dialer
	selects bool // lone SELECTs are cached
}

// NewConnector puts a cache in front of base, which must be a lib/pq connector or
// wrap one, and must always connect to one database as one role. It does not
// connect, and never closes base.
func NewConnector(base driver.Connector, cfg Config) (*Connector, error) {
	if base == nil {
		return nil, errors.New("txcache: NewConnector needs a base connector, such as one from pq.NewConnector")
	}
	return newConnector(config.Database{Config: config.Config(cfg), Base: base})
}

func newConnector(d config.Database) (_ *Connector, err error) {
	c := new(Connector)
	if c.backend, c.dialer, err = d.Backend(); err != nil {
		return nil, err
	}
	if c.db.Cache, err = d.Cache(c.backend); err != nil {
		return nil, err
	}
	c.db.Config, c.selects = d.Config, d.Selects == config.AllSelects
	return c, nil
}

func openConnector(dsn string) (*Connector, error) {
	d, err := config.ParseDSN(dsn)
	if err != nil {
		return nil, err
	}
	return newConnector(d)
}

// Connect implements [driver.Connector]. The connection may not be dialled until
// something has to be sent on it.
func (c *Connector) Connect(ctx context.Context) (driver.Conn, error) {
	conn, err := c.connect(ctx)
	if err != nil {
		return nil, err
	}
	return conn, nil
}

func (c *Connector) connect(ctx context.Context) (*conn, error) {
	link, err := c.dialer.Link(ctx)
	if err != nil {
		return nil, err
	}
	link.Lost = c.db.Cache.Doubt
	cache, session := c.db.Cache, c.backend.NewSession(link)
	return &conn{connector: c, cache: cache, link: link, session: session, txn: cache.NewTxn(session), lone: cache.NewTxn(session)}, nil
}

// Driver implements [driver.Connector].
func (c *Connector) Driver() driver.Driver { return sqlDriver{&c.db} }

// Close releases the pins, their connections and the cache's memory. It may be
// called more than once.
func (c *Connector) Close() error {
	c.db.Closed.Store(true)
	c.db.Cache.Close()
	return nil
}

// sqlDriver is the registered driver, or with db set, that of one Connector.
type sqlDriver struct{ db *bridge.DB }

func (d sqlDriver) Bridge() *bridge.DB { return d.db }

func (sqlDriver) OpenConnector(dsn string) (driver.Connector, error) {
	c, err := openConnector(dsn)
	if err != nil {
		return nil, err
	}
	return c, nil
}

// opened holds the Connectors behind Open, which only wrappers that know nothing of
// connectors call. Connections with one DSN share a cache while any is open.
var opened = struct {
	sync.Mutex
	byDSN map[string]*sharedConnector
}{byDSN: map[string]*sharedConnector{}}

type sharedConnector struct {
	*Connector
	conns int
}

func (sqlDriver) Open(dsn string) (driver.Conn, error) {
	opened.Lock()
	shared := opened.byDSN[dsn]
	if shared == nil {
		c, err := openConnector(dsn)
		if err != nil {
			opened.Unlock()
			return nil, err
		}
		shared = &sharedConnector{Connector: c}
		opened.byDSN[dsn] = shared
	}
	shared.conns++
	opened.Unlock()

	leave := sync.OnceFunc(func() {
		opened.Lock()
		defer opened.Unlock()
		if shared.conns--; shared.conns == 0 {
			delete(opened.byDSN, dsn)
			shared.Close()
		}
	})
	conn, err := shared.connect(context.Background())
	if err != nil {
		leave()
		return nil, err
	}
	conn.closed = leave
	return conn, nil
}
