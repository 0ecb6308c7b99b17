package postgres

import (
	"context"
	"encoding/binary"
	"errors"
	"slices"
	"strconv"
	"strings"
	"sync"
	"time"

	"github.com/txcache/txcache/internal/cache/upstream"
	"github.com/txcache/txcache/internal/postgres/wire"
)

// PinMark starts every script of a pin, and so shows in pg_stat_activity. PinName
// is a pin's application_name, unless the DSN gives one.
const (
	PinName = "txcache pin"
	PinMark = "/* " + PinName + " */"
)

const (
	// abandonedAfter is when the server ends the pin of a process that has hung,
	// unless it has a limit of its own.
	abandonedAfter = time.Minute
	tidyEvery      = 50 * time.Millisecond
	tidyTimeout    = time.Second
	spareLife      = 10 * time.Second
	idleSpareLife  = time.Second // when nothing is pinned
	// connLife bounds how long pins stay with a server that its address has left.
	connLife = time.Minute
)

// A pinConn is a connection that holds one pin after another.
type pinConn struct {
	mu        sync.Mutex
	link      *wire.Link
	dialled   time.Time
	epoch     uint64
	backends  []string // the pids known to be of that epoch; a pooler has several
	settings  string   // a script to run in each pin
	keepEvery time.Duration
	open      bool // a transaction may be
	used      time.Time

	freed time.Time // guarded by spares.mu
}

func (c *pinConn) Query(ctx context.Context, script string) ([]wire.Result, error) {
	c.used = time.Now()
	return c.link.Query(ctx, PinMark+script)
}

// identify finds the epoch. The start of the postmaster tells of restarts and of
// other servers. A crash that the postmaster survives resets the statistics.
func (c *pinConn) identify(ctx context.Context) error {
	results, err := c.Query(ctx, `SELECT pg_catalog.current_setting('server_version_num'), pg_catalog.pg_is_in_recovery(),
		pg_catalog.pg_backend_pid(), pg_catalog.current_setting('application_name'),
		(SELECT setting FROM pg_catalog.pg_settings WHERE name = 'idle_in_transaction_session_timeout'),
		pg_catalog.timestamptz_send(pg_catalog.pg_postmaster_start_time()),
		pg_catalog.timestamptz_send(pg_catalog.pg_stat_get_bgwriter_stat_reset_time()),
		(SELECT oid FROM pg_catalog.pg_database WHERE datname = pg_catalog.current_database())`)
	if err != nil {
		return err
	}
	r, err := row(results, 0, 8)
	if err != nil {
		return err
	}
	if why := unsupported(r[0], r[1]); why != "" {
		return errors.New(why)
	}
	sum := upstream.Sum([]byte(strings.Join(r[5:], "|")))
	if epoch := binary.LittleEndian.Uint64(sum[:]) | 1; epoch != c.epoch || len(c.backends) > 256 {
		c.epoch, c.backends = epoch, nil
	}
	c.backends = append(c.backends, r[2])
	if c.keepEvery != 0 {
		return nil
	}
	limit := abandonedAfter
	if ms, _ := strconv.Atoi(r[4]); ms > 0 {
		limit = min(time.Duration(ms)*time.Millisecond, limit)
	} else {
		c.settings = "SET LOCAL idle_in_transaction_session_timeout = " + strconv.FormatInt(limit.Milliseconds(), 10) + "; "
	}
	if c.keepEvery = limit / 4; r[3] == "" {
		c.settings += "SET LOCAL application_name = '" + PinName + "'; "
	}
	return nil
}

// A snapshot is the pin that a pinConn holds.
type snapshot struct {
	conn   *pinConn
	spares *spares
	export Export
}

func (s *snapshot) Export() Export { return s.export }
func (s *snapshot) Release()       { s.spares.put(s.conn) }

func (s *snapshot) Keep(ctx context.Context) (err error) {
	s.conn.mu.Lock()
	defer s.conn.mu.Unlock()
	if time.Since(s.conn.used) > s.conn.keepEvery {
		_, err = s.conn.Query(ctx, "SELECT")
	}
	return err
}

// spares holds the connections whose pins were released. Under load the next pin
// ends the old transaction in the same round trip; otherwise a goroutine does, and
// later closes the connection. A new one is dialled only when there is no spare, so
// there are never more connections than there have been pins at once.
type spares struct {
	closed chan struct{}
	tidier sync.WaitGroup

	mu      sync.Mutex
	conns   []*pinConn // the last freed comes last
	taken   int
	tidying bool
	doubted time.Time // connections dialled before are not used again
}

// take returns a spare, or a connection that has not been dialled.
func (s *spares) take(d *wire.Dialer) (c *pinConn, spare bool) {
	s.mu.Lock()
	s.taken++
	doubted := s.doubted
	if n := len(s.conns); n > 0 {
		c, s.conns = s.conns[n-1], s.conns[:n-1]
	}
	s.mu.Unlock()
	if c != nil {
		c.mu.Lock()
		defer c.mu.Unlock()
		if c.link.Dials() > 0 && !c.dialled.Before(doubted) && time.Since(c.dialled) < connLife {
			return c, true
		}
		c.link.Close()
	}
	return &pinConn{link: wire.NewLink(d), dialled: time.Now()}, false
}

// doubt retires the connections dialled before t. They may work, and yet lead to a
// former primary.
func (s *spares) doubt(t time.Time) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if t.After(s.doubted) {
		s.doubted = t
	}
}

// discard is for a connection that was taken, and has been closed.
func (s *spares) discard() {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.taken--
}

func (s *spares) put(c *pinConn) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.taken--
	c.freed, s.conns = time.Now(), append(s.conns, c)
	if !s.tidying {
		s.tidying = true
		s.tidier.Go(s.tidy)
	}
}

func (s *spares) tidy() {
	ticker := time.NewTicker(tidyEvery)
	defer ticker.Stop()
	for more := true; more; {
		select {
		case <-s.closed:
			return
		case <-ticker.C:
		}
		s.mu.Lock()
		life := spareLife
		if s.taken == 0 {
			life = idleSpareLife
		}
		for len(s.conns) > 0 && time.Since(s.conns[0].freed) > life {
			s.conns[0].link.Close()
			s.conns = s.conns[1:]
		}
		// Whoever takes one of these next waits for its lock.
		open := slices.DeleteFunc(slices.Clone(s.conns), func(c *pinConn) bool { return !c.lockIfOpen() })
		s.tidying = len(s.conns) > 0
		more = s.tidying
		s.mu.Unlock()

		ctx, cancel := context.WithTimeout(context.Background(), tidyTimeout)
		for _, c := range open {
			if _, err := c.link.Query(ctx, "ROLLBACK"); err != nil {
				c.link.Close()
			}
			c.open = false
			c.mu.Unlock()
		}
		cancel()
	}
}

func (c *pinConn) lockIfOpen() bool {
	if c.mu.Lock(); !c.open {
		c.mu.Unlock()
		return false
	}
	return true
}

func (s *spares) close() {
	close(s.closed)
	s.tidier.Wait()
	for _, c := range s.conns {
		c.link.Close()
	}
	s.conns = nil
}
