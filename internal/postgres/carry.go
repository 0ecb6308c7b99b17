package postgres

import (
	"context"
	"crypto/rand"
	"database/sql/driver"
	"slices"
	"strconv"
	"strings"
	"unicode/utf8"

	"github.com/txcache/txcache/internal/cache/upstream"
	"github.com/txcache/txcache/internal/postgres/wire"
)

// The message of a shortcut carries the user's statement too, as an EXECUTE after the
// guard. That saves a miss one round trip, or two if the user has not prepared it.
//
// The rows are used only if the guard passes. If it does not, or the server refuses
// anything in the message, the statement is run again through lib/pq, so the user
// sees that error and never ours. Running twice is harmless, as only a cacheable
// query on plain tables is carried.

// onceName is for a statement that is parsed and planned for each execution, as
// lib/pq's unnamed statement is.
const onceName = "txcache_once"

// A twin is our copy of a statement that the user has prepared. The server keeps what
// names, literals and parameters meant when it was parsed, so a twin lasts no longer
// than the user's statement, nor than the analysis under whose guard it was parsed.
type twin struct {
	name     string // empty until the second execution
	analysis uint64
}

// twins is what carrying has left prepared on a connection.
type twins struct {
	byStatement map[upstream.Prepared]twin
	litter      []string // to be deallocated, if they exist
}

// carriable reports whether EXECUTE gives what lib/pq would, at no great cost.
func (s *Session) carriable(r *running) bool {
	q := r.query
	return !q.Uncached && r.execution.Cacheable() &&
		// EXECUTE gathers all its rows in the server before it sends any.
		r.analysis.small.Load() && !s.db.analyses.large(q.Shape).Load() &&
		// It sends them as text, and lib/pq takes an empty bytea in the other format for nil.
		r.hexBytes &&
		// A literal that cannot be scanned would void the whole message, savepoint and all.
		utf8.ValidString(q.Text) && !strings.ContainsAny(q.Text, "\\\x00")
}

// carry returns the script that runs r's statement, or "" if lib/pq must.
func (s *Session) carry(r *running) string {
	if !s.carriable(r) {
		return ""
	}
	args, ok := argumentList(r.query.Args)
	if !ok {
		return ""
	}
	t, id := &s.guards.twins, r.query.Prepared
	was, known := t.byStatement[id]
	switch {
	case was.name != "" && was.analysis == r.analysis.serial:
		r.carriedAs = was.name
		return "EXECUTE " + was.name + args
	case slices.Contains(t.litter, onceName) || len(t.litter) >= maxPrepared:
		return ""
	}
	t.drop(id)
	if known {
		// Behind a pooler, a name that another connection might choose could run its statement.
		r.carriedAs = "txcache_twin_" + rand.Text()
		return "PREPARE " + r.carriedAs + " AS " + r.query.Text + "\n; EXECUTE " + r.carriedAs + args
	}
	r.carriedAs = onceName
	return "PREPARE " + onceName + " AS " + r.query.Text + "\n; EXECUTE " + onceName + args + "; DEALLOCATE " + onceName
}

// keep follows a carried statement that has passed its guard and given all its rows.
func (t *twins) keep(r *running) {
	id, kept := r.query.Prepared, twin{analysis: r.analysis.serial}
	if r.carriedAs != onceName {
		kept.name = r.carriedAs
	}
	if _, known := t.byStatement[id]; id != nil && (known || kept.name != "" || len(t.byStatement) < maxPrepared) {
		if t.byStatement == nil {
			t.byStatement = map[upstream.Prepared]twin{}
		}
		t.byStatement[id] = kept
	}
}

// abandon follows any other. ran means that the server got to the end of the message.
func (t *twins) abandon(r *running, ran bool) {
	delete(t.byStatement, r.query.Prepared)
	if r.carriedAs != onceName || !ran {
		t.litter = append(t.litter, r.carriedAs)
	}
}

func (t *twins) drop(id upstream.Prepared) {
	if name := t.byStatement[id].name; name != "" {
		t.litter = append(t.litter, name)
	}
	delete(t.byStatement, id)
}

// Forget implements [backend.Session].
func (s *Session) Forget(p upstream.Prepared) {
	s.guards.twins.drop(p)
	if r := &s.running; r.rows != nil && r.query.Prepared == p {
		r.forgotten = true
	}
}

// sweep deallocates the litter. No transaction may be open.
func (s *Session) sweep(ctx context.Context) error {
	for t := &s.guards.twins; len(t.litter) > 0 && s.guards.prepared; t.litter = t.litter[1:] {
		if _, err := s.link.Query(ctx, "DEALLOCATE "+t.litter[0]); err != nil && !refused(err) {
			return err
		}
	}
	return nil
}

// send sends m. The rows of a statement that it carries stay open, in s.running.
func (s *Session) send(ctx context.Context, m message) (results []wire.Result, err error) {
	if m.results == 0 {
		return s.link.Query(ctx, m.script)
	}
	if results, s.running.rows, err = s.link.Open(ctx, m.script, m.results); err != nil {
		s.guards.twins.abandon(&s.running, false)
	}
	return results, err
}

// discard drops the rows of a carried statement, if there are any.
func (s *Session) discard() error {
	rows := s.running.rows
	if s.running.rows = nil; rows == nil {
		return nil
	}
	err := rows.Close()
	s.guards.twins.abandon(&s.running, err == nil)
	return s.check(err)
}

// argumentList writes args as untyped literals, which the server reads just as it reads
// lib/pq's parameters. It takes only numbers, booleans, UUIDs and integer arrays: those
// need no escaping, and other values should not show wherever a statement's text does.
func argumentList(args []driver.NamedValue) (string, bool) {
	if len(args) == 0 {
		return "", true
	}
	var space [96]byte
	list := append(space[:0], '(')
	for _, arg := range args {
		switch v := arg.Value.(type) {
		case nil:
			list = append(list, "NULL,"...)
			continue
		case int64:
			list = strconv.AppendInt(append(list, '\''), v, 10)
		case float64:
			list = strconv.AppendFloat(append(list, '\''), v, 'f', -1, 64)
		case bool:
			list = strconv.AppendBool(append(list, '\''), v)
		case string:
			if !isUUID(v) && !isIntegerArray(v) {
				return "", false
			}
			list = append(append(list, '\''), v...)
		default:
			return "", false
		}
		list = append(list, "',"...)
	}
	list[len(list)-1] = ')'
	return string(list), true
}

func isUUID(text string) bool {
	return len(text) == 36 && text[8] == '-' && strings.Trim(text, "0123456789abcdefABCDEF-") == ""
}

func isIntegerArray(text string) bool {
	return len(text) >= 2 && text[0] == '{' && text[len(text)-1] == '}' && strings.Trim(text[1:len(text)-1], "0123456789-,") == ""
}
