package walfeed

import (
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/txcache/txcache/internal/cache/tag"
)

// Transactions commit, and become visible, out of order and across a wrap of their
// 32-bit IDs. Some steps are long enough to fold.
func TestBacklogCoversEveryStepInBoundedMemory(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 2))
	tagOf := func(xid uint64) tag.Tag {
		return tag.Tag{Table: uint32(1 + xid/1000), Key: uint32(xid) | 1, Columns: all}
	}
	now := snapshot{xmax: 1<<32 - 100_000}
	b, folds := newBacklog(now.xmax), 0
	for _, length := range []int{10, 120_000, 0, 500, 60_000, 10, 10} {
		s := step{prev: snapshot{now.xmax, slices.Clone(now.open)}}
		var want []tag.Tag
		for range length {
			now.open, now.xmax = append(now.open, now.xmax), now.xmax+1
			b.add(uint32(now.xmax-1), []tag.Tag{tagOf(now.xmax - 1)}, 0)
			if len(now.open) > 20 {
				i := random.IntN(len(now.open))
				want = append(want, tagOf(now.open[i]))
				now.open = slices.Delete(now.open, i, i+1)
			}
			if b.weight > maxBacklog {
				t.Fatalf("the backlog weighs %d", b.weight)
			}
		}
		s.next = now
		b.forget(s.prev)
		got := map[tag.Tag]bool{}
		for _, change := range b.changes(s) {
			got[change] = true
		}
		for _, w := range want {
			if !got[w] && !got[tag.Table(w.Table)] {
				t.Fatalf("a step of %d lacks %v", length, w)
			}
		}
		b.await(s)
		_, missing := b.progress()
		if len(b.commits) > 0 && b.commits[0].folded {
			folds++
		} else if exact := len(tag.Compact(want, maxStepTags)); missing != 0 || len(got) != exact {
			t.Errorf("a step of %d has %d missing and %d tags, want 0 and %d", length, missing, len(got), exact)
		}
		if n := len(b.missing()); uint64(n) != missing {
			t.Errorf("%d are listed as missing, and %d counted", n, missing)
		}
	}
	if b.forget(snapshot{xmax: now.xmax}); folds == 0 || b.weight != 0 || len(b.commits) != 0 {
		t.Errorf("after %d folds, %d commits of weight %d are left", folds, len(b.commits), b.weight)
	}
}
