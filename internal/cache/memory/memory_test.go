package memory

import (
	"bytes"
	"context"
	"encoding/binary"
	"fmt"
	"math/rand/v2"
	"runtime"
	"sync"
	"testing"
	"time"

	"github.com/allegro/bigcache/v3"
	"go.uber.org/goleak"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

func open(tb testing.TB, size int64) *Store {
	tb.Helper()
	s, err := New(size)
	if err != nil {
		tb.Fatal(err)
	}
	return s
}

func keyOf(i int) []byte { return binary.LittleEndian.AppendUint64(make([]byte, 0, 8), uint64(i)) }

func noise(seed byte, n int) []byte {
	b := make([]byte, n)
	_, _ = rand.NewChaCha8([32]byte{seed}).Read(b)
	return b
}

func liveHeap() int64 {
	runtime.GC()
	var m runtime.MemStats
	runtime.ReadMemStats(&m)
	return int64(m.HeapAlloc)
}

func TestValuesOfEverySizeComeBack(t *testing.T) {
	for _, size := range []int64{MinSize, 3<<20 + 1, 256 << 20} {
		s := open(t, size)
		p := s.layout.piece
		for i, n := range []int{0, 1, 150, p - 1, p, p + 1, 3 * p, s.MaxEntry()} {
			key, want := noise(byte(i), min(n, MaxKey)), noise(byte(i), n)
			if !s.Set(key, want) {
				t.Fatalf("size %d: refused %d bytes", size, n)
			}
			for range 2 {
				got, ok := s.Get(key)
				if !ok || !bytes.Equal(got, want) {
					t.Fatalf("size %d: %d bytes came back as %d, %t", size, n, len(got), ok)
				}
				clear(got[:cap(got)])
			}
			if s.Len() != i+1 {
				t.Fatalf("size %d: Len = %d, want %d", size, s.Len(), i+1)
			}
		}
	}
}

func TestRefusalsHarmNothing(t *testing.T) {
	for _, size := range []int64{-1, 0, MinSize - 1, MaxSize + 1} {
		if _, err := New(size); err == nil {
			t.Errorf("New(%d) succeeded", size)
		}
	}
	s := open(t, 1<<20)
	s.Set(keyOf(1), []byte("kept"))
	if s.Set(keyOf(1), make([]byte, s.MaxEntry()+1)) || s.Set(make([]byte, MaxKey+1), nil) {
		t.Error("Set accepted too much")
	}
	if got, _ := s.Get(keyOf(1)); string(got) != "kept" || s.Len() != 1 {
		t.Errorf("got %q of %d entries", got, s.Len())
	}
}

func TestEqualHashesAreToldApart(t *testing.T) {
	g := open(t, 1<<20).gen.Load()
	g.set(0, []byte("ab"), []byte("v"), whole)
	for key, want := range map[string]kind{"ab": whole, "b": absent, "": absent, "\x00ab": absent} {
		if _, got := g.get(0, []byte(key)); got != want {
			t.Errorf("key %q: kind %d, want %d", key, got, want)
		}
	}
}

func TestSmallAtStart(t *testing.T) {
	for size := int64(MinSize); size <= 64<<30; size += size / 2 {
		before := liveHeap()
		s := open(t, size)
		if used := liveHeap() - before; used > min(size/8, 2<<20) {
			t.Errorf("size %d: an empty store holds %d bytes", size, used)
		}
		if room := int64(s.layout.queue) * int64(s.layout.shards); room < size/3 || room+room/minFootprint*indexCost > size {
			t.Errorf("size %d: room for %d bytes of records", size, room)
		}
	}
}

func TestHeapStaysWithinSize(t *testing.T) {
	for _, c := range []struct {
		name       string
		size       int64
		sets       int
		largeEvery int
	}{
		{"a million tiny", 32 << 20, 1_000_000, 0},
		{"tiny in the least size", MinSize, 50_000, 0},
		{"large", 32 << 20, 200, 1},
		{"mixed", 8 << 20, 100_000, 2000},
		{"mixed in the least size", MinSize, 20_000, 1000},
	} {
		t.Run(c.name, func(t *testing.T) {
			value, rng := make([]byte, c.size/32), rand.New(rand.NewPCG(1, 2))
			before := liveHeap()
			s := open(t, c.size)
			var used int64
			for i := 1; i <= c.sets; i++ {
				n := 1
				if c.largeEvery > 0 && i%c.largeEvery == 0 {
					n = rng.IntN(s.MaxEntry())
				}
				s.Set(keyOf(i), value[:n])
				if i%(c.sets/20) == 0 {
					if used = liveHeap() - before; used > c.size || s.Bytes() > c.size {
						t.Fatalf("after %d sets: heap %d, Bytes %d, size %d", i, used, s.Bytes(), c.size)
					}
				}
			}
			t.Logf("heap %d, Bytes %d, size %d, Len %d", used, s.Bytes(), c.size, s.Len())
			if used < c.size/2 || s.Bytes() < used*9/10 {
				t.Errorf("full store: heap %d, Bytes %d, size %d", used, s.Bytes(), c.size)
			}
			s.Reset()
			if used := liveHeap() - before; used > c.size/8 || s.Len() != 0 {
				t.Errorf("after Reset: heap %d, Len %d", used, s.Len())
			}
			runtime.KeepAlive(value)
		})
	}
}

func TestHotEntriesSurviveAFlood(t *testing.T) {
	s := open(t, 4<<20)
	hot := [][]byte{noise(0, s.MaxEntry())}
	for i := range 100 {
		hot = append(hot, noise(byte(i), 10*i))
	}
	for i, v := range hot {
		s.Set(keyOf(i), v)
	}
	const cold = 1000
	value := make([]byte, 500)
	for n := cold; n < 60_000; n++ {
		s.Set(keyOf(n), value)
		if n%500 != 0 {
			continue
		}
		for i, want := range hot {
			if got, _ := s.Get(keyOf(i)); got == nil || !bytes.Equal(got, want) {
				t.Fatalf("hot entry %d lost after %d sets", i, n)
			}
		}
	}
	if _, ok := s.Get(keyOf(cold)); ok {
		t.Error("the flood evicted nothing")
	}
}

func TestHitsAloneStopRewriting(t *testing.T) {
	s := open(t, 1<<20)
	n := s.layout.queue * s.layout.shards * 8 / 10 / minFootprint
	for i := range n {
		s.Set(keyOf(i), nil)
	}
	sweep := func() uint64 {
		for i := range n {
			s.Get(keyOf(i))
		}
		return s.gen.Load().shards[0].written.Load()
	}
	for range 5 {
		sweep()
	}
	if a, b := sweep(), sweep(); a != b || s.Len() != n {
		t.Errorf("a sweep wrote %d bytes; %d of %d entries remain", b-a, s.Len(), n)
	}
}

func TestSecondChanceDoesNotUndoALaterSet(t *testing.T) {
	g := open(t, 1<<20).gen.Load()
	g.set(7, nil, []byte("old"), whole)
	old := stamp(g.read(7)) // a reader finds the record due
	g.set(7, nil, []byte("new"), whole)
	g.renew(g.shard(7), 7, old)
	if got, _ := g.get(7, nil); string(got) != "new" {
		t.Errorf("got %q", got)
	}
}

func TestSeenTellsEvictedFromNew(t *testing.T) {
	s := open(t, 4<<20)
	const n = 20_000
	for i := range n {
		s.Set(keyOf(i), nil)
	}
	var evicted, remembered, imagined int
	for i := range 2000 {
		if _, ok := s.Get(keyOf(i)); !ok {
			evicted++
			if s.Seen(keyOf(i)) {
				remembered++
			}
		}
		if s.Seen(keyOf(n + i)) {
			imagined++
		}
	}
	if evicted < 1000 || remembered < evicted*9/10 || imagined > 5 {
		t.Errorf("evicted %d, remembered %d, imagined %d", evicted, remembered, imagined)
	}
}

func TestConcurrentUseNeverMixesValues(t *testing.T) {
	s := open(t, MinSize)
	var wg sync.WaitGroup
	for w := range 4 {
		wg.Go(func() {
			rng, hits := rand.New(rand.NewPCG(uint64(w), 0)), 0
			for range 3000 {
				k := rng.IntN(60)
				if got, ok := s.Get(keyOf(k)); ok {
					hits++
					if int(got[0]) != k || len(got) != 2+60*int(got[1]) || bytes.Count(got[1:], got[1:2]) != len(got)-1 {
						t.Errorf("key %d has a value that nobody set", k)
					}
				}
				if n := rng.IntN(1000); n < 256 {
					v := bytes.Repeat([]byte{byte(n)}, 2+60*n)
					v[0] = byte(k)
					s.Set(keyOf(k), v)
				} else if n == 999 {
					s.Reset()
				}
			}
			if hits == 0 {
				t.Error("no hits")
			}
		})
	}
	wg.Wait()
}

func TestClosedStoreIsEmpty(t *testing.T) {
	s := open(t, 1<<20)
	s.Set(keyOf(1), nil)
	s.Close()
	s.Close()
	s.Reset()
	set := s.Set(keyOf(1), nil)
	if _, ok := s.Get(keyOf(1)); ok || set || s.Seen(keyOf(1)) || s.Len() != 0 || s.Bytes() != 0 {
		t.Error("a closed store is still in use")
	}
}

func TestGetLeavesTheKeyOnTheStack(t *testing.T) {
	s := open(t, 1<<20)
	s.Set(make([]byte, 32), []byte("value"))
	allocs := testing.AllocsPerRun(100, func() {
		var key [32]byte
		s.Get(key[:])
	})
	if allocs > 2 { // bigcache copies its key too, on the heap in some builds
		t.Errorf("Get made %v allocations", allocs)
	}
}

func BenchmarkGet(b *testing.B) {
	for _, n := range []int{50, 1000, 1 << 20} {
		key, value := noise(1, 32), noise(2, n)
		b.Run(fmt.Sprint("store/", n), func(b *testing.B) {
			s := open(b, 256<<20)
			s.Set(key, value)
			b.ReportAllocs()
			for b.Loop() {
				s.Get(key)
			}
		})
		b.Run(fmt.Sprint("bigcache/", n), func(b *testing.B) {
			c, err := bigcache.New(context.Background(), bigcache.Config{Shards: 64, LifeWindow: time.Hour, MaxEntrySize: 1})
			if err != nil {
				b.Fatal(err)
			}
			k := string(key)
			_ = c.Set(k, value)
			b.ReportAllocs()
			for b.Loop() {
				_, _ = c.Get(k)
			}
		})
	}
}

func BenchmarkSet(b *testing.B) {
	s, value := open(b, 32<<20), noise(1, 200)
	b.ReportAllocs()
	for i := 0; b.Loop(); i++ {
		s.Set(keyOf(i), value)
	}
}
