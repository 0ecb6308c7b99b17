package protocol

import (
	"context"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/txcache/txcache/interval"
)

const (
	// maxWaits bounds how many leaders in a row may fail a waiter.
	maxWaits = 3
	// patience bounds one wait. A leader may be queued, in the server or the pool,
	// behind something that the waiter holds; so one who holds anything waits less.
	patience        = 10 * time.Second
	patienceHolding = time.Second
)

// flights holds the misses that are being computed.
type flights struct {
	landed atomic.Uint64

	mu    sync.Mutex
	byKey map[string][]*flight
}

// A flight is one transaction's computation of a key. Its result reaches the
// waiters through the store, where each judges it like any other entry.
type flight struct {
	all     *flights
	key     string
	leader  *Txn
	span    interval.Interval // where the leader might run, when it began
	awaited atomic.Bool

	once       sync.Once
	done       chan struct{}
	worthwhile bool
}

// join returns, if mayWait, another transaction's flight whose result may well
// suit t, and otherwise a new one that t leads.
func (all *flights) join(key string, t *Txn, within *span, mayWait bool) *flight {
	span := interval.Interval{Start: within.lo, End: within.hi + 1}
	all.mu.Lock()
	defer all.mu.Unlock()
	for _, f := range all.byKey[key] {
		if mayWait && f.leader != t && !f.span.Intersect(span).Empty() {
			f.awaited.Store(true)
			return f
		}
	}
	if all.byKey == nil {
		all.byKey = map[string][]*flight{}
	}
	f := &flight{all: all, key: key, leader: t, span: span, done: make(chan struct{})}
	all.byKey[key] = append(all.byKey[key], f)
	return f
}

// land frees the waiters. worthwhile is false if the key turned out uncacheable,
// so that they should all go ahead rather than pick another leader. Only the first
// call counts, and a nil flight ignores it.
func (f *flight) land(worthwhile bool) {
	if f == nil {
		return
	}
	f.once.Do(func() {
		f.all.mu.Lock()
		defer f.all.mu.Unlock()
		f.all.landed.Add(1)
		if rest := slices.DeleteFunc(f.all.byKey[f.key], func(g *flight) bool { return g == f }); len(rest) > 0 {
			f.all.byKey[f.key] = rest
		} else {
			delete(f.all.byKey, f.key)
		}
		f.worthwhile = worthwhile
		close(f.done)
	})
}

func (f *flight) wait(ctx context.Context, t *Txn) (worthwhile bool, err error) {
	limit := patience
	if t.open || len(t.calls) > 0 {
		limit = patienceHolding
	}
	timer := time.NewTimer(limit)
	defer timer.Stop()
	select {
	case <-f.done:
		return f.worthwhile, nil
	case <-timer.C:
		return false, nil
	case <-ctx.Done():
		return false, ctx.Err()
	}
}
