package main

import (
	"cmp"
	"context"
	"errors"
	"flag"
	"fmt"
	"io"
	"slices"
	"time"

	"github.com/txcache/txcache/internal/cache/tag"
	"github.com/txcache/txcache/internal/cli/inspect"
	"github.com/txcache/txcache/internal/postgres/schema"
	"github.com/txcache/txcache/internal/postgres/walfeed"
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
	if d.wal {
		if obstacle, err := walfeed.Obstacle(ctx, d); err != nil || obstacle != "" {
			return cmp.Or(err, errors.New(obstacle))
		}
	}
	watching, stop := context.WithCancelCause(ctx)
	defer stop(nil)
	names := namer{db: d}
	fmt.Fprintln(in.stderr, "Watching for writes. Ctrl-C stops.")

	// The callback runs while a pin is taken, so it leaves naming to the loop below.
	batches := make(chan batch)
	go func() {
		stop(inspect.Watch(watching, d.cached, func(ts interval.Timestamp, changes []tag.Tag) {
			select {
			case batches <- batch{ts, slices.Clone(changes)}:
			case <-watching.Done():
			}
		}))
	}()
	for answers := true; ; {
		select {
		case b := <-batches:
			for _, name := range names.describe(watching, b.changes) {
				if _, err := fmt.Fprintf(in.stdout, "%d  %s\n", b.ts, name); err != nil {
					return err
				}
			}
		case <-time.After(time.Second):
			answers = checkServer(watching, in.stderr, d, answers)
		case <-watching.Done():
			if ctx.Err() != nil {
				return nil // the usual way to end
			}
			return context.Cause(watching)
		}
	}
}

// A batch is the changes that one pin brought.
type batch struct {
	ts      interval.Timestamp
	changes []tag.Tag
}

// checkServer tells a quiet database from a lost one, and says when that changes.
func checkServer(ctx context.Context, w io.Writer, d *database, answered bool) (answers bool) {
	asking, cancel := context.WithTimeout(ctx, connectTimeout)
	defer cancel()
	_, err := d.Query(asking, "SELECT 1")
	switch {
	case ctx.Err() != nil:
	case err != nil && answered:
		fmt.Fprintf(w, "The server does not answer (%s). Still trying.\n", oneLine(err))
	case err == nil && !answered:
		fmt.Fprintln(w, "The server answers again.")
	}
	return err == nil
}
