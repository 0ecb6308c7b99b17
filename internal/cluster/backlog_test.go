package cluster

import (
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/google/go-cmp/cmp"

	"github.com/txcache/txcache/internal/cache/tag"
	"github.com/txcache/txcache/internal/cache/upstream"
	"github.com/txcache/txcache/interval"
)

func pinAfter(b *backlog, changes ...tag.Tag) *upstream.Pinned {
	from := b.Position.TS
	return &upstream.Pinned{Tick: upstream.Tick{
		Position: upstream.Position{Epoch: 1, TS: from + 1},
		Steps:    []upstream.Step{{From: from, To: from + 1, Changes: changes}},
	}}
}

func TestFullBacklogLosesNoChange(t *testing.T) {
	for _, c := range []struct {
		tables   uint32
		keepsAll bool
	}{{5, true}, {1 << 20, false}} {
		random := rand.New(rand.NewPCG(1, uint64(c.tables)))
		var b backlog
		b.advance(pinAfter(&b))
		var truth []upstream.Step
		for range 3000 {
			changes := make([]tag.Tag, random.IntN(3)*random.IntN(100))
			for i := range changes {
				changes[i] = tag.Tag{Table: 1 + random.Uint32N(c.tables), Key: random.Uint32(), Columns: tag.Column(random.IntN(5))}
			}
			p := pinAfter(&b, tag.Compact(changes, len(changes))...)
			truth = append(truth, upstream.Step{To: p.TS, Changes: slices.Clone(p.Steps[0].Changes)})
			b.advance(p)
		}

		total, at := 0, b.Steps[0].From
		for _, s := range b.Steps {
			if s.From != at {
				t.Fatalf("a gap after %d", at)
			}
			total, at = total+weight(s), s.To
		}
		if total != b.Weight || total > maxBacklog || at != b.Position.TS || (b.Steps[0].From == b.Began) != c.keepsAll {
			t.Errorf("%d tables: steps of weight %d (said to be %d) from %d to %d", c.tables, total, b.Weight, b.Steps[0].From, at)
		}
		for _, s := range truth {
			covering := b.since(s.To - 1)[0]
			for _, change := range s.Changes[:min(len(s.Changes), 3)] {
				if covering.From < s.To && !slices.ContainsFunc(covering.Changes, change.Overlaps) {
					t.Fatalf("%v at %d is missing", change, s.To)
				}
			}
		}
	}
}

func TestBacklogForgetsWhatEverythingChangedSince(t *testing.T) {
	for name, spoil := range map[string]func(*upstream.Pinned){
		"unknown step": func(p *upstream.Pinned) { p.Steps[0].Changes = tag.Unknown() },
		"gap":          func(p *upstream.Pinned) { p.Steps = nil },
		"reload":       func(p *upstream.Pinned) { p.Config++ },
		"epoch":        func(p *upstream.Pinned) { p.Epoch++ },
	} {
		var b backlog
		b.advance(pinAfter(&b))
		b.advance(pinAfter(&b, tag.Table(1)))
		p := pinAfter(&b, tag.Table(2))
		spoil(p)
		b.advance(p)
		next := pinAfter(&b, tag.Table(3))
		next.Epoch = p.Epoch
		b.advance(next)
		if diff := cmp.Diff(next.Steps, b.since(interval.Timestamp(0))); diff != "" {
			t.Errorf("%s: %s", name, diff)
		}
	}
}
