package postgres

import (
	"context"
	"maps"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/lib/pq"

	"github.com/txcache/txcache/internal/cache/upstream"
	"github.com/txcache/txcache/internal/encoding/codec"
	"github.com/txcache/txcache/internal/postgres/wire"
)

// keyedSettings are those that any statement may depend on without naming them.
var keyedSettings = []string{
	"search_path", "TimeZone", "DateStyle", "IntervalStyle", "timezone_abbreviations", "extra_float_digits",
	"bytea_output", "client_encoding", "lc_monetary", "lc_numeric", "lc_time", "default_text_search_config",
	"row_security", "xmlbinary", "xmloption", "array_nulls", "transform_null_equals", "quote_all_identifiers",
	"backslash_quote", "gin_fuzzy_search_limit",
}

// The columns of probeSQL.
const (
	probeIdle = iota
	probeVersion
	probeRecovery
	probeIsolation
	probeStrings
	probeBytes
	probeTemporary
	probeKeyed
	probeWidth
)

// probeSQL takes roles by OID, as their names can be swapped. A transaction has
// the time of its first statement, so equal times show that none was left open.
var probeSQL = `SELECT pg_catalog.now() OPERATOR(pg_catalog.=) pg_catalog.statement_timestamp(),
	pg_catalog.current_setting('server_version_num'), pg_catalog.pg_is_in_recovery(),
	pg_catalog.current_setting('default_transaction_isolation'), pg_catalog.current_setting('standard_conforming_strings'),
	pg_catalog.current_setting('bytea_output'), pg_catalog.pg_my_temp_schema(),
	ROW(pg_catalog.to_regrole(pg_catalog.quote_ident(current_user))::pg_catalog.oid,
	pg_catalog.to_regrole(pg_catalog.quote_ident(session_user))::pg_catalog.oid,
	pg_catalog.current_setting('` + strings.Join(keyedSettings, "'), pg_catalog.current_setting('") + "'))"

// temporarySQL lists the session's temporary objects, which can hide others.
const temporarySQL = `SELECT ARRAY(SELECT ROW(objid, pg_catalog.pg_describe_object(classid, objid, 0)) FROM pg_catalog.pg_depend
	WHERE refclassid = 'pg_catalog.pg_namespace'::pg_catalog.regclass AND refobjid = pg_catalog.pg_my_temp_schema() ORDER BY objid)`

// settingsSQL gives "" for a setting that is not defined, and else "=" and its value.
func settingsSQL(names []string) string {
	columns := make([]string, len(names))
	for i, name := range names {
		columns[i] = "pg_catalog.textcat('=', pg_catalog.current_setting(" + pq.QuoteLiteral(name) + ", true))"
	}
	return "SELECT " + strings.Join(columns, ", ")
}

// A state is a session's settings at one time. Custom settings cannot be listed,
// so their values are fetched as statements turn out to need them.
type state struct {
	upstream.State
	server       string // why the server cannot have pins
	idle         bool   // the user had not begun a transaction with SQL
	serializable bool
	hexBytes     bool   // bytea_output is known to be hex
	base         *state // has the custom settings that this one does not override

	mu     sync.RWMutex
	custom map[string]string
}

func (st *state) value(name string) (string, bool) {
	st.mu.RLock()
	value, ok := st.custom[name]
	st.mu.RUnlock()
	if !ok && st.base != nil {
		return st.base.value(name)
	}
	return value, ok
}

func (st *state) names() []string {
	st.mu.RLock()
	defer st.mu.RUnlock()
	return slices.Collect(maps.Keys(st.custom))
}

func (st *state) set(names, values []string) {
	st.mu.Lock()
	defer st.mu.Unlock()
	if st.custom == nil {
		st.custom = make(map[string]string, len(names))
	}
	for i, name := range names {
		st.custom[name] = values[i]
	}
}

