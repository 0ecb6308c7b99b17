package postgres

import (
	"context"
	"fmt"
	"slices"
	"strconv"
	"strings"

	"github.com/txcache/txcache/internal/cache/upstream"
	"github.com/txcache/txcache/internal/postgres/wire"
	"github.com/txcache/txcache/interval"
)

// A busy connection guards plain tables without reading the catalog each time.
//
// It prepares a statement that names the tables and holds the literal 'now'. The
// server analyses a prepared statement again after any change to the catalog rows of
// a table that it names, and only then reads the literal anew. So while the statement
// gives the same stamp, the rows are as they were when a full guard last passed, and
// that guard holds for its own pin and every later one.
//
// The same message fetches the statement's join keys, also by a prepared statement.

const (
	maxPrepared = 128 // of each kind, on one connection
	maxUpsets   = 4   // in a row, as when search_path keeps changing; then it is given up
)

// A proof is a full guard that has passed on this connection, and the stamp from
// just before it.
type proof struct {
	execute string
	stamp   []string // nil if there is no proof at present
	print   []uint64
	epoch   uint64
	from    interval.Timestamp // the pin at which it passed
	txn     int                // a change during that transaction would leave the stamp the same
	upsets  int
}

func (p *proof) covers(a *analysis, at *upstream.Pin, txn int) bool {
	return p != nil && p.stamp != nil && p.epoch == at.Epoch && p.from <= at.TS && p.txn != txn && slices.Equal(p.print, a.print.relations)
}

// shortcut guards r's statement and fetches its join keys in at most one round trip,
// that of BEGIN if possible. It reports false if the full guard is needed.
func (s *Session) shortcut(ctx context.Context, at *upstream.Pin, r *running) (bool, error) {
	a, m := r.analysis, &s.guards
	if a == nil || a.Lock == "" || !m.prepared {
		return false, nil
	}
	var p *proof
	if txn, going := m.transactions, s.begun && at == s.at; !going || !s.holds(a) {
		if !going {
			txn++
		}
		if p = m.proofs[a.tables]; !p.covers(a, at, txn) {
			return false, nil
		}
	}
	msg, fetches := s.compose(r, p)
	answers, ok, err := s.deliver(ctx, at, msg)
	if !ok {
		return false, err
	}
	if p != nil {
		if stamp, _ := row(answers, 0, 2); stamp == nil || !slices.Equal(stamp[1:], p.stamp) {
			p.stamp = nil
			p.upsets++
			return false, s.discard()
		}
		p.upsets = 0
	}
	if fetches && len(answers) > 0 {
		r.execution.Fetched(answers[len(answers)-1])
	}
	s.passed(r, a.print, true)
	return true, nil
}

// compose returns the message that checks p, if that is not nil, and does as much of
// r as it can. fetches means that the last of its own results holds the join keys.
func (s *Session) compose(r *running, p *proof) (m message, fetches bool) {
	var statements []string
	results := 0
	if m.showsSnapshot = p != nil; p != nil {
		statements, results = append(statements, r.analysis.Lock, p.execute), results+1
	}
	query, params := r.companion()
	if name := s.guards.companions[query]; name != "" {
		statements, results, fetches = append(statements, "EXECUTE "+name+"("+strings.Join(params, ",")+")"), results+1, true
	}
	// Open rows would keep a new companion from being prepared.
	if results > 0 && !s.guards.wantsCompanion(query, params) {
		if carried := s.carry(r); carried != "" {
			statements, m.results = append(statements, carried), results
		}
	}
	m.script = strings.Join(statements, "; ")
	return m, fetches
}

