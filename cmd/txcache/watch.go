package main

import (
	"cmp"
	"context"
	"errors"
	"flag"
	"fmt"

	"github.com/txcache/txcache/internal/inspect"
	"github.com/txcache/txcache/internal/schema"
	"github.com/txcache/txcache/internal/tag"
	"github.com/txcache/txcache/interval"
)

var watchCommand = command{
	name:    "watch",
	summary: "print invalidations as they happen",
	about: `Prints the timestamp and tag of each write to a tracked table, until Ctrl-C. A
tag names a table, its rows if the write had keys, and the columns that changed.

The feed holds hashes of keys. Small integers and the keys of a small table are
shown as values, and the rest as #hash.`,
	example: "txcache watch -dsn postgres://app@db.example.com/shop",
	setup:   func(*flag.FlagSet) action { return connected(watch) },
}

func watch(ctx context.Context, in invocation, d *database) error {
	feed, err := schema.Detect(ctx, d)
	if err != nil {
		return err
	}
	if !feed.Usable {
		return errors.New(feed.Problem)
	}
	watching, stop := context.WithCancelCause(ctx)
	defer stop(nil)
	names := namer{db: d}
	fmt.Fprintln(in.stderr, "Watching for writes. Ctrl-C stops.")
	err = inspect.Watch(watching, d.cached, func(ts interval.Timestamp, changes []tag.Tag) {
		for _, name := range names.describe(watching, changes) {
			if _, err := fmt.Fprintf(in.stdout, "%d  %s\n", ts, name); err != nil {
				stop(err)
			}
		}
	})
	if ctx.Err() != nil {
		return nil // the usual way to end
	}
	return cmp.Or(context.Cause(watching), err)
}
