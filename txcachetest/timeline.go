package txcachetest

import (
	"context"
	"slices"
	"sync"

	"github.com/txcache/txcache/internal/cache/tag"
	"github.com/txcache/txcache/internal/cache/upstream"
	"github.com/txcache/txcache/interval"
)

// everything is the table that every query reads. No real name is empty.
const everything = ""

const firstOID = 1 << 14 // as in PostgreSQL

// A timeline is a database with no data: only the order of its writes.
type timeline struct {
	announce func() // keeps transactions from relying on the ticks so far

	mu    sync.Mutex
	now   interval.Timestamp
	steps []upstream.Step // that the cache may not have taken in
	oids  map[string]uint32
	views map[string][]string
}

func newTimeline() *timeline {
	return &timeline{now: 1, oids: map[string]uint32{}, views: map[string][]string{}}
}

// Tick implements [upstream.Source].
func (t *timeline) Tick(_ context.Context, r upstream.Request) (upstream.Tick, error) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.steps = slices.DeleteFunc(t.steps, func(s upstream.Step) bool { return s.To <= r.Since.TS })
	return upstream.Tick{Position: upstream.Position{Epoch: 1, TS: t.now}, Steps: slices.Clone(t.steps)}, nil
}

// Pin implements [upstream.Source].
func (t *timeline) Pin(ctx context.Context, r upstream.Request) (upstream.Pinned, error) {
	tick, err := t.Tick(ctx, r)
	return upstream.Pinned{Tick: tick, Snapshot: snapshot{}}, err
}

// A snapshot has nothing to keep, as the test supplies the rows.
type snapshot struct{}

func (snapshot) Keep(context.Context) error { return nil }
func (snapshot) Release()                   {}

// write commits one transaction, if it wrote anything.
func (t *timeline) write(names []string) {
	if len(names) == 0 {
		return
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	t.advanceLocked(t.tagsLocked(names))
}

// define also evicts what has read the view under its old meaning.
func (t *timeline) define(view string, tables []string) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.views[view] = tables
	t.advanceLocked([]tag.Tag{t.tagLocked(view)})
}

func (t *timeline) advanceLocked(changes []tag.Tag) {
	t.steps = append(t.steps, upstream.Step{From: t.now, To: t.now + 1, Changes: changes})
	t.now++
	t.announce()
}

// readSet returns the tags of a query that uses the names.
func (t *timeline) readSet(names []string) []tag.Tag {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.tagsLocked(append(names, everything))
}

// tagsLocked returns the sorted tags of the names and of all that they stand for.
func (t *timeline) tagsLocked(names []string) []tag.Tag {
	var tags []tag.Tag
	seen := map[string]bool{}
	for queue := slices.Clone(names); len(queue) > 0; queue = queue[1:] {
		if name := queue[0]; !seen[name] {
			seen[name] = true
			tags, queue = append(tags, t.tagLocked(name)), append(queue, t.views[name]...)
		}
	}
	return tag.Compact(tags, len(tags))
}

func (t *timeline) tagLocked(name string) tag.Tag {
	if t.oids[name] == 0 {
		t.oids[name] = uint32(len(t.oids) + firstOID)
	}
	return tag.Table(t.oids[name])
}
