package protocol

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/txcache/txcache/internal/cache/upstream"
)

var errOutdated = errors.New("a table was truncated, rewritten or redefined after its snapshot was taken")

// pins reports whether the transaction may run at a pin.
func (t *Txn) pins() bool { return t.scope == Transaction || t.scope == Call && t.cache.cfg.Relayed }

// float says where a floating transaction is to look, and reports whether a hit there is firm.
func (t *Txn) float(s *search) (firm bool) {
	c := t.cache
	s.within, firm = c.fit(&t.need)
	if t.scope != Transaction && len(t.calls) == 0 { // a hit is all that it will read
		return firm && (s.within.due == 0 || c.ticks.due.Swap(uint64(s.within.due)) == uint64(s.within.due))
	}
	if !firm || !t.pins() {
		return false
	}
	pins := t.fitting(&s.within)
	if len(pins) == 0 {
		return false
	}
	s.within = spanOf(pins)
	return !t.wary()
}

// fitting returns the pins that s admits.
func (t *Txn) fitting(s *span) []*pin {
	pins := t.cache.cushion.Pins()
	for len(pins) > 0 && !s.admits(pins[0]) {
		pins = pins[1:]
	}
	if len(pins) > 0 && t.need.maxAge > 0 {
		t.cache.cushion.Fit(t.need.maxAge, 0) // keeps pins of that age coming
	}
	return pins
}

// wary reports whether the transaction should hear of the latest definitions before it
// commits itself to a pin. It may go on to read a materialized view, which an older
// snapshot cannot show once that has been refreshed.
func (t *Txn) wary() bool {
	line := t.cache.line.Load()
	return line.state.Load().Refreshed && t.first.wary() && !t.cache.met(t.need.now)
}

// confirm does what stands between s and a firm hit.
func (t *Txn) confirm(ctx context.Context, s *search) error {
	c := t.cache
	_, sure := t.session.State(c.Unsettled())
	_, fresh := c.fit(&t.need)
	switch {
	case t.footing != floating && !sure:
		return t.session.Learn(ctx)
	case t.footing != floating && (t.mixed || !t.unguarded):
		return nil
	case t.footing != floating:
		if t.shy = t.settle(ctx, upstream.Settlement{Guard: true}, nil) != nil; t.shy {
			t.noteUnknown() // in place of what the user has had
		}
		return ctx.Err()
	case t.scope != Transaction && len(t.calls) == 0 && (!fresh || sure), t.pins() && t.wary():
		return t.catchUp(ctx)
	case t.scope != Transaction && len(t.calls) == 0, s.within.pins != nil && !sure:
		return t.session.Learn(ctx)
	case t.pins() && (!s.nested || t.prefersPins() || len(c.cushion.Pins()) > 0):
		return t.pin(ctx)
	}
	return t.locate(ctx)
}

// prefersPins reports whether misses should run at a pin even if they need not. What is
// read at an old pin serves others who accept it, however often its rows change.
func (t *Txn) prefersPins() bool { return t.pins() && (t.options.AllowsStale() || t.cache.cfg.Relayed) }

// catchUp sees to it that a tick meets the freshness rule, or else sets the transaction adrift.
func (t *Txn) catchUp(ctx context.Context) error {
	err := t.cache.resting()
	if err == nil {
		err = t.cache.tick(ctx, t.need.now, t.session)
	}
	if errors.Is(err, upstream.ErrStateChanged) {
		return err
	} else if err != nil {
		return t.doWithout(ctx, err)
	}
	return nil
}

// doWithout sets the transaction adrift for want of a tick, unless that was the
// connection's fault or the context's.
func (t *Txn) doWithout(ctx context.Context, err error) error {
	if ctx.Err() != nil || !errors.Is(err, upstream.ErrNoTick) && !t.cache.ticks.closed.Load() {
		return err
	}
	t.drift(reasonNoTick)
	return nil
}

func (t *Txn) drift(why upstream.Reason) {
	t.hold(nil)
	t.footing, t.refusal, t.span = adrift, why, span{}
}

// pin puts the transaction at a pin that meets its rule or, if none is to be had soon,
// on a snapshot of its own.
func (t *Txn) pin(ctx context.Context) error {
	c, limit := t.cache, sourceTimeout
	if deadline, ok := ctx.Deadline(); ok { // leave time to do without
		limit = min(limit, time.Until(deadline)/2)
	}
	patience, cancel := context.WithTimeout(ctx, c.stagger(limit))
	defer cancel()
	p, err := c.awaitPin(patience, &t.need)
	switch c.woken(ctx); {
	case ctx.Err() != nil && err != nil:
		return ctx.Err()
	case err != nil && c.cfg.Relayed:
		t.drift(reasonNoTick)
		return nil
	case err != nil:
		t.shy = true // there may be no connection for a guard's tick either
		return t.locate(ctx)
	}
	t.hold(p)
	t.footing, t.span = pinned, spanOf([]*pin{p})
	if t.need.maxAge > 0 {
		c.cushion.Fit(t.need.maxAge, 0)
	}
	return nil
}

// locate begins the transaction on a snapshot of its own, with a tick riding on BEGIN.
func (t *Txn) locate(ctx context.Context) error {
	c := t.cache
	if t.blank() && c.resting() != nil {
		t.open = false
		t.drift(reasonNoTick)
		return nil
	}
	var s sending
	if t.locking { // others must not wait with it
		s = c.request()
	} else {
		s = c.launch()
	}
	tick, err := t.session.Locate(ctx, s.Request)
	c.note(ctx, err)
	if t.open = tick.Epoch != 0; !t.open {
		c.land(&s, nil)
		return t.doWithout(ctx, err)
	}
	if line := c.land(&s, &tick); line == nil {
		t.drift(reasonNoTick)
	} else {
		t.hold(nil)
		t.footing, t.span = own, point(line, tick.TS)
	}
	return err
}

