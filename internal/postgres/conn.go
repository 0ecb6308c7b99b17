package postgres

import (
	"context"
	"encoding/binary"
	"encoding/hex"
	"errors"
	"strings"
	"sync"
	"time"

	"github.com/txcache/txcache/internal/cache/upstream"
	"github.com/txcache/txcache/internal/encoding/sqltext"
	"github.com/txcache/txcache/internal/postgres/wire"
)

const (
	maxBackends  = 256 // that one connection remembers
	maxPrepared  = 128
	prepareAfter = 4 // messages
)

// mark starts a session's own messages, as PinMark does a spare's.
const mark = "/* txcache */"

// A conn is a connection on which txcache sends messages of its own.
type conn struct {
	db   *DB
	link *wire.Link
	mark string // starts each of them
	knowledge
}

// knowledge is what holds until the link is dialled again.
type knowledge struct {
	dials    int
	identity []string            // the result of identifySQL
	epoch    uint64              // zero until then
	backends map[string]*process // of that epoch, by pid; a pooler has several

	messages int
	prepared map[string]bool
	plain    bool // preparing has failed
	unproven bool // the next message prepares something
	sentinel sentinel
}

// Query implements [wire.Querier].
func (c *conn) Query(ctx context.Context, script string) ([]wire.Result, error) {
	results, err := c.link.Query(ctx, c.mark+script)
	if code := wire.Code(err); code == "26000" && !c.unproven { // as after DISCARD ALL
		c.prepared = nil
	} else if err != nil && c.unproven {
		c.plain = true
		c.db.pooled.CompareAndSwap(false, code == "42P05")
	}
	c.unproven, c.messages = false, c.messages+1
	return results, err
}

// missing reports whether err is about a prepared statement of ours, so that another try will work.
func missing(err error) bool { return wire.Code(err) == "26000" || wire.Code(err) == "42P05" }

// dial connects if need be.
func (c *conn) dial(ctx context.Context) error {
	err := c.link.Dial(ctx)
	if c.dials != c.link.Dials() {
		c.knowledge = knowledge{dials: c.link.Dials()}
	}
	return err
}

// prepares reports whether the connection is worth preparing on, and is not a pooler's.
func (c *conn) prepares() bool { return c.messages >= prepareAfter && !c.plain && !c.db.pooled.Load() }

// genericSQL is for statements of ours that have one good plan, which is dear to make.
const genericSQL = "SET LOCAL plan_cache_mode = force_generic_plan; "

// call returns a script that runs query with quoted params, by a prepared statement where
// that works. Statements are named for their text and version, so one name means one thing
// on any backend.
func (c *conn) call(query string, version upstream.Digest, params ...string) string {
	if !c.prepares() {
		if len(params) == 0 {
			return query
		}
		return sqltext.Bind(query, params)
	}
	sum := upstream.Sum(append(version[:], query...))
	name, script := "txcache_"+hex.EncodeToString(sum[:10]), ""
	if !c.prepared[name] {
		if len(c.prepared) >= maxPrepared || c.prepared == nil {
			for old := range c.prepared {
				script += "DEALLOCATE " + old + "; "
			}
			c.prepared = map[string]bool{}
		}
		c.prepared[name], c.unproven = true, true
		script += "PREPARE " + name + " AS " + query + "; "
	}
	if len(params) == 0 {
		return script + "EXECUTE " + name
	}
	return script + "EXECUTE " + name + "(" + strings.Join(params, ",") + ")"
}

// The columns of identifySQL.
const (
	identityVersion = iota
	identityRecovery
	identityPID
	identityApplication
	identityIdleTimeout
	identityTimeout
	identityEpoch // and those after it
	identityWidth = identityEpoch + 3
)

// identifySQL finds the epoch. The start of the postmaster tells of restarts and of
// other servers. A crash that the postmaster survives resets the statistics.
const identifySQL = `SELECT pg_catalog.current_setting('server_version_num'), pg_catalog.pg_is_in_recovery(),
	pg_catalog.pg_backend_pid(), pg_catalog.current_setting('application_name'),
	pg_catalog.current_setting('idle_in_transaction_session_timeout'), pg_catalog.current_setting('transaction_timeout', true),
	pg_catalog.timestamptz_send(pg_catalog.pg_postmaster_start_time()),
	pg_catalog.timestamptz_send(pg_catalog.pg_stat_get_bgwriter_stat_reset_time()),
	(SELECT oid FROM pg_catalog.pg_database WHERE datname OPERATOR(pg_catalog.=) pg_catalog.current_database())`

// introduce finds the epoch. The statistics stand still in a transaction, so before must end any.
func (c *conn) introduce(ctx context.Context, before string) error {
	results, err := c.Query(ctx, before+identifySQL)
	if err != nil {
		return err
	}
	return c.identify(results, 0)
}

// identify takes in the result of identifySQL.
func (c *conn) identify(results []wire.Result, i int) error {
	r, err := row(results, i, identityWidth)
	if err != nil {
		return err
	}
	if why := unsupported(r[identityVersion], r[identityRecovery]); why != "" {
		return errors.New(why)
	}
	sum := upstream.Sum([]byte(strings.Join(r[identityEpoch:], "|")))
	if epoch := binary.LittleEndian.Uint64(sum[:]) | 1; epoch != c.epoch || len(c.backends) > maxBackends {
		c.epoch, c.backends = epoch, map[string]*process{}
	}
	if c.identity = r; c.backends[r[identityPID]] == nil {
		c.backends[r[identityPID]] = new(process)
	}
	if len(c.backends) > 1 {
		c.db.pooled.Store(true)
	}
	return nil
}

// A process is one backend, as it last read the server's configuration.
type process struct {
	loaded int64
	seen   time.Time
}

// reloads tells when the server has reloaded its configuration. Each backend does so when it
// is next used, and says when that was; the first to do so speaks for all that were idle.
type reloads struct {
	mu      sync.Mutex
	loaded  int64
	noticed time.Time
}

// note takes in what p says, and returns [upstream.Tick.Config].
func (r *reloads) note(p *process, loaded int64) int64 {
	r.mu.Lock()
	defer r.mu.Unlock()
	now := time.Now()
	if loaded > r.loaded && (p.loaded == 0 || loaded != p.loaded && !p.seen.Before(r.noticed)) {
		r.loaded, r.noticed = loaded, now
	}
	p.loaded, p.seen = loaded, now
	return r.loaded
}

// force counts a reload, which drops every entry even if no transaction has finished.
func (r *reloads) force() int64 {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.loaded++
	return r.loaded
}
