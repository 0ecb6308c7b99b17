package wire

import (
	"context"
	"database/sql/driver"
	"fmt"
	"net"
	"sync/atomic"
	"time"
)

// A Base is a connection of the driver that txcache wraps.
type Base interface {
	driver.Conn
	driver.ConnBeginTx
	driver.ConnPrepareContext
	driver.ExecerContext
	driver.QueryerContext
}

// A Dialer opens the connections to one database.
type Dialer struct {
	// MakeRoom, if set before the first dial, is called when the server has no connection
	// left. It reports whether trying again may help.
	MakeRoom func() bool

	connector driver.Connector
	first     chan struct{} // held while finding out whether dialling works
	works     atomic.Bool
	sample    atomic.Pointer[Base] // some connection, open or not, to check arguments with
}

// NewDialer returns a Dialer that uses connector.
func NewDialer(connector driver.Connector) *Dialer {
	return &Dialer{connector: connector, first: make(chan struct{}, 1)}
}

// TooManyConnections is the SQLSTATE of a server, database or role that is at its limit.
const TooManyConnections = "53300"

// roomDelay is the time that a backend is given to exit.
const roomDelay = 25 * time.Millisecond

type humbleKey struct{}

// Humbly returns a context whose dials take no other connection's place.
func Humbly(ctx context.Context) context.Context { return context.WithValue(ctx, humbleKey{}, true) }

// Dial connects. It returns when ctx ends, even if the connector does not.
func (d *Dialer) Dial(ctx context.Context) (Base, error) {
	for {
		base, err := d.dial(ctx)
		if Code(err) != TooManyConnections || d.MakeRoom == nil || ctx.Value(humbleKey{}) != nil || !d.MakeRoom() {
			return base, err
		}
		time.Sleep(roomDelay)
	}
}

func (d *Dialer) dial(ctx context.Context) (Base, error) {
	type result struct {
		conn driver.Conn
		err  error
	}
	// The attempt's context ends only if it is abandoned, so that a socket can be
	// tied to it.
	attempt, abandon := context.WithCancel(context.WithoutCancel(ctx))
	done := make(chan result)
	go func() {
		conn, err := d.connector.Connect(context.WithValue(attempt, attemptKey{}, attempt))
		select {
		case done <- result{conn, err}:
		case <-attempt.Done():
			if err == nil {
				conn.Close()
			}
		}
	}()
	select {
	case <-ctx.Done():
		abandon()
		return nil, ctx.Err()
	case r := <-done:
		_ = abandon // nothing but the connection refers to attempt now
		if r.err != nil {
			d.works.Store(false)
			return nil, r.err
		}
		base, ok := r.conn.(Base)
		if !ok {
			r.conn.Close()
			return nil, fmt.Errorf("txcache: connections of type %T lack the context methods; give NewConnector a lib/pq connector", r.conn)
		}
		d.sample.CompareAndSwap(nil, &base)
		d.works.Store(true)
		return base, nil
	}
}

// Link returns a Link, which is dialled at once unless the last dial worked. So a
// wrong address or password is reported where users of lib/pq expect it.
func (d *Dialer) Link(ctx context.Context) (*Link, error) {
	l := &Link{dialer: d}
	if d.works.Load() {
		return l, nil
	}
	patience := time.NewTimer(time.Second)
	defer patience.Stop()
	select {
	case d.first <- struct{}{}:
		defer func() { <-d.first }()
	case <-patience.C:
	case <-ctx.Done():
		return nil, ctx.Err()
	}
	if d.works.Load() {
		return l, nil
	}
	return l, l.Dial(ctx)
}

type attemptKey struct{}

// NetDialer is a dialer for lib/pq under which nothing waits for ever on a server
// that accepts connections but does not answer. lib/pq by itself ignores the
// context once it has a socket.
type NetDialer struct{ net.Dialer }

// DialContext implements pq.DialerContext.
func (d *NetDialer) DialContext(ctx context.Context, network, address string) (net.Conn, error) {
	conn, err := d.Dialer.DialContext(ctx, network, address)
	if err != nil {
		return nil, err
	}
	if attempt, ok := ctx.Value(attemptKey{}).(context.Context); ok {
		context.AfterFunc(attempt, func() { conn.Close() })
	} else { // a request to cancel a statement
		time.AfterFunc(2*grace, func() { conn.Close() })
	}
	return conn, nil
}

// DialTimeout implements pq.Dialer.
func (d *NetDialer) DialTimeout(network, address string, timeout time.Duration) (net.Conn, error) {
	return net.DialTimeout(network, address, timeout)
}
