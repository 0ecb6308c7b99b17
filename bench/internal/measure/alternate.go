package measure

import (
	"context"
	"runtime/pprof"
	"time"
)

// label is the key under which a CPU profile tells apart the things compared.
const label = "case"

// A Case is one of the things that Alternate compares.
type Case struct {
	Name   string
	Before func() error // if not nil, runs untimed before each block
	Op     func() error
}

// Alternate gives the cases turns of block operations each, for about d in all, and
// returns the nanoseconds for an operation in each case's median block. The first
// turns only warm up. The order rotates, so that no case always follows another.
func Alternate(ctx context.Context, d time.Duration, block int, cases ...Case) ([]float64, error) {
	const minTurns = 3
	blocks := make([]Sample, len(cases))
	labels := make([]context.Context, len(cases))
	for i, c := range cases {
		labels[i] = pprof.WithLabels(ctx, pprof.Labels(label, c.Name))
	}
	defer pprof.SetGoroutineLabels(ctx)
	for turn, end := 0, time.Now().Add(d); turn <= minTurns || time.Now().Before(end); turn++ {
		for k := range cases {
			i := (turn + k) % len(cases)
			pprof.SetGoroutineLabels(labels[i])
			elapsed, err := cases[i].run(block)
			if err != nil {
				return nil, err
			}
			if turn > 0 {
				blocks[i] = append(blocks[i], float64(elapsed)/float64(block))
			}
		}
		if err := ctx.Err(); err != nil {
			return nil, err
		}
	}
	return Of(blocks, Sample.Median), nil
}

func (c *Case) run(block int) (time.Duration, error) {
	if c.Before != nil {
		if err := c.Before(); err != nil {
			return 0, err
		}
	}
	start := time.Now()
	for range block {
		if err := c.Op(); err != nil {
			return 0, err
		}
	}
	return time.Since(start), nil
}
