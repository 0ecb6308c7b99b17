package cluster

import (
	"context"
	"errors"
	"sync"
	"sync/atomic"
	"time"

	"github.com/txcache/txcache/internal/cache/protocol"
	"github.com/txcache/txcache/internal/cache/upstream"
	"github.com/txcache/txcache/internal/driver/config"
	"github.com/txcache/txcache/pincushion"
)

// A source is a Source that can tell which epoch its server is in.
type source interface {
	upstream.Source
	Epoch(ctx context.Context, doubted bool) (uint64, error)
}

// A node is one process's part in the cluster. It is both its Source and its Shared.
type node struct {
	*entries
	address    *address
	feed       string
	local      source
	holds      holds
	generation generation

	redisMode, daemonMode mode

	asking     chan struct{} // held by the one who is asking the daemon
	rush       chan struct{} // signalled by whoever is waiting for that
	identified time.Time     // when the server last confirmed the epoch; guarded by asking

	entering sync.Mutex // held while changing current
	current  atomic.Pointer[membership]

	open   sync.RWMutex // guards closed, and keeps Close from overtaking a Clear
	closed bool
}

// Join is a [config.Cluster].
func Join(d config.Database, local upstream.Source) (upstream.Source, protocol.Shared, error) {
	a, err := parseAddress(d.Redis)
	if err != nil {
		return nil, nil, err
	}
	own, ok := local.(source)
	if !ok {
		return nil, nil, errors.New("txcache: Redis (txcache_redis) needs a PostgreSQL server; leave it unset")
	}
	n := &node{address: a, feed: d.Feed, local: own, asking: make(chan struct{}, 1), rush: make(chan struct{}, 1)}
	n.redisMode = mode{log: d.Logger, works: "txcache: connected to Redis", fails: "txcache: cannot use Redis; going on alone"}
	n.daemonMode = mode{log: d.Logger, works: "txcache: using the daemon's pins", fails: "txcache: taking pins without the daemon"}
	n.holds.changed = make(chan struct{}, 1)
	n.generation.value.Store(newID())
	n.entries = newEntries(d.Feed, a.timeout, d.Logger, func() *link { return n.current.Load().connected() })
	return n, n, nil
}

// Close implements [upstream.Source].
func (n *node) Close() {
	n.flush()
	n.open.Lock()
	defer n.open.Unlock()
	n.closed = true
	n.current.Load().end()
	n.local.Close()
}

// Follow implements [protocol.Shared].
func (n *node) Follow(epoch uint64) {
	n.open.RLock()
	defer n.open.RUnlock()
	if !n.closed {
		n.enter(epoch)
	}
}

// identify asks the server for the epoch, and enters that. Only so can a node be sure
// that the daemon it hears is looking at the same database.
func (n *node) identify(ctx context.Context, doubted bool) (*membership, error) {
	n.open.RLock()
	defer n.open.RUnlock()
	if n.closed {
		return nil, pincushion.ErrClosed
	}
	ctx, cancel := context.WithTimeout(ctx, takeTimeout)
	defer cancel()
	epoch, err := n.local.Epoch(ctx, doubted)
	if err != nil {
		return nil, err
	}
	return n.enter(epoch), nil
}

func (n *node) enter(epoch uint64) *membership {
	n.entering.Lock()
	defer n.entering.Unlock()
	m := n.current.Load()
	if m == nil || m.epoch != epoch {
		m.end()
		m = newMembership(n, epoch)
		n.current.Store(m)
	}
	return m
}
