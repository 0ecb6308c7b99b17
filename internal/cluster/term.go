package cluster

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/txcache/txcache/internal/cache/upstream"
)

const (
	// pinPeriods is the timeout of a periodic pin. By then it is too old for a
	// transaction of the default freshness to begin at.
	pinPeriods = 4
	// landmarkEvery spaces the pins that nodes may keep as anchors. It is also how
	// often an idle daemon reads the feed, and a leader saves its backlog.
	landmarkEvery = 4 * time.Second
	// maxGap is the longest that hurried requests are made to wait for one another,
	// which they are as the table fills.
	maxGap = 25 * time.Millisecond
	// The feed is read before it has so many changes to report that it merges their keys.
	stepChanges = 1000
	minPace     = 100 * time.Millisecond

	backlogLife = time.Hour
	maxInbox    = 4096
)

// A term is one spell of leading.
type term struct {
	*Daemon
	link   *link
	inbox  chan status
	outbox redis.Pipeliner

	ticks    int       // periods since the last landmark
	ticked   time.Time // when the last period began
	taken    time.Time
	hurried  <-chan time.Time // when to serve the hurried requests, if there are any
	paced    <-chan time.Time // when to read a busy feed, if before the next period
	saved    upstream.Position
	lastFull time.Time
}

// lead serves the nodes until ctx ends, something fails, or another daemon leads.
func (d *Daemon) lead(ctx context.Context, l *link) error {
	t := &term{Daemon: d, link: l, inbox: make(chan status, maxInbox), outbox: l.Pipeline(), ticked: time.Now()}
	defer t.resign(ctx)
	if err := t.load(ctx); err != nil {
		return err
	}
	if err := t.take(ctx, nil, time.Time{}); err != nil {
		return err
	}
	sub, err := l.subscribe(ctx, t.receive, l.daemon())
	if err != nil {
		return redisError(err)
	}
	defer sub.close()
	d.become(roleLeader, nil)
	return t.serve(ctx, sub)
}

func (t *term) receive(channel, data string) {
	if s, ok := statuses.decode(channel, data); ok {
		select {
		case t.inbox <- s:
		default:
		}
	}
}

func (t *term) serve(ctx context.Context, sub *subscription) (err error) {
	beats, periods := time.NewTicker(beat), time.NewTicker(t.period)
	defer beats.Stop()
	defer periods.Stop()
	for err == nil {
		select {
		case <-ctx.Done():
			return ctx.Err()
		case err := <-sub.failed:
			return redisError(err)
		case <-beats.C:
			if err = t.claim(ctx, t.link, leadFor); err == nil {
				err = redisError(sub.pubsub.Ping(ctx))
			}
		case s := <-t.inbox:
			t.hear(s)
			err = t.rush(ctx)
		case <-t.hurried:
			t.hurried = nil
			err = t.rush(ctx)
		case <-t.paced:
			err = t.take(ctx, nil, time.Time{})
		case now := <-periods.C:
			err = t.tick(ctx, now)
		}
		if err == nil {
			err = t.flush(ctx)
		}
	}
	return err
}

// hear takes in a status. One with a hurried request is about to be answered anyway.
func (t *term) hear(s status) {
	if m := t.table.hear(s, time.Now()); m != nil && (!m.waiting() || !m.Want.Hurry) {
		t.send(m, t.table.reply(m))
	}
}

// waiting returns the members that have requests, all of them or only the hurried.
func (t *term) waiting(all bool) (members []*member) {
	for range len(t.inbox) {
		t.hear(<-t.inbox)
	}
	for _, m := range t.table.members {
		if m.waiting() && (all || m.Want.Hurry) {
			members = append(members, m)
		}
	}
	return members
}

// rush serves the hurried requests. Once nodes hold over half of the budget, it leaves
// a gap between pins, so that more requests share each.
func (t *term) rush(ctx context.Context) error {
	members := t.waiting(false)
	if len(members) == 0 || t.hurried != nil {
		return nil
	}
	gap := maxGap * time.Duration(2*t.table.held-t.table.max) / time.Duration(t.table.max)
	if wait := gap - time.Since(t.taken); wait > 0 {
		t.hurried = time.After(wait)
		return nil
	}
	return t.take(ctx, members, time.Time{})
}

func (t *term) periodsPerLandmark() int { return int(landmarkEvery / t.period) }

// tick takes the periodic pin. While any node is reading it does so whether or not one
// has asked, so that the database's load does not depend on their number.
func (t *term) tick(ctx context.Context, now time.Time) (err error) {
	t.ticks, t.ticked = (t.ticks+1)%t.periodsPerLandmark(), now
	if members := t.waiting(true); t.table.busy() {
		err = t.take(ctx, members, now.Add(pinPeriods*t.period-t.period/2))
	} else if t.ticks == 0 || len(members) > 0 {
		err = t.take(ctx, members, time.Time{})
	}
	if err != nil {
		return err
	}
	if err := t.flush(ctx); err != nil {
		return err
	}
	t.table.sweep(time.Now())
	t.table.keep(ctx)
	if t.report(); t.ticks == 0 {
		t.save(ctx)
	}
	return nil
}

