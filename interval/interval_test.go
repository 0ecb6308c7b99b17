package interval

import (
	"math/rand/v2"
	"testing"
)

func TestIntersectProperties(t *testing.T) {
	const span = 12
	rng := rand.New(rand.NewPCG(1, 2))
	random := func() Interval {
		return Interval{Timestamp(rng.IntN(span)), Timestamp(rng.IntN(span)), rng.IntN(2) == 0}
	}
	for range 20000 {
		a, b, c := random(), random(), random()
		ab := a.Intersect(b)
		if ab != b.Intersect(a) {
			t.Fatalf("%v and %v do not commute", a, b)
		}
		if ab.Intersect(c) != a.Intersect(b.Intersect(c)) {
			t.Fatalf("%v, %v and %v do not associate", a, b, c)
		}
		if !a.Empty() && a.Intersect(a) != a {
			t.Fatalf("%v with itself gives %v", a, a.Intersect(a))
		}
		members := 0
		for ts := range Timestamp(span + 1) {
			if ab.Contains(ts) != (a.Contains(ts) && b.Contains(ts)) {
				t.Fatalf("%v and %v give %v, which is wrong at %d", a, b, ab, ts)
			}
			if ab.Contains(ts) {
				members++
			}
		}
		if ab.Empty() != (members == 0) {
			t.Fatalf("%v has %d members, but Empty = %v", ab, members, ab.Empty())
		}
		if ab.StillValid != (members > 0 && a.StillValid && b.StillValid) {
			t.Fatalf("%v and %v give %v", a, b, ab)
		}
	}
}

func TestHalfOpen(t *testing.T) {
	i := Interval{Start: 2, End: 4, StillValid: true}
	for ts, want := range []bool{false, false, true, true, false} {
		if got := i.Contains(Timestamp(ts)); got != want {
			t.Errorf("%v contains %d = %v, want %v", i, ts, got, want)
		}
	}
}

func TestString(t *testing.T) {
	for want, i := range map[string]Interval{"empty": {}, "[2,3)": At(2), "[2,5+)": {2, 5, true}} {
		if got := i.String(); got != want {
			t.Errorf("got %s, want %s", got, want)
		}
	}
}
