package postgres

import (
	"context"
	"errors"
	"slices"
	"sync"
	"time"

	"github.com/txcache/txcache/internal/cache/upstream"
	"github.com/txcache/txcache/internal/postgres/wire"
)

const (
	tidyEvery     = 50 * time.Millisecond
	tidyTimeout   = time.Second
	spareLife     = 10 * time.Second
	idleSpareLife = time.Second // when nothing is pinned
	// connLife bounds how long a spare stays with a server that its address has left.
	connLife = time.Minute

	// A message that takes stallAfter, while a pin answers within promptly, is waiting for
	// a pooler to find it a connection.
	stallAfter = 500 * time.Millisecond
	promptly   = 250 * time.Millisecond
	// No pin is taken for a while after one has had to give way, or a message has timed out.
	stalledFor = 3 * time.Second
	crowdedFor = 30 * time.Second
)

var errCrowded = errors.New("the server has no connection to spare")

// A spare is a connection of txcache's own, for ticks and for one pin after another.
type spare struct {
	mu sync.Mutex
	conn
	dialled time.Time
	slow    time.Duration // what dialling took
	open    bool          // a transaction is
	used    time.Time

	freed time.Time // guarded by spares.mu
}

// end returns what a message must begin with.
func (c *spare) end() string {
	open := c.open
	if c.open, c.used = false, time.Now(); open {
		return "ROLLBACK; "
	}
	return ""
}

// spares holds those connections. Under load the next use of one ends its old transaction
// in the same round trip; otherwise a goroutine does, and later closes it. One is dialled
// only when none is free, and each gives way to the application's.
type spares struct {
	db      *DB
	ctx     context.Context
	stop    context.CancelFunc
	workers sync.WaitGroup

	mu       sync.Mutex
	free     []*spare // the last freed comes last
	pins     []*snapshot
	dialling *dialling
	tidying  bool
	doubted  time.Time // connections dialled before are not used again
	gaveWay  time.Time
	roomAt   time.Time // until then nothing is dialled or pinned
}

type dialling struct {
	done chan struct{}
	err  error
}

func (s *spares) open(db *DB) {
	s.db = db
	s.ctx, s.stop = context.WithCancel(context.Background())
	db.options.Dialer.MakeRoom = s.giveWay
}

// borrow returns a connection on which use has succeeded, and which the caller must put back.
func (s *spares) borrow(ctx context.Context, pin bool, use func(*spare) error) (*spare, error) {
	for {
		c, fresh, err := s.take(ctx, pin)
		if err != nil {
			return nil, err
		}
		over, began := s.watch(), time.Now()
		c.mu.Lock()
		err = use(c)
		valid := c.link.Valid()
		c.mu.Unlock()
		if over(); err == nil {
			return c, nil
		} else if valid && errors.Is(err, upstream.ErrNoTick) {
			s.put(c)
			return nil, err
		}
		if ctx.Err() != nil && time.Since(began) > stallAfter {
			s.crowd(stalledFor)
		}
		if c.link.Close(); fresh || valid || ctx.Err() != nil { // or else it died while it was idle
			return nil, err
		}
	}
}

// take returns a free connection. A dial goes on when ctx ends, as lib/pq may need longer
// to get past a silent host than any one caller waits.
func (s *spares) take(ctx context.Context, pin bool) (c *spare, fresh bool, err error) {
	for ; ; fresh = true {
		if pin && s.crowded() {
			return nil, false, errCrowded
		}
		c, d := s.takeOrDial()
		if c != nil {
			return c, fresh, nil
		} else if d == nil {
			return nil, false, errCrowded
		}
		select {
		case <-ctx.Done():
			return nil, false, ctx.Err()
		case <-d.done:
			if d.err != nil {
				return nil, false, d.err
			}
		}
	}
}

func (s *spares) takeOrDial() (*spare, *dialling) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for len(s.free) > 0 {
		c := s.free[len(s.free)-1]
		if s.free = s.free[:len(s.free)-1]; !c.dialled.Before(s.doubted) && time.Since(c.dialled) < connLife+c.slow {
			return c, nil
		}
		s.workers.Go(c.close)
	}
	if s.dialling == nil && s.ctx.Err() == nil && time.Now().After(s.roomAt) {
		s.dialling = &dialling{done: make(chan struct{})}
		s.workers.Go(s.dial)
	}
	return nil, s.dialling
}

func (s *spares) dial() {
	c := &spare{conn: conn{db: s.db, link: wire.NewLink(s.db.options.Dialer), mark: PinMark}, dialled: time.Now()}
	ctx, cancel := context.WithTimeout(wire.Humbly(s.ctx), connLife)
	defer cancel()
	err := c.dial(ctx)
	if c.slow = time.Since(c.dialled); err == nil {
		s.put(c)
	}
	if wire.Code(err) == wire.TooManyConnections {
		s.crowd(idleSpareLife)
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	s.dialling.err = err
	close(s.dialling.done)
	s.dialling = nil
}

func (c *spare) close() {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.link.Close()
	c.link.Spoil()
	c.open = false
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

func (s *spares) hold(c *spare, export Export) *snapshot {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.pins = append(s.pins, &snapshot{conn: c, export: export, taken: time.Now()})
	return s.pins[len(s.pins)-1]
}

func (s *spares) release(p *snapshot) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if i := slices.Index(s.pins, p); i >= 0 { // or it has given way
		s.pins = slices.Delete(s.pins, i, i+1)
		s.putLocked(p.conn)
	}
}

func (s *spares) put(c *spare) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.putLocked(c)
}

