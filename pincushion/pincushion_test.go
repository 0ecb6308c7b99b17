package pincushion_test

import (
	"context"
	"errors"
	"slices"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/txcache/txcache/interval"
	"github.com/txcache/txcache/pincushion"
)

const takeTime = 10 * time.Millisecond

// A database hands out snapshots, slowly, and knows which are pinned.
type database struct {
	*testing.T
	*pincushion.Cushion[*snapshot]

	mu          sync.Mutex
	epoch       uint64
	ts          interval.Timestamp
	err         error
	takes, peak int
	pinned      []*snapshot
}

type snapshot struct {
	db    *database
	epoch uint64
	ts    interval.Timestamp
	gone  bool
}

func (s *snapshot) Position() (uint64, interval.Timestamp) { return s.epoch, s.ts }

func (s *snapshot) Fleeting() bool { return false }

func (s *snapshot) Keep(context.Context) (err error) {
	s.db.do(func() {
		if s.gone {
			err = errors.New("gone")
		}
	})
	return err
}

func (s *snapshot) Release() {
	s.db.do(func() {
		i := slices.Index(s.db.pinned, s)
		s.db.pinned = slices.Delete(s.db.pinned, i, i+1) // panics on a second release
	})
}

func (db *database) do(f func()) {
	db.mu.Lock()
	defer db.mu.Unlock()
	f()
}

func (db *database) take(context.Context, <-chan struct{}) (s *snapshot, err error) {
	db.do(func() {
		if db.takes, err = db.takes+1, db.err; err == nil {
			s = &snapshot{db: db, epoch: db.epoch, ts: db.ts}
			db.pinned = append(db.pinned, s)
			db.peak = max(db.peak, len(db.pinned))
		}
	})
	time.Sleep(takeTime)
	return s, err
}

func (db *database) commit() { db.do(func() { db.ts++ }) }

func (db *database) fresh() *pincushion.Pin[*snapshot] {
	db.Helper()
	p, err := db.Await(db.Context(), db.Ticket())
	if err != nil {
		db.Fatal(err)
	}
	return p
}

func (db *database) expect(takes int, pinned ...interval.Timestamp) {
	db.Helper()
	synctest.Wait()
	db.mu.Lock()
	defer db.mu.Unlock()
	var got []interval.Timestamp
	for _, s := range db.pinned {
		got = append(got, s.ts)
	}
	if db.takes != takes || !slices.Equal(got, pinned) {
		db.Fatalf("%d takes left %v pinned; want %d and %v", db.takes, got, takes, pinned)
	}
}

func run(t *testing.T, budget int, test func(*database)) {
	synctest.Test(t, func(t *testing.T) {
		db := &database{T: t}
		db.Cushion = pincushion.New(pincushion.Config[*snapshot]{
			Take: db.take, Refresh: func() time.Duration { return time.Second }, Max: budget,
		})
		defer func() {
			db.Close()
			if len(db.pinned) > 0 || db.peak > budget {
				t.Errorf("Close left %d pinned, and the peak was %d of %d", len(db.pinned), db.peak, budget)
			}
		}()
		test(db)
	})
}

func TestConcurrentRequestsAndEqualTimestampsShareAPin(t *testing.T) {
	run(t, 4, func(db *database) {
		ticket := db.Ticket()
		pins := make([]*pincushion.Pin[*snapshot], 50)
		var wg sync.WaitGroup
		for i := range pins {
			wg.Go(func() { pins[i], _ = db.Await(db.Context(), ticket) })
		}
		wg.Wait()
		db.expect(1, 0)
		if len(slices.Compact(append(pins, db.fresh()))) != 1 {
			db.Error("the requests got different pins")
		}
		db.expect(2, 0)
	})
}

