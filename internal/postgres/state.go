package postgres

import (
	"context"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/lib/pq"

	"github.com/txcache/txcache/internal/cache/upstream"
	"github.com/txcache/txcache/internal/encoding/codec"
	"github.com/txcache/txcache/internal/postgres/wire"
)

// maxCustoms bounds the custom settings that every probe asks for.
const maxCustoms = 32

// keyedSettings are those that any statement may depend on without naming them.
const keyedSettings = "search_path,TimeZone,DateStyle,IntervalStyle,timezone_abbreviations,extra_float_digits," +
	"bytea_output,client_encoding,lc_monetary,lc_numeric,lc_time,default_text_search_config," +
	"row_security,xmlbinary,xmloption,array_nulls,transform_null_equals,quote_all_identifiers," +
	"backslash_quote,gin_fuzzy_search_limit,restrict_nonsystem_relation_kind"

// The columns of a probe.
const (
	probeIdle = iota
	probeVersion
	probeRecovery
	probeIsolation
	probeStrings
	probeUtilities
	probeTemporary
	probeUser
	probeSessionUser
	probeKeyed
	probeCustom // and one more for each name
)

// temporarySQL lists the session's temporary objects, which can hide others.
const temporarySQL = `ARRAY(SELECT ROW(objid, pg_catalog.pg_describe_object(classid, objid, 0)) FROM pg_catalog.pg_depend
	WHERE refclassid = 'pg_catalog.pg_namespace'::pg_catalog.regclass AND refobjid = pg_catalog.pg_my_temp_schema() ORDER BY objid)`

// probeSQL takes roles by OID, as their names can be swapped. A transaction has the time
// of its first statement, so equal times show that none was left open. A custom setting
// comes as "" if it is not defined, and else as "=" and its value.
func (s *Session) probeSQL(customs []string) string {
	temporary := "pg_catalog.pg_my_temp_schema()"
	if s.hasTemporary {
		temporary = temporarySQL
	}
	var b strings.Builder
	b.WriteString(`SELECT pg_catalog.now() OPERATOR(pg_catalog.=) pg_catalog.statement_timestamp(),
	pg_catalog.current_setting('server_version_num'), pg_catalog.pg_is_in_recovery(),
	pg_catalog.current_setting('default_transaction_isolation'), pg_catalog.current_setting('standard_conforming_strings'),
	pg_catalog.current_setting('pg_stat_statements.track_utility', true), ` + temporary + `,
	pg_catalog.to_regrole(pg_catalog.quote_ident(current_user))::pg_catalog.oid,
	pg_catalog.to_regrole(pg_catalog.quote_ident(session_user))::pg_catalog.oid,
	ARRAY(SELECT pg_catalog.current_setting(pg_catalog.unnest('{` + keyedSettings + `}'::pg_catalog.text[]), true))`)
	for _, name := range customs {
		b.WriteString(", pg_catalog.textcat('=', pg_catalog.current_setting(" + pq.QuoteLiteral(name) + ", true))")
	}
	return b.String()
}

// A state is a session's settings at one time. It is never changed in place. Custom
// settings cannot be listed, so they are fetched once statements turn out to need them.
type state struct {
	upstream.State
	server       string // why the server cannot have ticks
	idle         bool   // the user had not begun a transaction with SQL
	serializable bool
	custom       map[string]string
	overlay      bool // the connection's state has the custom settings that this one lacks
}

const unlisted = "?"

// parseProbe returns nil if the probe has to be made again, for the temporary objects.
func (s *Session) parseProbe(results []wire.Result, customs []string) (*state, error) {
	r, err := row(results, 0, probeCustom+len(customs))
	if err != nil {
		return nil, err
	}
	if !s.hasTemporary && r[probeTemporary] != "0" {
		s.hasTemporary, s.temporary = true, unlisted
		return nil, nil
	}
	st := &state{custom: make(map[string]string, len(customs))}
	for i, name := range customs {
		st.custom[name] = r[probeCustom+i]
	}
	// A read-only transaction cannot change them, and its pin may not show them.
	if s.phase == idle && s.hasTemporary {
		s.temporary = strings.TrimPrefix(r[probeTemporary], "{}")
	}
	st.Digest = upstream.Sum([]byte(strings.Join(r[probeUser:probeCustom], "\x00") + "\x00" + s.temporary + "\x00" + s.db.options.Salt))
	st.server = unsupported(r[probeVersion], r[probeRecovery])
	st.idle, st.serializable = s.phase != idle || r[probeIdle] == "true", r[probeIsolation] == "serializable"
	st.Conspicuous = r[probeUtilities] == "on" && r[probeVersion] < "18"
	if st.server != "" {
		st.Refusal = "unsupported server"
	} else if s.temporary == unlisted {
		st.Refusal, s.taints = "temporary object", true
	} else if r[probeStrings] != "on" {
		st.Refusal = "nonstandard strings"
	}
	return st, nil
}

// current returns the state that statements last ran in, if any is known.
func (s *Session) current() *state {
	if s.local != nil {
		return s.local
	}
	if s.notice(); s.link.Dials() == 0 || s.outer == nil {
		return s.db.defaults.Load()
	}
	return s.outer
}

// State implements [upstream.Session]. A connection that has not been dialled is taken to
// be like the last new one, which is checked before it runs anything.
func (s *Session) State(since time.Time) (upstream.State, bool) {
	st := s.current()
	switch {
	case s.phase == aborted:
		return upstream.State{Refusal: "aborted transaction"}, true
	case st == nil:
		return upstream.State{}, false
	case s.local != nil:
		return st.State, !s.unsure
	case st.Learned.Before(since):
		s.sure = false
	case s.link.Dials() == 0:
		s.assumed = st
		return st.State, true
	}
	return st.State, s.sure && !s.unsure
}

