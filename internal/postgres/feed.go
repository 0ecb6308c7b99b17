package postgres

import (
	"context"
	"errors"
	"sync"
	"sync/atomic"
	"time"

	"github.com/lib/pq"

	"github.com/txcache/txcache/internal/cache/tag"
	"github.com/txcache/txcache/internal/cache/upstream"
	"github.com/txcache/txcache/internal/encoding/sqltext"
	"github.com/txcache/txcache/internal/postgres/schema"
	"github.com/txcache/txcache/internal/postgres/wire"
	"github.com/txcache/txcache/interval"
)

const (
	// detectEvery is how often a schema txcache that falls short is looked at again.
	detectEvery = time.Second
	// feedTimeout bounds a call of a Feed, for which other ticks wait.
	feedTimeout = 3 * time.Second
	maxBacklog  = 256
)

// A Feed reports writes by other means than triggers. Schema changes are still
// read from schema txcache. Calls of Changes do not overlap.
type Feed interface {
	// Changes returns the writes that next sees and prev does not, or that it cannot
	// tell. q reads at next's snapshot or a later one, and survives errors. prev is the
	// zero Export if there is none.
	Changes(ctx context.Context, q wire.Querier, prev, next Export) (changes []tag.Tag, complete bool, err error)
	// Redefined comes before a call of Changes in whose step a definition may have changed.
	Redefined()
	// Tracked is a readset.Tracker.
	Tracked(ctx context.Context, q wire.Querier, tables []uint32) (map[uint32]tag.Tracking, error)
	Close()
}

// ErrPinAgain is how a [Feed] that has just started asks for a newer snapshot. It
// never asks twice running.
var ErrPinAgain = errors.New("the feed started after the snapshot was taken")

// A mode is how schema txcache is read.
type mode int32

const (
	noFeed mode = iota
	polls       // it is from before there were ticks
	ticks
)

// expression gives the changes since the snapshot in $1, or with no feed whether there may be one.
func (m mode) expression() string {
	switch m {
	case polls:
		return schema.PollCall
	case ticks:
		return schema.TickCall
	}
	return "pg_catalog.to_regnamespace('txcache') IS NOT NULL"
}

// feed is what the ticks of one DB share.
type feed struct {
	mode atomic.Int32

	mu       sync.Mutex
	detected time.Time
	problem  string // what was last logged

	// Ticks overlap and a Feed only goes forward, so what it has said is kept until the
	// caller has taken it in.
	turn    turn
	last    Export
	backlog []upstream.Step // with no gaps, up to last
}

// read takes in the answer of schema txcache.
func (t *ticking) read(answer string) {
	if poll, err := schema.ParsePoll(wire.Result{{answer}}); err == nil {
		t.poll = &poll
	} else {
		t.db.setMode(noFeed, err.Error())
	}
}

// detect looks at schema txcache if it has failed, or may have been installed.
func (t *ticking) detect(ctx context.Context) error {
	f := &t.db.feed
	if t.mode == ticks && !t.doubts {
		return nil
	} else if !t.hasSchema {
		t.db.setMode(noFeed, "the feed is not installed; run txcache install")
		return nil
	}
	f.mu.Lock()
	due := time.Since(f.detected) > detectEvery || t.glances && t.print.glance != t.prev.print.glance
	f.mu.Unlock()
	if !due && !t.doubts && t.mode == mode(f.mode.Load()) {
		return nil
	} else if !t.keep {
		return errUnfinished
	}
	installed, err := schema.Detect(ctx, sheltered{t.conn})
	if err != nil {
		return err
	}
	f.mu.Lock()
	f.detected = time.Now()
	f.mu.Unlock()
	found := polls
	if installed.Ticks {
		found = ticks
	} else if !installed.Usable {
		found = noFeed
	}
	if found != t.mode && found != noFeed {
		results, err := t.more(ctx, func() string {
			return sqltext.Bind("SELECT "+found.expression(), []string{pq.QuoteLiteral(t.prev.snapshot)})
		})
		if refused(err) {
			found, installed.Problem = noFeed, "the feed cannot be read (SQLSTATE "+wire.Code(err)+"); run txcache install"
		} else if answer, shapeErr := row(results, 0, 1); err != nil || shapeErr != nil {
			return errors.Join(err, shapeErr)
		} else {
			t.read(answer[0])
		}
	}
	if t.mode = found; found == noFeed {
		t.poll = nil
	}
	if t.poll != nil || found == noFeed {
		t.db.setMode(found, installed.Problem)
	}
	return nil
}

