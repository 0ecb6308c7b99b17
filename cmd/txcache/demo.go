package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"log/slog"
	"os"
	"os/signal"
	"syscall"
	"time"

	"github.com/txcache/txcache/internal/cli/demo"
	"github.com/txcache/txcache/internal/cli/pgserver"
)

var demoCommand = command{
	name:    "demo",
	summary: "compare plain lib/pq, a TTL cache and txcache",
	about: `Runs a plain program of lone SELECTs on lib/pq and on txcache. Then sums a bank's
accounts through those and a TTL cache, while another client moves money. It prints
each one's throughput, hit rate and wrong answers, and removes all that it adds,
on Ctrl-C too.`,
	example:  "txcache demo",
	dsnUsage: "connection `string` of a database to use, in a scratch schema (default: a throwaway server)",
	setup: func(flags *flag.FlagSet) action {
		round := flags.Duration("round", 2*time.Second, "how long each of the five rounds lasts")
		return func(ctx context.Context, in invocation) error { return runDemo(ctx, in, *round) }
	},
}

func runDemo(ctx context.Context, in invocation, round time.Duration) (err error) {
	if round <= 0 {
		return usagef("-round must be positive, such as 3s")
	}
	// Left alone, a closed pipe would end the process before it had cleaned up.
	pipe := make(chan os.Signal, 1)
	signal.Notify(pipe, syscall.SIGPIPE)
	defer signal.Stop(pipe)

	// The driver's note that nothing is installed would land inside the table.
	defer slog.SetLogLoggerLevel(slog.SetLogLoggerLevel(slog.LevelWarn))

	if in.dsn == "" {
		pgserver.ForgetEnv()
		progress := func(message string) { fmt.Fprintln(in.stderr, message) }
		progress("Starting a throwaway PostgreSQL on 127.0.0.1...")
		server, startErr := pgserver.Start(ctx, pgserver.Options{Progress: progress})
		if startErr != nil {
			return startErr
		}
		defer func() { err = errors.Join(err, server.Close()) }()
		in.dsn = server.DSN("postgres")
	}
	return connected(func(ctx context.Context, in invocation, d *database) error {
		if d.wal {
			return usagef("the demo uses the trigger feed; leave txcache_feed out of -dsn")
		}
		return demo.Run(ctx, demo.Config{DSN: in.dsn, Plain: d.plain, Catalog: d, Round: round, Out: in.stdout})
	})(ctx, in)
}