// take takes a tick, with a pin if one is wanted, and grants it to members. Their requests were read before, so it
// holds all that committed before any of them was made. until is zero unless the pin
// is periodic.
func (t *term) take(ctx context.Context, members []*member, until time.Time) error {
	needsPin := func(m *member) bool { return !m.Want.Bare }
	pins := !until.IsZero() || slices.ContainsFunc(members, needsPin)
	if t.paced = nil; pins && !t.table.makeRoom(time.Now()) {
		t.refuse(slices.DeleteFunc(slices.Clone(members), func(m *member) bool { return m.Want.Bare }))
		members, pins = slices.DeleteFunc(members, needsPin), false
	}
	doubted := slices.ContainsFunc(members, func(m *member) bool { return m.Want.Doubted })
	pinned, err := t.read(ctx, pins, doubted)
	if err != nil {
		for _, m := range members {
			t.answer(m, nil, err.Error())
		}
		return errors.Join(err, t.flush(ctx))
	}
	var p *pin
	if pins {
		p = t.table.add(&pinned, !doubted)
	}
	if pins && !until.IsZero() {
		p.until, p.landmark = until, p.landmark || t.ticks == 0
	}
	again := time.Duration(t.periodsPerLandmark()-t.ticks)*t.period - t.period*2/3 - time.Since(t.ticked)
	for _, m := range members {
		tick := pinned.Tick
		tick.Config, tick.Steps = t.backlog.Config, t.backlog.since(m.Want.From)
		g := &grant{Tick: tick, Began: t.backlog.Began}
		if !m.Want.Bare {
			g.ID, g.Export, g.Landmark, g.Again = p.id, p.Export(), p.landmark, max(again, 1)
		}
		t.answer(m, g, "")
	}
	return nil
}

// read takes a tick, pinned or not, and brings the backlog up to it.
func (t *term) read(ctx context.Context, pins, doubted bool) (p upstream.Pinned, err error) {
	limited, cancel := context.WithTimeout(ctx, takeTimeout)
	defer cancel()
	last := t.backlog.Position
	if r := (upstream.Request{Since: last, Doubted: doubted}); pins {
		p, err = t.source.Pin(limited, r)
	} else {
		p.Tick, err = t.source.Tick(limited, r)
	}
	if err != nil {
		return p, databaseError(err)
	}
	defer func() {
		if pins && err != nil {
			p.Snapshot.Release()
		}
	}()
	t.health.FeedReads++
	if p.Epoch != t.epoch {
		return p, errNewEpoch
	}
	if p.TS < last.TS {
		// An epoch that the server cannot tell: what is in Redis is from a lost future.
		if err := t.link.Del(ctx, t.link.generation(), t.link.history()).Err(); err != nil {
			return p, redisError(err)
		}
		t.epoch, t.backlog = 0, backlog{}
		return p, errNewEpoch
	}
	t.backlog.advance(&p)

	changes, now := 1, time.Now()
	for _, s := range p.Steps {
		changes += len(s.Changes)
	}
	if pace := min(now.Sub(t.taken), t.period) * stepChanges / time.Duration(changes); pace < t.period && changes > stepChanges/2 {
		t.paced = time.After(max(pace, minPace))
	}
	t.taken = now
	return p, nil
}

func (t *term) refuse(members []*member) {
	const why = "nodes hold every pin; raise the daemon's txcache_max_pins"
	for _, m := range members {
		t.answer(m, nil, why)
	}
	t.health.Refusals += uint64(len(members))
	if len(members) > 0 && time.Since(t.lastFull) > time.Minute {
		t.log.Warn("txcache: some nodes are taking their own pins", "reason", why, "max_pins", t.table.max)
		t.lastFull = time.Now()
	}
}

func (t *term) answer(m *member, g *grant, refusal string) {
	r := t.table.reply(m)
	r.Number, r.Grant, r.Refusal = m.Want.Number, g, refusal
	if m.answered, m.granted = m.Want.Number, 0; g != nil {
		m.granted = g.ID
	}
	t.send(m, r)
}

func (t *term) send(m *member, r *reply) {
	channel := t.link.node(m.Node)
	t.outbox.SPublish(context.Background(), channel, letters.encode(channel, &letter{Reply: r}))
}

func (t *term) flush(ctx context.Context) error {
	if t.outbox.Len() == 0 {
		return nil
	}
	_, err := t.outbox.Exec(ctx)
	return redisError(err)
}

// load goes on from the last leader's backlog, if that is ahead of this daemon's.
func (t *term) load(ctx context.Context) error {
	data, err := t.link.Get(ctx, t.link.history()).Result()
	if _, answered := errors.AsType[redis.Error](err); err != nil && !answered {
		return redisError(err)
	}
	if b, ok := backlogs.decode(t.link.history(), data); ok && b.Position.TS > t.backlog.Position.TS {
		t.backlog = b
	}
	return nil
}

// save leaves the backlog for the next leader, who can do without it.
func (t *term) save(ctx context.Context) {
	if b := &t.backlog; b.Position != t.saved {
		if err := t.link.Set(ctx, t.link.history(), backlogs.encode(t.link.history(), b), backlogLife).Err(); err == nil {
			t.saved = b.Position
		}
	}
}

// resign lets another daemon lead at once. If this one is stopping, it tells the nodes
// that their pins are gone.
func (t *term) resign(ctx context.Context) {
	stopping := ctx.Err() != nil
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), ioTimeout)
	defer cancel()
	if stopping {
		for _, m := range t.table.members {
			t.send(m, &reply{Gone: append(m.Held, m.granted), Number: m.Want.Number, Refusal: "the daemon is stopping"})
		}
		_ = t.flush(ctx)
		t.save(ctx)
	}
	_ = t.claim(ctx, t.link, 0)
}
