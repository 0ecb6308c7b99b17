package protocol

import (
	"encoding/binary"
	"math"
	"math/rand/v2"
	"slices"
	"sync/atomic"
	"time"

	"github.com/txcache/txcache/internal/cache/history"
	"github.com/txcache/txcache/internal/cache/tag"
	"github.com/txcache/txcache/internal/cache/upstream"
	"github.com/txcache/txcache/interval"
)

const (
	// A tick is due before the feed has so many changes to report that it merges their
	// keys, and well before it trims them.
	stepChanges = 1000
	minPace     = 100 * time.Millisecond
	maxPace     = 4 * time.Second

	maxMarks = 64
)

// A timeline is one epoch.
type timeline struct {
	epoch   uint64
	source  uint64 // the Source's name for it
	history *history.History
	state   atomic.Pointer[lineState]
	seen    atomic.Uint64 // no read so far has needed a later timestamp

	// These are guarded by ticks.recording.
	config   int64
	reloaded bool // the history has yet to show that config changed
}

// A lineState is what the ticks so far have said. It is never changed in place, and is
// replaced once the history has reached it.
type lineState struct {
	position  upstream.Position // of latest
	latest    interval.Timestamp
	marks     []mark             // oldest first, by every field
	defined   interval.Timestamp // no definition has changed since
	refreshed interval.Timestamp // see [tag.Refreshed]
	reloads   uint64
	unshared  bool // the history has yet to show the last of those
	upstream.Definitions
}

// A mark says that ts holds all that committed before a moment.
type mark struct {
	at     time.Time
	ticket ticket
	ts     interval.Timestamp
}

// version stands for the definitions at ts and a state. It is zero if they have changed since.
func (l *timeline) version(state *upstream.State, ts interval.Timestamp) upstream.Digest {
	now := l.state.Load()
	if ts < now.defined {
		return upstream.Digest{}
	}
	var space [32]byte
	return upstream.Sum(append(binary.LittleEndian.AppendUint64(binary.LittleEndian.AppendUint64(space[:0], l.epoch+now.reloads), uint64(now.defined)), state.Digest[:]...))
}

// floor returns the oldest timestamp at which a transaction should start. Before it, its
// misses might not be run, or could not be stored.
func (s *lineState) floor() interval.Timestamp { return max(s.defined, s.refreshed) }

func (s *lineState) newest() *mark { return &s.marks[len(s.marks)-1] }

// age takes the larger of the two clocks' answers: the monotonic one stops while a
// machine is suspended, and the wall clock can be set back.
func (m *mark) age(now time.Time) time.Duration {
	return max(now.Sub(m.at), time.Duration(now.UnixNano()-m.at.UnixNano()))
}

// record takes in a tick. Ticks overlap, so they may come in any order.
func (c *Cache) record(s *sending, tick *upstream.Tick) *timeline {
	c.ticks.recording.Lock()
	defer c.ticks.recording.Unlock()
	c.counts.ticks.Add(1)
	old := c.line.Load()
	line, next := old, lineState{}
	switch backwards := s.Since.Epoch == tick.Epoch && tick.TS < s.Since.TS; {
	case old != s.line: // its steps go on from nothing that is known
		return nil
	case old == nil || old.source != tick.Epoch || backwards:
		line = c.newTimeline(old, tick)
		next.defined, next.Definitions = line.history.Latest(), tick.Definitions
	case old.state.Load().crosses(s.Since.TS, tick):
		return nil
	default:
		next = *line.state.Load()
	}

	steps := tick.Steps
	if line == old && tick.Config > line.config && line.config != 0 {
		// Misses since the reload were stored under the settings from before it.
		line.reloaded, next.reloads = true, next.reloads+1
		c.unsettled.Store(new(time.Now()))
	}
	changes := 0
	for _, step := range append(slices.Clip(steps), upstream.Step{From: tick.TS, To: tick.TS}) {
		changes += c.advance(line, &next, step, line == old)
	}
	if next.latest = line.history.Latest(); tick.TS == next.latest {
		next.position = tick.Position
		if next.Catalog != tick.Catalog { // a function that was harmless may have changed a setting
			c.unsettled.Store(new(time.Now()))
		}
		next.Definitions = tick.Definitions
	}
	next.marks = addMark(next.marks, mark{s.at, s.ticket, tick.TS})
	next.unshared = line.reloaded
	line.config = max(line.config, tick.Config)
	line.state.Store(&next)
	c.line.Store(line)
	c.pace(changes)
	return line
}

