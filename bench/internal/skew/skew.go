// Package skew picks the rows that the benchmark's visitors ask for.
package skew

import (
	"math"
	"math/rand/v2"
)

// Pick returns one of the ids from 1 to n with a weight of 1/(rank + n/2000), a Zipf law with
// a flattened head, under which a fifth of the ids get about four fifths of the picks.
func Pick(r *rand.Rand, n int) int {
	const (
		head    = 2000
		scatter = 1_000_003 // a prime, so that the popular rows are not neighbours
	)
	rank := uint64(float64(n) / head * math.Expm1(r.Float64()*math.Log(head+1)))
	return 1 + int(rank*scatter%uint64(n))
}
