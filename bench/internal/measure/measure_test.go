package measure

import (
	"context"
	"errors"
	"math"
	"slices"
	"sync/atomic"
	"testing"
	"time"
)

func TestSample(t *testing.T) {
	if got := (Sample{9, 1, 4}).Median(); got != 4 {
		t.Errorf("the median of three is %v, want 4", got)
	}
	if got := (Sample{9, 1, 4, 2}).Median(); got != 3 {
		t.Errorf("the median of four is %v, want 3", got)
	}
	if got := (Sample{6, 1}).Over(Sample{2, 4}); !slices.Equal(got, Sample{3, 0.25}) {
		t.Errorf("the ratios are %v, want each repeat's own", got)
	}
}

func TestQuantilesAreWithinOnePercent(t *testing.T) {
	for unit := time.Nanosecond; unit < time.Minute; unit *= 7 {
		var low, high Histogram
		for i := range time.Duration(500) {
			low.Record((i + 1) * unit)
			high.Record((i + 501) * unit)
		}
		low.Add(&high)
		for _, q := range []float64{0.001, 0.1, 0.5, 0.99, 1} {
			if got, want := float64(low.Quantile(q)), q*1000*float64(unit); math.Abs(got-want) > want/100 {
				t.Errorf("quantile %v is %v, want %v", q, got, want)
			}
		}
	}
}

func TestLoadCountsEveryOperation(t *testing.T) {
	var ops atomic.Uint64
	turn, err := Load(t.Context(), "test", 10*time.Millisecond, 3, func(int) error { ops.Add(1); return nil })
	if got := turn.Latency.Count(); err != nil || got != ops.Load() {
		t.Errorf("counted %d of %d operations, with error %v", got, ops.Load(), err)
	}
}

func TestAnErrorEndsTheMeasurement(t *testing.T) {
	broken := errors.New("broken")
	op := func(client int) error { return []error{nil, broken}[client] }
	if _, err := Load(t.Context(), "test", time.Hour, 2, op); !errors.Is(err, broken) {
		t.Errorf("Load returned %v", err)
	}
	if _, err := Alternate(t.Context(), time.Hour, 1, Case{Op: func() error { return broken }}); !errors.Is(err, broken) {
		t.Errorf("Alternate returned %v", err)
	}
	ctx, cancel := context.WithCancel(t.Context())
	cancel()
	if _, err := Load(ctx, "test", time.Hour, 1, op); !errors.Is(err, context.Canceled) {
		t.Errorf("a cancelled Load returned %v", err)
	}
}
