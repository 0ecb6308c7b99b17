package cluster

import (
	"context"
	"errors"
	"sync"
	"sync/atomic"
	"time"
)

// releaseDelay gathers the news of released pins, which the next request often
// carries anyway.
const releaseDelay = 20 * time.Millisecond

var (
	errNoRedis  = errors.New("there is no connection to Redis")
	errNoDaemon = errors.New("no daemon serves this database and feed; run txcache pincushion")
	errSlow     = errors.New("the daemon did not answer in time")
)

// A membership is a node's presence in the namespace of one epoch. Its goroutine
// keeps it connected.
type membership struct {
	node  *node
	epoch uint64
	id    uint64
	stop  context.CancelFunc
	tried chan struct{} // closed once the first attempt to connect is over
	ended chan struct{}
	link  atomic.Pointer[link] // nil while there is none

	replies chan *reply // for the request under way
	clears  clears

	mu       sync.Mutex
	seq      uint64    // of the last status,
	sent     time.Time // and when that was
	want     request
	requests uint64
	absent   error // why not to ask the daemon, until it is prompt again
}

func newMembership(n *node, epoch uint64) *membership {
	ctx, stop := context.WithCancel(context.Background())
	m := &membership{
		node: n, epoch: epoch, id: newID(), stop: stop, tried: make(chan struct{}), ended: make(chan struct{}),
		replies: make(chan *reply, 16), clears: newClears(),
	}
	go m.run(ctx)
	return m
}

// end and connected may be called on nil, which stands for no membership yet.
func (m *membership) end() {
	if m != nil {
		m.stop()
		<-m.ended
	}
}

func (m *membership) connected() *link {
	if m == nil {
		return nil
	}
	return m.link.Load()
}

func (m *membership) run(ctx context.Context) {
	defer close(m.ended)
	tried := sync.OnceFunc(func() { close(m.tried) })
	for {
		err := m.attend(ctx, tried)
		if tried(); ctx.Err() == nil {
			m.node.redisMode.report(err)
		}
		if !sleep(ctx, beat) {
			return
		}
	}
}

// attend connects, and serves the connection until it fails.
func (m *membership) attend(ctx context.Context, ready func()) error {
	client, err := m.node.address.dial(ctx)
	if err != nil {
		return err
	}
	defer client.Close()
	l := &link{client, newNamespace(m.epoch, m.node.feed)}
	sub, err := l.subscribe(ctx, m.receive, l.node(m.id), l.everyone())
	if err != nil {
		return err
	}
	defer sub.close()
	if err := m.node.generation.read(ctx, l); err != nil {
		return err
	}
	m.node.redisMode.report(nil)
	m.link.Store(l)
	defer m.link.Store(nil)
	ready()
	return m.serve(ctx, l, sub)
}

func (m *membership) serve(ctx context.Context, l *link, sub *subscription) (err error) {
	ticker := time.NewTicker(beat)
	defer ticker.Stop()
	var released <-chan time.Time
	for err == nil {
		select {
		case <-ctx.Done():
			m.leave(l)
			return ctx.Err()
		case err = <-sub.failed:
		case <-ticker.C:
			err = m.beat(ctx, l, sub)
		case <-m.node.holds.changed:
			if released == nil {
				released = time.After(releaseDelay)
			}
		case <-released:
			if released = nil; m.node.holds.unreported() {
				_, err = m.send(ctx, l)
			}
		case done := <-m.clears.reads:
			err = m.node.generation.read(ctx, l)
			done <- err
		case n := <-m.clears.notices:
			err = m.heed(ctx, l, n)
		}
	}
	return err
}

// beat catches a Clear that went unheard, renews the leases, and looks for a daemon
// that was absent.
func (m *membership) beat(ctx context.Context, l *link, sub *subscription) error {
	if err := sub.pubsub.Ping(ctx); err != nil {
		return err
	}
	if err := m.node.generation.read(ctx, l); err != nil {
		return err
	}
	if m.whyAbsent() == nil && !m.node.holds.leasing() {
		return nil
	}
	_, err := m.send(ctx, l)
	return err
}

// leave gives back the pins, which would otherwise stay until their leases ran out.
func (m *membership) leave(l *link) {
	ctx, cancel := context.WithTimeout(context.Background(), m.node.address.timeout)
	defer cancel()
	_, _ = m.send(ctx, l)
}

// send tells the daemon the node's status, and reports whether there is one.
func (m *membership) send(ctx context.Context, l *link) (bool, error) {
	m.mu.Lock()
	m.seq, m.sent = m.seq+1, time.Now()
	s := status{Node: m.id, Seq: m.seq, Held: m.node.holds.report(), Want: m.want}
	m.mu.Unlock()
	daemons, err := l.SPublish(ctx, l.daemon(), statuses.encode(l.daemon(), &s)).Result()
	return daemons > 0, err
}

func (m *membership) receive(channel, data string) {
	got, _ := letters.decode(channel, data)
	if got.Reply == nil {
		m.clears.receive(got)
		return
	}
	m.node.holds.confirm(got.Reply.Gone)
	m.mu.Lock()
	defer m.mu.Unlock()
	if got.Reply.Seq == m.seq && time.Since(m.sent) < m.node.address.patience() {
		m.absent = nil
	}
	if m.want.Number != 0 {
		select {
		case m.replies <- got.Reply:
		default:
		}
	}
}

func (m *membership) whyAbsent() error {
	m.mu.Lock()
	defer m.mu.Unlock()
	return m.absent
}
