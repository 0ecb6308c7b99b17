package postgres

import (
	"cmp"
	"context"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/lib/pq"

	"github.com/txcache/txcache/internal/cache/upstream"
	"github.com/txcache/txcache/internal/driver/backend"
	"github.com/txcache/txcache/internal/postgres/wire"
	"github.com/txcache/txcache/interval"
)

const (
	// maxPrelude bounds the statements kept for beginning again.
	maxPrelude = 256
	// refuseFor is how long an unsupported server is not asked again.
	refuseFor = time.Second
	// endTimeout bounds the end of a transaction whose context is over.
	endTimeout = time.Second
)

// A Session runs the reads of one Link. It sends nothing until it has to.
type Session struct {
	conn
	connection
	transaction

	assumed   *state // what hits have relied on while there was no connection
	refusal   upstream.Reason
	refusedAt time.Time
}

// connection is what is known of the settings of the Link's connection.
type connection struct {
	noticed      int    // the dial that this is about
	outer        *state // as they last were outside a transaction, or nil
	sure         bool   // they still are
	pristine     bool   // no statement can have changed them
	sqlTx        sqlTx
	hasTemporary bool     // it has a schema for temporary objects,
	temporary    string   // and these are in it
	defined      []string // custom settings that SET LOCAL has brought into being
}

// sqlTx says whether the user has begun a transaction with SQL.
type sqlTx uint8

const (
	noSQLTx sqlTx = iota
	maybeSQLTx
	inSQLTx
)

// A phase is where the server's transaction stands.
type phase uint8

const (
	idle       phase = iota // there is none
	replayable              // beginning again, with the prelude, would restore all of it
	bound                   // it may hold a cursor, a lock or a setting that has to last
	aborted                 // by an error
	detached                // the user has ended it with SQL
)

type transaction struct {
	phase phase
	at    *Export // nil on a snapshot of its own
	lock  string  // a script to run before taking that

	local  *state // nil while it is the connection's
	unsure bool   // a statement may have changed it
	taints bool   // the connection's state will be unknown afterwards

	prelude  []change
	sent     int  // how much of it the server has had
	lasting  bool // some of it has to reach the user's COMMIT
	overflow bool // some of it has been forgotten

	running   running
	unsettled []*running
	unguarded footprint
}

// A change is a statement that read nothing and changed the session.
type change struct {
	wire.Statement
	settings []string
}

// NewSession implements [backend.Backend].
func (db *DB) NewSession(link *wire.Link) backend.Session {
	return &Session{conn: conn{db: db, link: link, mark: mark}}
}

// notice starts afresh if the Link has a new connection.
func (s *Session) notice() {
	if s.noticed != s.link.Dials() {
		s.connection = connection{noticed: s.link.Dials(), pristine: true}
	}
}

func (s *Session) connect(ctx context.Context) error {
	defer s.notice()
	return s.dial(ctx)
}

// Admit implements [backend.Session].
func (s *Session) Admit(ctx context.Context, defaultLevel bool) (upstream.Reason, error) {
	if s.refusal.Kind != "" && time.Since(s.refusedAt) < refuseFor {
		return s.refusal, nil
	}
	var err error
	st := s.current()
	if s.refusal = (upstream.Reason{}); st == nil || s.sqlTx == maybeSQLTx || st.server != "" || st.serializable && defaultLevel && !s.sure {
		s.assumed, s.sure = nil, false // a standby may have been promoted
		if err = s.Learn(ctx); wire.Code(err) == "25P02" || err == nil && !s.outer.idle {
			s.sqlTx, s.sure, err = inSQLTx, false, nil
		} else if err == nil {
			s.sqlTx, st = noSQLTx, s.outer
		}
	}
	switch {
	case s.sqlTx == inSQLTx:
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
	if s.sure, s.pristine, s.assumed = false, false, nil; mayBegin {
		s.sqlTx = maybeSQLTx
	}
}

// Known implements [backend.Session].
func (s *Session) Known() bool { return s.sure || s.link.Dials() == 0 }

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
	if (s.phase == replayable || s.phase == bound) && wire.Code(err) != "" {
		s.phase = aborted
	}
	return err
}

// send sends a message of ours, after ending any transaction. A probe rides on it unless the
// state is sure. conclude is given the rest of the outcome. If send fails with
// [upstream.ErrStateChanged], conclude has succeeded.
func (s *Session) send(ctx context.Context, script func() string, conclude func([]wire.Result, error) error) error {
	return s.link.Retry(ctx, func() error {
		if err := s.connect(ctx); err != nil {
			return err
		}
		var before string
		if s.phase != idle {
			before = "ROLLBACK; "
		}
		s.phase, s.at, s.unsettled, s.unguarded = idle, nil, nil, footprint{}
		customs, began, probes := *s.db.customs.Load(), time.Now(), !s.sure
		if probes && s.assumed != nil {
			customs = slices.AppendSeq(slices.Clone(customs), maps.Keys(s.assumed.custom))
		}
		if probes {
			before += "BEGIN; " + s.probeSQL(customs) + "; COMMIT; "
		}
		over := s.db.spares.watch()
		results, err := s.conn.Query(ctx, before+script())
		over()
		var changed error
		if probes && len(results) > 0 {
			if st, _ := s.parseProbe(results, customs); st != nil {
				st.Learned = began
				changed = s.adopt(st)
			}
			results = results[1:]
		}
		return cmp.Or(conclude(results, err), changed)
	})
}

