package cluster

import (
	"context"
	"errors"
	"time"

	"github.com/txcache/txcache/internal/cache/upstream"
	"github.com/txcache/txcache/internal/driver/config"
)

// identifyEvery bounds how long a node with no cause for doubt can follow a daemon
// that is still connected to a former primary.
const identifyEvery = time.Minute

// Pin implements [upstream.Storage].
func (n *node) Pin(ctx context.Context, r upstream.Request) (p upstream.Pinned, err error) {
	m := n.current.Load()
	if m == nil || r.Doubted || time.Since(n.identified) > identifyEvery {
		n.identified = time.Time{}
		if m, err = n.identify(ctx); err != nil {
			return upstream.Pinned{}, err
		}
		n.identified = time.Now()
	}
	g, err := m.ask(ctx, r)
	defer n.holds.expect(0)
	if ctx.Err() != nil {
		return upstream.Pinned{}, ctx.Err()
	}
	if _, full := errors.AsType[refusal](err); !full { // the daemon logs those
		n.daemonMode.report(err)
	}
	if err == nil && n.follows(g, r.Since) {
		p = upstream.Pinned{Position: g.Position, Steps: g.Steps, Config: g.Config, Catalog: g.Catalog, Again: g.Again}
		p.Snapshot = n.holds.add(g.Position, &hold{id: g.ID, export: g.Export, landmark: g.Landmark})
		return p, nil
	}

	if p, err = n.local.Pin(ctx, r); err != nil {
		return upstream.Pinned{}, err
	}
	n.enter(p.Epoch)
	n.identified = time.Now()
	p.Snapshot = n.holds.add(p.Position, ownHold(p.Snapshot))
	return p, nil
}

// follows reports whether g is a better way on from since than the node's own pin.
func (n *node) follows(g *grant, since upstream.Position) bool {
	if g.Position.Epoch != since.Epoch {
		return true
	}
	// The trigger feed's log can still tell what happened before the daemon began.
	return g.Position.TS >= since.TS && (since.TS >= g.Began || n.feed != config.TriggerFeed)
}

// A refusal is the daemon's reason for giving no pin.
type refusal string

func (r refusal) Error() string { return string(r) }

// ask gets a pin from the daemon. If that is not prompt, later calls fail at once
// until it has shown in the background that it is.
func (m *membership) ask(ctx context.Context, r upstream.Request) (*grant, error) {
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
		g, err = m.await(ctx, l, r, patience)
	}
	m.mu.Lock()
	defer m.mu.Unlock()
	if _, refused := errors.AsType[refusal](err); !refused {
		m.absent = err
	}
	if m.want = (request{}); g != nil {
		m.node.holds.expect(g.ID)
	}
	return g, err
}

// await waits for the daemon's periodic pin, or once a transaction is waiting, for one
// taken at once.
func (m *membership) await(ctx context.Context, l *link, r upstream.Request, patience *time.Timer) (*grant, error) {
	want, first := m.begin(r)
	hurry := r.Hurry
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
	ctx, cancel := context.WithTimeout(ctx, m.node.address.patience())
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
