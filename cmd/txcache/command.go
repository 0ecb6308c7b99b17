package main

import (
	"cmp"
	"context"
	"errors"
	"flag"
	"fmt"
	"io"
	"regexp"
	"slices"
	"strings"
)

// A command is one row of [commands].
type command struct {
	name     string
	operands string // as help shows them; empty if it takes none
	summary  string
	about    string
	example  string
	dsnUsage string // if -dsn does not default to the PG* variables
	// setup declares the command's flags, other than -dsn.
	setup func(*flag.FlagSet) action
}

// An action runs a command once its flags are parsed. It ends when ctx does.
type action func(ctx context.Context, in invocation) error

// An invocation is what every command is given.
type invocation struct {
	console
	dsn      string // empty if there was no -dsn
	operands []string
}

// A usageError is a mistake on the command line.
type usageError struct{ error }

func usagef(format string, args ...any) error { return usageError{fmt.Errorf(format, args...)} }

var errStrayDSN = usagef("a connection string goes after -dsn and a space, all of it in one pair of quotes")

func (c command) run(ctx context.Context, args []string, con console) error {
	in := invocation{console: con}
	flags := flag.NewFlagSet(c.name, flag.ContinueOnError)
	flags.SetOutput(io.Discard)
	flags.StringVar(&in.dsn, "dsn", "", cmp.Or(c.dsnUsage, "connection `string` or URL; the PG* variables give what it leaves out"))
	act := c.setup(flags)

	var err error
	if in.operands, err = parse(flags, args); errors.Is(err, flag.ErrHelp) {
		c.printHelp(con.stdout, flags)
		return nil
	} else if err != nil && hasDSN.MatchString(err.Error()) {
		return errStrayDSN
	} else if err != nil {
		return usagef(`%v; see "txcache help %s"`, err, c.name)
	}
	switch {
	case given(flags, "dsn") && strings.TrimSpace(in.dsn) == "":
		// An unset shell variable must not send the command to another database.
		return usagef("-dsn is empty; give a connection string, or leave the flag out")
	case slices.ContainsFunc(in.operands, looksLikeDSN), inOtherFlag(flags):
		return errStrayDSN
	case c.operands == "" && len(in.operands) > 0:
		// It is not shown, as it may be the second word of a password.
		return usagef(`%s takes no arguments; see "txcache help %[1]s"`, c.name)
	}
	return act(ctx, in)
}

// parse returns the operands. Unlike flags.Parse, it finds flags after them too.
func parse(flags *flag.FlagSet, args []string) (operands []string, err error) {
	for {
		if err := flags.Parse(args); err != nil || flags.NArg() == 0 {
			return operands, err
		}
		operands, args = append(operands, flags.Arg(0)), flags.Args()[1:]
	}
}

func given(flags *flag.FlagSet, name string) (found bool) {
	flags.Visit(func(f *flag.Flag) { found = found || f.Name == name })
	return found
}

// hasDSN matches a text with a URL or a connection string's key anywhere in it.
var hasDSN = regexp.MustCompile(`(?i)://|(password|host|user|dbname)\s*=|-dsn\W.*\w`)

// looksLikeDSN reports whether arg may hold a password, and so is not to be echoed.
func looksLikeDSN(arg string) bool {
	before, _, _ := strings.Cut(arg, `"`) // a table's quoted name may hold an =
	return strings.ContainsAny(before, "=@") || hasDSN.MatchString(arg)
}

// inOtherFlag reports whether a flag other than -dsn was given a connection string.
func inOtherFlag(flags *flag.FlagSet) (found bool) {
	flags.Visit(func(f *flag.Flag) { found = found || f.Name != "dsn" && looksLikeDSN(f.Value.String()) })
	return found
}

func (c command) printHelp(w io.Writer, flags *flag.FlagSet) {
	fmt.Fprintf(w, "Usage: %s\n\n%s\n\nFlags:\n", strings.TrimSpace("txcache "+c.name+" [flags] "+c.operands), c.about)
	flags.SetOutput(w)
	flags.PrintDefaults()
	fmt.Fprintf(w, "\nExample:\n  %s\n", strings.ReplaceAll(c.example, "\n", "\n  "))
}

func printOverview(w io.Writer) {
	fmt.Fprint(w, "txcache is a consistent, self-invalidating cache for PostgreSQL.\n\nUsage: txcache command [flags]\n\nCommands:\n")
	for _, c := range commands {
		fmt.Fprintf(w, "  %-11s %s\n", c.name, c.summary)
	}
	fmt.Fprint(w, `
Name the database with -dsn, or with PGHOST, PGDATABASE and the other PG* variables.
"txcache help command" describes a command. "txcache -version" prints the version.

Example:
  txcache status -dsn postgres://app@db.example.com/shop
`)
}
