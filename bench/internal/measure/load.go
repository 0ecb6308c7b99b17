package measure

import (
	"context"
	"errors"
	"math/bits"
	"runtime/pprof"
	"sync"
	"sync/atomic"
	"time"
)

// A Turn is what some clients did in a stretch of time.
type Turn struct {
	Elapsed time.Duration
	Latency Histogram
}

// Rate returns the operations in a second.
func (t *Turn) Rate() float64 { return float64(t.Latency.Count()) / t.Elapsed.Seconds() }

// Load runs clients for d, each starting an operation as soon as its last has ended.
// The first error ends the turn.
func Load(ctx context.Context, name string, d time.Duration, clients int, op func(client int) error) (*Turn, error) {
	var (
		turn Turn
		errs []error
		mu   sync.Mutex // guards turn and errs
		stop atomic.Bool
		wg   sync.WaitGroup
	)
	defer context.AfterFunc(ctx, func() { stop.Store(true) })()
	start := time.Now()
	for client := range clients {
		wg.Go(func() {
			pprof.SetGoroutineLabels(pprof.WithLabels(ctx, pprof.Labels(label, name)))
			var h Histogram
			var err error
			for last := time.Since(start); err == nil && !stop.Load(); {
				err = op(client)
				now := time.Since(start)
				h.Record(now - last)
				if last = now; now >= d {
					break
				}
			}
			if err != nil {
				stop.Store(true)
			}
			mu.Lock()
			defer mu.Unlock()
			turn.Latency.Add(&h)
			errs = append(errs, err)
		})
	}
	wg.Wait()
	turn.Elapsed = time.Since(start)
	return &turn, errors.Join(append(errs, ctx.Err())...)
}

// precision is how many bits of a duration a Histogram keeps after the first.
const precision = 6

// A Histogram counts durations to within 1%.
type Histogram struct{ counts [64 << precision]uint64 }

// Record counts one duration, which must not be negative.
func (h *Histogram) Record(d time.Duration) {
	shift := max(bits.Len64(uint64(d))-precision-1, 0)
	h.counts[shift<<precision+int(d>>shift)]++
}

// Add counts all that other has.
func (h *Histogram) Add(other *Histogram) {
	for i, n := range &other.counts {
		h.counts[i] += n
	}
}

// Count returns the number of durations.
func (h *Histogram) Count() (total uint64) {
	for _, n := range &h.counts {
		total += n
	}
	return total
}

// Quantile returns the duration that the share q of them do not exceed.
func (h *Histogram) Quantile(q float64) time.Duration {
	left := q * float64(h.Count())
	for i, n := range &h.counts {
		if left -= float64(n); n > 0 && left <= 0 {
			shift := max(i>>precision-1, 0)
			return time.Duration(i-shift<<precision)<<shift + 1<<shift/2
		}
	}
	return 0
}
