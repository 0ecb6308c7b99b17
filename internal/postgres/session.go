package postgres

import (
	"context"
	"slices"
	"strings"
	"time"

	"github.com/lib/pq"

	"github.com/txcache/txcache/internal/cache/upstream"
	"github.com/txcache/txcache/internal/driver/backend"
	"github.com/txcache/txcache/internal/postgres/wire"
)

const (
	// maxPrelude bounds the statements kept for a move to another pin.
	maxPrelude = 256
	// refuseFor is how long an unsupported server is not asked again.
	refuseFor = time.Second
	// endTimeout bounds the end of a transaction whose context is over.
	endTimeout = time.Second
)

// A Session runs read-only transactions on one Link. It sends nothing until a
// statement has to run.
type Session struct {
	db   *DB
	link *wire.Link
	connection
	transaction

	refusal   upstream.Reason
	refusedAt time.Time
}

// connection is what is known of the Link's connection.
type connection struct {
	dials     int
	conn      *state   // nil if unknown
	pristine  bool     // no statement can have changed it
	mayBeOpen bool     // the user may have begun a transaction with SQL
	temporary string   // its temporary objects
	defined   []string // custom settings that SET LOCAL has brought into being
	guards    guardMode
}

type transaction struct {
	begun    bool
	at       *upstream.Pin // nil on a snapshot of its own
	export   Export
	failed   bool // the server has aborted it
	detached bool // the user has ended it with SQL

	local  *state // nil while it is the connection's
	unsure bool   // a statement may have changed local
	astray bool   // local was derived from a wrong state
	taints bool   // the connection's state will be unknown afterwards

	prelude  []change
	sent     int  // how much of the prelude the server has had
	overflow bool // the prelude is incomplete
	locked   map[uint32]uint64
	running  running
}

// A change is a statement that read nothing and changed the session.
type change struct {
	wire.Statement
	settings []string
}

// NewSession implements [backend.Backend].
func (db *DB) NewSession(link *wire.Link) backend.Session { return &Session{db: db, link: link} }

// Admit implements [backend.Session].
func (s *Session) Admit(ctx context.Context, since time.Time, defaultLevel bool) (upstream.Reason, error) {
	if s.refusal.Kind != "" && time.Since(s.refusedAt) < refuseFor {
		return s.refusal, nil
	}
	s.refusal = upstream.Reason{}
	st, err := s.connState(ctx, since)
	switch {
	case wire.Code(err) == "25P02" || err == nil && !st.idle:
		s.conn = nil
		return upstream.Reason{Kind: "transaction begun with SQL"}, nil
	case err != nil && (s.link.Dials() == 0 || !s.link.Valid() || ctx.Err() != nil):
		return upstream.Reason{}, err
	case err != nil:
		return s.refuse("its settings cannot be read (SQLSTATE " + wire.Code(err) + ")"), nil
	case st.server != "":
		return s.refuse(st.server), nil
	case st.serializable && defaultLevel:
		s.db.logOnce("default_transaction_isolation is serializable; ask for sql.LevelRepeatableRead to cache")
		return upstream.Reason{Kind: "serializable"}, nil
	}
	return upstream.Reason{}, nil
}

func (s *Session) refuse(why string) upstream.Reason {
	s.db.logOnce(why)
	s.refusal, s.refusedAt = upstream.Reason{Kind: "unsupported server", Detail: why}, time.Now()
	return s.refusal
}

func (db *DB) logOnce(reason string) {
	if _, logged := db.logged.LoadOrStore(reason, true); !logged {
		db.options.Logger.Warn("txcache: passing transactions through uncached", "reason", reason)
	}
}

// Touch implements [backend.Session].
func (s *Session) Touch(mayBegin bool) {
	s.notice()
	s.conn, s.pristine, s.mayBeOpen = nil, false, s.mayBeOpen || mayBegin
}

// Known implements [backend.Session].
func (s *Session) Known() bool { return s.conn != nil }

// Prelude implements [backend.Session].
func (s *Session) Prelude() []wire.Statement {
	statements := make([]wire.Statement, len(s.prelude))
	for i, c := range s.prelude {
		statements[i] = c.Statement
	}
	return statements
}

// check notes what err, from a statement, did to the transaction.
func (s *Session) check(err error) error {
	s.failed = s.failed || s.begun && wire.Code(err) != ""
	return err
}

// A message is a script of guards and the like.
type message struct {
	script        string
	showsSnapshot bool // its first result starts with pg_current_snapshot()
	results       int  // if not zero, the running statement follows so many; see carry.go
}

// A rider returns the message to send along with BEGIN.
type rider func() message

