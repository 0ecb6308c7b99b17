// Bench measures txcache against plain lib/pq and other caches, on servers that it
// starts itself. docs/performance.md gives the method, and a run with no flags
// rewrites that page's figures.
//
//	go run ./bench
//	go run ./bench -only micro -match hit -cpuprofile cpu.out
//	go run ./bench -only mix -match 'plain|stale' -time 0.2
package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"io"
	"log/slog"
	"os"
	"os/signal"
	"regexp"
	"runtime/pprof"
	"slices"
	"strings"
	"syscall"
	"time"

	"github.com/txcache/txcache/bench/internal/report"
	"github.com/txcache/txcache/internal/cli/pgserver"
)

// A section is a part of the benchmark that can run alone.
type section struct {
	name     string
	run      func(*bench, context.Context) error
	headline bool // its targets go to the top of the table
}

// sections are in the order of running. Those that leave a large heap come last.
var sections = []section{
	{"micro", (*bench).micro, false},
	{"feeds", (*bench).feeds, false},
	{"growth", (*bench).growth, false},
	{"warm", (*bench).warm, true},
	{"mix", (*bench).mix, true},
	{"sweep", (*bench).sweep, false},
	{"cluster", (*bench).cluster, false},
}

type options struct {
	sections   []section
	match      *regexp.Regexp
	time, data float64
	warmUp     float64
	repeats    int
	clients    int
	cpuProfile string
	settings   []string
	write      bool
}

func main() {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	pgserver.ForgetEnv()
	slog.SetLogLoggerLevel(slog.LevelWarn)
	err := run(ctx, os.Args[1:], os.Stdout, os.Stderr)
	if ctx.Err() != nil {
		err = errors.New("txcache: interrupted")
	}
	if stop(); err != nil && !errors.Is(err, flag.ErrHelp) {
		fmt.Fprintln(os.Stderr, err)
		os.Exit(1)
	}
}

func parse(args []string, stderr io.Writer) (o options, err error) {
	var names []string
	for _, s := range sections {
		names = append(names, s.name)
	}
	flags := flag.NewFlagSet("bench", flag.ContinueOnError)
	flags.SetOutput(stderr)
	only := flags.String("only", strings.Join(names, ","), "the `sections` to run")
	match := flags.String("match", "", "in micro, warm and mix, run only what has a key, shown as it starts, that matches this `regexp`")
	flags.Float64Var(&o.time, "time", 1, "multiply every duration by this `factor`, the staleness and the TTLs too")
	flags.Float64Var(&o.data, "data", 1, "multiply the number of rows by this `factor`")
	flags.Float64Var(&o.warmUp, "warmup", 240, "the `seconds` for which txcache runs the mix before its first turn")
	flags.IntVar(&o.repeats, "repeats", 3, "the `number` of turns that each contestant gets")
	flags.IntVar(&o.clients, "clients", 8, "the `number` of concurrent clients")
	flags.StringVar(&o.cpuProfile, "cpuprofile", "", "write a CPU profile to this `file`; pprof -tagfocus case=NAME picks a case")
	flags.Func("pg", "give PostgreSQL this `name=value` too; may be repeated", func(setting string) error {
		o.settings = append(o.settings, setting)
		return nil
	})
	flags.BoolVar(&o.write, "write", len(args) == 0, "rewrite the figures in "+pagePath+", as a run with no flags does")
	if err := flags.Parse(args); err != nil {
		return o, err
	}
	chosen := strings.Split(*only, ",")
	for _, name := range chosen {
		if !slices.Contains(names, name) {
			return o, fmt.Errorf("txcache: -only has no section %q: choose from %s", name, strings.Join(names, ", "))
		}
	}
	o.sections = slices.DeleteFunc(slices.Clone(sections), func(s section) bool { return !slices.Contains(chosen, s.name) })
	if o.match, err = regexp.Compile(*match); err != nil {
		return o, fmt.Errorf("txcache: -match: %w", err)
	}
	switch {
	case flags.NArg() > 0:
		err = fmt.Errorf("txcache: unexpected argument %q: choose sections with -only", flags.Arg(0))
	case !(o.time > 0 && o.data > 0 && o.warmUp > 0 && o.repeats > 0 && o.clients > 0):
		err = errors.New("txcache: -time, -data, -warmup, -repeats and -clients must be positive")
	case o.write && (len(o.sections) < len(sections) || *match != ""):
		err = errors.New("txcache: the page's figures all come from one run: use -write without -only and -match")
	}
	return o, err
}

func run(ctx context.Context, args []string, stdout, stderr io.Writer) (err error) {
	o, err := parse(args, stderr)
	if err != nil {
		return err
	}
	b := &bench{options: o, stdout: stdout, stderr: stderr, start: time.Now(), contestants: map[string]*contestant{}}
	defer func() { err = errors.Join(err, b.close()) }()
	if o.cpuProfile != "" {
		f, err := os.Create(o.cpuProfile)
		if err == nil {
			b.onClose(f.Close)
			err = pprof.StartCPUProfile(f)
		}
		if err != nil {
			return fmt.Errorf("txcache: -cpuprofile: %w", err)
		}
		defer pprof.StopCPUProfile()
	}
	b.loadAverage = find(readProc("loadavg"), `^(\S+)`)
	var root string
	if o.write { // better to fail now than after the run
		_, missing := findPgpool()
		root, err = moduleRoot(ctx)
		if err := errors.Join(missing, err); err != nil {
			return err
		}
	}
	if b.postgres, err = b.startPostgres(ctx); err != nil {
		return err
	}
	var targets []report.Target
	for _, s := range o.sections {
		if err := s.run(b, ctx); err != nil {
			return fmt.Errorf("txcache: section %s: %w", s.name, err)
		}
		if s.headline {
			targets = append(b.targets, targets...)
		} else {
			targets = append(targets, b.targets...)
		}
		b.targets = nil
	}
	description, err := b.describe(ctx, args)
	if err != nil {
		return err
	}
	b.publish("run", description)
	if len(targets) > 0 {
		b.publish("targets", report.Targets(targets).String())
	}
	if !o.write {
		return nil
	}
	return b.writePage(root)
}
