// Command txcache installs txcache's feed, shows what the cache is doing, and runs
// a demo. "txcache help" lists its commands.
package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"os/signal"
	"runtime"
	"runtime/debug"
	"slices"
	"strings"
	"syscall"
	"time"

	"github.com/txcache/txcache/internal/cli/demo"
)

// commands are listed by help in this order.
var commands = []command{
	demoCommand,
	installCommand,
	uninstallCommand,
	statusCommand,
	shellCommand,
	watchCommand,
	pincushionCommand,
}

// Exit statuses.
const (
	exitFailure     = 1
	exitUsage       = 2
	exitInterrupted = 130
)

// A console is a process's standard streams.
type console struct {
	stdin          io.Reader
	stdout, stderr io.Writer
}

func main() {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM, syscall.SIGHUP)
	// An impatient second Ctrl-C does not cut cleaning up short. A later one does.
	context.AfterFunc(ctx, func() { time.AfterFunc(3*time.Second, stop) })
	os.Exit(run(ctx, os.Args[1:], console{os.Stdin, os.Stdout, os.Stderr}))
}

// run runs a command line, and returns the exit status.
func run(ctx context.Context, args []string, con console) int {
	if len(args) == 0 {
		printOverview(con.stderr)
		return exitUsage
	}
	err := dispatch(ctx, args[0], args[1:], con)
	if err == nil {
		return 0
	}
	if _, mistake := errors.AsType[usageError](err); mistake {
		fmt.Fprintln(con.stderr, "txcache:", err)
		return exitUsage
	}
	if ctx.Err() == nil {
		fmt.Fprintln(con.stderr, "txcache:", oneLine(err))
		return exitFailure
	}
	// Whatever the interruption broke is no news, but a failure to clean up is.
	if left, ok := errors.AsType[*demo.CleanupError](err); ok {
		fmt.Fprintln(con.stderr, "txcache:", oneLine(left))
	}
	fmt.Fprintln(con.stderr, "txcache: interrupted")
	return exitInterrupted
}

func dispatch(ctx context.Context, name string, args []string, con console) error {
	switch name {
	case "version", "-version", "--version":
		fmt.Fprintln(con.stdout, "txcache", version(), runtime.Version())
		return nil
	case "help", "-h", "-help", "--help":
		if len(args) == 0 || args[0] == "help" || args[0] == "version" {
			printOverview(con.stdout)
			return nil
		}
		name, args = args[0], []string{"-help"}
	}
	i := slices.IndexFunc(commands, func(c command) bool { return c.name == name })
	switch {
	case i >= 0:
		return commands[i].run(ctx, args, con)
	case strings.HasPrefix(name, "-") || looksLikeDSN(name):
		return usagef(`the command comes first, as in "txcache status -dsn ..."`)
	}
	var names []string
	for _, c := range commands {
		names = append(names, c.name)
	}
	return usagef("there is no command %q; try %s or help", name, strings.Join(names, ", "))
}

func version() string {
	if info, ok := debug.ReadBuildInfo(); ok && info.Main.Version != "" {
		return info.Main.Version
	}
	return "(devel)"
}

// oneLine returns err's text for a line that already starts with "txcache:".
func oneLine(err error) string {
	return strings.NewReplacer("txcache: ", "", "\n", "; ").Replace(strings.TrimSpace(err.Error()))
}
