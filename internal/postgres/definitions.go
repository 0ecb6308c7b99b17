package postgres

import (
	"context"
	"errors"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/txcache/txcache/internal/postgres/survey"

	"github.com/lib/pq"

	"github.com/txcache/txcache/internal/cache/tag"
	"github.com/txcache/txcache/internal/cache/upstream"
	"github.com/txcache/txcache/internal/postgres/wire"
	"github.com/txcache/txcache/interval"
)

// Changes to definitions are found in one way: by comparing two surveys of the catalog.
// A survey is dear, so it is taken only if a digest of the same rows, its print, is new.
// And the print is taken only if an event trigger has fired, or if there are none.
//
// Half of the print, the stare, is dear and grows with the number of columns. So a sentinel
// stands in for it: a prepared statement that names every relation and holds
// the literal 'now'. The server reads that literal anew only when it has to analyse the
// statement again, as it does once it hears of a change to one of them.

const (
	maxSurveys = 4
	// auditEvery bounds how long a change goes unnoticed that fires no event trigger and
	// stirs no sentinel, such as REASSIGN OWNED.
	auditEvery = 5 * time.Second
	maxLinger  = time.Second
)

// A print digests the rows that a survey reads.
type print struct{ glance, stare string }

// A dated survey is one with its print, and a timestamp at which it held.
type dated struct {
	*survey.Survey
	print print
	ts    interval.Timestamp
}

// surveys holds the last few, as ticks that overlap may go on from different ones.
type surveys struct {
	turn    turn                      // held while taking one
	audited atomic.Pointer[time.Time] // when a whole print last showed nothing new

	mu   sync.Mutex
	held []*dated // oldest first
}

func (all *surveys) find(match func(*dated) bool) *dated {
	all.mu.Lock()
	defer all.mu.Unlock()
	for _, s := range slices.Backward(all.held) {
		if match(s) {
			return s
		}
	}
	return nil
}

// at returns a survey from which a comparison misses nothing that changed after c.
func (all *surveys) at(c *cursor) *dated {
	if s := all.find(func(s *dated) bool { return s.print == c.print }); s != nil || c.snapshot == "" {
		return s
	}
	return all.find(func(s *dated) bool { return s.Catalog == c.Catalog && s.ts <= c.ts }) // c is another process's
}

// A sentinel is what one connection knows of its own.
type sentinel struct {
	stamp   string // as it last was
	vouches print  // was taken after that stamp was first seen
}

// A watch is what a message asks of the sentinel.
type watch struct{ asks, relies bool }

// lockersSQL lists the transactions that hold locks. One that a snapshot counts as finished
// has yet to tell other backends of its changes.
const lockersSQL = `SELECT pg_catalog.array_agg(transactionid) FROM pg_catalog.pg_lock_status()
	WHERE transactionid IS NOT NULL AND mode OPERATOR(pg_catalog.=) 'ExclusiveLock'`

const byLocker = " GROUP BY virtualtransaction"

func (t *ticking) lingers(lockers wire.Result) bool {
	return slices.ContainsFunc(lockers, func(r []string) bool { // the others are its subtransactions
		return !slices.ContainsFunc(numbers(r[0]), func(xid uint32) bool { return !t.view.finished(xid) })
	})
}

func (t *ticking) glanceSQL() string {
	var none upstream.Digest
	since, base := pq.QuoteLiteral(t.prev.snapshot), t.db.surveys.at(&t.prev)
	if t.overdue() {
		since = "''"
	}
	script := genericSQL + t.call(survey.GlanceSQL, none, since)
	t.watch.asks = base != nil && base.Sentinel != "" && t.prepares()
	if t.watch.relies = t.watch.asks && !t.audits && t.sentinel.vouches == t.prev.print; t.watch.relies {
		script += "; " + t.call(lockersSQL+" AND "+survey.MovedSQL+"$1"+byLocker, none, since)
	} else {
		script += "; " + t.call(survey.StareSQL, none, since)
	}
	if t.watch.asks {
		script += "; " + t.call(base.Sentinel, none)
	}
	return script
}

