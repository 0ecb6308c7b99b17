package shell

import (
	"context"
	"database/sql"
	"database/sql/driver"
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"
	"time"

	"github.com/txcache/txcache"
	"github.com/txcache/txcache/internal/cli/inspect"
	"github.com/txcache/txcache/memo"
)

// A session runs statements on one connection, so that settings and temporary
// tables last.
type session struct {
	db   *sql.DB
	out  io.Writer
	conn *sql.Conn // nil until a statement needs it
	tx   *sql.Tx   // nil outside a transaction
	mode mode      // of tx
	pins pins
	seen []inspect.Read // by the running statement
}

func newSession(db *sql.DB, out io.Writer) *session {
	return &session{db: db, out: out, pins: pins{held: map[uint64]*txcache.Snapshot{}}}
}

func (s *session) close() {
	s.disconnect()
	s.pins.releaseAll()
}

func (s *session) disconnect() {
	if s.tx != nil {
		_ = s.tx.Rollback() // if that fails, the connection is dropped
	}
	if s.conn != nil {
		s.conn.Close()
	}
	s.conn, s.tx, s.mode = nil, nil, mode{}
}

// checkConnection gives up a connection that an error has spoiled. lib/pq keeps
// none on which a statement was cancelled.
func (s *session) checkConnection(ctx context.Context) {
	if s.conn == nil || ctx.Err() != nil {
		return
	}
	if err := s.conn.Raw(checkValid); err != nil {
		s.disconnect()
		fmt.Fprintln(s.out, "The connection is closed, with its transaction and settings. Pins stay.")
	}
}

func checkValid(conn any) error {
	if v, ok := conn.(driver.Validator); ok && !v.IsValid() {
		return errors.New("bad connection")
	}
	return nil
}

// run runs one statement under ctx. A transaction that it begins lives under
// lasting.
func (s *session) run(lasting, ctx context.Context, st statement) (err error) {
	if s.conn == nil {
		if s.conn, err = s.db.Conn(ctx); err != nil {
			return err
		}
	}
	switch first := st.word(0); {
	case first == `\`:
		return fmt.Errorf(`%s is psql's; this shell takes SQL, PIN and UNPIN (type "help")`, st.text)
	case first == "PIN":
		return s.pin(ctx, st)
	case first == "UNPIN":
		return s.unpin(st)
	case first == "BEGIN", first == "START":
		return s.begin(lasting, st)
	case endsTransaction(st):
		return s.end(st)
	case first == "COPY" && st.has("STDIN", "STDOUT"):
		return errors.New("the shell cannot COPY from STDIN or to STDOUT; use psql")
	case st.startsWith(queries...), st.has("RETURNING") && first != "CREATE":
		err = s.query(ctx, st)
	default:
		err = s.exec(ctx, st)
	}
	if err == nil && s.tx == nil && !st.startsWith(queries...) && !st.startsWith("SET", "RESET") {
		s.pins.clock++
	}
	return err
}

// queries are the first words of the statements that return rows.
var queries = []string{"SELECT", "WITH", "VALUES", "TABLE", "(", "SHOW", "EXPLAIN", "FETCH", "EXECUTE", "CALL"}

func (st statement) startsWith(words ...string) bool { return slices.Contains(words, st.word(0)) }

func (st statement) has(words ...string) bool {
	return slices.ContainsFunc(st.words, func(w string) bool { return slices.Contains(words, w) })
}

func (s *session) querier() memo.Querier {
	if s.tx != nil {
		return s.tx
	}
	return s.conn
}

func (s *session) traced(ctx context.Context) context.Context {
	return inspect.WithTrace(ctx, func(r inspect.Read) { s.seen = append(s.seen, r) })
}

func (s *session) query(ctx context.Context, st statement) error {
	s.seen = nil
	if s.tx == nil {
		// Only AllowStale lets a query outside a transaction use the cache.
		ctx = txcache.AllowStale(ctx, time.Nanosecond)
	}
	rows, err := s.querier().QueryContext(s.traced(ctx), st.text)
	if err != nil {
		return err
	}
	t, err := readTable(rows)
	if err != nil {
		return err
	}
	if len(t.names) == 0 && len(t.rows) == 0 {
		fmt.Fprintln(s.out, "OK")
	} else {
		t.print(s.out)
	}
	if len(s.seen) == 0 && s.tx != nil {
		// The driver does not trace a transaction that it passes through.
		s.seen = []inspect.Read{{Reason: "the transaction may write, or is not repeatable read; use a plain BEGIN READ ONLY"}}
	}
	for _, r := range s.seen {
		fmt.Fprintln(s.out, verdict(r))
	}
	return nil
}

// verdict says what the cache did with a query.
func verdict(r inspect.Read) string {
	if r.Reason != "" {
		return "not cached: " + r.Reason
	}
	outcome, tags := "hit", "none"
	if !r.Hit {
		outcome = "miss (" + r.Miss + ")"
	}
	if len(r.Tags) > 0 {
		tags = printable(strings.Join(r.Tags, " "))
	}
	return fmt.Sprintf("%s, validity %v\ntags: %s", outcome, r.Validity, tags)
}

// exec runs a statement that returns no rows. database/sql hides the server's
// command tag, so exec makes one from the statement's words.
func (s *session) exec(ctx context.Context, st statement) error {
	result, err := s.querier().ExecContext(ctx, st.text)
	if err != nil {
		return err
	}
	label := st.word(0)
	n, _ := result.RowsAffected() // zero where there is no count
	switch label {
	case "INSERT":
		label = fmt.Sprint("INSERT 0 ", n)
	case "UPDATE", "DELETE", "COPY":
		label = fmt.Sprint(label, " ", n)
	case "CREATE", "ALTER", "DROP":
		for _, word := range st.words[1:] {
			if slices.Contains([]string{"OR", "REPLACE", "UNIQUE", "TEMP", "TEMPORARY", "UNLOGGED"}, word) {
				continue
			}
			if label += " " + word; !slices.Contains([]string{"MATERIALIZED", "FOREIGN", "EVENT", "DEFAULT"}, word) {
				break
			}
		}
	}
	fmt.Fprintln(s.out, label)
	return nil
}
