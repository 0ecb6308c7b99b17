package postgres

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"math"
	"strconv"
	"strings"
	"time"

	"github.com/txcache/txcache/internal/postgres/survey"

	"github.com/lib/pq"

	"github.com/txcache/txcache/internal/cache/tag"
	"github.com/txcache/txcache/internal/cache/upstream"
	"github.com/txcache/txcache/internal/postgres/schema"
	"github.com/txcache/txcache/internal/postgres/wire"
	"github.com/txcache/txcache/interval"
)

// A tick is the first statement of a repeatable-read transaction. Its message asks for all
// that is usually needed. The rest is asked in the same snapshot: if the message has ended
// the transaction, the tick is taken again in one that stays open.

// A cursor is what the next tick is compared with.
type cursor struct {
	ts       interval.Timestamp
	snapshot string // empty if there is nothing to go on from
	feed     string // differs if the feed may have lost a write; empty if there is none
	views    string // the version of each materialized view
	roles    string // differs if they may have changed
	events   bool   // the feed reports changes to definitions
	print    print
	audited  bool // the whole print was taken at this timestamp
	upstream.Definitions
}

func (c *cursor) String() string {
	return strings.Join([]string{c.snapshot, c.feed, strconv.FormatBool(c.events), c.print.glance, c.print.stare,
		strconv.FormatUint(c.Catalog, 16), c.roles, c.views, strconv.FormatBool(c.audited)}, "|")
}

func parseCursor(p upstream.Position) cursor {
	parts := strings.Split(p.Cursor, "|")
	if len(parts) != 9 {
		return cursor{}
	}
	c := cursor{ts: p.TS, snapshot: parts[0], feed: parts[1], roles: parts[6], views: parts[7], events: parts[2] == "true", print: print{parts[3], parts[4]}}
	c.audited = parts[8] == "true"
	c.Catalog, _ = strconv.ParseUint(parts[5], 16, 64)
	c.Tracked, c.Refreshed = c.feed != "", c.views != ""
	return c
}

// Adopt returns another process's tick for one that goes on from since. A change that fires no
// event trigger is reported when the other process audits, in a step that this one may have passed
// already. So this one keeps the print that its own audit will compare with.
func Adopt(tick upstream.Tick, since upstream.Position) upstream.Tick {
	own, other := parseCursor(since), parseCursor(tick.Position)
	if since.Epoch == tick.Epoch && own.events && other.events {
		other.print, other.audited = own.print, own.audited && since.TS == tick.TS
		tick.Cursor = other.String()
	}
	return tick
}

// A ticking is one attempt at a tick.
type ticking struct {
	*conn
	since  upstream.Position
	prev   cursor
	keep   bool   // leave the transaction open
	pin    string // if set, export the snapshot; it is a script to run first
	lock   string // another, which may fail or wait as the user's statement would
	doubts bool   // a message has failed, so the feed may be gone

	// These say what the message asks for.
	mode                        mode
	audits, glances, identifies bool
	watch                       watch

	// These are what has been answered.
	view      view
	pid, name string // of the backend, and of the exported snapshot
	loaded    int64
	hasSchema bool
	poll      *schema.Poll
	print     print
	views     string
}

// errUnfinished means that a tick needs more than its message has asked for.
var errUnfinished = errors.New("txcache: the tick needs an open transaction")

func (c *conn) ticking(r upstream.Request, keep bool) *ticking {
	t := &ticking{conn: c, since: r.Since, prev: parseCursor(r.Since), keep: keep, mode: mode(c.db.feed.mode.Load())}
	audited := c.db.surveys.audited.Load()
	t.audits = audited == nil || time.Since(*audited) > auditEvery
	t.glances = t.prev.snapshot != "" && (!t.prev.events || t.audits)
	return t
}

// script returns the message, which must follow the end of any transaction.
func (t *ticking) script() string {
	head := "SELECT pg_catalog.pg_current_snapshot(), pg_catalog.pg_backend_pid(), pg_catalog.timestamptz_send(pg_catalog.pg_conf_load_time()), " +
		"CASE WHEN " + survey.MovedSQL + "$1::pg_catalog.text THEN " + t.mode.expression() + " END"
	if t.pin != "" {
		head += ", pg_catalog.pg_export_snapshot()"
	}
	script := beginSQL + t.pin + t.lock + t.call(head, upstream.Digest{}, pq.QuoteLiteral(t.prev.snapshot))
	var more string
	if t.identifies = t.epoch == 0 || t.since.Epoch != 0 && t.epoch != t.since.Epoch; t.identifies {
		more = "; " + identifySQL
	}
	if t.glances {
		more += "; " + t.glanceSQL()
	}
	switch {
	case !t.keep:
		return script + more + "; COMMIT"
	case more != "":
		return script + "; " + strings.TrimSuffix(savepoint, "; ") + more + "; " + undo
	}
	return script
}

