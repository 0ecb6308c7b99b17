// Bench measures txcache against plain lib/pq and other caches, on servers that it
// starts itself. docs/performance.md gives the method, and each section
// rewrites its figures there, unless a flag has changed what it measures.
//
//	go run ./bench
//	go run ./bench -only desk,futile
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

	"github.com/txcache/txcache/internal/cli/pgserver"
)

// A section is a part of the benchmark that can run alone.
type section struct {
	name   string
	run    func(*bench, context.Context) error
	shares bool // what it opens is kept for later sections
}

// sections are in the order of running. Those that leave a large heap come last.
var sections = []section{
	{"micro", (*bench).micro, false},
	{"feeds", (*bench).feeds, false},
	{"growth", (*bench).growth, false},
	{"tables", (*bench).tables, false},
	{"futile", (*bench).futile, false},
	{"warm", (*bench).warm, false},
	{"started", (*bench).started, false},
	{"desk", (*bench).desk, false},
	{"distant", (*bench).distant, false},
	{"processes", (*bench).processes, false},
	{"mix", (*bench).mix, true},
	{"sweep", (*bench).sweep, true},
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
	unusual    []string // the flags that change what is measured
}

func main() {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	pgserver.ForgetEnv()
	slog.SetLogLoggerLevel(slog.LevelWarn)
	var err error
	if os.Getenv(nodeEnv) != "" {
		err = serveNode(ctx, os.Stdin, os.Stdout)
	} else {
		err = run(ctx, os.Args[1:], os.Stdout, os.Stderr)
	}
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
	match := flags.String("match", "", "run only the rows of micro, futile, warm and mix, or the application of processes (default or desk), whose keys match this `regexp`")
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
	flags.BoolVar(&o.write, "write", false, "rewrite the figures in "+pagePath+", as a run with no flag but -only does")
	if err := flags.Parse(args); err != nil {
		return o, err
	}
	told := false
	flags.Visit(func(f *flag.Flag) {
		switch f.Name {
		case "only":
		case "write":
			told = true
		case "pg":
			o.unusual = append(o.unusual, "-pg "+strings.Join(o.settings, " -pg "))
		default:
			o.unusual = append(o.unusual, "-"+f.Name+" "+f.Value.String())
		}
	})
	o.write = o.write || !told && o.unusual == nil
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
	case o.write && *match != "":
		err = errors.New("txcache: the page needs whole tables: use -write without -match")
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
	var root string
	if o.write {
		if root, err = moduleRoot(ctx); err != nil {
			return err
		}
	}
	if b.postgres, err = b.startPostgres(ctx); err != nil {
		return err
	}
	machine, err := b.describe(ctx)
	if err != nil {
		return err
	}
	fmt.Fprintf(stdout, "%sLoad average: %s\n\n", machine, find(readProc("loadavg"), `^(\S+)`))
	// A section that fails keeps its old figures, and costs the others nothing.
	var failures []error
	for _, s := range o.sections {
		err := b.runSection(ctx, s)
		if err == nil && o.write {
			err = b.writeSection(root, s.name, machine)
		}
		if err != nil {
			b.progress("%s failed: %v", s.name, err)
			failures = append(failures, fmt.Errorf("txcache: section %s: %w", s.name, err))
		}
		if ctx.Err() != nil {
			break
		}
	}
	b.progress("done")
	return errors.Join(failures...)
}

func (b *bench) runSection(ctx context.Context, s section) error {
	fmt.Fprintf(b.stdout, "## %s\n\n", s.name)
	b.figures, b.chart = nil, ""
	if s.shares {
		return s.run(b, ctx)
	}
	return b.scope(func() error { return s.run(b, ctx) })
}
