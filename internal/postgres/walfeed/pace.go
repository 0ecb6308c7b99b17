package walfeed

import (
	"net"
	"time"
)

// pause is how long messages gather while nobody is asking for changes.
const pause = 4 * time.Millisecond

// A pacedConn reads in batches. The server sends each message by itself, and waking for
// each costs both ends more than decoding it.
type pacedConn struct {
	net.Conn
	stream  *stream
	drained bool // the last read took all there was
}

func (c *pacedConn) Read(p []byte) (int, error) {
	if s := c.stream; c.drained && closed(s.live) && s.unused() > pause {
		timer := time.NewTimer(pause)
		select {
		case <-timer.C:
		case <-s.wanted:
			timer.Stop()
		}
	}
	n, err := c.Conn.Read(p)
	c.drained = err == nil && n < len(p)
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