// conclude takes the outcome of the message, and does whatever else the tick needs. After
// an error no transaction is open, unless the connection is lost.
func (t *ticking) conclude(ctx context.Context, results []wire.Result, err error) (upstream.Tick, error) {
	open, keep := t.keep || err != nil, t.keep
	var tick upstream.Tick
	for tries := 0; ; tries++ {
		if err == nil {
			tick, err = t.interpret(ctx, results)
		} else if missing(err) || t.lock != "" && answered(ctx, err) { // the user's statement is about to say why
			err = errUnfinished
		} else if refused(err) && tries < 2 { // ask for each part by itself, to find which fails
			t.mode, t.glances, t.doubts = noFeed, false, true
			err = errUnfinished
		}
		if tries > 2 || !errors.Is(err, errUnfinished) && !errors.Is(err, ErrPinAgain) {
			break
		}
		before := ""
		if open {
			before = "ROLLBACK; "
		}
		t.keep, t.lock, t.poll, t.print, open = true, "", nil, print{}, true
		results, err = t.Query(ctx, before+t.script())
	}
	if open && (err != nil || !keep) && t.link.Valid() && ctx.Err() == nil {
		if _, endErr := t.Query(ctx, "ROLLBACK"); endErr != nil {
			t.link.Spoil()
			return upstream.Tick{}, endErr
		}
	} else if open && err != nil {
		t.link.Spoil()
		return upstream.Tick{}, err
	}
	if err != nil && ctx.Err() == nil {
		return upstream.Tick{}, fmt.Errorf("%w: %s", upstream.ErrNoTick, describe(err))
	}
	return tick, err
}

// describe leaves out the server's message, which may quote a value.
func describe(err error) string {
	if code := wire.Code(err); code == "42501" {
		return "the role may not read the system catalogs (SQLSTATE 42501)"
	} else if code != "" {
		return "SQLSTATE " + code
	}
	return err.Error()
}

// more asks for something else in the tick's snapshot.
func (t *ticking) more(ctx context.Context, script func() string) ([]wire.Result, error) {
	if !t.keep {
		return nil, errUnfinished
	}
	results, err := sheltered{t.conn}.Query(ctx, script())
	if missing(err) {
		results, err = sheltered{t.conn}.Query(ctx, script())
	}
	return results, err
}

func (t *ticking) interpret(ctx context.Context, results []wire.Result) (tick upstream.Tick, err error) {
	if err := t.parse(ctx, results); err != nil {
		return tick, err
	}
	tick = upstream.Tick{Position: upstream.Position{Epoch: t.epoch, TS: t.view.ts}}
	tick.Config = t.db.reloads.note(t.backends[t.pid], t.loaded)
	prev := t.prev
	if t.epoch != t.since.Epoch || t.view.ts < prev.ts {
		if prev = (cursor{}); t.still() { // by chance, in another epoch
			t.prev, t.glances = prev, false
			return tick, errUnfinished
		}
	}
	if prev.snapshot != "" && prev.ts == t.view.ts {
		// Nothing committed, so whatever differs is left for a step that can carry it.
		tick.Cursor, tick.Definitions = t.since.Cursor, prev.Definitions
		if t.overdue() && t.print.stare != "" {
			if prev.audited = true; t.print != prev.print { // so there has been a change that no step has carried
				tick.Config = t.db.reloads.force()
			}
			tick.Cursor = prev.String()
		}
		if prev.Tracked {
			_, _, err = t.writes(ctx, &prev, false)
		}
		return tick, err
	}
	if err := t.detect(ctx); err != nil {
		return tick, err
	}
	next := cursor{ts: t.view.ts, snapshot: t.view.text, print: prev.print, views: prev.views, Definitions: prev.Definitions}
	changes, suspicion := t.logged(&prev, &next)
	defined, err := t.redefined(ctx, &prev, &next, suspicion)
	if err != nil {
		return tick, err
	}
	changes = tag.Compact(append(changes, defined...), math.MaxInt)
	from, written := prev.ts, []tag.Tag(nil)
	if next.Tracked {
		if from, written, err = t.writes(ctx, &prev, len(defined) > 0); err != nil {
			return tick, err
		}
	}
	if len(written) > 0 {
		changes = tag.Compact(append(changes, written...), math.MaxInt)
	}
	if prev.snapshot != "" && from < t.view.ts {
		tick.Steps = []upstream.Step{{From: from, To: t.view.ts, Changes: changes}}
	}
	tick.Cursor, tick.Definitions = next.String(), next.Definitions
	return tick, nil
}

func (t *ticking) still() bool { return t.view.text == t.prev.snapshot }

// overdue reports whether an audit is needed even if nothing has finished since prev.
func (t *ticking) overdue() bool { return t.audits && !t.prev.audited }

// parse reads the answer to the message, and makes sure of the epoch.
func (t *ticking) parse(ctx context.Context, results []wire.Result) error {
	head, err := row(results, 0, 4)
	if err != nil {
		return err
	}
	if t.view, err = parseView(head[0]); err != nil || len(head[2]) != 8 {
		return errReply
	}
	t.pid, t.loaded, t.name = head[1], int64(binary.BigEndian.Uint64([]byte(head[2]))), head[len(head)-1]
	if t.hasSchema = t.mode != noFeed || head[3] == "true"; t.mode != noFeed && !t.still() {
		t.read(head[3])
	}
	if results = results[1:]; t.identifies {
		if err := t.identify(results, 0); err != nil {
			return err
		}
		results = results[1:]
	}
	if t.glances && (!t.still() || t.overdue()) {
		if err := t.glanced(results); err != nil {
			return err
		}
	}
	if t.backends[t.pid] != nil {
		return nil
	}
	t.db.pooled.Store(true)
	if results, err = t.more(ctx, func() string { return identifySQL }); err != nil {
		return err
	}
	return t.identify(results, 0)
}
