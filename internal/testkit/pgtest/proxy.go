package pgtest

import (
	"fmt"
	"net"
	"regexp"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
)

// A Proxy relays TCP connections to a server on loopback, counts what passes,
// and can fail as a network does. It is safe for concurrent use.
type Proxy struct {
	t        testing.TB
	dsn      string
	listener net.Listener
	bytes    atomic.Int64
	trips    atomic.Int64
	dials    atomic.Int64
	running  sync.WaitGroup

	mu      sync.Mutex
	changed sync.Cond // broadcast when stalled or links changes
	target  string
	stalled bool
	closed  bool
	links   map[*link]struct{}
}

// A link is one relayed connection.
type link struct {
	client, server net.Conn
	asking         atomic.Bool // the client was the last to send
}

// NewProxy starts a proxy that lasts until the test ends. dsn is a key=value
// connection string, or a bare host:port.
func NewProxy(t testing.TB, dsn string) *Proxy {
	t.Helper()
	p := &Proxy{t: t, dsn: dsn, target: address(t, dsn), links: map[*link]struct{}{}}
	p.changed.L = &p.mu
	var err error
	if p.listener, err = net.Listen("tcp", "127.0.0.1:0"); err != nil {
		t.Fatal(err)
	}
	p.running.Go(p.accept)
	t.Cleanup(func() {
		p.listener.Close()
		p.mu.Lock()
		p.closed = true
		p.mu.Unlock()
		p.Drop()
		p.running.Wait()
	})
	return p
}

// DSN returns what NewProxy was given, with the proxy's address in it.
func (p *Proxy) DSN() string {
	if !strings.Contains(p.dsn, "=") {
		return p.Addr()
	}
	return withPort(p.dsn, p.listener.Addr().(*net.TCPAddr).Port)
}

// Addr returns the proxy's host:port.
func (p *Proxy) Addr() string { return p.listener.Addr().String() }

// Bytes returns how many bytes have passed, in both directions together. A byte
// is counted before it is delivered.
func (p *Proxy) Bytes() int64 { return p.bytes.Load() }

// Trips returns the number of round trips over all connections: the times that
// a client has sent first, or after an answer. Logging in takes some, and a
// farewell counts as one. A trip is counted before the server hears of it.
func (p *Proxy) Trips() int64 { return p.trips.Load() }

// Dials returns how many connections have been accepted, open or not.
func (p *Proxy) Dials() int64 { return p.dials.Load() }

// Conns returns the number of open connections.
func (p *Proxy) Conns() int {
	p.mu.Lock()
	defer p.mu.Unlock()
	return len(p.links)
}

// Stall holds back all data, and the news that either end has closed, until
// Resume. New connections are accepted and stall too.
func (p *Proxy) Stall() { p.setStalled(true) }

// Resume delivers what Stall held back.
func (p *Proxy) Resume() { p.setStalled(false) }

func (p *Proxy) setStalled(stalled bool) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.stalled = stalled
	p.changed.Broadcast()
}

// Drop cuts every open connection. New ones are still accepted.
func (p *Proxy) Drop() {
	p.mu.Lock()
	defer p.mu.Unlock()
	for l := range p.links {
		p.cutLocked(l)
	}
}

// Retarget sends new connections to the address in dsn. Open ones stay as they are.
func (p *Proxy) Retarget(dsn string) {
	p.t.Helper()
	target := address(p.t, dsn)
	p.mu.Lock()
	defer p.mu.Unlock()
	p.target = target
}

func (p *Proxy) accept() {
	for {
		client, err := p.listener.Accept()
		if err != nil {
			return
		}
		p.dials.Add(1)
		p.connect(client)
	}
}

func (p *Proxy) connect(client net.Conn) {
	p.mu.Lock() // held across the dial, which is on loopback, so that Drop misses nothing
	defer p.mu.Unlock()
	if p.closed {
		client.Close()
		return
	}
	server, err := net.Dial("tcp", p.target)
	if err != nil {
		client.Close()
		return
	}
	l := &link{client: client, server: server}
	p.links[l] = struct{}{}
	p.running.Go(func() { p.relay(l, client, server) })
	p.running.Go(func() { p.relay(l, server, client) })
}

func (p *Proxy) relay(l *link, from, to net.Conn) {
	buf := make([]byte, 32<<10)
	for {
		n, err := from.Read(buf)
		p.awaitResume(l)
		if n > 0 {
			p.bytes.Add(int64(n))
			if asks := from == l.client; l.asking.Swap(asks) != asks && asks {
				p.trips.Add(1)
			}
			_, err = to.Write(buf[:n])
		}
		if err != nil {
			break
		}
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	p.cutLocked(l)
}

// awaitResume blocks while the proxy is stalled and l is open.
func (p *Proxy) awaitResume(l *link) {
	p.mu.Lock()
	defer p.mu.Unlock()
	for {
		if _, open := p.links[l]; !open || !p.stalled {
			return
		}
		p.changed.Wait()
	}
}

func (p *Proxy) cutLocked(l *link) {
	l.client.Close()
	l.server.Close()
	delete(p.links, l)
	p.changed.Broadcast()
}

var (
	hostKey = regexp.MustCompile(`(?:^|\s)host=(\S+)`)
	portKey = regexp.MustCompile(`(?:^|\s)port=(\d+)`)
)

// address returns the host:port of a connection string made by this package,
// or of a bare host:port. It assumes no default, and refuses all but loopback.
func address(t testing.TB, dsn string) string {
	t.Helper()
	addr := dsn
	if strings.Contains(dsn, "=") {
		addr = net.JoinHostPort(lastValue(hostKey, dsn), lastValue(portKey, dsn))
	}
	host, port, _ := net.SplitHostPort(addr)
	if _, err := strconv.Atoi(port); err != nil || host != "localhost" && !net.ParseIP(host).IsLoopback() {
		t.Fatalf("pgtest: %q does not name a host and port on loopback", dsn)
	}
	return addr
}

func lastValue(key *regexp.Regexp, dsn string) string {
	matches := key.FindAllStringSubmatch(dsn, -1)
	if len(matches) == 0 {
		return ""
	}
	return matches[len(matches)-1][1]
}

func withPort(dsn string, port int) string {
	return strings.TrimSpace(portKey.ReplaceAllLiteralString(dsn, fmt.Sprintf(" port=%d", port)))
}
