package cluster

import (
	"slices"
	"sort"

	"github.com/txcache/txcache/internal/cache/tag"
	"github.com/txcache/txcache/internal/cache/upstream"
	"github.com/txcache/txcache/interval"
)

const (
	// maxBacklog bounds the steps and changes together. It is what the history of a
	// node of the default size holds.
	maxBacklog = 1 << 16
	// The older half of a full backlog is merged into this many steps.
	mergedSteps = 8
)

// A backlog is the daemon's history of one epoch, from which nodes catch up. Any
// earlier copy of it is as true, so a daemon can go on from one that it finds in Redis.
type backlog struct {
	Position upstream.Position // of the last pin
	Began    interval.Timestamp
	Steps    []upstream.Step // with no gaps, up to Position
	Weight   int             // of Steps
	Config   int64
	Reloaded bool // Steps have yet to show that Config changed
}

func weight(s upstream.Step) int { return 1 + len(s.Changes) }

// advance takes in a pin of the same epoch, or the first. It forgets all that came
// before a step of which nothing is known: a gap says the same.
func (b *backlog) advance(p *upstream.Pinned) {
	if b.Position.Epoch != p.Epoch || p.TS < b.Position.TS {
		*b = backlog{Position: p.Position, Began: p.TS, Config: p.Config}
		return
	}
	at := b.Position.TS
	b.Position, b.Reloaded, b.Config = p.Position, b.Reloaded || p.Config > b.Config, max(b.Config, p.Config)
	if p.TS == at {
		return
	}
	for _, s := range p.Steps {
		if s.From != at || slices.Equal(s.Changes, tag.Unknown()) {
			b.Steps, b.Weight = nil, 0
		} else {
			b.add(s)
		}
		at = s.To
	}
	if at != p.TS || b.Reloaded {
		b.Steps, b.Weight, b.Reloaded = nil, 0, false
	}
	for b.Weight > maxBacklog {
		b.shrink()
	}
}

func (b *backlog) add(s upstream.Step) {
	if last := len(b.Steps) - 1; last >= 0 && len(s.Changes)+len(b.Steps[last].Changes) == 0 {
		b.Steps[last].To = s.To
		return
	}
	b.Steps, b.Weight = append(b.Steps, s), b.Weight+weight(s)
}

// shrink merges the older half of the steps. That loses when their changes happened,
// and the keys of the busiest tables, but not that the other tables were left alone.
func (b *backlog) shrink() {
	const share = maxBacklog / 2 / mergedSteps
	rest, before := b.Steps, b.Weight
	b.Steps, b.Weight = nil, 0
	for len(b.Steps) < mergedSteps && len(rest) > 0 {
		merged := upstream.Step{From: rest[0].From}
		for taken := 0; taken < share && len(rest) > 0; rest = rest[1:] {
			merged.To, merged.Changes = rest[0].To, append(merged.Changes, rest[0].Changes...)
			taken += weight(rest[0])
		}
		merged.Changes = slices.Clone(tag.Compact(merged.Changes, share/2))
		b.Steps, b.Weight = append(b.Steps, merged), b.Weight+weight(merged)
	}
	for _, s := range rest {
		b.add(s)
	}
	if b.Weight > before-share { // so many tables that merging gains little
		b.Weight -= weight(b.Steps[0])
		b.Steps = b.Steps[1:]
	}
}

// since returns the steps that end after ts.
func (b *backlog) since(ts interval.Timestamp) []upstream.Step {
	return b.Steps[sort.Search(len(b.Steps), func(i int) bool { return b.Steps[i].To > ts }):]
}
