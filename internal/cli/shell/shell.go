// Package shell is a small SQL prompt that shows what the cache does with each
// query.
package shell

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"io"
	"os"
	"os/signal"
	"strings"
	"unicode/utf8"

	"github.com/lib/pq"
)

// Help lists what the shell takes.
const Help = `Each statement ends with a semicolon. Besides SQL, the shell takes:

  PIN;                            pin the current snapshot, and print its id
  UNPIN n;                        release pin n
  BEGIN READ ONLY;                read one fresh snapshot, through the cache
  BEGIN READ ONLY SNAPSHOTID n;   read at pin n, through the cache
  help, quit

Each SELECT is followed by hit or miss, its validity interval and its tags, or
by the reason that it cannot be cached.
`

// Script runs the statements in r, and stops at the first that fails.
func Script(ctx context.Context, db *sql.DB, r io.Reader, out io.Writer) error {
	s := newSession(db, out)
	defer s.close()
	return s.read(ctx, newScript(r), func(st statement) error {
		if err := s.run(ctx, ctx, st); err != nil {
			return fmt.Errorf("line %d: %w", st.line, err)
		}
		return nil
	})
}

// Interact prompts for statements on a terminal until the user leaves. Ctrl-C
// cancels the running statement, so it should not also end ctx.
func Interact(ctx context.Context, db *sql.DB, terminal *os.File, out io.Writer) error {
	e, err := newEditor(terminal, out)
	if err != nil {
		return err
	}
	defer e.restore()
	s := newSession(db, out)
	defer s.close()
	fmt.Fprintln(out, `Type "help" for help, and "quit" or Ctrl-D to leave.`)
	return s.read(ctx, e, s.forgiving(ctx))
}

// forgiving returns a way to run statements that outlives errors and Ctrl-C.
func (s *session) forgiving(ctx context.Context) func(statement) error {
	return func(st statement) error {
		running, stop := signal.NotifyContext(ctx, os.Interrupt)
		defer stop()
		if err := s.run(ctx, running, st); err != nil {
			fmt.Fprintln(s.out, "ERROR:", err)
			if e := pq.As(err); e != nil {
				fmt.Fprint(s.out, particulars(e))
			}
			s.checkConnection(ctx)
		}
		return ctx.Err()
	}
}

// Notices returns a handler that prints the server's notices and warnings on out.
func Notices(out io.Writer) func(*pq.Error) {
	return func(n *pq.Error) { fmt.Fprintf(out, "%s: %s\n%s", n.Severity, n.Message, particulars(n)) }
}

// particulars returns the lines that follow a message of the server.
func particulars(e *pq.Error) (lines string) {
	if e.Detail != "" {
		lines = "DETAIL: " + e.Detail + "\n"
	}
	if e.Hint != "" {
		lines += "HINT: " + e.Hint + "\n"
	}
	return lines
}

// read gives each statement of in to run, until that fails or the input ends.
func (s *session) read(ctx context.Context, in source, run func(statement) error) error {
	var split splitter
	for number, more := 1, true; more; number++ {
		line, err := readLine(ctx, in, s.prompt(split.idle()))
		var statements []statement
		switch word := strings.ToLower(strings.TrimRight(strings.TrimSpace(line), ";")); {
		case errors.Is(err, errDiscard):
			split = splitter{}
		case errors.Is(err, io.EOF), split.idle() && (word == "quit" || word == "exit" || word == `\q`):
			statements, more = split.finish(), false
		case err != nil:
			return err
		case !utf8.ValidString(line) || strings.ContainsRune(line, 0):
			return fmt.Errorf("line %d is not UTF-8 text; save the input as UTF-8", number)
		case split.idle() && (word == "help" || word == `\?`):
			fmt.Fprint(s.out, Help)
			split.add("\n")
		case split.idle() && strings.HasPrefix(word, `\`):
			statements = split.add(strings.Fields(line)[0] + ";\n")
		default:
			statements = split.add(line)
		}
		for _, st := range statements {
			if err := run(st); err != nil {
				return err
			}
		}
	}
	if s.tx != nil && !s.mode.ReadOnly {
		return errors.New("the input ended inside a transaction, which is rolled back; end it with COMMIT")
	}
	return nil
}

// readLine gives up when ctx ends, though the read itself cannot be stopped.
func readLine(ctx context.Context, in source, prompt string) (string, error) {
	var line string
	done := make(chan error, 1)
	go func() {
		var err error
		line, err = in.readLine(prompt)
		done <- err
	}()
	select {
	case err := <-done:
		return line, err
	case <-ctx.Done():
		return "", ctx.Err()
	}
}

func (s *session) prompt(idle bool) string {
	switch {
	case !idle:
		return "txcache-> "
	case s.tx != nil:
		return "txcache*> "
	}
	return "txcache=> "
}
