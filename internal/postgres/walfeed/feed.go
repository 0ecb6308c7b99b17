// Package walfeed is the feed that reads logical replication.
//
// The order of the WAL is not the order in which commits become visible. So commits
// wait in a backlog, and each is given to the first pin whose snapshot sees it.
//
//	feed.go      what a pin asks, and when the answer can be trusted
//	barrier.go   waiting for the stream to pass a pin
//	backlog.go   the commits that the pins have not passed; snapshot.go, who sees them
//	stream.go    the slot and its connection; connect*.go, the way there
//	room.go      whether the server has room for a stream; warden.go, when it must go
//	aside.go     the stream's ordinary connection; pace.go, reading in batches
//	decoder.go   open transactions; rows.go, the tags of a row
//	install.go   what the server and the role must allow
package walfeed

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"math/rand/v2"
	"slices"
	"strconv"
	"time"

	"github.com/txcache/txcache/internal/cache/tag"
	"github.com/txcache/txcache/internal/driver/config"
	"github.com/txcache/txcache/internal/postgres"
	"github.com/txcache/txcache/internal/postgres/schema"
	"github.com/txcache/txcache/internal/postgres/wire"
)

const (
	// startPatience is how long a pin waits for a new stream, unless the last failed.
	startPatience = time.Second
	// lagPatience is how long a pin waits for the stream to pass it, and
	// laggingPatience how long if the pin before it gave up.
	lagPatience     = 500 * time.Millisecond
	laggingPatience = 20 * time.Millisecond

	minRetry = 100 * time.Millisecond
	maxRetry = 5 * time.Second
)

// A Feed implements [postgres.Feed]. It vouches for a step only if:
//
//  1. The stream is of the pin's server and database.
//  2. What is published is the same at both ends of the step, and is what the
//     stream has been decoded by. A change to it comes after a call of Redefined,
//     and then the catalog is read again. If that happens at a snapshot past
//     the step, it speaks only for steps that begin at that snapshot or after.
//  3. Each transaction of the step that may have written to the database began
//     after 1 and 2 came to hold.
//  4. The backlog has forgotten nothing that the earlier end does not see.
//  5. The stream has passed the later end: see [barrier].
//
// No rule depends on a table's definition. The stream describes a table again after
// each change to it, and columns are matched by name, as the readers match them.
//
// The fields belong to whoever is calling Changes.
type Feed struct {
	endpoint endpoint
	timing   timing
	logger   *slog.Logger
	aside    *aside

	epoch     uint64
	published *schema.Published
	readAt    uint64 // the timestamp at which published was read, if that was past the step
	verified  uint64 // the last timestamp up to which no change to it can have been missed
	floor     uint64 // the earliest timestamp at which a step can begin

	stream   *stream
	attached bool      // since and foreign are about this stream and published
	since    uint64    // the first transaction that meets rule 3
	foreign  []uint64  // earlier ones that are of other databases
	lagging  time.Time // since when, or zero
	inquire  bool      // the stream alone did not settle the last step that had to wait

	pinAgain bool // was the last answer
	retry    time.Duration
	retryAt  time.Time
	problem  string // what was last logged
}

// Open returns a Feed that connects when it is first asked for changes.
func Open(d config.Database) (postgres.Feed, error) {
	e, err := endpointOf(d)
	if err != nil {
		return nil, err
	}
	return &Feed{endpoint: e, timing: defaultTiming, logger: d.Logger, aside: newAside(wire.NewDialer(d.Base))}, nil
}

// Tracked implements [postgres.Feed].
func (*Feed) Tracked(ctx context.Context, q wire.Querier, tables []uint32) (map[uint32]tag.Tracking, error) {
	return schema.TrackedByWAL(ctx, q, tables)
}

// Close ends the stream, and so drops the slot.
func (f *Feed) Close() { f.drop() }

// Redefined implements [postgres.Feed].
func (f *Feed) Redefined() { f.verified = 0 }