// probe asks the server for the state, and for the named custom settings.
func (s *Session) probe(ctx context.Context, names []string) (*state, error) {
	st := &state{State: upstream.State{Learned: time.Now()}}
	results, err := s.sendProbe(ctx, names)
	if err != nil {
		return nil, s.check(err)
	}
	r, err := row(results, 0, probeWidth)
	if err != nil {
		return nil, err
	}
	if len(names) > 0 {
		values, err := row(results, 1, len(names))
		if err != nil {
			return nil, err
		}
		st.set(names, values)
	}
	// A read-only transaction cannot change them, and its pin may not show them.
	if !s.begun && r[probeTemporary] != "0" {
		if results, err = s.link.Query(ctx, temporarySQL); err != nil {
			return nil, err
		}
		objects, err := row(results, 0, 1)
		if err != nil {
			return nil, err
		}
		s.temporary = strings.TrimPrefix(objects[0], "{}")
	} else if !s.begun {
		s.temporary = ""
	}
	st.Digest = upstream.Sum([]byte(r[probeKeyed] + "\x00" + s.temporary + "\x00" + s.db.options.Salt))
	st.server = unsupported(r[probeVersion], r[probeRecovery])
	st.idle, st.serializable = s.begun || r[probeIdle] == "true", r[probeIsolation] == "serializable"
	if r[probeStrings] != "on" {
		st.Refusal = "nonstandard strings"
	}
	s.mayBeOpen, st.hexBytes = !st.idle, r[probeBytes] == "hex"
	return st, nil
}

// sendProbe uses the prepared statement only outside a transaction, which would be
// aborted if that has gone missing.
func (s *Session) sendProbe(ctx context.Context, names []string) ([]wire.Result, error) {
	more := ""
	if len(names) > 0 {
		more = "; " + settingsSQL(names)
	}
	if s.guards.probes++; !s.begun && !s.mayBeOpen {
		if err := s.prepareGuards(ctx); err != nil {
			return nil, err
		}
		if s.guards.prepared {
			if results, err := s.link.Query(ctx, "EXECUTE txcache_probe_1"+more); !s.guards.refused(err) {
				return results, err
			}
		}
	}
	return s.link.Query(ctx, probeSQL+more)
}

// connState returns the state of the connection apart from the transaction. One
// that has not been dialled is assumed to be like the last new one; see connect.
func (s *Session) connState(ctx context.Context, since time.Time) (*state, error) {
	current := func(st *state) bool { // a standby may have been promoted
		return st != nil && !st.Learned.Before(since) && (st.server == "" || time.Since(st.Learned) < refuseFor)
	}
	if current(s.conn) {
		return s.conn, nil
	}
	if s.link.Dials() == 0 {
		if !current(s.db.defaults.Load()) {
			select {
			case s.db.learning <- struct{}{}:
				defer func() { <-s.db.learning }()
			case <-time.After(time.Second):
			case <-ctx.Done():
				return nil, ctx.Err()
			}
		}
		if st := s.db.defaults.Load(); current(st) {
			s.conn = st
			return st, nil
		}
	}
	s.conn = nil
	err := s.link.Retry(ctx, func() error {
		if err := s.connect(ctx); err != nil {
			return err
		}
		return s.learn(ctx, nil)
	})
	return s.conn, err
}

func (s *Session) learn(ctx context.Context, names []string) (err error) {
	if s.conn, err = s.probe(ctx, names); err == nil && s.pristine && !s.begun {
		s.db.defaults.Store(s.conn)
	}
	return err
}

// connect dials if need be, and checks what was assumed of a new connection.
func (s *Session) connect(ctx context.Context) error {
	if err := s.link.Dial(ctx); err != nil {
		return err
	}
	if assumed := s.conn; s.notice() && assumed != nil {
		names := assumed.names()
		if err := s.learn(ctx, names); err != nil {
			s.conn, s.dials = assumed, 0
			return err
		}
		if s.conn.Digest != assumed.Digest || s.conn.Refusal != assumed.Refusal || slices.ContainsFunc(names, func(name string) bool {
			was, _ := assumed.value(name)
			is, _ := s.conn.value(name)
			// Behind a pooler, a setting is undefined on one backend and empty on the next.
			return strings.TrimPrefix(was, "=") != strings.TrimPrefix(is, "=")
		}) {
			s.astray = s.local != nil
			return upstream.ErrStateChanged
		}
		if s.local != nil && s.local.base != nil {
			s.local.base = s.conn
		}
	}
	if s.astray {
		return upstream.ErrStateChanged
	}
	return nil
}

