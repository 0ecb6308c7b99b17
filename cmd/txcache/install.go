package main

import (
	"context"
	"flag"
	"fmt"
	"os"

	"golang.org/x/term"

	"github.com/txcache/txcache/internal/postgres/schema"
	"github.com/txcache/txcache/internal/postgres/walfeed"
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
		coarse := flags.Bool("coarse", false, "from now on track the tables only as wholes, which needs no temporary files; -coarse=false undoes it")
		return connected(func(ctx context.Context, in invocation, d *database) error {
			o := schema.Options{Tables: in.operands, WAL: d.wal}
			switch {
			case !given(flags, "coarse"):
			case d.wal:
				return usagef("-coarse is for triggers, and the WAL feed has none")
			case *coarse:
				o.Grain = schema.Coarse
			default:
				o.Grain = schema.Fine
			}
			if *script {
				return printInstall(ctx, in, d, o)
			}
			return install(ctx, in, d, o)
		})
	},
}

func printInstall(ctx context.Context, in invocation, d *database, o schema.Options) error {
	script, err := schema.Script(ctx, d.plain, o)
	if err != nil {
		return err
	}
	_, err = fmt.Fprint(in.stdout, script)
	return err
}

// apply runs Install, and shows its progress on a terminal.
func apply(ctx context.Context, in invocation, d *database, o schema.Options) error {
	if o.WAL {
		if err := walfeed.CheckInstall(ctx, d.plain); err != nil {
			return err
		}
	}
	if f, ok := in.stderr.(*os.File); ok && term.IsTerminal(int(f.Fd())) {
		const clearLine = "\r\x1b[K"
		defer fmt.Fprint(f, clearLine)
		o.Progress = func(done, total int) {
			fmt.Fprintf(f, "%sInstalling: %d of %s", clearLine, done, count(total, "table"))
		}
	}
	return schema.Install(ctx, d.plain, o)
}

func install(ctx context.Context, in invocation, d *database, o schema.Options) error {
	if err := apply(ctx, in, d, o); err != nil {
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
	for _, note := range cautions(report) {
		fmt.Fprintln(in.stdout, "Note:", note)
	}
	return nil
}

// count spells a number of things, such as "1 table" or "2 tables".
func count[N int | int64](n N, thing string) string {
	if n == 1 {
		return "1 " + thing
	}
	return fmt.Sprintf("%d %ss", n, thing)
}
