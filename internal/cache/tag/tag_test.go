package tag

import (
	"math/rand/v2"
	"slices"
	"testing"
)

func TestCompactNeverLosesAnOverlap(t *testing.T) {
	rng := rand.New(rand.NewPCG(3, 4))
	random := func() Tag {
		return Tag{Table: 1 + rng.Uint32N(3), Key: rng.Uint32N(12), Columns: Columns(1 + rng.IntN(15))}
	}
	for range 5000 {
		tags := make([]Tag, rng.IntN(20))
		for i := range tags {
			tags[i] = random()
		}
		limit := 3 + rng.IntN(20)
		got := Compact(slices.Clone(tags), limit)
		if len(got) > limit {
			t.Fatalf("%d tags remain under a limit of %d", len(got), limit)
		}
		write := random()
		before, after := slices.ContainsFunc(tags, write.Overlaps), slices.ContainsFunc(got, write.Overlaps)
		if before && !after || len(tags) <= limit && before != after {
			t.Fatalf("%v overlaps %v: %v, but %v: %v", write, tags, before, got, after)
		}
	}
}
