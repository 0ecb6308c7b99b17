package main

import (
	"cmp"
	"context"
	"database/sql"
	"database/sql/driver"
	"fmt"
	"time"

	"github.com/lib/pq"

	"github.com/txcache/txcache"
	"github.com/txcache/txcache/internal/driver/config"
	"github.com/txcache/txcache/internal/postgres/schema"
	"github.com/txcache/txcache/internal/postgres/wire"
	_ "github.com/txcache/txcache/walfeed" // txcache_feed=wal
)

// connectTimeout applies where the DSN has no connect_timeout.
const connectTimeout = 10 * time.Second

// A database is one database, open both ways.
type database struct {
	cached *sql.DB // through txcache
	plain  *sql.DB // through lib/pq, for looking on without taking pins
	wal    bool    // the DSN chooses the WAL feed

	// notice gets the notices on the connections of cached. It is set before their first use.
	notice func(*pq.Error)
}

// connect checks dsn, and that its server answers.
func connect(ctx context.Context, dsn string) (*database, error) {
	settings, err := config.ParseDSN(dsn)
	if err != nil {
		return nil, badDSN(err)
	}
	d := &database{wal: settings.Feed == config.WALFeed, notice: func(*pq.Error) {}}
	cfg := settings.PQ.Clone()
	cfg.ConnectTimeout = cmp.Or(cfg.ConnectTimeout, connectTimeout)
	connector, err := pq.NewConnectorConfig(cfg)
	if err != nil {
		return nil, badDSN(err)
	}
	base := pq.ConnectorWithNoticeHandler(settings.Base, func(n *pq.Error) { d.notice(n) })
	cached, err := txcache.NewConnector(base, txcache.Config(settings.Config))
	if err != nil {
		return nil, badDSN(err)
	}
	d.cached = sql.OpenDB(cached)
	d.plain = sql.OpenDB(connector)
	if _, err := await(ctx, func() (struct{}, error) { return struct{}{}, d.plain.PingContext(ctx) }); err != nil {
		d.close()
		return nil, fmt.Errorf("cannot connect: %w; check -dsn or the PG* variables", err)
	}
	return d, nil
}

func badDSN(err error) error { return usagef("%s", oneLine(err)) }

func (d *database) close() {
	d.cached.Close()
	d.plain.Close()
}

// status reports on the feed that the DSN chooses.
func (d *database) status(ctx context.Context) (schema.Report, error) {
	if d.wal {
		return schema.StatusByWAL(ctx, d)
	}
	return schema.Status(ctx, d)
}

// Query implements [wire.Querier].
func (d *database) Query(ctx context.Context, script string) ([]wire.Result, error) {
	return await(ctx, func() (results []wire.Result, err error) {
		conn, err := d.plain.Conn(ctx)
		if err != nil {
			return nil, err
		}
		defer conn.Close()
		err = conn.Raw(func(raw any) error {
			results, err = wire.Conn{QueryerContext: raw.(driver.QueryerContext)}.Query(ctx, script)
			return err
		})
		return results, err
	})
}

// await returns when fn does or ctx ends. lib/pq alone would go on waiting for a
// server that hangs.
func await[T any](ctx context.Context, fn func() (T, error)) (zero T, err error) {
	var value T
	done := make(chan error, 1)
	go func() {
		var err error
		value, err = fn()
		done <- err
	}()
	select {
	case err := <-done:
		return value, err
	case <-ctx.Done():
		return zero, context.Cause(ctx)
	}
}

// connected makes an action of one that needs the database.
func connected(act func(context.Context, invocation, *database) error) action {
	return func(ctx context.Context, in invocation) error {
		d, err := connect(ctx, in.dsn)
		if err != nil {
			return err
		}
		defer d.close()
		return act(ctx, in, d)
	}
}
