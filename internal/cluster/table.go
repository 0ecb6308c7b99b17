package cluster

import (
	"context"
	"errors"
	"maps"
	"slices"
	"time"

	"github.com/txcache/txcache/internal/cache/upstream"
	"github.com/txcache/txcache/internal/postgres"
	"github.com/txcache/txcache/interval"
)

// A table holds the daemon's pins, and what it knows of the nodes that use them.
//
// Invariants:
//  1. There are at most max pins.
//  2. A pin stays while a node holds it, for up to a lease after that node was last
//     heard. So a full table refuses requests, and breaks no transaction.
//  3. A periodic pin also stays until its timeout, if there is room. That makes the
//     number of pins the same for a few readers as for many.
type table struct {
	max     int
	pins    []*pin // oldest first
	members map[uint64]*member
	held    int // of pins, at the last sweep
}

type pin struct {
	postgres.Exporter
	id       uint64
	ts       interval.Timestamp
	until    time.Time
	landmark bool
	held     bool
	wanted   bool // by another client, so nodes are told that it is gone
}

// A member is a node that was heard from within the lease.
type member struct {
	status
	heard    time.Time
	answered uint64 // the Number of the last request that was answered,
	granted  uint64 // and the pin that it got
}

// waiting reports whether the member has a request that is not answered.
func (m *member) waiting() bool { return m.Want.Number != 0 && m.Want.Number != m.answered }

// hear takes in a status, and returns its member unless it is an old one.
func (t *table) hear(s status, now time.Time) *member {
	m := t.members[s.Node]
	if m == nil {
		m = new(member)
		t.members[s.Node] = m
	} else if s.Seq <= m.Seq {
		return nil
	}
	m.status, m.heard = s, now
	return m
}

// reply returns the answer to m's status.
func (t *table) reply(m *member) *reply {
	return &reply{Seq: m.Seq, Gone: slices.DeleteFunc(slices.Clone(m.Held), func(id uint64) bool {
		return slices.ContainsFunc(t.pins, func(p *pin) bool { return p.id == id && !p.wanted })
	})}
}

// add returns the pin for a new snapshot. With reuse, that is the newest pin again if
// nothing has committed since.
func (t *table) add(p *upstream.Pinned, reuse bool) *pin {
	if last := len(t.pins) - 1; reuse && last >= 0 && t.pins[last].ts == p.TS && !t.pins[last].wanted {
		p.Snapshot.Release()
		return t.pins[last]
	}
	added := &pin{Exporter: p.Snapshot.(postgres.Exporter), id: newID(), ts: p.TS}
	t.pins = append(t.pins, added)
	return added
}

// sweep forgets silent nodes, and releases the pins that have no reason to stay.
func (t *table) sweep(now time.Time) {
	maps.DeleteFunc(t.members, func(_ uint64, m *member) bool { return now.Sub(m.heard) > lease })
	held := map[uint64]bool{}
	for _, m := range t.members {
		for _, id := range m.Held {
			held[id] = true
		}
		if m.Want.Number == m.answered { // the grant is on its way
			held[m.granted] = true
		}
	}
	t.held = 0
	for _, p := range t.pins {
		if p.held = held[p.id]; p.held {
			t.held++
		}
	}
	t.release(func(p *pin) bool { return !p.held && !now.Before(p.until) })
}

// makeRoom reports whether there is a place for one more pin.
func (t *table) makeRoom(now time.Time) bool {
	t.sweep(now)
	if i := slices.IndexFunc(t.pins, func(p *pin) bool { return !p.held }); i >= 0 && len(t.pins) >= t.max {
		oldest := t.pins[i]
		t.release(func(p *pin) bool { return p == oldest })
	}
	return len(t.pins) < t.max
}

// keep keeps the snapshots from timing out, and drops those that have.
func (t *table) keep(ctx context.Context) {
	ctx, cancel := context.WithTimeout(ctx, takeTimeout)
	defer cancel()
	t.release(func(p *pin) bool {
		err := p.Keep(ctx)
		if p.wanted = errors.Is(err, upstream.ErrPinWanted); p.wanted {
			p.until = time.Time{}
		}
		return err != nil && !p.wanted
	})
}

func (t *table) release(unwanted func(*pin) bool) {
	t.pins = slices.DeleteFunc(t.pins, func(p *pin) bool {
		if !unwanted(p) {
			return false
		}
		p.Release()
		return true
	})
}

// reset releases every pin.
func (t *table) reset() {
	t.release(func(*pin) bool { return true })
	t.members, t.held = map[uint64]*member{}, 0
}

// busy reports whether any node holds a pin or wants one.
func (t *table) busy() bool {
	for _, m := range t.members {
		if len(m.Held) > 0 || m.Want.Number != 0 && !m.Want.Bare {
			return true
		}
	}
	return false
}