// deliver sends m with BEGIN, or else under a savepoint. It reports false if the
// server does not take it.
func (s *Session) deliver(ctx context.Context, at *upstream.Pin, m message) (results []wire.Result, ok bool, err error) {
	// A new connection, or one that has lost them, has no prepared statements.
	tried := false
	results, err = s.begin(ctx, at, func() message {
		if tried = s.guards.prepared; !tried {
			return message{}
		}
		return m
	})
	switch {
	case err != nil || !s.guards.prepared:
		return nil, false, err
	case tried || m.script == "":
		return results, len(results) > 0 || m.script == "", nil
	}
	m.script = savepoint + m.script + "; " + release
	if results, err = s.send(ctx, m); refused(err) {
		s.guards.refused(err)
		const noSavepoint = "3B001" // the server could not parse the message
		if _, undoErr := s.link.Query(ctx, undo); wire.Code(undoErr) != noSavepoint {
			err = undoErr
		}
		return nil, false, s.check(err)
	}
	return results, err == nil, s.check(err)
}

// companion returns the query for r's join keys, if it needs one.
func (r *running) companion() (query string, params []string) {
	if r.query.Uncached {
		return "", nil
	}
	if r.execution == nil {
		r.execution = r.analysis.Execute(r.query.Statement, r.query.Args)
	}
	return r.execution.Companion()
}

// wantsCompanion reports whether query has yet to be prepared.
func (m *guardMode) wantsCompanion(query string, params []string) bool {
	_, tried := m.companions[query]
	return len(params) > 0 && !tried && len(m.companions) < maxPrepared
}

// prepareShortcut follows a guard that has locked its tables.
func (s *Session) prepareShortcut(ctx context.Context, r *running, proved bool) error {
	m := &s.guards
	if !m.prepared || !r.guarded || r.analysis.Lock == "" {
		return nil
	}
	if m.proofs == nil {
		m.proofs, m.companions = map[string]*proof{}, map[string]string{}
	}
	if query, params := r.companion(); m.wantsCompanion(query, params) {
		name, err := s.prepare(ctx, query)
		if m.companions[query] = name; err != nil {
			return err
		}
	}
	if proved {
		return nil
	}
	return s.prove(ctx, r.analysis)
}

// prepare returns the name under which it has prepared query, or "" if it could not.
func (s *Session) prepare(ctx context.Context, query string) (string, error) {
	if !s.guards.prepared {
		return "", nil
	}
	name := fmt.Sprintf("txcache_%x", upstream.Sum([]byte(query)))
	_, err := sheltered{s.link}.Query(ctx, "PREPARE "+name+" AS "+query)
	if s.guards.refused(err); refused(err) {
		return "", nil
	}
	return name, s.check(err)
}

// prove takes a stamp for a's tables, which are locked, and guards them after it.
func (s *Session) prove(ctx context.Context, a *analysis) error {
	m := &s.guards
	p := m.proofs[a.tables]
	if p == nil {
		if len(m.proofs) >= maxPrepared {
			return nil
		}
		query := "SELECT pg_catalog.pg_current_snapshot(), pg_catalog.timestamptz_send('now')"
		for _, oid := range a.relations {
			query += ", pg_catalog.pg_table_is_visible('" + strconv.FormatUint(uint64(oid), 10) + "'::pg_catalog.regclass)"
		}
		name, err := s.prepare(ctx, query)
		p = &proof{execute: "EXECUTE " + name}
		if m.proofs[a.tables] = p; name == "" || err != nil {
			p.upsets = maxUpsets
			return err
		}
	}
	if p.upsets >= maxUpsets || p.stamp != nil && p.txn == m.transactions {
		return nil
	}
	p.stamp = nil
	results, err := sheltered{s.link}.Query(ctx, p.execute+"; "+m.relationsSQL(a.relations))
	if m.refused(err); refused(err) {
		return nil
	}
	stamp, rowErr := row(results, 0, 2)
	if err != nil || rowErr != nil {
		return s.check(err)
	}
	seen := readCatalog(results[1:])
	if err := s.judge(ctx, &seen); err != nil || !seen.equal(a.print) {
		return err
	}
	p.stamp, p.print, p.epoch, p.from, p.txn = stamp[1:], a.print.relations, s.at.Epoch, s.at.TS, m.transactions
	return nil
}
