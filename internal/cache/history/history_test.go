package history

import (
	"math"
	"math/rand/v2"
	"slices"
	"sync"
	"testing"

	"github.com/txcache/txcache/internal/cache/tag"
	"github.com/txcache/txcache/interval"
)

const stride = 3 // between pins

func randomTags(r *rand.Rand) []tag.Tag {
	tags := make([]tag.Tag, r.IntN(4))
	for i := range tags {
		tags[i] = tag.Tag{Table: 1 + r.Uint32N(4), Key: r.Uint32N(12), Columns: tag.Column(r.IntN(4))}
	}
	return tag.Compact(tags, math.MaxInt)
}

// steps[i] holds the changes between pins i-1 and i.
type steps [][]tag.Tag

func randomSteps(r *rand.Rand, n int) steps {
	all := make(steps, n)
	for i := 1; i < n; i++ {
		if all[i] = randomTags(r); r.IntN(60) == 0 {
			all[i] = []tag.Tag{tag.Schema}
		}
	}
	return all
}

func (s steps) advance(h *History, i int) {
	h.Advance(interval.Timestamp((i-1)*stride), interval.Timestamp(i*stride), s[i])
}

// around is Around, by looking at every change.
func (s steps) around(pin int, tags []tag.Tag) interval.Interval {
	changed := func(i int) bool {
		return slices.ContainsFunc(s[i], func(t tag.Tag) bool { return t == tag.Schema || slices.ContainsFunc(tags, t.Overlaps) })
	}
	first, last := pin, pin
	for first > 0 && !changed(first) {
		first--
	}
	for last+1 < len(s) && !changed(last+1) {
		last++
	}
	return interval.Interval{Start: interval.Timestamp(first * stride), End: interval.Timestamp(last*stride + 1), StillValid: last+1 == len(s)}
}

func TestExactUntilFoldedAndSafeAfter(t *testing.T) {
	for seed := range uint64(40) {
		r := rand.New(rand.NewPCG(seed, 0))
		s := randomSteps(r, 60)
		roomy, tiny := New(0, 1<<20), New(0, 0)
		for i := 1; i < len(s); i++ {
			s.advance(roomy, i)
			s.advance(tiny, i)
			for range 10 {
				pin, tags := r.IntN(i+1), randomTags(r)
				ts, want := interval.Timestamp(pin*stride), s[:i+1].around(pin, tags)
				if got := roomy.Around(ts, tags); got != want {
					t.Fatalf("seed %d: Around(%d, %v) = %v, want %v", seed, ts, tags, got, want)
				}
				if got := tiny.Around(ts, tags); !got.Contains(ts) || got.Intersect(want) != got {
					t.Fatalf("seed %d: once folded, Around(%d, %v) = %v, which is not within %v", seed, ts, tags, got, want)
				}
			}
		}
	}
}

func TestReadersRaceTheWriter(t *testing.T) {
	s, h := randomSteps(rand.New(rand.NewPCG(1, 0)), 20000), New(0, 0)
	var wg sync.WaitGroup
	for seed := range uint64(3) {
		wg.Go(func() {
			r := rand.New(rand.NewPCG(seed, 1))
			for latest := 0; latest < len(s)-1; latest = int(h.Latest() / stride) {
				pin, tags := max(0, latest-r.IntN(4)), randomTags(r)
				got, want := h.Around(interval.Timestamp(pin*stride), tags), s.around(pin, tags)
				if got.Start < want.Start || got.End > want.End {
					t.Errorf("Around(pin %d, %v) = %v, which is not within %v", pin, tags, got, want)
					return
				}
			}
		})
	}
	for i := 1; i < len(s); i++ {
		s.advance(h, i)
	}
	wg.Wait()
}

func TestWhatIsNotKnownIsNotGuessed(t *testing.T) {
	h, tags := New(10, 1<<20), []tag.Tag{tag.Table(1)}
	h.Advance(10, 20, nil)
	h.Advance(30, 40, nil) // after a gap
	open := func(start, end interval.Timestamp) interval.Interval {
		return interval.Interval{Start: start, End: end, StillValid: true}
	}
	for known, want := range map[interval.Interval]interval.Interval{
		open(1, 6):   {Start: 1, End: 6},
		open(1, 11):  {Start: 1, End: 21},
		open(25, 26): {Start: 25, End: 26},
		open(30, 31): open(30, 41),
		open(30, 51): open(30, 51),
	} {
		if got := h.Extend(known, tags); got != want {
			t.Errorf("Extend(%v) = %v, want %v", known, got, want)
		}
	}
}

func TestVerdictsBelongToOneEntry(t *testing.T) {
	h, stored := New(0, 0), interval.Interval{Start: 1, End: 2, StillValid: true}
	later := interval.Interval{Start: 1, End: 9}
	h.Remember(5, later)
	if got := h.Recall(5, stored); got != later {
		t.Errorf("got %v, want %v", got, later)
	}
	for _, id := range []uint64{0, 5 + h.size} {
		if got := h.Recall(id, stored); got != stored {
			t.Errorf("entry %d got the verdict %v", id, got)
		}
	}
}

// A cold entry must outlive many rings' worth of writes to other rows and columns.
func TestFoldedChangesStayApart(t *testing.T) {
	const start = 1<<32 - 500 // the summary keeps only the low bits
	h, name, price := New(start, 1<<20), tag.Presence|tag.Column(0), tag.AnyColumn|tag.Column(1)
	rows := 4 * uint32(h.size)
	for key := range rows {
		ts := start + interval.Timestamp(key)
		h.Advance(ts, ts+1, []tag.Tag{{Table: 1, Key: key + 1, Columns: price}})
	}
	lasting := func(firstKey uint32, columns tag.Columns) (n uint32) {
		for key := range rows {
			if h.Around(start, []tag.Tag{{Table: 1, Key: firstKey + key, Columns: columns}}).StillValid {
				n++
			}
		}
		return n
	}
	if n := lasting(1, tag.Presence|tag.Column(1)); n != 0 {
		t.Errorf("%d reads of a changed value are still valid", n)
	}
	for what, n := range map[string]uint32{"rows": lasting(rows+1, tag.AllColumns), "columns": lasting(1, name)} {
		if n < rows*95/100 {
			t.Errorf("only %d of %d reads of other %s are still valid", n, rows, what)
		}
	}
	if h.Fading(start) {
		t.Error("the changes are fading already")
	}
	for key := rows; key < uint32(h.summary.size)*ways/2; key++ {
		h.Advance(h.Latest(), h.Latest()+1, []tag.Tag{{Table: 1, Key: key + 1, Columns: price}})
	}
	if !h.Fading(start) || h.Fading(h.Latest()-interval.Timestamp(h.size)) {
		t.Error("with the summary half full, the oldest changes should be fading, and only those")
	}
}

func TestDigestsOverlapIfColumnsDo(t *testing.T) {
	for bit := range 64 {
		c := tag.Columns(1) << bit
		if d := digest(c); d == 0 || d>>digestBits != 0 || digest(c|tag.Column(7))&d != d || digest(tag.AllColumns)&d != d {
			t.Errorf("bit %d has the digest %b", bit, d)
		}
	}
}
