package main

import (
	"context"
	"flag"
	"fmt"

	"github.com/txcache/txcache"
	"github.com/txcache/txcache/internal/postgres/schema"
)

var uninstallCommand = command{
	name:    "uninstall",
	summary: "remove all that install added",
	about: `Removes the feed from every table, and drops schema txcache. Applications that
are running keep giving right answers, with fewer hits.`,
	example: "txcache uninstall -dsn postgres://owner@db.example.com/shop",
	setup:   func(*flag.FlagSet) action { return connected(uninstall) },
}

func uninstall(ctx context.Context, in invocation, d *database) error {
	before, statusErr := schema.Status(ctx, d) // a broken feed can still be removed
	if err := txcache.Uninstall(ctx, d.cached); err != nil {
		return err
	}
	if statusErr == nil && before.Owner == "" {
		fmt.Fprintln(in.stdout, "The feed was not installed.")
	} else {
		fmt.Fprintln(in.stdout, "The feed is removed.")
	}
	return nil
}
