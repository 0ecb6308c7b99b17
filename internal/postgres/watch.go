package postgres

import (
	"maps"
	"math"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/txcache/txcache/interval"
)

// A watchList stands in for the event trigger where rights allow none. It holds a
// digest of the definition of each relation that a cached statement reads, and
// each pin compares them. A difference is a schema change, and empties the list.
type watchList struct {
	mu        sync.Mutex
	relations map[uint32]*watched
	epoch     uint64
	from      interval.Timestamp // of the last schema change
	latest    interval.Timestamp // of the last pin
	polling   bool               // a pin is being taken, with the list as it was
	joined    []*watched         // those added meanwhile
}

type watched struct {
	digest string
	since  atomic.Uint64 // the first pin from which no change can have been missed
}

const notYet = math.MaxUint64

// add watches relations whose digests were read at a pin. It reports false if the
// schema has changed since then.
func (w *watchList) add(epoch uint64, ts interval.Timestamp, digests map[uint32]string) ([]*watched, bool) {
	w.mu.Lock()
	defer w.mu.Unlock()
	if epoch != w.epoch || ts < w.from {
		return nil, false
	}
	var all []*watched
	for oid, digest := range digests {
		r := w.relations[oid]
		if r == nil {
			r = &watched{digest: digest}
			if r.since.Store(notYet); ts == w.latest && w.polling {
				w.joined = append(w.joined, r)
			} else if ts == w.latest {
				r.since.Store(uint64(ts))
			}
			w.relations[oid] = r
		}
		if r.digest != digest {
			return nil, false
		}
		all = append(all, r)
	}
	return all, true
}

func (w *watchList) beginPoll() []uint32 {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.polling = true
	return slices.Collect(maps.Keys(w.relations))
}

// endPoll trusts those that joined during a poll that found no newer pin.
func (w *watchList) endPoll() {
	w.mu.Lock()
	defer w.mu.Unlock()
	for _, r := range w.joined {
		r.since.Store(uint64(w.latest))
	}
	w.polling, w.joined = false, nil
}

// advance takes in the digests at a new pin, and reports whether the schema has
// changed, by those or as the caller knows.
func (w *watchList) advance(epoch uint64, ts interval.Timestamp, digests map[uint32]string, changed bool) bool {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.latest, w.joined = ts, nil
	for oid, digest := range digests {
		changed = changed || w.relations[oid] != nil && w.relations[oid].digest != digest
	}
	if changed || w.relations == nil {
		w.relations, w.epoch, w.from = map[uint32]*watched{}, epoch, ts
		return changed
	}
	for oid := range digests {
		if r := w.relations[oid]; r != nil {
			r.since.CompareAndSwap(notYet, uint64(ts))
		}
	}
	return false
}
