package postgres

import (
	"context"
	"errors"
	"math"
	"strconv"
	"strings"

	"github.com/txcache/txcache/internal/cache/tag"
	"github.com/txcache/txcache/internal/cache/upstream"
	"github.com/txcache/txcache/internal/postgres/schema"
	"github.com/txcache/txcache/internal/postgres/wire"
)

// ErrPinAgain is how a [Feed] that has just started asks for a newer snapshot. It
// never asks twice running.
var ErrPinAgain = errors.New("the feed started after the snapshot was taken")

// A cursor is what the next pin is compared with. It is zero if the feed could
// not be read.
type cursor struct {
	snapshot string
	events   bool
	shared   string // [schema.Poll.Shared]
}

func (c cursor) String() string {
	return c.snapshot + "|" + strconv.FormatBool(c.events) + "|" + c.shared
}

func parseCursor(text string) cursor {
	parts := strings.SplitN(text, "|", 3)
	if len(parts) != 3 {
		return cursor{}
	}
	return cursor{parts[0], parts[1] == "true", parts[2]}
}

// A report is what the feed said at a pin.
type report struct {
	schema.Poll
	cursor cursor
}

// read gathers the report from the result of the poll, if there is one, and from
// the other feed, if there is one.
func (s *source) read(ctx context.Context, q wire.Querier, polled []wire.Result, since upstream.Position, prev cursor, next Export) (report, error) {
	if len(polled) == 0 {
		return report{}, nil
	}
	poll, err := schema.ParsePoll(polled[0])
	if err != nil {
		s.polls = false
		s.report(err.Error())
		return report{}, nil
	}
	r := report{poll, cursor{next.Snapshot, poll.Events, "+" + poll.Shared}}
	if feed := s.options.Feed; feed != nil {
		// After a schema change the writes do not matter, and the feed looks at the catalog again.
		var from Export
		if since.Epoch == next.Epoch && !r.changesAll(prev) {
			from = Export{Snapshot: prev.snapshot, Epoch: since.Epoch}
		}
		changes, complete, err := feed.Changes(ctx, unlocking{q}, from, next)
		if err != nil {
			return report{}, err
		}
		r.Changes, r.Lost = tag.Compact(append(r.Changes, changes...), math.MaxInt), r.Lost || !complete
	}
	return r, nil
}

// unlocking runs scripts so that they leave no lock, and the transaction usable.
type unlocking struct{ wire.Querier }

func (u unlocking) Query(ctx context.Context, script string) ([]wire.Result, error) {
	results, err := u.Querier.Query(ctx, savepoint+script+"; "+undo)
	if refused(err) {
		_, _ = u.Querier.Query(ctx, undo) // if this fails, so does the next statement
	}
	return results, err
}

// changesAll reports whether anything at all may have changed since prev.
func (r report) changesAll(prev cursor) bool {
	return r.Lost || r.cursor.shared != prev.shared || r.cursor.events != prev.events ||
		len(r.Changes) > 0 && r.Changes[0].Table == tag.Schema.Table
}

// step fills in how the database got from since to p, and returns p's cursor.
func (s *source) step(p *upstream.Pinned, since upstream.Position, prev cursor, r report) cursor {
	follows := p.Epoch == since.Epoch && p.TS >= since.TS
	if follows && p.TS == since.TS {
		// Nothing committed, so whatever differs is left for a step that can carry it.
		return prev
	}
	if s.watch.advance(p.Epoch, p.TS, r.Relations, !follows || r.changesAll(prev)) {
		r.Changes = []tag.Tag{tag.Schema}
	}
	if follows {
		p.Steps = []upstream.Step{{From: since.TS, To: p.TS, Changes: r.Changes}}
	}
	return r.cursor
}
