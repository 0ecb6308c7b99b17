package main

import (
	"context"
	"flag"
	"fmt"
	"log/slog"
	"net"
	"net/http"
	"time"

	"github.com/redis/go-redis/v9/logging"

	_ "github.com/txcache/txcache/cluster" // txcache_redis
	"github.com/txcache/txcache/internal/cluster"
	"github.com/txcache/txcache/internal/driver/config"
)

// go-redis would print to standard error, in a format of its own, the failures that
// it also returns.
func init() { logging.Disable() }

var pincushionCommand = command{
	name:    "pincushion",
	summary: "take pins and read the feed for many application servers",
	about: `Runs the daemon for every process that has the same database, txcache_redis and
txcache_feed in its DSN, until Ctrl-C or SIGTERM. Run two, and one stands by.

It holds at most txcache_max_pins pins (default 32), and takes three in each
txcache_staleness. It logs to standard error, and retries while Redis or
PostgreSQL is unreachable.`,
	example: `txcache pincushion -health :8080 -dsn 'host=db dbname=shop txcache_redis=redis://cache:6379'`,
	setup: func(flags *flag.FlagSet) action {
		health := flags.String("health", "", "`address`, such as :8080, at which to serve GET /healthz")
		format := flags.String("log", "text", "`format` of the log: text or json")
		return func(ctx context.Context, in invocation) error { return pincushion(ctx, in, *health, *format) }
	},
}

func pincushion(ctx context.Context, in invocation, health, format string) error {
	db, err := config.ParseDSN(in.dsn)
	if err != nil {
		return badDSN(err)
	}
	switch format {
	case "text":
		db.Logger = slog.New(slog.NewTextHandler(in.stderr, nil))
	case "json":
		db.Logger = slog.New(slog.NewJSONHandler(in.stderr, nil))
	default:
		return usagef("-log is %q; it must be text or json", format)
	}
	daemon, err := cluster.NewDaemon(db)
	if err != nil {
		return badDSN(err)
	}
	if health != "" {
		stop, err := serveHealth(health, daemon, db.Logger)
		if err != nil {
			return err
		}
		defer func() { _ = stop() }() // the process is ending
	}
	daemon.Run(ctx)
	return nil
}

func serveHealth(address string, health http.Handler, log *slog.Logger) (stop func() error, err error) {
	if _, _, err := net.SplitHostPort(address); err != nil {
		return nil, usagef("-health is %q; it must be an address such as :8080 or 127.0.0.1:8080", address)
	}
	listener, err := net.Listen("tcp", address)
	if err != nil {
		return nil, fmt.Errorf("-health: %w", err)
	}
	mux := http.NewServeMux()
	mux.Handle("GET /healthz", health)
	server := &http.Server{
		Handler: mux, ReadTimeout: 5 * time.Second, ErrorLog: slog.NewLogLogger(log.Handler(), slog.LevelWarn),
	}
	go server.Serve(listener) //nolint:errcheck // it ends with stop
	log.Info("txcache: serving health", "url", "http://"+listener.Addr().String()+"/healthz")
	return server.Close, nil
}