// Changes implements [postgres.Feed].
func (f *Feed) Changes(ctx context.Context, q wire.Querier, prev, next postgres.Export) (_ []tag.Tag, complete bool, err error) {
	var s step
	if s.next, err = parseSnapshot(next.Snapshot); err != nil {
		return nil, false, err
	}
	follows := prev.Snapshot != ""
	if follows {
		if s.prev, err = parseSnapshot(prev.Snapshot); err != nil {
			return nil, false, err
		}
		follows = s.prev.ts() <= s.next.ts()
	}
	if next.Epoch != f.epoch || s.next.ts() < f.verified {
		f.drop()
		f.epoch, f.published, f.floor, f.retry, f.retryAt = next.Epoch, nil, 0, 0, time.Time{}
	}
	// A change to what is published is a change to a definition.
	if !follows || f.published == nil || s.prev.ts() > f.verified {
		if err := f.readPublished(ctx, q, s.next); err != nil {
			f.verified = 0 // the next step, whatever its earlier end, reads it again
			return nil, false, err
		}
	}
	follows = follows && s.prev.ts() >= f.readAt
	if f.verified = s.next.ts(); len(f.published.Tables) == 0 {
		f.drop()
		f.report("no table is published; run txcache install with txcache_feed=wal")
		return nil, follows, nil
	}

	askedAgain := f.pinAgain
	f.pinAgain = false
	if err := f.tend(ctx, q, s.next); err != nil || f.stream == nil || !closed(f.stream.live) {
		return nil, false, err
	}
	if !f.attached {
		if err := f.attach(ctx, q, s.next); err != nil || !f.attached {
			return nil, false, err
		}
		// What finished since this snapshot is in doubt, and would cost the next pin a reset.
		if f.pinAgain = !askedAgain; f.pinAgain {
			return nil, false, postgres.ErrPinAgain
		}
	}
	if !follows || s.prev.ts() < f.floor || f.inDoubt(s) {
		f.forget(s.next)
		return nil, false, nil
	}
	f.forget(s.prev)
	return f.collect(ctx, q, s)
}

func (f *Feed) readPublished(ctx context.Context, q wire.Querier, next snapshot) error {
	published, err := schema.ReadPublished(ctx, q)
	if err != nil {
		return err
	}
	at, err := parseSnapshot(published.Snapshot)
	if err != nil {
		return err
	}
	if f.readAt = 0; at.ts() != next.ts() {
		f.readAt = at.ts()
	}
	if f.published == nil || f.published.Version != published.Version {
		f.published, f.attached = &published, false
	}
	return nil
}

// tend starts a stream if one is due, and gives up one that must not go on.
func (f *Feed) tend(ctx context.Context, q wire.Querier, at snapshot) error {
	if f.stream != nil && closed(f.stream.ended) {
		f.fail(f.stream.err)
	}
	if f.stream == nil && !time.Now().Before(f.retryAt) {
		// Asking here spares a connection for as long as something is in the way.
		r, err := queryRow(ctx, q, startSQL, 1)
		if err != nil {
			return err
		}
		if r[0] != "" {
			f.fail(errors.New(r[0]))
		} else {
			f.start(ctx, at)
		}
	}
	if f.stream == nil {
		return nil
	}
	f.stream.use()
	if !closed(f.stream.live) && time.Since(f.stream.born) > startPatience {
		f.report("the stream is starting, and its slot waits for the server's open and prepared transactions to end")
	}
	return nil
}

func (f *Feed) start(ctx context.Context, at snapshot) {
	f.stream = startStream(f.endpoint, f.aside, f.timing, at.xmax)
	if f.retry > minRetry {
		return
	}
	timer := time.NewTimer(startPatience)
	defer timer.Stop()
	select {
	case <-f.stream.ended:
		f.fail(f.stream.err)
	case <-f.stream.live:
	case <-timer.C:
	case <-ctx.Done():
	}
}

