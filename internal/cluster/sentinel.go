package cluster

import (
	"context"
	"errors"
	"fmt"
	"net"

	"github.com/redis/go-redis/v9"
)

func isSentinel(info *redis.InfoCmd) bool { return info.Item("Sentinel", "sentinel_masters") != "" }

// A sentinel is a connection to one Sentinel.
type sentinel struct {
	*redis.SentinelClient
	master string
}

// askSentinel connects to one, and returns the primary that it names.
func (a *address) askSentinel(ctx context.Context, seed string) (*sentinel, string, error) {
	ctx, cancel := context.WithTimeout(ctx, ioTimeout)
	defer cancel()
	if err := probe(ctx, seed); err != nil {
		return nil, "", err
	}
	o := a.clientOptions(seed).Simple()
	o.Username, o.Password, o.DB = a.sentinelUser, a.sentinelPassword, 0
	s := &sentinel{redis.NewSentinelClient(o), a.master}
	addr, err := s.primary(ctx)
	if err != nil {
		s.Close()
		return nil, "", fmt.Errorf("asking the Sentinel at %s: %w", seed, err)
	}
	return s, addr, nil
}

func (s *sentinel) primary(ctx context.Context) (string, error) {
	addr, err := s.GetMasterAddrByName(ctx, s.master).Result()
	if errors.Is(err, redis.Nil) || err == nil && len(addr) != 2 {
		return "", errors.New("it knows no primary of that name; check the master parameter of txcache_redis")
	} else if err != nil {
		return "", err
	}
	return net.JoinHostPort(addr[0], addr[1]), nil
}

// A followed client is closed as soon as the Sentinels name another primary, and its
// owner then dials again. The old primary may go on answering for long after that.
type followed struct {
	*redis.Client
	stop  context.CancelFunc
	ended chan struct{}
}

// dialPrimary connects to the primary that the Sentinel at seed names.
func (a *address) dialPrimary(ctx context.Context, seed string) (redis.UniversalClient, error) {
	s, addr, err := a.askSentinel(ctx, seed)
	if err != nil {
		return nil, err
	}
	client, info, err := greet(ctx, a.clientOptions(addr))
	if err == nil && info.Item("Replication", "role") != "master" {
		client.Close()
		err = fmt.Errorf("the Sentinel at %s names %s, which is not a primary", seed, addr)
	}
	if err != nil {
		s.Close()
		return nil, err
	}
	life, stop := context.WithCancel(context.Background())
	f := &followed{client, stop, make(chan struct{})}
	go func() {
		defer close(f.ended)
		a.follow(life, s, addr)
		client.Close()
	}()
	return f, nil
}

// follow returns when ctx ends or the primary is no longer at addr. It turns from s to
// the other Sentinels if it must, and closes them. While none answers, the primary stands.
func (a *address) follow(ctx context.Context, s *sentinel, addr string) {
	for next, named := 0, addr; named == addr && sleep(ctx, beat); {
		var err error
		if s == nil {
			s, named, err = a.askSentinel(ctx, a.seeds[next%len(a.seeds)])
			next++
		} else if named, err = s.primary(ctx); err != nil {
			s.Close()
		}
		if err != nil {
			s, named = nil, addr
		}
	}
	if s != nil {
		s.Close()
	}
}

// Close implements [redis.UniversalClient].
func (f *followed) Close() error {
	f.stop()
	<-f.ended
	return nil
}
