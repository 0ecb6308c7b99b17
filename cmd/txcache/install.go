package main

import (
	"context"
	"flag"
	"fmt"

	"github.com/txcache/txcache"
)

var installCommand = command{
	name:     "install",
	operands: "[table ...]",
	summary:  "track writes, so that entries outlive unrelated ones",
	about: `Installs the feed and tracks the tables, or all tables if none is named. Spell
names as in SQL. Run it as the tables' owner, and again after a migration: it
changes only what is out of date. With txcache_feed=wal in -dsn, it prepares the
WAL feed and adds no triggers.`,
	example: `txcache install -dsn postgres://owner@db.example.com/shop users items
txcache install -print > txcache.sql`,
	setup: func(flags *flag.FlagSet) action {
		script := flags.Bool("print", false, "print the SQL for a DBA or a migration tool, and change nothing")
		return connected(func(ctx context.Context, in invocation, d *database) error {
			if *script {
				return printInstall(ctx, in, d)
			}
			return install(ctx, in, d)
		})
	},
}

func printInstall(ctx context.Context, in invocation, d *database) error {
	script, err := txcache.InstallSQL(ctx, d.cached, in.operands...)
	if err != nil {
		return err
	}
	_, err = fmt.Fprint(in.stdout, script)
	return err
}

func install(ctx context.Context, in invocation, d *database) error {
	if err := txcache.Install(ctx, d.cached, in.operands...); err != nil {
		return err
	}
	report, err := d.status(ctx)
	if err != nil {
		return fmt.Errorf("the feed is installed, but its status is unknown: %w", err)
	}
	tracked := 0
	for _, t := range report.Tables {
		if t.Tracked && t.WAL == d.wal {
			tracked++
		}
	}
	fmt.Fprintf(in.stdout, "The feed is installed, and tracks %d of %s.\n", tracked, count(len(report.Tables), "table"))
	return nil
}

// count spells a number of things, such as "1 table" or "2 tables".
func count[N int | int64](n N, thing string) string {
	if n == 1 {
		return "1 " + thing
	}
	return fmt.Sprintf("%d %ss", n, thing)
}