// attachSQL gives the distance from a transaction ID to the next to be assigned,
// which age finds unless the caller has one of its own; the open transactions of
// other databases; and whether a slot is of this one.
const attachSQL = `SELECT CASE WHEN pg_catalog.pg_current_xact_id_if_assigned() IS NULL THEN pg_catalog.age('%d'::pg_catalog.xid) ELSE -1 END,
	ARRAY(SELECT backend_xid FROM pg_catalog.pg_stat_activity WHERE datname <> pg_catalog.current_database() AND backend_xid IS NOT NULL),
	EXISTS (SELECT FROM pg_catalog.pg_replication_slots WHERE slot_name = '%s' AND database = pg_catalog.current_database())`

// attach makes rules 1 to 3 hold from here on. A transaction that is older may have
// committed before the slot and not be visible yet, or have written to a table
// before that was published.
func (f *Feed) attach(ctx context.Context, q wire.Querier, at snapshot) error {
	f.stream.published.Store(f.published)
	r, err := queryRow(ctx, q, fmt.Sprintf(attachSQL, uint32(at.xmax), f.stream.slot), 3)
	if err != nil {
		return err
	}
	if r[2] != "true" {
		f.fail(errors.New("the stream's slot is not on the server that has the pins; connect to one primary"))
		return nil
	}
	if r[0] == "-1" {
		return nil
	}
	age, err := strconv.ParseUint(r[0], 10, 31)
	if err != nil {
		return err
	}
	if f.foreign, err = parseNumbers(r[1]); err != nil {
		return err
	}
	for i, xid := range f.foreign {
		f.foreign[i] = widen(uint32(xid), at.xmax)
	}
	f.attached, f.since = true, at.xmax+age
	f.forget(at)
	f.report("")
	return nil
}

// inDoubt reports whether the step breaks rule 3.
func (f *Feed) inDoubt(s step) bool {
	for xid := range s.finished(0, f.since-1) {
		if !slices.Contains(f.foreign, xid) {
			return true
		}
	}
	return false
}

func (f *Feed) forget(s snapshot) {
	f.stream.backlog.forget(s)
	f.floor = max(f.floor, s.ts())
}

// collect returns the step's changes once the stream has passed it.
func (f *Feed) collect(ctx context.Context, q wire.Querier, s step) (_ []tag.Tag, complete bool, err error) {
	patience := lagPatience
	if !f.lagging.IsZero() {
		patience = laggingPatience
	}
	b := barrier{stream: f.stream, server: q, step: s, inquire: f.inquire}
	err = b.pass(ctx, patience)
	switch f.inquire = b.inquire; {
	case err == nil:
		if f.lagging = (time.Time{}); time.Since(f.stream.born) > maxRetry {
			f.retry = 0
		}
		return f.stream.backlog.changes(s), true, nil
	case errors.Is(err, errEnded):
		f.fail(f.stream.err)
		return nil, false, nil
	case f.lagging.IsZero():
		f.lagging = time.Now()
		return nil, false, err
	case time.Since(f.lagging) > f.timing.lag && ctx.Err() == nil:
		f.fail(fmt.Errorf("after %v: %w", f.timing.lag, err))
		return nil, false, nil
	default:
		return nil, false, err
	}
}

// fail gives up the stream. Another may start at once, and if that fails too, later.
func (f *Feed) fail(why error) {
	if f.drop(); errors.Is(why, errIdle) {
		return
	}
	f.report(why.Error())
	f.retryAt = time.Now().Add(f.retry - rand.N(f.retry/2+1)) // rivals for room must not keep in step
	f.retry = min(max(2*f.retry, minRetry), maxRetry)
}

func (f *Feed) drop() {
	if f.stream != nil {
		f.stream.end(errEnded)
		f.aside.close() // a flush may have dialled it again
	}
	f.stream, f.attached, f.lagging = nil, false, time.Time{}
}

// report logs a change in whether there is a stream.
func (f *Feed) report(problem string) {
	switch problem {
	case f.problem:
	case "":
		f.logger.Info("txcache: the WAL feed is streaming")
	default:
		f.logger.Warn("txcache: the WAL feed is not streaming; entries last only until the next write to the server", "reason", problem)
	}
	f.problem = problem
}
