package cluster

import (
	"context"
	"errors"
	"log/slog"
	"sync"
	"time"

	"github.com/redis/go-redis/v9"
)

const (
	// beat is how often nodes and daemons renew their leases, and retry what failed.
	beat = 500 * time.Millisecond
	// deafAfter is how long a subscription, which is pinged at each beat, may be silent.
	deafAfter = 3 * time.Second
	// relogAfter spaces the log lines of a lasting failure.
	relogAfter = 10 * time.Second
)

// A link is a connection to one namespace. After an error it is closed and replaced,
// which also finds a Redis that has moved.
type link struct {
	redis.UniversalClient
	namespace
}

// A subscription passes on the messages of some channels, until it fails or is closed.
type subscription struct {
	pubsub *redis.PubSub
	failed chan error
	reader sync.WaitGroup
}

// subscribe returns once Redis delivers the channels' messages. receive must not block.
func (l *link) subscribe(ctx context.Context, receive func(channel, data string), channels ...string) (*subscription, error) {
	s := &subscription{pubsub: l.SSubscribe(ctx, channels...), failed: make(chan error, 1)}
	for range channels {
		if _, err := s.pubsub.ReceiveTimeout(ctx, ioTimeout); err != nil {
			s.close()
			return nil, err
		}
	}
	s.reader.Go(func() { s.failed <- s.read(ctx, receive) })
	return s, nil
}

func (s *subscription) read(ctx context.Context, receive func(channel, data string)) error {
	for {
		got, err := s.pubsub.ReceiveTimeout(ctx, deafAfter)
		if err != nil {
			return err
		}
		switch got := got.(type) {
		case *redis.Message:
			receive(got.Channel, got.Payload)
		case *redis.Subscription:
			return errors.New("its slot moved to another server")
		}
	}
}

func (s *subscription) close() {
	s.pubsub.Close()
	s.reader.Wait()
}

// signal wakes whoever receives from c, which has room for one.
func signal(c chan<- struct{}) {
	select {
	case c <- struct{}{}:
	default:
	}
}

// sleep waits for d, and reports whether ctx has not ended.
func sleep(ctx context.Context, d time.Duration) bool {
	select {
	case <-ctx.Done():
		return false
	case <-time.After(d):
		return true
	}
}

// A mode logs when something stops working and when it works again. Of the retries
// between, it logs now and then one that fails in a new way.
type mode struct {
	log          *slog.Logger
	works, fails string

	mu     sync.Mutex
	known  bool
	reason string // empty while it works
	logged time.Time
}

func (m *mode) report(err error) {
	m.mu.Lock()
	defer m.mu.Unlock()
	reason := ""
	if err != nil {
		reason = err.Error()
	}
	if m.known && reason == m.reason || err != nil && m.reason != "" && time.Since(m.logged) < relogAfter {
		return
	}
	if m.known, m.reason, m.logged = true, reason, time.Now(); err != nil {
		m.log.Warn(m.fails, "reason", reason)
	} else {
		m.log.Info(m.works)
	}
}