// crosses reports whether a tick that went on from since is at odds with those that have
// overtaken it. Writes add up, but definitions are compared at both ends of a step, so one
// that is changed and changed back shows only to the ticks that fall in between.
func (s *lineState) crosses(since interval.Timestamp, tick *upstream.Tick) bool {
	if tick.TS > s.latest {
		return s.defined > since
	}
	return s.defined <= since && slices.ContainsFunc(tick.Steps, func(step upstream.Step) bool {
		return step.To > since && slices.Contains(step.Changes, tag.Redefined)
	})
}

func (c *Cache) newTimeline(old *timeline, tick *upstream.Tick) *timeline {
	line, first := &timeline{epoch: tick.Epoch, source: tick.Epoch}, tick.TS
	if old != nil && old.source == tick.Epoch {
		// Time went backwards, so this is an epoch that the Source could not tell.
		line.epoch, tick.Steps = rand.Uint64()|1, nil
	}
	if len(tick.Steps) > 0 {
		first = tick.Steps[0].From
	}
	line.history = history.New(first, c.historySize())
	if old != nil {
		c.cfg.Logger.Warn("txcache: the server restarted, failed over or was restored; the cache starts afresh")
		c.counts.resets.Add(1)
		c.unsettled.Store(new(time.Now()))
		c.store.Reset()
	}
	if c.cfg.Shared != nil {
		c.cfg.Shared.Follow(tick.Epoch)
	}
	return line
}

// advance adds a step to the history, and returns how many changes that brings. The steps
// that a timeline begins with are no news.
func (c *Cache) advance(line *timeline, next *lineState, step upstream.Step, news bool) (changes int) {
	h := line.history
	if latest := h.Latest(); step.From > latest {
		changes = c.advance(line, next, upstream.Step{From: latest, To: step.From, Changes: tag.Unknown()}, news)
	}
	if step.To <= h.Latest() {
		return changes
	}
	if line.reloaded {
		step.Changes, line.reloaded = tag.Compact(append([]tag.Tag{tag.Schema, tag.Redefined}, step.Changes...), math.MaxInt), false
	}
	h.Advance(step.From, step.To, step.Changes)
	if slices.ContainsFunc(step.Changes[:min(len(step.Changes), 2)], tag.Redefined.Overlaps) {
		next.defined = step.To
	}
	if slices.Contains(step.Changes, tag.Refreshed) {
		next.refreshed = step.To
	}
	if !news {
		return changes
	}
	if h.Schema() == step.To {
		c.counts.resets.Add(1)
	}
	for watcher := range c.watchers.Range {
		(*watcher.(*func(upstream.Step)))(step)
	}
	return changes + len(step.Changes)
}

// addMark returns marks with m. It thins them so that the gaps grow with age, which
// loses a reader a small part of the staleness that it accepts.
func addMark(marks []mark, m mark) []mark {
	if len(marks) == 0 {
		return []mark{m}
	}
	last := marks[len(marks)-1]
	if m.ticket < last.ticket {
		return marks
	}
	if m.ts = max(m.ts, last.ts); m.at.Before(last.at) {
		m.at = last.at // m was sent after that moment, since it has the later ticket
	}
	marks = marks[max(len(marks)+1-maxMarks, 0):]
	kept := make([]mark, 0, len(marks)+1)
	for i, old := range marks {
		newer := m
		if i+1 < len(marks) {
			newer = marks[i+1]
		}
		if old.ts != newer.ts && (len(kept) == 0 || 4*newer.at.Sub(kept[len(kept)-1].at) > m.at.Sub(newer.at)) {
			kept = append(kept, old)
		}
	}
	return append(kept, m)
}

// pace sets the period of ticks so that a step holds about stepChanges.
func (c *Cache) pace(changes int) {
	k, now := &c.ticks, time.Now()
	elapsed := min(now.Sub(k.recorded), maxPace)
	pace := 2 * time.Duration(k.pace.Load())
	if changes > stepChanges/10 { // fewer say little of the rate
		pace = min(pace, elapsed*stepChanges/time.Duration(changes))
	}
	k.pace.Store(int64(max(min(pace, maxPace), minPace)))
	k.recorded = now
}

func (l *timeline) changed(ts interval.Timestamp, tags []tag.Tag) bool {
	_, changed := l.history.Changed(ts, tags)
	return changed
}

func (l *timeline) recent() bool { return l.state.Load().newest().age(time.Now()) < maxPace }