// notice reports whether the Link has a new connection, and if so starts afresh.
func (s *Session) notice() bool {
	if s.dials == s.link.Dials() {
		return false
	}
	s.connection = connection{dials: s.link.Dials(), pristine: true}
	return true
}

// current returns the state that statements now run in.
func (s *Session) current(ctx context.Context, since time.Time) (_ *state, err error) {
	if s.unsure {
		if s.local, err = s.probe(ctx, nil); err != nil {
			return nil, err
		}
		s.unsure = false
	}
	if s.local != nil {
		return s.local, nil
	}
	return s.connState(ctx, since)
}

// State implements [upstream.Session].
func (s *Session) State(ctx context.Context, since time.Time) (upstream.State, error) {
	if s.failed {
		return upstream.State{Refusal: "aborted transaction"}, nil
	}
	st, err := s.current(ctx, since)
	if err != nil {
		return upstream.State{}, err
	}
	return st.State, nil
}

// Settings implements [upstream.Session].
func (s *Session) Settings(ctx context.Context, names []string) (upstream.Digest, error) {
	st, err := s.current(ctx, time.Time{})
	if err != nil {
		return upstream.Digest{}, err
	}
	var space [128]byte
	text := space[:0]
	for _, name := range names {
		value, ok := st.value(name)
		if !ok {
			if value, err = s.fetchSetting(ctx, name); err != nil {
				return upstream.Digest{}, err
			}
		}
		text = codec.AppendBytes(codec.AppendBytes(text, name), value)
	}
	return upstream.Sum(text), nil
}

// fetchSetting is for a setting that the transaction has not set, so it does not
// matter whether that has begun on the server.
func (s *Session) fetchSetting(ctx context.Context, name string) (string, error) {
	if !s.begun && s.local != nil && s.local.base == nil {
		return "", upstream.ErrStateChanged // between two pins, the server knows nothing of it
	}
	var results []wire.Result
	err := s.link.Retry(ctx, func() (err error) {
		if err = s.connect(ctx); err == nil {
			results, err = s.link.Query(ctx, settingsSQL([]string{name}))
		}
		return s.check(err)
	})
	if err != nil {
		return "", err
	}
	values, err := row(results, 0, 1)
	if err != nil {
		return "", err
	}
	st, err := s.current(ctx, time.Time{})
	if err != nil {
		return "", err
	}
	if st.base != nil {
		st = st.base
	}
	st.set([]string{name}, values)
	return values[0], nil
}

// effect returns what a Setter that has just run did to the state: the digest, and
// the values of the settings that it names.
func (s *Session) effect(ctx context.Context, q *upstream.Query) ([]byte, error) {
	st, err := s.probe(ctx, q.Settings)
	if err != nil {
		return nil, err
	}
	effect := codec.AppendBytes(nil, st.Digest[:])
	for _, name := range q.Settings {
		value, _ := st.value(name)
		effect = codec.AppendBytes(effect, value)
	}
	return effect, nil
}

// apply gives the transaction the state that effect describes.
func (s *Session) apply(q *upstream.Query, effect []byte) error {
	c := codec.NewCursor(effect)
	digest, values := c.Bytes(), make([]string, len(q.Settings))
	for i := range values {
		values[i] = c.Text()
	}
	if c.Err() != nil || len(digest) != len(upstream.Digest{}) {
		return codec.ErrCorrupt
	}
	if s.local == nil {
		s.local = &state{State: s.conn.State, base: s.conn, hexBytes: s.conn.hexBytes}
	}
	s.local.hexBytes = s.local.hexBytes && !slices.Contains(q.Settings, "bytea_output")
	s.local.Digest = upstream.Digest(digest)
	s.local.set(q.Settings, values)
	return nil
}