// A take begins, a write commits, and the writer asks for a pin while that take is
// still running. It must not be given that one.
func TestRequestDoesNotJoinATakeThatBeganBeforeIt(t *testing.T) {
	run(t, 4, func(db *database) {
		go func() { db.fresh().Release() }()
		time.Sleep(takeTime / 2)
		db.commit()
		if ts := db.fresh().Snapshot().ts; ts != 1 {
			db.Errorf("got a pin at %d, from before the write", ts)
		}
	})
}

func TestUsesHoldPinsWithinTheBudget(t *testing.T) {
	run(t, 2, func(db *database) {
		first := db.fresh()
		db.commit()
		second := db.fresh()
		db.commit()
		if _, err := db.Await(db.Context(), db.Ticket()); !errors.Is(err, pincushion.ErrBudget) {
			db.Errorf("got %v, want ErrBudget", err)
		}
		second.Release()
		db.fresh().Release()
		db.expect(3, 0, 2)
		time.Sleep(time.Minute)
		db.expect(3, 0)
		first.Release()
		time.Sleep(time.Second)
		db.expect(3)
		if first.Acquire() {
			db.Error("a released pin was acquired")
		}
	})
}

func TestTrafficKeepsAFreshPinWithoutWaiting(t *testing.T) {
	run(t, 4, func(db *database) {
		db.fresh().Release()
		for range 100 {
			time.Sleep(100 * time.Millisecond)
			db.commit()
			if pins := db.Fit(time.Second, 0); len(pins) == 0 || pins[0].Age(time.Now()) > time.Second {
				db.Fatalf("Fit gave %d pins", len(pins))
			}
		}
		if pins := db.Fit(time.Second, db.Ticket()); len(pins) != 0 {
			db.Error("a pin satisfies a later ticket")
		}
		time.Sleep(10 * time.Second)
		db.expect(17)
	})
}

func TestOldPinsStayForReadersWhoAcceptThem(t *testing.T) {
	run(t, 8, func(db *database) {
		db.fresh().Release()
		var oldest time.Duration
		for range 1000 {
			pins := db.Fit(30*time.Second, 0)
			oldest = max(oldest, pins[0].Age(time.Now()))
			time.Sleep(100 * time.Millisecond)
			db.commit()
		}
		db.do(func() {
			if oldest < 29*time.Second || oldest > 30*time.Second || db.peak > 5 {
				db.Errorf("the oldest pin offered was %v old, among up to %d", oldest, db.peak)
			}
		})
	})
}

func TestFailureWithholdsPinsAndPauses(t *testing.T) {
	run(t, 4, func(db *database) {
		held, down := db.fresh(), errors.New("down")
		db.do(func() { db.err = down })
		for range 5 {
			if _, err := db.Await(db.Context(), db.Ticket()); !errors.Is(err, down) {
				db.Errorf("got %v, want the failure", err)
			}
		}
		db.expect(2, 0)
		if len(db.Fit(time.Hour, 0)) != 0 {
			db.Error("a pin from before the failure is on offer")
		}

		db.do(func() { db.err, db.epoch = nil, 1 })
		time.Sleep(time.Second)
		next := db.fresh()
		if db.expect(3, 0); next == held || held.Acquire() {
			db.Error("a pin outlived its epoch")
		}
		db.do(func() { next.Snapshot().gone = true })
		time.Sleep(time.Second)
		db.expect(3)
	})
}

func TestWaitersCanLeave(t *testing.T) {
	run(t, 4, func(db *database) {
		ctx, cancel := context.WithTimeout(db.Context(), takeTime/2)
		defer cancel()
		if _, err := db.Await(ctx, db.Ticket()); !errors.Is(err, context.DeadlineExceeded) {
			db.Errorf("got %v, want the deadline", err)
		}
		time.Sleep(10 * time.Second)
		db.expect(1)
		db.Close()
		if _, err := db.Await(db.Context(), 0); !errors.Is(err, pincushion.ErrClosed) {
			db.Errorf("got %v, want ErrClosed", err)
		}
	})
}
