package cluster

import (
	"context"
	"errors"
	"time"

	"github.com/txcache/txcache/internal/cache/upstream"
	"github.com/txcache/txcache/internal/driver/config"
	"github.com/txcache/txcache/internal/postgres"
)

// identifyEvery bounds how long a node with no cause for doubt can follow a daemon
// that is still connected to a former primary.
const identifyEvery = time.Minute

// Pin implements [upstream.Source].
func (n *node) Pin(ctx context.Context, r upstream.Request) (p upstream.Pinned, err error) {
	defer n.holds.expect(0)
	g, err := n.consult(ctx, r, false)
	if err != nil {
		return p, err
	} else if g != nil {
		snapshot := n.holds.add(g.Position, &hold{id: g.ID, export: g.Export, landmark: g.Landmark})
		return upstream.Pinned{Tick: g.Tick, Snapshot: snapshot, Again: g.Again}, nil
	}
	if p, err = n.local.Pin(ctx, r); err == nil {
		n.Follow(p.Epoch)
		p.Snapshot = n.holds.add(p.Position, ownHold(p.Snapshot))
	}
	return p, err
}

// Tick implements [upstream.Source]. Under the trigger feed a node takes its own, but for the
// first: the daemon's brings the history that came before.
func (n *node) Tick(ctx context.Context, r upstream.Request) (upstream.Tick, error) {
	if n.feed == config.TriggerFeed && r.Since.Epoch != 0 {
		return n.local.Tick(ctx, r)
	}
	g, err := n.consult(ctx, r, true)
	if err != nil {
		return upstream.Tick{}, err
	} else if g != nil {
		return g.Tick, nil
	}
	return n.local.Tick(ctx, r)
}

// consult returns the daemon's pin, or with bare its tick, or nil if the node is to take its own.
func (n *node) consult(ctx context.Context, r upstream.Request, bare bool) (g *grant, err error) {
	select {
	case n.asking <- struct{}{}:
	default:
		signal(n.rush)
		select {
		case n.asking <- struct{}{}:
		case <-ctx.Done():
			return nil, ctx.Err()
		}
	}
	defer func() { <-n.asking }()
	m := n.current.Load()
	if m == nil || r.Doubted || time.Since(n.identified) > identifyEvery {
		n.identified = time.Time{}
		if m, err = n.identify(ctx, r.Doubted); err != nil {
			return nil, err
		}
		n.identified = time.Now()
	}
	if g, err = m.ask(ctx, r, bare); ctx.Err() != nil {
		return nil, ctx.Err()
	}
	if _, full := errors.AsType[refusal](err); !full { // the daemon logs those
		n.daemonMode.report(err)
	}
	if err != nil || !n.follows(g, r.Since) {
		return nil, nil //nolint:nilerr // the node goes on alone
	}
	g.Tick = postgres.Adopt(g.Tick, r.Since)
	return g, nil
}

// follows reports whether g is a better way on from since than the node's own pin.
func (n *node) follows(g *grant, since upstream.Position) bool {
	if g.Epoch != since.Epoch {
		return true
	}
	// The trigger feed's log can still tell what happened before the daemon began.
	return g.TS >= since.TS && (since.TS >= g.Began || n.feed != config.TriggerFeed)
}

// A refusal is the daemon's reason for giving no pin.
type refusal string

func (r refusal) Error() string { return string(r) }

// ask gets a pin from the daemon. If that is not prompt, later calls fail at once
// until it has shown in the background that it is.
func (m *membership) ask(ctx context.Context, r upstream.Request, bare bool) (*grant, error) {
	if err := m.whyAbsent(); err != nil {
		return nil, err
	}
	patience := time.NewTimer(m.node.address.patience())
	defer patience.Stop()
	select {
	case <-m.tried:
	case <-patience.C:
	case <-ctx.Done():
	}

	var g *grant
	err := errNoRedis
	if l := m.connected(); l != nil {
		g, err = m.await(ctx, l, r, bare, patience)
	}
	m.mu.Lock()
	defer m.mu.Unlock()
	if _, refused := errors.AsType[refusal](err); !refused && ctx.Err() == nil {
		m.absent = err
	}
	if m.want = (request{}); g != nil && !bare {
		m.node.holds.expect(g.ID)
	}
	return g, err
}

// await waits for the daemon's periodic pin, or once a transaction is waiting, for one
// taken at once.
func (m *membership) await(ctx context.Context, l *link, r upstream.Request, bare bool, patience *time.Timer) (*grant, error) {
	want, first := m.begin(r)
	hurry, rush := r.Hurry, m.node.rush
	if want.Bare, want.Hurry = bare, bare; bare {
		rush = nil
	}
	for {
		select {
		case <-hurry:
			hurry, want.Hurry = nil, true
		default:
		}
		patience.Reset(m.node.address.patience())
		if err := m.request(ctx, l, want); err != nil {
			return nil, err
		}
		for heard, again := false, false; !again; {
			select {
			case <-ctx.Done():
				return nil, ctx.Err()
			case <-patience.C:
				return nil, errSlow
			case <-hurry:
				again = true
			case <-rush:
				rush, again, want.Hurry = nil, !want.Hurry, true
			case got := <-m.replies:
				switch {
				case got.Number == want.Number && got.Grant != nil:
					return got.Grant, nil
				case got.Number == want.Number:
					return nil, refusal(got.Refusal)
				case got.Seq >= first && !want.Hurry && !heard:
					heard = true
					patience.Reset(maxPeriod + m.node.address.patience())
				}
			}
		}
	}
}

// begin returns a new request, and the least Seq of a status that can carry it.
func (m *membership) begin(r upstream.Request) (request, uint64) {
	m.mu.Lock()
	defer m.mu.Unlock()
	for len(m.replies) > 0 {
		<-m.replies
	}
	m.requests++
	want := request{Number: m.requests, Doubted: r.Doubted}
	if r.Since.Epoch == m.epoch {
		want.From = r.Since.TS
	}
	return want, m.seq + 1
}

func (m *membership) request(ctx context.Context, l *link, want request) error {
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), m.node.address.patience()) // one caller's haste is not Redis's fault
	defer cancel()
	m.mu.Lock()
	m.want = want
	m.mu.Unlock()
	heard, err := m.send(ctx, l)
	if err == nil && !heard {
		return errNoDaemon
	}
	return err
}