// begin makes the server's transaction be at a pin. With a new transaction it also
// runs extra, in the same round trip, and returns its results; if it does not, or
// the server refuses extra, it returns none.
func (s *Session) begin(ctx context.Context, at *upstream.Pin, extra rider) (results []wire.Result, err error) {
	if !s.begun || at != s.at {
		if s.overflow {
			return nil, upstream.ErrPinOutdated
		}
		if len(s.prelude) > 0 {
			extra = nil
		}
		if s.begun {
			results, err = s.start(ctx, at, extra)
		} else {
			err = s.link.Retry(ctx, func() (err error) {
				s.begun = false
				if err = s.connect(ctx); err == nil && at != nil {
					err = s.prepareGuards(ctx)
				}
				if err == nil {
					results, err = s.start(ctx, at, extra)
				}
				return err
			})
		}
	}
	for ; err == nil && s.sent < len(s.prelude); s.sent++ {
		s.define(s.prelude[s.sent].settings)
		_, err = s.link.Exec(ctx, s.prelude[s.sent].Statement)
	}
	return results, s.check(err)
}

func (s *Session) start(ctx context.Context, at *upstream.Pin, extra rider) ([]wire.Result, error) {
	script := beginSQL
	if s.begun {
		script = "ROLLBACK; " + script
	}
	s.begun, s.at, s.sent, s.locked = true, at, 0, nil
	if at == nil {
		_, err := s.link.Query(ctx, script)
		return nil, err
	}
	s.export = at.Snapshot.(Exporter).Export()
	// The names of snapshots are used again after a restart, and on other servers.
	script += "SET TRANSACTION SNAPSHOT " + pq.QuoteLiteral(s.export.ID) + "; "
	s.guards.transactions++
	m, ours := message{}, 0
	if extra != nil {
		m = extra()
	}
	if !m.showsSnapshot {
		script, ours = script+"SELECT pg_catalog.pg_current_snapshot(); ", 1
	}
	if m.script = script + m.script; m.results > 0 {
		m.results += ours
	}
	results, err := s.send(ctx, m)
	if refused(err) && extra != nil {
		s.guards.refused(err)
		return s.start(ctx, at, nil)
	}
	if err != nil && !refused(err) {
		return nil, err
	}
	if r, _ := row(results, 0, 1); r != nil && r[0] == s.export.Snapshot {
		return results[ours:], nil
	}
	if err := s.discard(); err != nil {
		return nil, err
	}
	if _, err := s.link.Query(ctx, "ROLLBACK"); err != nil {
		return nil, err
	}
	s.begun = false
	return nil, upstream.ErrPinGone
}

// define notes that settings are being set locally. After the transaction, a
// custom one that was undefined is the empty string.
func (s *Session) define(settings []string) {
	for _, name := range settings {
		if strings.Contains(name, ".") && !slices.Contains(s.defined, name) {
			s.defined, s.taints, s.pristine = append(s.defined, name), true, false
		}
	}
}

// remember adds q to the prelude.
func (s *Session) remember(q *upstream.Query) {
	if s.overflow = s.overflow || s.begun && s.sent >= maxPrelude; s.overflow && s.sent == len(s.prelude) {
		s.prelude, s.sent = nil, 0
	}
	args := slices.Clone(q.Args)
	for i, arg := range args {
		if b, ok := arg.Value.([]byte); ok {
			args[i].Value = slices.Clone(b)
		}
	}
	s.prelude = append(s.prelude, change{wire.Statement{Text: q.Text, Args: args}, q.Settings})
}

// Replay implements [upstream.Session]. The statement is sent before the next that
// has to run, if there is one.
func (s *Session) Replay(q *upstream.Query, effect []byte) error {
	if err := s.apply(q, effect); err != nil {
		return err
	}
	s.remember(q)
	s.locked = nil
	return nil
}

// End implements [upstream.Session].
func (s *Session) End(commit bool) error {
	tx := s.transaction
	if s.transaction = (transaction{}); tx.taints {
		s.conn = nil
	}
	if !tx.begun {
		return nil
	}
	// Within bounds this, unless it is already over.
	ctx := context.Background()
	if within := s.link.Within; within != nil && within.Err() != nil {
		var cancel context.CancelFunc
		ctx, cancel = context.WithTimeout(ctx, endTimeout)
		defer cancel()
		s.link.Within = nil
	}
	if commit && !tx.failed {
		script := "COMMIT"
		if tx.detached {
			script = "SELECT; COMMIT" // of an aborted transaction, COMMIT alone succeeds
		}
		_, err := s.link.Exec(ctx, wire.Statement{Text: script})
		if wire.Code(err) != "25P02" {
			return s.ended(err)
		}
	}
	if _, err := s.link.Exec(ctx, wire.Statement{Text: "ROLLBACK"}); err != nil || !commit {
		return s.ended(err)
	}
	return pq.ErrInFailedTransaction
}

// ended makes sure that a transaction which may still be open is not pooled.
func (s *Session) ended(err error) error {
	if err != nil {
		s.link.Spoil()
	}
	return err
}
