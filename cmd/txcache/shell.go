package main

import (
	"context"
	"flag"
	"log"
	"os"
	"os/signal"
	"strings"

	"github.com/txcache/txcache/internal/cli/shell"
)

var shellCommand = command{
	name:    "shell",
	summary: "run SQL, and see why each query is cached or not",
	about: "Runs SQL through the cache, from a prompt, -c or standard input. A script stops\nat its first error.\n\n" +
		strings.TrimSpace(shell.Help),
	example: "txcache shell -c 'SELECT name FROM users WHERE id = 7'",
	setup: func(flags *flag.FlagSet) action {
		var scripts []string
		flags.Func("c", "`statements` to run in place of standard input; may be repeated", func(text string) error {
			scripts = append(scripts, text)
			return nil
		})
		return connected(func(ctx context.Context, in invocation, d *database) error {
			log.SetFlags(0) // the driver's notes need no date here
			d.notice = shell.Notices(in.stderr)
			if scripts != nil {
				in.stdin = strings.NewReader(strings.Join(scripts, "\n;"))
			}
			if terminal, ok := shell.Terminal(in.stdin); ok {
				signal.Ignore(os.Interrupt) // from here on it cancels only a statement
				return shell.Interact(ctx, d.cached, terminal, in.stdout)
			}
			return shell.Script(ctx, d.cached, in.stdin, in.stdout)
		})
	},
}
