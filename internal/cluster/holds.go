package cluster

import (
	"context"
	"slices"
	"sync"
	"time"

	"github.com/txcache/txcache/internal/cache/upstream"
	"github.com/txcache/txcache/internal/postgres"
)

// lease is how long the daemon keeps the pins of a node that it does not hear from.
const lease = 5 * time.Second

// A hold is a pin of the daemon's or of the node's own.
type hold struct {
	export   postgres.Export
	own      upstream.Snapshot // nil for the daemon's,
	id       uint64            // which have these
	landmark bool
	gone     bool
	users    int // snapshots
}

func ownHold(s upstream.Snapshot) *hold {
	return &hold{export: s.(postgres.Exporter).Export(), own: s}
}

// holds are the pins that a node has not released.
type holds struct {
	changed chan struct{} // signalled when one of the daemon's is released

	mu        sync.Mutex // guards the fields of every hold and snapshot too
	snapshots []*snapshot
	expected  uint64    // a pin that was granted, and has no snapshot yet
	reported  []uint64  // in the last status
	confirmed time.Time // when the daemon last answered one
}

// A snapshot is a [postgres.Exporter] whose pin can change for another with the same
// data.
type snapshot struct {
	holds    *holds
	position upstream.Position
	hold     *hold
}

// add returns a snapshot for h. The pincushion prefers an old snapshot to a new one at
// the same position, so the old ones move to h. Otherwise on a quiet database a node
// would never let go of its own pin, or of one that went with its daemon.
func (hs *holds) add(at upstream.Position, h *hold) *snapshot {
	hs.mu.Lock()
	defer hs.mu.Unlock()
	for _, s := range hs.snapshots {
		if old := s.hold; s.position.Epoch == at.Epoch && s.position.TS == at.TS && (old.own == nil || h.own == nil) {
			h.landmark = h.landmark || old.landmark
			s.hold, h.users = h, h.users+1
			hs.dropLocked(old)
		}
	}
	h.users++
	s := &snapshot{hs, at, h}
	hs.snapshots = append(hs.snapshots, s)
	return s
}

func (hs *holds) dropLocked(h *hold) {
	if h.users--; h.users == 0 && h.own != nil {
		h.own.Release()
	} else if h.users == 0 {
		signal(hs.changed)
	}
}

// expect keeps the lease on a pin from the end of its request until it has a snapshot.
func (hs *holds) expect(id uint64) {
	hs.mu.Lock()
	defer hs.mu.Unlock()
	hs.expected = id
}

func (hs *holds) leasedLocked() []uint64 {
	var ids []uint64
	if hs.expected != 0 {
		ids = append(ids, hs.expected)
	}
	for _, s := range hs.snapshots {
		if s.hold.own == nil && !slices.Contains(ids, s.hold.id) {
			ids = append(ids, s.hold.id)
		}
	}
	return ids
}

// report returns the daemon's pins, for a status.
func (hs *holds) report() []uint64 {
	hs.mu.Lock()
	defer hs.mu.Unlock()
	hs.reported = hs.leasedLocked()
	return hs.reported
}

// leasing reports whether the daemon is keeping any pin for this node.
func (hs *holds) leasing() bool {
	hs.mu.Lock()
	defer hs.mu.Unlock()
	return len(hs.reported)+len(hs.leasedLocked()) > 0
}

// unreported reports whether the last status is out of date.
func (hs *holds) unreported() bool {
	hs.mu.Lock()
	defer hs.mu.Unlock()
	return !slices.Equal(hs.reported, hs.leasedLocked())
}

// confirm notes that the daemon has renewed all leases but those of gone.
func (hs *holds) confirm(gone []uint64) {
	hs.mu.Lock()
	defer hs.mu.Unlock()
	hs.confirmed = time.Now()
	for _, s := range hs.snapshots {
		s.hold.gone = s.hold.gone || slices.Contains(gone, s.hold.id)
	}
}

func (s *snapshot) Export() postgres.Export {
	s.holds.mu.Lock()
	defer s.holds.mu.Unlock()
	return s.hold.export
}

// Fleeting keeps the pincushion's anchors to those that other nodes have too.
func (s *snapshot) Fleeting() bool {
	s.holds.mu.Lock()
	defer s.holds.mu.Unlock()
	return s.hold.own == nil && !s.hold.landmark
}

// Keep only spares new transactions a pin that the daemon has lost or wants back. Whether
// it is gone is found out when a session begins at it.
func (s *snapshot) Keep(ctx context.Context) error {
	s.holds.mu.Lock()
	own, gone := s.hold.own, s.hold.gone || time.Since(s.holds.confirmed) > lease
	s.holds.mu.Unlock()
	if own != nil {
		return own.Keep(ctx)
	} else if gone {
		return upstream.ErrPinWanted
	}
	return nil
}

func (s *snapshot) Release() {
	hs := s.holds
	hs.mu.Lock()
	defer hs.mu.Unlock()
	hs.snapshots = slices.DeleteFunc(hs.snapshots, func(other *snapshot) bool { return other == s })
	hs.dropLocked(s.hold)
}
