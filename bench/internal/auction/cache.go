package auction

import (
	"context"
	"errors"
	"fmt"
	"hash/maphash"
	"sync"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/txcache/txcache/internal/encoding/codec"
	"github.com/txcache/txcache/memo"
)

// A Cache is what memoises a Site's functions: Txcache, *Local or Redis.
type Cache interface{ cache() }

// Txcache memoises with package memo.
type Txcache struct{}

// Local keeps results in the process for a fixed time, and is as fast as a cache
// can be: it neither copies, encodes, evicts nor invalidates them.
type Local struct {
	TTL    time.Duration
	clears []func()
}

// Redis keeps results in Redis for a fixed time, and never invalidates them.
type Redis struct {
	TTL    time.Duration
	Client *redis.Client
}

func (Txcache) cache() {}
func (*Local) cache()  {}
func (Redis) cache()   {}

// memoise would be a method of Cache, if methods could have type parameters.
func memoise[A comparable, R any](c Cache, name string, fn function[A, R]) function[A, R] {
	switch c := c.(type) {
	case Txcache:
		// The version lets the Sites of one process share entries, as nodes do.
		return memo.Cacheable(name, fn, memo.Version("1"))
	case *Local:
		return memoiseLocally(c, fn)
	case Redis:
		return memoiseInRedis(c, name, fn)
	default:
		return fn
	}
}

// Clear drops every result. The Site must be idle.
func (c *Local) Clear() {
	for _, f := range c.clears {
		f()
	}
}

func memoiseLocally[A comparable, R any](c *Local, fn function[A, R]) function[A, R] {
	type entry struct {
		result  R
		expires time.Duration // since start
	}
	var shards [64]struct {
		sync.RWMutex
		entries map[A]entry
	}
	reset := func() {
		for i := range shards {
			shards[i].entries = map[A]entry{}
		}
	}
	reset()
	c.clears = append(c.clears, reset)
	seed, start := maphash.MakeSeed(), time.Now()
	return func(ctx context.Context, q memo.Querier, arg A) (R, error) {
		shard, now := &shards[maphash.Comparable(seed, arg)%uint64(len(shards))], time.Since(start)
		shard.RLock()
		e := shard.entries[arg]
		shard.RUnlock()
		if now < e.expires {
			return e.result, nil
		}
		result, err := fn(ctx, q, arg)
		if err == nil {
			shard.Lock()
			shard.entries[arg] = entry{result, now + c.TTL}
			shard.Unlock()
		}
		return result, err
	}
}

// memoiseInRedis uses txcache's codec, so that a slower encoding is not held against Redis.
func memoiseInRedis[A, R any](c Redis, name string, fn function[A, R]) function[A, R] {
	values, err := codec.NewValue[R]()
	if err != nil {
		panic(err)
	}
	return func(ctx context.Context, q memo.Querier, arg A) (result R, err error) {
		key := fmt.Sprint(name, ":", arg)
		data, err := c.Client.Get(ctx, key).Bytes()
		if err == nil {
			err = values.Decode(data, &result)
		}
		if !errors.Is(err, redis.Nil) {
			return result, err
		}
		if result, err = fn(ctx, q, arg); err != nil {
			return result, err
		}
		if data, err = values.Append(nil, &result); err != nil {
			return result, err
		}
		return result, c.Client.Set(ctx, key, data, c.TTL).Err()
	}
}
