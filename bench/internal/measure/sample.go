// Package measure times code on a machine that is never quite still: it
// interleaves what it compares, and keeps every repeat.
package measure

import "slices"

// A Sample holds one figure from each repeat. Its methods need at least one.
type Sample []float64

// Median returns the middle figure, or the mean of the middle two.
func (s Sample) Median() float64 {
	sorted := slices.Sorted(slices.Values(s))
	return (sorted[(len(s)-1)/2] + sorted[len(s)/2]) / 2
}

// Over divides each figure by that of the same repeat in base or, if their repeats
// differ, by its median. It returns nil if base is empty or has a zero.
func (s Sample) Over(base Sample) Sample {
	if len(base) == 0 || slices.Contains(base, 0) {
		return nil
	}
	if len(s) != len(base) {
		return s.Times(1 / base.Median())
	}
	ratios := make(Sample, len(s))
	for i := range s {
		ratios[i] = s[i] / base[i]
	}
	return ratios
}

// Times multiplies each figure by k.
func (s Sample) Times(k float64) Sample {
	return Of(s, func(x float64) float64 { return x * k })
}

// Of takes a figure from each of the repeats.
func Of[T any](repeats []T, figure func(T) float64) Sample {
	s := make(Sample, len(repeats))
	for i, r := range repeats {
		s[i] = figure(r)
	}
	return s
}

// Repeat calls f n times, and returns a Sample for each of the figures that it returns.
func Repeat(n int, f func() ([]float64, error)) (samples []Sample, err error) {
	for range n {
		figures, err := f()
		if err != nil {
			return nil, err
		}
		if samples == nil {
			samples = make([]Sample, len(figures))
		}
		for i, x := range figures {
			samples[i] = append(samples[i], x)
		}
	}
	return samples, nil
}
