package cluster

import (
	"context"
	"fmt"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/redis/go-redis/v9"
)

// noticeWait is how long Clear waits for a node that has been told and does not answer.
const noticeWait = time.Second

// generationScript returns "server generation". The generation becomes ARGV[1] if
// ARGV[2] says so, if there is none, or if it was set on another server or before a
// restart. Any of those may have lost a Clear, so each counts as one.
var generationScript = redis.NewScript(`
local info = redis.call('INFO', 'server', 'replication')
local server = string.match(info, 'run_id:(%x+)') .. (string.match(info, 'master_replid:(%x+)') or '') .. ' '
local value = redis.pcall('GET', KEYS[1])
if ARGV[2] == '1' or type(value) ~= 'string' or not string.match(value, '^' .. server .. string.rep('%x', 16) .. '$') then
	value = server .. ARGV[1]
	redis.call('SET', KEYS[1], value)
end
return value`)

// A generation is the random part of every key that Clear changes. It is the node's
// own until Redis has told it the shared one.
type generation struct {
	value atomic.Uint64

	mu        sync.Mutex
	asked     uint64 // calls of Clear,
	delivered uint64 // and how many of them Redis has had
	server    string // which had the last, if the generation is still read from it
}

// read fetches the generation, or sets it if a Clear is owed. Calls do not overlap.
func (g *generation) read(ctx context.Context, l *link) error {
	g.mu.Lock()
	asked, owed := g.asked, g.asked != g.delivered
	g.mu.Unlock()
	text, err := generationScript.Run(ctx, l, []string{l.generation()}, fmt.Sprintf("%016x", newID()), owed).Text()
	if err != nil {
		return err
	}
	server, digits, _ := strings.Cut(text, " ")
	value, err := strconv.ParseUint(digits, 16, 64)
	if err != nil {
		return err
	}

	g.mu.Lock()
	defer g.mu.Unlock()
	if g.delivered = asked; owed {
		g.server = server
	} else if g.server != "" && g.server != server {
		// The Clear may have gone to a primary that the other nodes had already left.
		g.asked, g.server = g.asked+1, ""
	}
	if g.asked == asked {
		g.value.Store(value)
	}
	return nil
}

// Generation implements [protocol.Shared].
func (n *node) Generation() uint64 { return n.generation.value.Load() }

// Clear implements [protocol.Shared].
func (n *node) Clear(ctx context.Context) error {
	m, err := n.identify(ctx, false) // first, lest the Clear be delivered to a past epoch
	g := &n.generation
	g.mu.Lock()
	g.asked++
	g.value.Store(newID())
	g.mu.Unlock()
	if err == nil {
		err = m.announce(ctx)
	}
	if err != nil {
		return fmt.Errorf("txcache: cleared this process, but perhaps not the others; call Clear again: %w", err)
	}
	return nil
}

// clears is the part of a membership that spreads the news of a Clear.
type clears struct {
	reads   chan chan<- error // asks for a read of the generation
	notices chan notice
	turn    chan struct{} // held by the one announcement under way
	number  atomic.Uint64 // its number
	noticed atomic.Int64  // the nodes that have answered it
	news    chan struct{}
}

func newClears() clears {
	return clears{
		reads: make(chan chan<- error), notices: make(chan notice, 64),
		turn: make(chan struct{}, 1), news: make(chan struct{}, 1),
	}
}

func (c *clears) receive(got letter) {
	if got.Notice != nil {
		select {
		case c.notices <- *got.Notice:
		default: // those that are waiting will do
		}
	} else if got.Noticed != 0 && got.Noticed == c.number.Load() {
		c.noticed.Add(1)
		signal(c.news)
	}
}

func (m *membership) heed(ctx context.Context, l *link, n notice) error {
	if err := m.node.generation.read(ctx, l); err != nil {
		return err
	}
	return l.SPublish(ctx, l.node(n.Node), letters.encode(l.node(n.Node), &letter{Noticed: n.Number})).Err()
}

// announce delivers the Clear that is owed, and waits for the other nodes to see it.
func (m *membership) announce(ctx context.Context) error {
	c := &m.clears
	select {
	case c.turn <- struct{}{}:
		defer func() { <-c.turn }()
	case <-ctx.Done():
		return ctx.Err()
	}
	l, err := m.deliver(ctx)
	if err != nil {
		return err
	}
	n := notice{m.id, c.number.Add(1)}
	c.noticed.Store(0)
	told, err := l.SPublish(ctx, l.everyone(), letters.encode(l.everyone(), &letter{Notice: &n})).Result()
	for limit := time.After(noticeWait); err == nil && c.noticed.Load() < told; {
		select {
		case <-c.news:
		case <-ctx.Done():
			return ctx.Err()
		case <-limit:
			m.node.redisMode.log.Warn("txcache: some nodes did not confirm Clear; they clear when they next reach Redis",
				"nodes", told-c.noticed.Load())
			return nil
		}
	}
	return err
}

// deliver has the membership's goroutine set the generation. It gives that time to
// connect, or to connect again.
func (m *membership) deliver(ctx context.Context) (*link, error) {
	done := make(chan error, 1)
	for reads, limit := m.clears.reads, time.After(beat+ioTimeout); ; {
		select {
		case reads <- done:
			reads, limit = nil, nil
		case err := <-done:
			if l := m.connected(); l != nil || err != nil {
				return l, err
			}
			return nil, errNoRedis
		case <-limit:
			return nil, errNoRedis
		case <-ctx.Done():
			return nil, ctx.Err()
		}
	}
}
