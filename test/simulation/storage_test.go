package simulation

import (
	"context"
	"database/sql/driver"
	"errors"
	"fmt"
	"math"
	"slices"
	"sync/atomic"
	"time"

	"github.com/txcache/txcache/internal/cache/tag"
	"github.com/txcache/txcache/internal/cache/upstream"
	"github.com/txcache/txcache/internal/testkit/blockdb"
)

var (
	errInjected = errors.New("injected failure")
	errRefused  = errors.New("injected failure that leaves the transaction usable")
)

// flakyStorage is the block store with all the latitude that package upstream allows.
type flakyStorage struct {
	world   *world
	gate    *gate
	maxPins int
	config  int64
	pinned  []upstream.Snapshot
	held    atomic.Int64
}

func (s *flakyStorage) Close() {}

// Pin gives others a turn both before and after it takes the snapshot.
func (s *flakyStorage) Pin(ctx context.Context, r upstream.Request) (upstream.Pinned, error) {
	if !s.gate.pass(ctx) {
		return upstream.Pinned{}, ctx.Err()
	}
	w := s.world
	if w.fault("pin fails", 40) {
		return upstream.Pinned{}, errInjected
	}
	p, err := w.server.Pin(ctx, r)
	if err != nil {
		return p, err
	}
	if w.fault("settings reloaded", 100) {
		s.config++
	}
	p.Steps, p.Config, s.pinned = s.steps(p.Steps), s.config, append(s.pinned, p.Snapshot)
	w.logf("pin of state %d", w.truth.current())
	if !s.gate.pass(ctx) {
		return upstream.Pinned{}, ctx.Err()
	}
	if held := s.held.Add(1); held > int64(s.maxPins) {
		w.fail(fmt.Errorf("%d pins exceed the budget of %d", held, s.maxPins))
	}
	p.Snapshot = &countedSnapshot{Snapshot: p.Snapshot, held: &s.held}
	return p, nil
}

// steps tells what exact does, in other ways or in part.
func (s *flakyStorage) steps(exact []upstream.Step) (steps []upstream.Step) {
	w := s.world
	if len(exact) == 0 {
		return nil
	}
	from, to := exact[0].From, exact[0].To
	if w.oneIn(5) {
		from -= min(from, 3)
	}
	for ; from < to; from = steps[len(steps)-1].To {
		step := w.server.Store().Step(from, pick(w, from+1, to))
		step.Changes = slices.DeleteFunc(step.Changes, func(t tag.Tag) bool { return t.Table == block(untracked*width).id().Tag().Table })
		step.Changes = tag.Compact(step.Changes, pick(w, 3, math.MaxInt, math.MaxInt, math.MaxInt, math.MaxInt))
		steps = append(steps, step)
	}
	return slices.DeleteFunc(steps, func(upstream.Step) bool { return w.fault("history lost", 40) })
}

// kill ends some pins behind the cache's back.
func (s *flakyStorage) kill() {
	s.pinned = slices.DeleteFunc(s.pinned, func(p upstream.Snapshot) bool {
		if s.world.oneIn(4) {
			return false
		}
		p.Release()
		return true
	})
}

type countedSnapshot struct {
	upstream.Snapshot
	held *atomic.Int64
}

func (s *countedSnapshot) Release() {
	s.held.Add(-1)
	s.Snapshot.Release()
}

// A session adds settings and faults to the block store's, and has a gate wherever
// a real one may wait for the server.
type session struct {
	*blockdb.Session
	actor        *actor
	role, tenant int
	hurried      bool // it passes no gate
	read         op   // the one under way
	outdated     bool
}

func (s *session) State(context.Context, time.Time) (upstream.State, error) {
	if !s.hurried {
		s.actor.yield()
	}
	return s.state(), nil
}

func (s *session) state() upstream.State {
	return upstream.State{Digest: upstream.Digest{byte(s.role)}, Learned: time.Now()}
}

func (s *session) Settings(context.Context, []string) (upstream.Digest, error) {
	s.actor.yield()
	return upstream.Digest{byte(s.tenant)}, nil
}

// first returns the first block that a read gives in this session.
func (s *session) first(read op) block {
	switch read.kind {
	case byRole:
		return read.first + block(s.role)
	case byTenant:
		return read.first + block(s.tenant)
	}
	return read.first
}

func (s *session) Query(ctx context.Context, at *upstream.Pin, _ *upstream.Query) (driver.Rows, error) {
	s.actor.yield()
	defer s.actor.yield()
	w, first := s.actor.world, s.first(s.read).id()
	if w.fault("query fails", 100) {
		return nil, errRefused
	}
	// An outdated pin shows an empty table, and only Finish says so.
	if s.outdated = at != nil && w.fault("pin outdated", 60); s.outdated && s.read.first.table() != bulky {
		first += width
	}
	return s.Session.Query(ctx, at, blockdb.Select(first, s.read.n))
}

func (s *session) Finish(ctx context.Context, rowsErr error) (upstream.ReadSet, error) {
	s.actor.yield()
	set, err := s.Session.Finish(ctx, rowsErr)
	switch {
	case s.outdated:
		err = upstream.ErrPinOutdated
	case s.read.kind == byTenant:
		set.Settings = []string{"app.tenant"}
	case s.read.kind == readClock:
		set.Reason = upstream.Reason{Kind: "clock"}
	}
	set.Untracked = s.read.first.table() == untracked
	return set, err
}

// sharedStore is a second level that loses entries.
type sharedStore struct {
	world      *world
	entries    map[string][]byte
	generation uint64
}

func (s *sharedStore) Get(ctx context.Context, key []byte, _ bool) ([]byte, bool) {
	ctx.Value(actorKey{}).(*actor).yield()
	entry, ok := s.entries[string(key)]
	return slices.Clone(entry), ok && !s.world.oneIn(5)
}

func (s *sharedStore) Set(key, entry []byte, _ bool) {
	if len(entry) < fillerSize {
		s.entries[string(key)] = slices.Clone(entry)
	}
}

func (s *sharedStore) Generation() uint64 { return s.generation }

func (s *sharedStore) Clear(context.Context) error {
	s.generation++
	return nil
}