// Learn implements [upstream.Session].
func (s *Session) Learn(ctx context.Context) error {
	if s.notice(); s.phase == idle && s.sure || s.phase == aborted {
		return nil
	}
	if s.phase == idle {
		return s.link.Retry(ctx, func() error { return s.learn(ctx, nil) })
	}
	if s.sure && !s.unsure || s.local != nil && !s.unsure {
		return nil
	}
	return s.learn(ctx, nil)
}

// learn probes the session as it is, with more custom settings than the usual.
func (s *Session) learn(ctx context.Context, more []string) error {
	if err := s.connect(ctx); err != nil {
		return err
	} else if err := s.flush(ctx); err != nil {
		return err
	}
	for {
		customs, began := slices.Concat(*s.db.customs.Load(), more), time.Now()
		if s.assumed != nil {
			customs = slices.AppendSeq(customs, maps.Keys(s.assumed.custom))
		}
		for _, c := range s.prelude { // between two snapshots the server could not be asked for them
			customs = append(customs, c.settings...)
		}
		slices.Sort(customs)
		customs = slices.Compact(customs)
		// A prepared statement that has gone missing would abort a transaction.
		script, prepared := s.probeSQL(customs), s.phase == idle && s.sqlTx == noSQLTx && s.prepares()
		if prepared {
			script = s.call(script, upstream.Digest{})
		}
		results, err := s.conn.Query(ctx, script)
		if prepared && missing(err) {
			continue
		} else if err != nil {
			return s.check(err)
		}
		st, err := s.parseProbe(results, customs)
		if err != nil {
			return err
		} else if st == nil {
			continue
		}
		if st.Learned = began; s.phase == idle || s.local == nil && !s.unsure {
			return s.adopt(st)
		}
		s.local, s.unsure = st, false
		return nil
	}
}

// adopt makes st the state of the connection, and checks what was assumed of that.
func (s *Session) adopt(st *state) error {
	assumed := s.assumed
	if s.outer, s.sure, s.assumed = st, true, nil; s.pristine && st.idle {
		s.db.defaults.Store(st)
	}
	if assumed == nil {
		return nil
	}
	same := st.Digest == assumed.Digest && st.Refusal == assumed.Refusal
	for name, was := range assumed.custom {
		// Behind a pooler, a setting is undefined on one backend and empty on the next.
		is, asked := st.custom[name]
		same = same && asked && strings.TrimPrefix(was, "=") == strings.TrimPrefix(is, "=")
	}
	if same {
		return nil
	}
	if s.local != nil { // it was derived from the wrong one
		s.local = &state{State: upstream.State{Refusal: "setting"}}
	}
	return upstream.ErrStateChanged
}

// value returns that of a custom setting, if it is known.
func (s *Session) value(name string) (value string, ok bool) {
	st := s.current()
	if st != nil && st.overlay {
		if value, ok = st.custom[name]; ok {
			return value, true
		}
		if st = s.outer; st == nil {
			st = s.assumed
		}
	}
	if st != nil {
		value, ok = st.custom[name]
	}
	return value, ok
}

// Settings implements [upstream.Session].
func (s *Session) Settings(ctx context.Context, names []string) (upstream.Digest, error) {
	var space [128]byte
	text := space[:0]
	for _, name := range names {
		value, ok := s.value(name)
		if !ok {
			if err := s.fetch(ctx, names); err != nil {
				return upstream.Digest{}, err
			}
			value, _ = s.value(name)
		}
		text = codec.AppendBytes(codec.AppendBytes(text, name), value)
	}
	return upstream.Sum(text), nil
}

// fetch learns custom settings. Those that the transaction has not set are the same whether
// or not that has begun on the server.
func (s *Session) fetch(ctx context.Context, names []string) error {
	if all := slices.Concat(*s.db.customs.Load(), names); len(all) <= maxCustoms {
		slices.Sort(all)
		s.db.customs.Store(new(slices.Compact(all)))
	}
	if s.phase == idle && s.local != nil && !s.local.overlay { // the server knows nothing of it just now
		local := *s.local
		s.local, local.overlay = &local, true
	}
	return s.link.Retry(ctx, func() error { return s.learn(ctx, names) })
}

// effect returns what a Setter that has just run did to the state: the digest, and
// the values of the settings that it names.
func (s *Session) effect(ctx context.Context, q *upstream.Query) ([]byte, error) {
	s.unsure = true
	if err := s.learn(ctx, q.Settings); err != nil {
		return nil, err
	}
	effect := codec.AppendBytes(nil, s.local.Digest[:])
	for _, name := range q.Settings {
		effect = codec.AppendBytes(effect, s.local.custom[name])
	}
	return effect, nil
}

// apply gives the transaction the state that effect describes.
func (s *Session) apply(q *upstream.Query, effect []byte) error {
	c, st := codec.NewCursor(effect), *s.current()
	digest := c.Bytes()
	if st.custom = maps.Clone(st.custom); s.local == nil {
		st.custom, st.overlay = map[string]string{}, true
	}
	for _, name := range q.Settings {
		st.custom[name] = c.Text()
	}
	if c.Err() != nil || len(digest) != len(st.Digest) {
		return codec.ErrCorrupt
	}
	st.Digest, s.local = upstream.Digest(digest), &st
	return nil
}
