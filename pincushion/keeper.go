package pincushion

import (
	"context"
	"slices"
	"time"
)

const (
	tick         = 250 * time.Millisecond
	takeTimeout  = 3 * time.Second
	retryAfter   = 100 * time.Millisecond // plus the time that the failure took
	idleAfter    = 3 * time.Second
	maxRetention = time.Minute // of a pin that nobody is using
	minRetention = time.Second // readers who accept no more than this get no anchors
)

// demand is what readers have been asking for.
type demand struct {
	last      time.Time     // when one last asked
	retention time.Duration // the greatest age that they accept
	renewed   time.Time     // when one last accepted that much
}

// run is the Cushion's one goroutine. It has no timer while there are no pins.
func (c *Cushion[S]) run(ctx context.Context) {
	defer close(c.stopped)
	defer c.shut()
	ticker := time.NewTicker(tick)
	defer ticker.Stop()
	for ctx.Err() == nil {
		var ticks <-chan time.Time
		c.mu.Lock()
		if len(c.pins) > 0 {
			ticks = ticker.C
		}
		c.mu.Unlock()
		woken, ticked := false, false
		select {
		case <-ctx.Done():
		case <-c.wake:
			woken, ticked = true, ready(ticks)
		case <-ticks:
			woken, ticked = ready(c.wake), true
		}
		if woken { // in a fixed order, so that a simulation replays
			c.take(ctx)
		}
		if ticked {
			c.keep(ctx)
		}
	}
}

func ready[T any](ch <-chan T) bool {
	select {
	case <-ch:
		return true
	default:
		return false
	}
}

func (c *Cushion[S]) shut() {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.failure = ErrClosed
	c.retireLocked(true, func(*Pin[S]) bool { return true })
	c.offerLocked()
	if c.next != nil {
		c.next.err = ErrClosed
		close(c.next.done)
	}
}

func (c *Cushion[S]) take(ctx context.Context) {
	r := c.begin()
	if r == nil {
		return
	}
	seen := &sighting{time.Now(), r.ticket}
	ctx, cancel := context.WithTimeout(ctx, takeTimeout)
	snapshot, err := c.cfg.Take(ctx, r.hurry)
	cancel()
	c.refresh.Store(int64(c.cfg.Refresh()))

	c.mu.Lock()
	defer c.mu.Unlock()
	now := time.Now()
	if c.failure = err; err != nil {
		// The server may have crashed, and then the pins show a past that it has lost.
		for _, p := range c.pins {
			p.withheld = true
		}
		r.err, c.retryAt = err, now.Add(retryAfter+now.Sub(seen.at))
	} else {
		r.pin = c.addLocked(snapshot, seen)
		r.pin.uses.Add(r.waiters)
		c.demand.last = now
	}
	c.running = nil
	c.sweepLocked(now)
	c.due.Store(false)
	close(r.done)
}

// begin returns the round to run, if there is one and the budget allows it.
func (c *Cushion[S]) begin() *round[S] {
	c.mu.Lock()
	defer c.mu.Unlock()
	r, waited := c.next, c.next != nil
	if c.next = nil; !waited {
		if !c.due.Load() {
			return nil
		}
		r = newRound[S]()
	}
	if r.err = c.suspendedLocked(); r.err == nil && !c.makeRoomLocked(waited) {
		r.err = ErrBudget
	}
	if r.err != nil {
		close(r.done) // due stays set until the next tick, so that readers do not spin
		return nil
	}
	r.ticket, c.running = Ticket(c.begun.Add(1)), r
	return r
}

// makeRoomLocked frees a place for one more pin. The newest pin gives up its
// place only for a reader who cannot use it.
func (c *Cushion[S]) makeRoomLocked(waited bool) bool {
	c.sweepLocked(time.Now())
	for i, p := range c.pins {
		if len(c.pins) >= c.cfg.Max && (waited || i < len(c.pins)-1) && p.retire(false) {
			c.pins = slices.Delete(c.pins, i, i+1)
			c.offerLocked()
			break
		}
	}
	return len(c.pins) < c.cfg.Max
}

// addLocked returns the pin for a new snapshot, which is the newest pin again if
// nothing has committed since.
func (c *Cushion[S]) addLocked(snapshot S, seen *sighting) *Pin[S] {
	epoch, ts := snapshot.Position()
	c.retireLocked(true, func(p *Pin[S]) bool {
		e, _ := p.snapshot.Position()
		return e != epoch
	})
	if n := len(c.pins); n > 0 {
		p := c.pins[n-1]
		if _, last := p.snapshot.Position(); last == ts && !p.withheld {
			snapshot.Release()
			p.seen.Store(seen)
			return p
		}
	}
	p := &Pin[S]{snapshot: snapshot}
	p.seen.Store(seen)
	c.pins = append(c.pins, p)
	return p
}

// keep sweeps, and keeps the remaining snapshots alive.
func (c *Cushion[S]) keep(ctx context.Context) {
	c.mu.Lock()
	c.sweepLocked(time.Now())
	pins := slices.DeleteFunc(slices.Clone(c.pins), func(p *Pin[S]) bool { return !p.Acquire() })
	c.mu.Unlock()
	if len(c.wake) == 0 {
		c.due.Store(false)
	}

	ctx, cancel := context.WithTimeout(ctx, takeTimeout)
	defer cancel()
	for _, p := range pins {
		err := p.snapshot.Keep(ctx)
		p.Release()
		if err != nil {
			c.mu.Lock()
			c.retireLocked(true, func(q *Pin[S]) bool { return q == p })
			c.offerLocked()
			c.mu.Unlock()
		}
	}
}

// sweepLocked releases the pins that have no reason to stay. Those that stay are
// the ones in use, the newest, and anchors: old pins at intervals of half the age
// that readers accept, so that what was cached at one serves for a good while.
func (c *Cushion[S]) sweepLocked(now time.Time) {
	d := &c.demand
	if asked := time.Duration(c.asked.Swap(0)); asked > 0 {
		if d.last = now; asked-1 >= d.retention || now.Sub(d.renewed) > d.retention {
			d.retention, d.renewed = asked-1, now
		}
	}
	idle := now.Sub(d.last) > idleAfter
	var newest, anchor *Pin[S]
	for _, p := range c.pins {
		if p.withheld {
			continue
		}
		age := p.Age(now)
		spaced := (anchor == nil || anchor.Age(now)-age >= d.retention/2) && !p.snapshot.Fleeting()
		p.anchor.Store(!idle && d.retention > minRetention && age <= d.retention && (spaced || p.Lasting()))
		if newest = p; p.Lasting() {
			anchor = p
		}
	}
	c.retireLocked(false, func(p *Pin[S]) bool { return idle || p.withheld || p != newest && !p.Lasting() })
	c.offerLocked()
}

func (c *Cushion[S]) retireLocked(force bool, unwanted func(*Pin[S]) bool) {
	c.pins = slices.DeleteFunc(c.pins, func(p *Pin[S]) bool { return unwanted(p) && p.retire(force) })
}

func (c *Cushion[S]) offerLocked() {
	offered := slices.DeleteFunc(slices.Clone(c.pins), func(p *Pin[S]) bool { return p.withheld })
	if !slices.Equal(offered, c.Pins()) {
		c.offered.Store(&offered)
	}
}