// glanced reads the results of glanceSQL. It leaves the stare empty if the sentinel has stirred.
func (t *ticking) glanced(results []wire.Result) error {
	glance, err := row(results, 0, 2)
	if err != nil || len(results) < 2 {
		return errReply
	}
	t.print, t.views = print{glance: "+" + glance[0]}, strings.Trim(glance[1], "{}")
	if stare, _ := row(results, 1, 1); !t.watch.relies && stare != nil {
		t.print.stare = "+" + stare[0]
	}
	if !t.watch.asks {
		return nil
	}
	stamp, err := row(results, 2, 1)
	switch {
	case err != nil:
		return err
	case t.sentinel.stamp != t.pid+stamp[0]:
		t.sentinel = sentinel{stamp: t.pid + stamp[0]}
	case !t.watch.relies:
		t.sentinel.vouches = t.print
	case t.lingers(results[1]):
		t.sentinel.vouches = print{}
	default:
		t.print.stare = t.prev.print.stare
	}
	return nil
}

// redefined returns the changes to definitions since prev, and fills in those of next.
func (t *ticking) redefined(ctx context.Context, prev, next *cursor, s suspicion) ([]tag.Tag, error) {
	base := t.db.surveys.at(prev)
	trusted := next.events && s == unchanged && !t.audits
	if trusted && base != nil {
		return nil, nil
	}
	if t.print.stare == "" {
		results, err := t.more(ctx, func() string {
			return genericSQL + t.call(survey.GlanceSQL, upstream.Digest{}, "''") + "; " + t.call(survey.StareSQL, upstream.Digest{}, "''")
		})
		if t.watch = (watch{}); err == nil {
			err = t.glanced(results)
		}
		if err != nil {
			return nil, err
		}
	}
	if next.audited = !t.watch.relies; next.audited && (t.print == prev.print || prev.snapshot == "") {
		t.db.surveys.audited.Store(new(time.Now()))
	}
	changes := survey.Refreshed(prev.views, t.views)
	next.views, next.Refreshed = t.views, t.views != ""
	// With event triggers the print also differs after a TRUNCATE, which has been reported.
	same := s != redefined && (t.print == prev.print || trusted)
	if same && base != nil {
		return changes, nil
	}
	found, err := t.survey(ctx)
	if err != nil {
		return nil, err
	}
	next.print, next.Catalog = found.print, found.Catalog
	switch {
	case same && found.Catalog == prev.Catalog:
		return changes, nil
	case base == nil:
		return tag.Unknown(), nil
	}
	return append(survey.Compare(base.Survey, found.Survey), changes...), nil
}

// survey returns that of the tick's snapshot, once every backend can have heard of the
// changes in it.
func (t *ticking) survey(ctx context.Context) (*dated, error) {
	for began := time.Now(); ; time.Sleep(time.Millisecond) {
		results, err := t.more(ctx, func() string { return lockersSQL + byLocker })
		if err != nil {
			return nil, err
		} else if len(results) == 1 && !t.lingers(results[0]) {
			break
		} else if time.Since(began) > maxLinger {
			return nil, errors.New("a transaction that has committed still holds its locks")
		}
	}
	all := &t.db.surveys
	if err := all.turn.take(ctx); err != nil {
		return nil, err
	}
	defer all.turn.give()
	if s := all.find(func(s *dated) bool { return s.print == t.print }); s != nil {
		return s, nil
	}
	results, err := t.more(ctx, func() string { return survey.SQL })
	if err != nil || len(results) != 1 {
		return nil, errors.Join(err, errReply)
	}
	s := &dated{survey.Parse(results[0]), t.print, t.view.ts}
	all.mu.Lock()
	defer all.mu.Unlock()
	all.held = append(all.held[max(len(all.held)+1-maxSurveys, 0):], s)
	return s, nil
}