func (s *spares) putLocked(c *spare) {
	if c.freed, s.free = time.Now(), append(s.free, c); s.ctx.Err() != nil {
		s.free = s.free[:len(s.free)-1]
		go c.close()
	} else if !s.tidying {
		s.tidying = true
		s.workers.Go(s.tidy)
	}
}

func (s *spares) crowded() bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	return time.Now().Before(s.roomAt)
}

func (s *spares) crowd(d time.Duration) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if at := time.Now().Add(d); at.After(s.roomAt) {
		s.roomAt = at
	}
}

// giveWay closes the free connections, or else that of the newest pin, and reports whether
// there was any. It does not matter that the pin may be in use.
func (s *spares) giveWay() bool {
	s.mu.Lock()
	closing := s.free
	if s.free = nil; len(closing) == 0 && len(s.pins) > 0 {
		closing, s.pins = []*spare{s.pins[len(s.pins)-1].conn}, s.pins[:len(s.pins)-1]
	}
	recently := time.Since(s.gaveWay) < idleSpareLife // the server may not have noticed yet
	if len(closing) > 0 {
		s.gaveWay, s.roomAt = time.Now(), time.Now().Add(crowdedFor)
	}
	s.mu.Unlock()
	for _, c := range closing {
		c.close()
	}
	return len(closing) > 0 || recently
}

// watch has the pins give way if a pooler keeps one of our messages waiting. The caller
// calls over once it has the answer.
func (s *spares) watch() (over func()) {
	s.mu.Lock()
	pins := len(s.pins)
	s.mu.Unlock()
	if pins == 0 {
		return func() {}
	}
	done := make(chan struct{})
	timer := time.AfterFunc(stallAfter, func() {
		for {
			queued := s.queued()
			select {
			case <-done:
				return
			case <-time.After(promptly):
				if queued {
					s.giveWay()
				}
			}
		}
	})
	return func() { timer.Stop(); close(done) }
}

// queuedSQL is false if a backend is at work on a slow message of ours, or waiting for a lock.
const queuedSQL = `SELECT NOT EXISTS (SELECT FROM pg_catalog.pg_stat_get_activity(NULL) WHERE state = 'disabled'
	OR state = 'active' AND query LIKE '/* txcache%' AND query_start < pg_catalog.clock_timestamp() - interval '0.1s');
	SELECT pg_catalog.pg_stat_clear_snapshot()`

// queued reports whether a pin gets a prompt answer, and that is that our message has not arrived.
func (s *spares) queued() bool {
	s.mu.Lock()
	pins := slices.Clone(s.pins)
	s.mu.Unlock()
	if len(pins) == 0 {
		return false
	}
	c, began := pins[0].conn, time.Now()
	c.mu.Lock()
	defer c.mu.Unlock()
	if !c.open {
		return false
	}
	results, err := c.Query(s.ctx, queuedSQL)
	r, _ := row(results, 0, 1)
	return err == nil && r != nil && r[0] == "true" && time.Since(began) < promptly
}

func (s *spares) tidy() {
	ticker := time.NewTicker(tidyEvery)
	defer ticker.Stop()
	for more := true; more; {
		select {
		case <-s.ctx.Done():
			return
		case <-ticker.C:
		}
		s.mu.Lock()
		life := spareLife
		if len(s.pins) == 0 {
			life = idleSpareLife
		}
		for len(s.free) > 0 && time.Since(s.free[0].freed) > life+10*s.free[0].slow {
			s.workers.Go(s.free[0].close)
			s.free = s.free[1:]
		}
		// Whoever takes one of these next waits for its lock.
		open := slices.DeleteFunc(slices.Clone(s.free), func(c *spare) bool { return !c.lockIfOpen() })
		s.tidying = len(s.free) > 0
		more = s.tidying
		s.mu.Unlock()

		ctx, cancel := context.WithTimeout(s.ctx, tidyTimeout)
		for _, c := range open {
			if _, err := c.Query(ctx, c.end()); err != nil {
				c.link.Spoil()
			}
			c.mu.Unlock()
		}
		cancel()
	}
}

func (c *spare) lockIfOpen() bool {
	if !c.mu.TryLock() {
		return false
	} else if !c.open {
		c.mu.Unlock()
		return false
	}
	return true
}

func (s *spares) close() {
	s.mu.Lock()
	s.stop()
	free := s.free
	s.free = nil
	s.mu.Unlock()
	s.workers.Wait()
	for _, c := range free {
		c.close()
	}
}
