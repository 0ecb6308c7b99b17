package cluster

import (
	"context"
	"crypto/sha256"
	"encoding/base64"
	"errors"
	"log/slog"
	"sync"
	"sync/atomic"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/txcache/txcache/internal/encoding/codec"
)

const (
	// entryLife clears out the entries of past epochs, generations and builds.
	entryLife = time.Hour
	// Entries that would overfill the queue for Redis are not shared.
	maxQueued      = 4096
	maxQueuedBytes = 8 << 20
	maxBatch       = 256
	// restAfterFailure is how long misses do not wait for Redis once one has in vain.
	restAfterFailure = time.Second
)

// entries is the second level of the cache.
type entries struct {
	feed    string
	timeout time.Duration
	link    func() *link // returns nil while there is none

	build    []byte
	digested chan struct{} // closed once build is set

	resting          atomic.Pointer[time.Time] // until when; nil while Get works
	getMode, putMode mode

	queue  chan queued
	bytes  atomic.Int64 // in the queue
	stop   context.CancelFunc
	writer sync.WaitGroup
}

type queued struct {
	key, entry []byte
	portable   bool
}

func newEntries(feed string, timeout time.Duration, log *slog.Logger, link func() *link) *entries {
	ctx, stop := context.WithCancel(context.Background())
	e := &entries{feed: feed, timeout: timeout, link: link, digested: make(chan struct{}), queue: make(chan queued, maxQueued), stop: stop}
	e.getMode = mode{log: log, known: true, works: "txcache: reading entries from Redis again", fails: "txcache: cannot read entries from Redis"}
	e.putMode = mode{log: log, known: true, works: "txcache: writing entries to Redis again", fails: "txcache: cannot write entries to Redis"}
	e.writer.Go(func() {
		e.build = buildDigest()
		close(e.digested)
		e.write(ctx)
	})
	return e
}

// name returns the Redis key of an entry. It shows no argument of a query.
func (e *entries) name(key []byte, portable bool) string {
	var build []byte
	if !portable {
		build = e.build
	}
	sum := sha256.Sum256(append(codec.AppendBytes(codec.AppendBytes(nil, e.feed), build), key...))
	return prefix + "entry:" + base64.RawURLEncoding.EncodeToString(sum[:24])
}

// Get implements [protocol.Shared]. It leaves at least half of the caller's time for
// the database.
func (e *entries) Get(ctx context.Context, key []byte, portable bool) ([]byte, bool) {
	l := e.link()
	if l == nil || !e.rested() {
		return nil, false
	}
	timeout := e.timeout
	if deadline, ok := ctx.Deadline(); ok {
		timeout = min(timeout, time.Until(deadline)/2)
	}
	if !portable && !e.awaitBuild(ctx, &timeout) {
		return nil, false
	}
	limited, cancel := context.WithTimeout(ctx, timeout)
	defer cancel()
	name := e.name(key, portable)
	data, err := l.Get(limited, name).Bytes()
	switch {
	case err == nil || errors.Is(err, redis.Nil) || redis.HasErrorPrefix(err, "WRONGTYPE"):
		if e.resting.Load() != nil {
			e.resting.Store(nil)
			e.getMode.report(nil)
		}
	case ctx.Err() == nil && timeout > e.timeout/4: // else it is the caller that was short of time
		e.resting.Store(new(time.Now().Add(restAfterFailure)))
		e.getMode.report(err)
	}
	return unseal(name, data)
}

// awaitBuild waits for the digest of the executable, and takes the wait from timeout.
func (e *entries) awaitBuild(ctx context.Context, timeout *time.Duration) bool {
	select {
	case <-e.digested:
		return true
	default:
	}
	start := time.Now()
	select {
	case <-e.digested:
		*timeout -= time.Since(start)
		return true
	case <-time.After(*timeout):
	case <-ctx.Done():
	}
	return false
}

// rested reports whether to try Redis. After a rest only one caller does, at first.
func (e *entries) rested() bool {
	until := e.resting.Load()
	return until == nil || time.Now().After(*until) && e.resting.CompareAndSwap(until, new(time.Now().Add(restAfterFailure)))
}

// Set implements [protocol.Shared].
func (e *entries) Set(key, entry []byte, portable bool) {
	if e.link() == nil || e.bytes.Load() > maxQueuedBytes {
		return
	}
	select {
	case e.queue <- queued{key, entry, portable}:
		e.bytes.Add(int64(len(entry)))
	default:
	}
}

// write sends the queue to Redis. A process that closes still shares what it has
// computed, if that is quick.
func (e *entries) write(ctx context.Context) {
	for ctx.Err() == nil {
		select {
		case q := <-e.queue:
			e.writeBatch(context.Background(), q)
		case <-ctx.Done():
		}
	}
	ctx, cancel := context.WithTimeout(context.Background(), e.timeout)
	defer cancel()
	for len(e.queue) > 0 && ctx.Err() == nil {
		e.writeBatch(ctx, <-e.queue)
	}
}

func (e *entries) writeBatch(ctx context.Context, first queued) {
	batch := []queued{first}
	for len(batch) < maxBatch && len(e.queue) > 0 {
		batch = append(batch, <-e.queue)
	}
	defer func() {
		for _, q := range batch {
			e.bytes.Add(-int64(len(q.entry)))
		}
	}()
	l := e.link()
	if l == nil {
		return
	}
	ctx, cancel := context.WithTimeout(ctx, ioTimeout)
	defer cancel()
	pipe := l.Pipeline()
	for _, q := range batch {
		name := e.name(q.key, q.portable)
		pipe.Set(ctx, name, seal(name, q.entry), entryLife)
	}
	_, err := pipe.Exec(ctx)
	e.putMode.report(err)
}

// flush ends the writer, once it has sent what it quickly can.
func (e *entries) flush() {
	e.stop()
	e.writer.Wait()
}
