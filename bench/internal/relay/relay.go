// Package relay stands in for a network between the benchmark's clients and their server.
package relay

import (
	"bytes"
	"io"
	"net"
	"sync/atomic"
	"time"
)

// A Relay passes TCP connections on to one address.
type Relay struct {
	listener net.Listener
	target   string
	delay    atomic.Int64
}

// Start listens on loopback.
func Start(target string) (*Relay, error) {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		return nil, err
	}
	r := &Relay{listener: listener, target: target}
	go func() {
		for {
			client, err := listener.Accept()
			if err != nil {
				return
			}
			go r.serve(client)
		}
	}()
	return r, nil
}

// Port returns the port to connect to.
func (r *Relay) Port() int { return r.listener.Addr().(*net.TCPAddr).Port }

// SetDelay adds d to every round trip from now on. All of it falls on the way to the
// server, since timers are too coarse for two halves.
func (r *Relay) SetDelay(d time.Duration) { r.delay.Store(int64(d)) }

// Close stops listening. A connection lasts until either end closes it.
func (r *Relay) Close() error { return r.listener.Close() }

func (r *Relay) serve(client net.Conn) {
	defer client.Close()
	server, err := net.Dial("tcp", r.target)
	if err != nil {
		return
	}
	go func() {
		defer server.Close()
		r.copyLate(server, client)
	}()
	_, _ = io.Copy(client, server)
}

// copyLate goes on reading while data is on its way, so that delays do not add up.
func (r *Relay) copyLate(to io.Writer, from io.Reader) {
	type packet struct {
		data []byte
		due  time.Time
	}
	wire := make(chan packet, 256)
	go func() {
		defer close(wire)
		for buf := make([]byte, 32<<10); ; {
			n, err := from.Read(buf)
			if err != nil {
				return
			}
			wire <- packet{bytes.Clone(buf[:n]), time.Now().Add(time.Duration(r.delay.Load()))}
		}
	}()
	for p := range wire {
		time.Sleep(time.Until(p.due))
		_, _ = to.Write(p.data) // the other direction ends with a lost server, and then so does from
	}
}