// relocate puts the transaction at the present.
func (t *Txn) relocate(ctx context.Context) error {
	if t.need = (need{now: t.cache.ticket()}); t.cache.cfg.Relayed {
		t.open = false
		return t.pin(ctx)
	}
	return t.locate(ctx)
}

// place readies the session to run a statement. wanted says that its read set is.
func (t *Txn) place(ctx context.Context, wanted, nested bool) error {
	if t.footing == floating {
		if err := t.land(ctx, wanted, nested); err != nil {
			return err
		}
	}
	switch {
	case t.footing == bracketed:
		return t.session.Learn(ctx)
	case t.open || t.scope == Statement && t.footing == adrift:
		return nil
	case t.footing == adrift:
		return t.opened(t.session.Begin(ctx, nil))
	case t.footing == own: // its session has had to end it
		return upstream.ErrPinGone
	}
	// The newest pin that will last is best, as an entry made there serves longest.
	for i, p := range slices.Backward(t.span.pins) {
		if p.Lasting() && t.narrow(spanOf(t.span.pins[i:i+1])) {
			break
		}
	}
	i := slices.Index(t.span.pins, t.held)
	t.span = spanOf(t.span.pins[i : i+1])
	if state, _ := t.State(); state.Conspicuous && !t.held.Lasting() && t.options.At == nil && !t.cache.cfg.Relayed {
		if moved, err := t.leave(ctx); moved || err != nil {
			return err
		}
	}
	return t.opened(t.session.Begin(ctx, t.held.Snapshot().Snapshot))
}

func (t *Txn) opened(err error) error {
	t.open = err == nil || errors.Is(err, upstream.ErrStateChanged)
	return err
}

// land gives a floating transaction the footing that suits a miss.
func (t *Txn) land(ctx context.Context, wanted, nested bool) error {
	c := t.cache
	n := t.need
	if t.scope == Statement && !t.options.Stale { // its own answer is fresh in any case
		n.since = ticket(max(c.edited.Load(), c.doubted.Load()))
	}
	within, fresh := c.fit(&n)
	switch {
	case !wanted && (t.scope == Statement || !t.first.leads()):
		t.drift(reasonUnearned)
		return nil
	case t.scope == Statement:
		if !fresh { // or the bracket would hold the very write that made this a miss
			if err := t.catchUp(ctx); err != nil || t.footing == adrift {
				return err
			}
		}
		line := c.line.Load()
		t.footing, t.span = bracketed, point(line, line.state.Load().latest)
		return nil
	case t.prefersPins() || nested && t.pins():
		if pins := t.fitting(&within); fresh && len(pins) > 0 && t.narrow(spanOf(pins)) {
			t.footing = pinned
			return nil
		} else if t.prefersPins() {
			return t.pin(ctx)
		}
	}
	return t.locate(ctx)
}

// leave tries to go on at the present rather than at the pin, which it otherwise keeps.
func (t *Txn) leave(ctx context.Context) (moved bool, err error) {
	p, was := t.held, t.span
	if p.Acquire(); !was.line.history.Extend(t.reads.valid, t.reads.tags).StillValid {
		p.Release()
		return false, nil
	}
	if err = t.locate(ctx); t.arrive(was.line) {
		p.Release()
		return true, err
	}
	t.hold(p)
	t.footing, t.refusal, t.span, t.open = pinned, upstream.Reason{}, was, false
	return false, err
}

// arrive reports whether all that was read on line holds where the transaction now is.
func (t *Txn) arrive(line *timeline) bool {
	if t.span.line != line || t.footing != own && t.footing != pinned {
		return false
	}
	valid := line.history.Extend(t.reads.valid, t.reads.tags)
	if !valid.Contains(t.span.lo) {
		return false
	}
	t.reads.valid = valid
	for _, call := range t.calls {
		call.reads.valid = line.history.Extend(call.reads.valid, call.reads.tags)
	}
	return true
}

// recoverable reports whether err is one that [Txn.move] knows.
func recoverable(err error) bool {
	return errors.Is(err, upstream.ErrPinGone) || errors.Is(err, errOutdated) || errors.Is(err, upstream.ErrStateChanged)
}

// move makes it worth running a query again after a recoverable error, or fails
// the transaction. It goes to the present if all that was read is valid there.
func (t *Txn) move(ctx context.Context, cause error) error {
	if errors.Is(cause, upstream.ErrStateChanged) {
		if t.mixed {
			return t.conflict(cause)
		}
		return nil
	}
	c, was, blank := t.cache, t.span, t.blank()
	if errors.Is(cause, upstream.ErrPinGone) {
		c.lost.Store(true)
	}
	if t.held != nil {
		c.cushion.Withdraw(t.held)
	}
	if t.drop(); t.unguarded {
		return t.conflict(cause)
	}
	t.footing, t.open = floating, false
	if err := t.relocate(ctx); err != nil && (blank || ctx.Err() != nil) && !recoverable(err) {
		t.failure = err
		return err
	}
	if t.arrive(was.line) && (t.options.At == nil || t.span.lo == was.lo) {
		return nil
	} else if t.spoil(); blank {
		return nil
	}
	return t.conflict(cause)
}
