package walfeed

import (
	"math"
	"slices"
	"sync"

	"github.com/jackc/pglogrepl"

	"github.com/txcache/txcache/internal/cache/tag"
)

const (
	// maxBacklog is the high-water mark of a backlog, in tags; about 4 MB. A commit
	// itself counts as commitWeight.
	maxBacklog   = 1 << 18
	commitWeight = 4
	// maxStepTags is how many tags one pin brings before keys collapse.
	maxStepTags = 1 << 14
)

// A commit is the writes of one transaction or, once folded, of some in a range.
type commit struct {
	first, last uint64
	folded      bool
	tags        []tag.Tag
}

func (c commit) weight() int { return commitWeight + cap(c.tags) }

// A backlog holds what the stream has committed, until the pins have passed it.
type backlog struct {
	// moved has a value whenever position may have changed since it was last read.
	moved chan struct{}

	mu       sync.Mutex
	position pglogrepl.LSN // all that committed before it has been added
	near     uint64        // a recent transaction ID
	commits  []commit      // in the order of the stream
	weight   int
	awaited  step
	unseen   uint64 // of awaited's transactions
}

func newBacklog(near uint64) *backlog { return &backlog{moved: make(chan struct{}, 1), near: near} }

// add notes a transaction whose commit ends at a position.
func (b *backlog) add(xid uint32, tags []tag.Tag, end pglogrepl.LSN) {
	b.mu.Lock()
	b.near = widen(xid, b.near)
	c := commit{first: b.near, last: b.near, tags: tags}
	b.commits = append(b.commits, c)
	b.countLocked(c)
	if b.weight += c.weight(); b.weight > maxBacklog {
		b.foldLocked()
	}
	b.mu.Unlock()
	b.advance(end)
}

// foldLocked merges the oldest commits into one, which has only table tags.
func (b *backlog) foldLocked() {
	all, columns, n := commit{first: math.MaxUint64, folded: true}, map[uint32]tag.Columns{}, 0
	for ; b.weight > maxBacklog/2; n++ {
		c := b.commits[n]
		all.first, all.last = min(all.first, c.first), max(all.last, c.last)
		for _, t := range c.tags {
			columns[t.Table] |= t.Columns
		}
		b.weight -= c.weight()
	}
	for table, changed := range columns {
		all.tags = append(all.tags, tag.Tag{Table: table, Columns: changed})
	}
	b.commits = slices.Replace(b.commits, 0, n, all)
	b.weight += all.weight()
}

// advance notes that the stream has passed a position, and returns the furthest.
func (b *backlog) advance(to pglogrepl.LSN) pglogrepl.LSN {
	b.mu.Lock()
	defer b.mu.Unlock()
	if to > b.position {
		b.position = to
		select {
		case b.moved <- struct{}{}:
		default:
		}
	}
	return b.position
}

// forget drops what s sees.
func (b *backlog) forget(s snapshot) {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.near = s.xmax
	b.commits = slices.DeleteFunc(b.commits, func(c commit) bool {
		seen := s.seesAll(c.first, c.last)
		if seen {
			b.weight -= c.weight()
		}
		return seen
	})
}

// await makes s the step that progress and missing are about.
func (b *backlog) await(s step) {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.awaited, b.unseen = s, s.size()
	for _, c := range b.commits {
		b.countLocked(c)
	}
}

func (b *backlog) countLocked(c commit) {
	if !c.folded && b.awaited.next.sees(c.first) && !b.awaited.prev.sees(c.first) {
		b.unseen--
	}
}

// progress returns the stream's position, and how many of the step's transactions
// it has not been seen to commit.
func (b *backlog) progress() (position pglogrepl.LSN, missing uint64) {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.position, b.unseen
}

// missing returns at least the transactions that progress counts.
func (b *backlog) missing() []uint64 {
	b.mu.Lock()
	defer b.mu.Unlock()
	seen := make(map[uint64]bool, len(b.commits))
	for _, c := range b.commits {
		seen[c.first] = !c.folded
	}
	return slices.DeleteFunc(slices.Collect(b.awaited.finished(0, math.MaxUint64)), func(xid uint64) bool { return seen[xid] })
}

// changes returns the tags of the step's transactions, sorted.
func (b *backlog) changes(s step) (tags []tag.Tag) {
	b.mu.Lock()
	for _, c := range b.commits {
		if s.has(c.first, c.last) {
			tags = append(tags, c.tags...)
		}
	}
	b.mu.Unlock()
	return tag.Compact(tags, maxStepTags)
}
