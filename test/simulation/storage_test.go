package simulation

import (
	"context"
	"errors"
	"fmt"
	"math"
	"slices"
	"sync/atomic"

	"github.com/txcache/txcache/internal/cache/tag"
	"github.com/txcache/txcache/internal/cache/upstream"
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

// Tick is called by the actors that have a transaction open. Its timing out is a fault like
// any other, and not the work of a long sleep.
func (s *flakyStorage) Tick(ctx context.Context, r upstream.Request) (upstream.Tick, error) {
	return s.tick(ctx.Value(actorKey{}).(*actor), func() (upstream.Tick, error) { return s.world.server.Tick(context.WithoutCancel(ctx), r) })
}

// tick gives others a turn both before and after it takes the snapshot.
func (s *flakyStorage) tick(a *actor, take func() (upstream.Tick, error)) (upstream.Tick, error) {
	a.yield()
	defer a.yield()
	if s.world.fault("tick fails", 60) {
		return upstream.Tick{}, fmt.Errorf("%w: %w", upstream.ErrNoTick, errInjected)
	}
	t, err := take()
	if err == nil {
		s.blur(&t)
		s.world.logf("actor %d: tick of state %d", a.number, s.world.truth.current())
	}
	return t, err
}

func (s *flakyStorage) blur(t *upstream.Tick) {
	if s.world.fault("settings reloaded", 300) {
		s.config++
	}
	t.Steps, t.Config = s.steps(t.Steps), 1+s.config
}

// Pin does as tick does.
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
	s.blur(&p.Tick)
	s.pinned = append(s.pinned, p.Snapshot)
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
		for _, u := range w.upheavals {
			if u.redefines && u.ts > step.From && u.ts <= step.To {
				step.Changes = append(step.Changes, tag.Redefined, meaning(u.table))
			}
		}
		step.Changes = tag.Compact(step.Changes, pick(w, 3, math.MaxInt, math.MaxInt, math.MaxInt, math.MaxInt))
		steps = append(steps, step)
	}
	return slices.DeleteFunc(steps, func(upstream.Step) bool { return w.fault("history lost", 100) })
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

func (s *sharedStore) Follow(uint64) {}

func (s *sharedStore) Generation() uint64 { return s.generation }

func (s *sharedStore) Clear(context.Context) error {
	s.generation++
	return nil
}