// setMode also logs a change in whether the feed can be read.
func (db *DB) setMode(m mode, problem string) {
	f := &db.feed
	f.mu.Lock()
	defer f.mu.Unlock()
	switch f.mode.Store(int32(m)); problem {
	case f.problem:
	case "":
		db.options.Logger.Info("txcache: reading the feed; entries last until their rows change")
	default:
		db.options.Logger.Info("txcache: entries last only until the next write to the server", "reason", problem)
	}
	f.problem = problem
}

// A suspicion is what the feed says of definitions.
type suspicion uint8

const (
	unchanged  suspicion = iota
	maintained           // an index has been built or a view refreshed, at most
	redefined            // even if the catalog is as it was, it may not have been meanwhile
)

// logged returns what schema txcache says has changed.
func (t *ticking) logged(prev, next *cursor) (changes []tag.Tag, s suspicion) {
	if next.Tracked = t.poll != nil; !next.Tracked && !prev.Tracked {
		return []tag.Tag{tag.Schema}, unchanged
	} else if !next.Tracked {
		return []tag.Tag{tag.Schema}, redefined
	}
	next.feed, next.roles, next.events = "+"+t.poll.Shared, t.poll.Roles, t.poll.Events && t.mode == ticks
	for changes = t.poll.Changes; len(changes) > 0 && changes[0].Table <= schema.Resurvey; changes = changes[1:] {
		if s = max(s, maintained); changes[0].Table != schema.Resurvey {
			s = redefined
		}
	}
	switch {
	case t.poll.Lost || next.feed != prev.feed || next.events != prev.events || s == redefined && t.mode == polls:
		return []tag.Tag{tag.Schema}, redefined
	case next.roles != prev.roles:
		return changes, redefined
	}
	return changes, s
}

// writes returns what the Feed, if there is one, says has changed since from. That is prev,
// or a later tick that the caller has taken in.
func (t *ticking) writes(ctx context.Context, prev *cursor, reread bool) (from interval.Timestamp, changes []tag.Tag, err error) {
	f, source := &t.db.feed, t.db.options.Feed
	if source == nil {
		return prev.ts, nil, nil
	}
	ctx, cancel := context.WithTimeout(ctx, feedTimeout)
	defer cancel()
	if err := f.turn.take(ctx); err != nil {
		return 0, nil, err
	}
	defer f.turn.give()
	if f.last.Epoch != t.epoch || f.last.TS < prev.ts || prev.snapshot == "" && t.since.Epoch != 0 {
		f.last, f.backlog = Export{Snapshot: prev.snapshot, Epoch: t.epoch, TS: prev.ts}, nil
	}
	if next := (Export{Snapshot: t.view.text, Epoch: t.epoch, TS: t.view.ts}); next.TS >= f.last.TS {
		var q wire.Querier = t.conn
		if t.keep {
			q = sheltered{t.conn}
		}
		if reread {
			source.Redefined()
		}
		changes, complete, err := source.Changes(ctx, q, f.last, next)
		if err != nil {
			return 0, nil, err
		} else if !complete {
			changes = []tag.Tag{tag.Schema}
		}
		if next.TS > f.last.TS {
			f.backlog = append(f.backlog, upstream.Step{From: f.last.TS, To: next.TS, Changes: changes})
		}
		f.last = next
	}
	for len(f.backlog) > 0 && f.backlog[0].To <= prev.ts || len(f.backlog) > maxBacklog {
		f.backlog = f.backlog[1:]
	}
	from = f.last.TS
	for _, step := range f.backlog {
		if from = min(from, step.From); step.From < t.view.ts {
			changes = append(changes, step.Changes...)
		}
	}
	return max(from, prev.ts), changes, nil
}
