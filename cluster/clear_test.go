package cluster_test

import (
	"context"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/txcache/txcache"
	"github.com/txcache/txcache/internal/testkit/pgtest"
	"github.com/txcache/txcache/internal/testkit/redistest"
	"github.com/txcache/txcache/memo"
)

// An outside is a value that is not in the database, and so calls for Clear.
type outside struct {
	atomic.Int64
	read func(context.Context, memo.Querier, int) (int64, error)
}

func newOutside() *outside {
	o := new(outside)
	o.read = memo.Cacheable("outside", func(ctx context.Context, q memo.Querier, id int) (int64, error) {
		_, err := readSlot(ctx, q, id)
		return o.Load(), err
	})
	return o
}

func (o *outside) on(n *node) int64 {
	n.t.Helper()
	got, err := o.read(txcache.Fresh(n.t.Context()), n.DB, 1)
	check(n.t, err)
	return got
}

func (o *outside) expect(n *node, want int64) {
	n.t.Helper()
	if got := o.on(n); got != want {
		n.t.Fatalf("got %d, want %d", got, want)
	}
}

func TestClearClearsEveryNode(t *testing.T) {
	t.Parallel()
	r, o := redistest.Start(t), newOutside()
	s := newSite(t, r.URL())
	s.daemon("")
	a, b := s.node("").join(), s.node("").join()
	for round, clearer := range []*node{a, b, s.node(""), a} {
		sharing(t, 2, func() { o.expect(a, int64(round)) }, r)
		o.Add(1)
		o.expect(b, int64(round))
		check(t, txcache.Clear(t.Context(), clearer.DB))
	}
	o.expect(b, o.Load())
}

func TestRedisCannotUndoClear(t *testing.T) {
	t.Parallel()
	r, o := redistest.Start(t), newOutside()
	s := newSite(t, r.URL())
	s.daemon("")
	cutOff := pgtest.NewProxy(t, r.Addr())
	a, b := s.node("").join(), s.node("txcache_redis=redis://"+cutOff.Addr()).join()
	sharing(t, 2, func() { o.expect(a, 0) }, r)
	o.expect(b, 0)
	r.Do(t, "SAVE")

	cutOff.Stall()
	o.Add(1)
	check(t, txcache.Clear(t.Context(), a.DB))
	a.Close()
	check(t, r.Restart())
	if len(entryKeys(t, r)) == 0 {
		t.Fatal("Redis did not roll back")
	}
	o.expect(s.node("").join(), 1)
	cutOff.Resume()
	pgtest.Eventually(t, "the node that missed it to clear", func() bool { return o.on(b) == 1 })
}

func TestClearWithoutRedisFailsAndIsDeliveredLater(t *testing.T) {
	t.Parallel()
	r, o := redistest.Start(t), newOutside()
	s := newSite(t, r.URL())
	s.daemon("")
	cutOff := pgtest.NewProxy(t, r.Addr())
	a, b := s.node("txcache_redis=redis://"+cutOff.Addr()).join(), s.node("").join()
	o.expect(a, 0)
	o.expect(b, 0)

	cutOff.Stall()
	cutOff.Drop()
	o.Add(1)
	if err := txcache.Clear(t.Context(), a.DB); err == nil || !strings.Contains(err.Error(), "call Clear again") {
		t.Errorf("Clear gives %v", err)
	}
	o.expect(a, 1)
	o.expect(b, 0)
	cutOff.Resume()
	pgtest.Eventually(t, "the other node to clear", func() bool { return o.on(b) == 1 })
	o.expect(a.join(), 1)
}
