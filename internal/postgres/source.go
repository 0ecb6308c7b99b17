package postgres

import (
	"context"
	"encoding/binary"
	"errors"
	"slices"
	"time"

	"github.com/txcache/txcache/internal/cache/upstream"
	"github.com/txcache/txcache/internal/postgres/schema"
	"github.com/txcache/txcache/internal/postgres/wire"
)

// A source takes pins. It implements [upstream.Storage].
type source struct {
	options Options
	spares  spares
	watch   watchList

	polls   bool   // the feed could be read last time
	problem string // what was last logged of it
}

// Close closes the pins' connections.
func (s *source) Close() {
	s.spares.close()
	if s.options.Feed != nil {
		s.options.Feed.Close()
	}
}

// Pin takes a pin, with its changes, in one round trip.
func (s *source) Pin(ctx context.Context, r upstream.Request) (upstream.Pinned, error) {
	watched := s.watch.beginPoll()
	defer s.watch.endPoll()
	if r.Doubted {
		s.spares.doubt(time.Now())
	}
	var p upstream.Pinned
	c, err := s.borrow(ctx, func(c *pinConn) (err error) {
		if p, err = s.pinOn(ctx, c, r.Since, watched); errors.Is(err, ErrPinAgain) {
			p, err = s.pinOn(ctx, c, r.Since, watched)
		}
		return err
	})
	if err != nil {
		return upstream.Pinned{}, err
	}
	if p.Epoch != r.Since.Epoch {
		s.spares.doubt(c.dialled)
	}
	return p, nil
}

// Epoch returns the server's present epoch. It takes no pin and reads no feed, and
// may be called beside Pin.
func (s *source) Epoch(ctx context.Context) (uint64, error) {
	c, err := s.borrow(ctx, func(c *pinConn) error {
		if c.open { // the statistics stand still in a transaction
			c.open = false
			if _, err := c.link.Query(ctx, "ROLLBACK"); err != nil {
				return err
			}
		}
		return c.identify(ctx)
	})
	if err != nil {
		return 0, err
	}
	defer s.spares.put(c)
	return c.epoch, nil
}

// borrow returns a connection on which use has succeeded, and which the caller must
// put back. It closes one on which use fails.
func (s *source) borrow(ctx context.Context, use func(*pinConn) error) (*pinConn, error) {
	for {
		c, spare := s.spares.take(s.options.Dialer)
		c.mu.Lock()
		err := use(c)
		if err == nil {
			c.mu.Unlock()
			return c, nil
		}
		retry := spare && ctx.Err() == nil && !c.link.Valid() // it died while it was idle
		c.link.Close()
		c.mu.Unlock()
		if s.spares.discard(); !retry {
			return nil, err
		}
	}
}

// The savepoint lets go of the locks that reading the feed takes.
const (
	exportSQL = `SELECT pg_catalog.pg_export_snapshot(), pg_catalog.pg_current_snapshot(), pg_catalog.pg_backend_pid(),
		pg_catalog.to_regnamespace('txcache') IS NOT NULL, pg_catalog.timestamptz_send(pg_catalog.pg_conf_load_time()); SAVEPOINT pin`
	unlockSQL = "ROLLBACK TO pin"
	beginSQL  = "BEGIN ISOLATION LEVEL REPEATABLE READ READ ONLY; "
)

func (s *source) pinOn(ctx context.Context, c *pinConn, since upstream.Position, watched []uint32) (upstream.Pinned, error) {
	if c.link.Dials() == 0 {
		if err := c.identify(ctx); err != nil {
			return upstream.Pinned{}, err
		}
	}
	prev := parseCursor(since.Cursor)
	poll := schema.PollSQL(prev.snapshot, watched, s.options.WatchAll) + "; " + unlockSQL
	results, err := s.begin(ctx, c, poll)
	if err != nil {
		return upstream.Pinned{}, err
	}
	r, err := row(results, 0, 5)
	if err != nil {
		return upstream.Pinned{}, err
	}
	unlock := false
	if !slices.Contains(c.backends, r[2]) || since.Epoch != 0 && c.epoch != since.Epoch {
		if err := c.identify(ctx); err != nil {
			return upstream.Pinned{}, err
		}
		unlock = true
	}
	if !s.polls {
		found, err := s.detect(ctx, c, r[3] == "true", poll)
		if err != nil {
			return upstream.Pinned{}, err
		}
		results, unlock = append(results[:1], found...), unlock || r[3] == "true"
	}

	p := upstream.Pinned{Position: upstream.Position{Epoch: c.epoch}}
	if len(r[4]) == 8 {
		p.Config = int64(binary.BigEndian.Uint64([]byte(r[4])))
	}
	if _, _, p.TS, err = bounds(r[1]); err != nil {
		return upstream.Pinned{}, err
	}
	export := Export{ID: r[0], Snapshot: r[1], Epoch: c.epoch}
	report, err := s.read(ctx, c, results[1:], since, prev, export)
	if err == nil && unlock {
		_, err = c.Query(ctx, unlockSQL)
	}
	if err != nil {
		return upstream.Pinned{}, err
	}
	next := s.step(&p, since, prev, report)
	export.Tracked, export.Watched = next.shared != "", next.shared != "" && !next.events && !s.options.WatchAll
	p.Catalog = hashText(next.shared)
	p.Cursor, p.Snapshot = next.String(), &snapshot{c, &s.spares, export}
	return p, nil
}

// begin opens the pin's transaction, and polls if that worked last time.
func (s *source) begin(ctx context.Context, c *pinConn, poll string) ([]wire.Result, error) {
	script := beginSQL + c.settings + exportSQL
	if c.open {
		script = "ROLLBACK; " + script
	}
	if c.open = true; !s.polls {
		return c.Query(ctx, script)
	}
	results, err := c.Query(ctx, script+"; "+poll)
	if refused(err) {
		s.polls = false
		return s.begin(ctx, c, poll)
	}
	return results, err
}

// detect looks for the feed, and returns the result of poll if it works.
func (s *source) detect(ctx context.Context, c *pinConn, hasSchema bool, poll string) ([]wire.Result, error) {
	if !hasSchema {
		s.report("the feed is not installed; run txcache install")
		return nil, nil
	}
	installed, err := schema.Detect(ctx, c)
	if err != nil || !installed.Usable {
		s.report(installed.Problem)
		return nil, err
	}
	results, err := c.Query(ctx, poll)
	if refused(err) {
		s.report("the feed cannot be read (SQLSTATE " + wire.Code(err) + "); run txcache install")
		return nil, nil
	}
	if s.polls = err == nil; s.polls {
		s.report("")
	}
	return results, err
}

// report logs a change in whether the feed can be read.
func (s *source) report(problem string) {
	switch problem {
	case s.problem:
	case "":
		s.options.Logger.Info("txcache: reading the feed; entries last until their rows change")
	default:
		s.options.Logger.Info("txcache: entries last only until the next write to the server", "reason", problem)
	}
	s.problem = problem
}
