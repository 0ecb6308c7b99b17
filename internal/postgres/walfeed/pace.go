package walfeed

import (
	"net"
	"time"
)

// The server sends each message by itself, and a packet and a wake-up for each cost
// both ends more than decoding does. So while nobody asks for changes, the stream lets
// messages gather: first in its own socket, and once the window has closed in the
// server's, where sending is only copying.
const (
	// A pause is as long as nobody has asked, within these bounds. So what the next asker
	// waits to have decoded is little beside the time since the last.
	minPause, maxPause = 2 * time.Millisecond, 50 * time.Millisecond
	// window is the receive buffer of a socket whose round trip is under nearby. It still
	// lets tens of megabytes through in a second.
	window, nearby = 32 << 10, 2 * time.Millisecond
	// trickle is less than a full packet, and so shows that the server has no more queued.
	trickle = 1024
	// maxSenderLag is how long after a commit the server may send it, and count as keeping up.
	maxSenderLag = maxPause
)

// narrow gives a socket the window, if that cannot starve it.
func narrow(socket net.Conn, roundTrip time.Duration) {
	if tcp, ok := socket.(*net.TCPConn); ok && roundTrip < nearby {
		_ = tcp.SetReadBuffer(window)
	}
}

// A pacedConn pauses only when both ends have caught up, so pauses never add up to a lag.
type pacedConn struct {
	net.Conn
	stream   *stream
	trickles int // reads in a row that brought little
}

func (c *pacedConn) Read(p []byte) (int, error) {
	if s := c.stream; c.trickles >= 2 && s.keepsUp.Load() && !s.awaited.Load() {
		if unused := s.unused(); unused >= minPause {
			timer := time.NewTimer(min(unused, maxPause))
			select {
			case <-timer.C:
			case <-s.wanted:
				timer.Stop()
			}
			c.trickles = 0
		}
	}
	n, err := c.Conn.Read(p)
	if c.trickles++; n >= min(len(p), trickle) {
		c.trickles = 0
	}
	return n, err
}

// use notes that someone is asking for changes, and ends a pause.
func (s *stream) use() {
	s.used.Store(int64(time.Since(s.born)))
	select {
	case s.wanted <- struct{}{}:
	default:
	}
}

func (s *stream) unused() time.Duration { return time.Since(s.born) - time.Duration(s.used.Load()) }