// Tick implements [upstream.Session].
func (s *Session) Tick(ctx context.Context, r upstream.Request) (upstream.Tick, error) {
	return s.tick(ctx, r, false)
}

// Locate implements [upstream.Session].
func (s *Session) Locate(ctx context.Context, r upstream.Request) (upstream.Tick, error) {
	if s.overflow {
		return upstream.Tick{}, upstream.ErrPinGone
	}
	return s.tick(ctx, r, true)
}

func (s *Session) tick(ctx context.Context, r upstream.Request, keep bool) (tick upstream.Tick, err error) {
	var t *ticking
	err = s.send(ctx, func() string {
		if t = s.ticking(r, keep); keep {
			t.lock, s.lock = s.lock, ""
		}
		return t.script()
	}, func(results []wire.Result, err error) error {
		if tick, err = t.conclude(ctx, results, err); err == nil && keep {
			s.began(nil)
		}
		return err
	})
	return tick, err
}

// Begin implements [upstream.Session].
func (s *Session) Begin(ctx context.Context, at upstream.Snapshot) error {
	if s.overflow {
		return upstream.ErrPinGone
	}
	script, locks := beginSQL, at == nil && s.lock != ""
	var export *Export
	if locks {
		script += s.lock
	} else if at != nil {
		// The names of snapshots are used again after a restart, and on other servers.
		export = new(at.(Exporter).Export())
		script += "SET TRANSACTION SNAPSHOT " + pq.QuoteLiteral(export.ID) + "; SELECT pg_catalog.pg_current_snapshot(), pg_catalog.pg_backend_pid()"
	}
	s.lock = ""
	return s.send(ctx, func() string { return script }, func(results []wire.Result, err error) error {
		if locks && answered(ctx, err) { // the statement is about to say why
			_, err = s.link.Query(ctx, "ROLLBACK; "+beginSQL)
		}
		if s.began(export); at == nil || err != nil && !refused(err) {
			return s.check(err)
		}
		if r, _ := row(results, 0, 2); r != nil && r[0] == export.Snapshot {
			if s.epoch != 0 && s.backends[r[1]] == nil {
				s.db.pooled.Store(true)
			}
			return nil
		}
		if _, err := s.link.Query(ctx, "ROLLBACK"); err != nil {
			return err
		}
		s.phase = idle
		return upstream.ErrPinGone
	})
}

func (s *Session) began(at *Export) {
	if s.phase, s.at, s.sent = replayable, at, 0; s.lasting {
		s.phase = bound
	}
}

// Timestamp implements [upstream.Session].
func (s *Session) Timestamp(ctx context.Context) (interval.Timestamp, error) {
	results, err := s.link.Query(ctx, "SELECT pg_catalog.pg_current_snapshot()")
	r, shapeErr := row(results, 0, 1)
	if err = cmp.Or(s.check(err), shapeErr); err != nil {
		return 0, err
	}
	v, err := parseView(r[0])
	return v.ts, err
}

// flush gives the server's transaction the rest of the prelude.
func (s *Session) flush(ctx context.Context) (err error) {
	for ; err == nil && s.sent < len(s.prelude) && (s.phase == replayable || s.phase == bound); s.sent++ {
		s.define(s.prelude[s.sent].settings)
		_, err = s.link.Exec(ctx, s.prelude[s.sent].Statement)
	}
	return s.check(err)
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

// remember adds q, which the server has had if sent, to the prelude.
func (s *Session) remember(q *upstream.Query, sent bool) {
	s.unfetch()
	if s.phase != idle && s.sent >= maxPrelude {
		s.prelude, s.sent, s.overflow, s.phase = slices.Clone(s.prelude[s.sent:]), 0, true, max(s.phase, bound)
	}
	if s.prelude = append(s.prelude, change{wire.Statement{Text: q.Text, Args: cloneArgs(q.Args)}, q.Settings}); sent {
		s.sent = len(s.prelude)
	}
}

// Replay implements [upstream.Session]. The statement is sent before the next that
// has to run, if there is one.
func (s *Session) Replay(q *upstream.Query, effect []byte) error {
	if err := s.apply(q, effect); err != nil {
		return err
	}
	s.remember(q, false)
	return nil
}

// End implements [upstream.Session].
func (s *Session) End(commit bool) error {
	phase := s.phase
	s.sure, s.assumed = s.sure && !s.taints, nil
	if s.transaction = (transaction{}); phase == idle {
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
	if commit && phase != aborted {
		script := "COMMIT"
		if phase == detached {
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
