package main

import (
	"cmp"
	"context"
	"encoding/json"
	"flag"
	"fmt"
	"io"
	"strings"
	"text/tabwriter"
	"time"

	"github.com/txcache/txcache/internal/postgres/schema"
)

var statusCommand = command{
	name:    "status",
	summary: "show the feed, tables and pins, and what is wrong",
	about: `Shows whether each table is tracked and by which keys, the size of the log, the
pins of all processes, and each problem with its cure. It changes nothing.

The exit status is 0 if nothing is wrong, and 1 if something is or the server
does not answer.`,
	example: "txcache status -json -strict -dsn postgres://app@db.example.com/shop",
	setup: func(flags *flag.FlagSet) action {
		var c criteria
		asJSON := flags.Bool("json", false, "print JSON")
		timeout := flags.Duration("timeout", 10*time.Second, "how long to wait for the server")
		flags.BoolVar(&c.strict, "strict", false, "count a missing feed or an untracked table as a problem")
		flags.DurationVar(&c.maxPinAge, "max-pin-age", 5*time.Minute, "the age at which a pin is a problem")
		return func(ctx context.Context, in invocation) error {
			if *timeout <= 0 || c.maxPinAge <= 0 {
				return usagef("-timeout and -max-pin-age must be positive, such as 30s")
			}
			ctx, cancel := context.WithTimeoutCause(ctx, *timeout, fmt.Errorf("no answer within %v", *timeout))
			defer cancel()
			return status(ctx, in, c, *asJSON)
		}
	},
}

func status(ctx context.Context, in invocation, c criteria, asJSON bool) error {
	h := newHealth()
	err := connected(func(ctx context.Context, _ invocation, d *database) error { return h.examine(ctx, d, c) })(ctx, in)
	if err != nil {
		h.Problems = append(h.Problems, oneLine(err))
	}
	h.Healthy = len(h.Problems) == 0
	if asJSON {
		out := json.NewEncoder(in.stdout)
		out.SetIndent("", "  ")
		out.SetEscapeHTML(false)
		err = cmp.Or(err, out.Encode(h))
	} else if err == nil {
		h.print(in.stdout)
	}
	if err == nil && !h.Healthy {
		return fmt.Errorf("found %s", count(len(h.Problems), "problem"))
	}
	return err
}

func (h *health) print(out io.Writer) {
	w := tabwriter.NewWriter(out, 0, 0, 2, ' ', 0)
	defer w.Flush()
	fmt.Fprintf(w, "Database:\t%s, as %s, on PostgreSQL %d\n", h.Database, h.Role, h.ServerVersion)
	switch f := h.Feed; {
	case f.Usable:
		fmt.Fprintf(w, "Feed:\tformat %d, owned by %s\n", f.Format, f.Owner)
		if f.WAL {
			fmt.Fprintf(w, "WAL feed:\tpublication %s\n", schema.Publication)
		}
		fmt.Fprintf(w, "Log:\t%s, %d kB\n", count(f.LogRows, "row"), f.LogBytes>>10)
	case f.Installed:
		fmt.Fprintln(w, "Feed:\tinstalled, but not usable")
	default:
		fmt.Fprintln(w, "Feed:\tnone")
	}
	fmt.Fprintf(w, "Pins:\t%d\n", len(h.Pins))
	if len(h.Tables) > 0 {
		fmt.Fprintln(w, "\nTABLE\tTRACKED\tKEYS")
	}
	for _, t := range h.Tables {
		tracked, keys := "no", []string{}
		if t.Tracked {
			tracked = "yes"
		}
		for _, key := range t.Keys {
			keys = append(keys, "("+strings.Join(key, ", ")+")")
		}
		fmt.Fprintf(w, "%s\t%s\t%s\n", t.Name, tracked, cmp.Or(strings.Join(keys, " "), "-"))
	}
	if len(h.Pins) > 0 {
		fmt.Fprintln(w, "\nPIN'S PID\tROLE\tCLIENT\tAGE")
	}
	for _, p := range h.Pins {
		age := "hidden"
		if p.AgeSeconds != nil {
			age = fmt.Sprintf("%.1fs", *p.AgeSeconds)
		}
		fmt.Fprintf(w, "%d\t%s\t%s\t%s\n", p.PID, p.Role, cmp.Or(p.Client, "-"), age)
	}
	fmt.Fprintln(w)
	for _, note := range h.Notes {
		fmt.Fprintln(w, "Note:", note)
	}
	for _, problem := range h.Problems {
		fmt.Fprintln(w, "Problem:", problem)
	}
	if h.Healthy {
		fmt.Fprintln(w, "Nothing is wrong.")
	}
}
