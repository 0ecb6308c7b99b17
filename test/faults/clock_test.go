package faults

import (
	"context"
	"testing"
	"time"
	"unsafe"

	"github.com/txcache/txcache"
	"github.com/txcache/txcache/internal/cache/upstream"
	"github.com/txcache/txcache/internal/testkit/blockdb"
	"github.com/txcache/txcache/internal/testkit/feedtest"
	"github.com/txcache/txcache/internal/testkit/pgtest"
	"github.com/txcache/txcache/interval"
	"github.com/txcache/txcache/pincushion"
)

func TestSuspendedPastRetention(t *testing.T) {
	feedtest.Each(t, func(t *testing.T, feed feedtest.Feed) {
		s := newShop(t, feed, pgtest.DSN(t), "")
		s.expect(10, selectPrice)
		resets := txcache.Stats(s.db).Resets
		s.proxy.Stall()
		s.write("UPDATE items SET price = 11 WHERE id = 1")
		// Minutes go by, and with them two generations of the log.
		for range 3 {
			s.write(`SELECT setval('txcache.ticks', nextval('txcache.ticks') + 2000); SELECT pg_current_xact_id()`)
			s.write("SELECT txcache.trim()")
		}
		s.proxy.Resume()
		s.expect(11, selectPrice)
		if txcache.Stats(s.db).Resets == resets {
			t.Error("the cache did not reset")
		}
	})
}

type blockPin struct{ upstream.Pinned }

func (p blockPin) Position() (uint64, interval.Timestamp) { return p.Epoch, p.TS }
func (p blockPin) Keep(ctx context.Context) error         { return p.Snapshot.Keep(ctx) }
func (p blockPin) Release()                               { p.Snapshot.Release() }
func (p blockPin) Fleeting() bool                         { return false }

// clocks returns a Time with the wall clock of one and the monotonic clock of
// another. A test cannot set the machine's, and package time has no way to say this.
func clocks(t *testing.T, wall, monotonic time.Time) time.Time {
	type layout struct{ wall, monotonic uint64 }
	mixed := wall
	(*layout)(unsafe.Pointer(&mixed)).monotonic = (*layout)(unsafe.Pointer(&monotonic)).monotonic
	if mixed.UnixNano() != wall.UnixNano() || mixed.Sub(monotonic) != 0 {
		t.Fatal("the layout of time.Time has changed")
	}
	return mixed
}

func TestPinAgesWhenEitherClockMoves(t *testing.T) {
	server := blockdb.NewServer(new(blockdb.Store))
	cushion := pincushion.New(pincushion.Config[blockPin]{
		Take: func(ctx context.Context, _ <-chan struct{}) (blockPin, error) {
			p, err := server.Pin(ctx, upstream.Request{})
			return blockPin{p}, err
		},
		Refresh: func() time.Duration { return time.Hour }, Max: 1,
	})
	defer cushion.Close()
	pin, err := cushion.Await(t.Context(), cushion.Ticket())
	must(t, err)
	now := time.Now()
	for name, later := range map[string]time.Time{
		"machine suspended": clocks(t, now.Add(time.Hour), now),
		"clock set back":    clocks(t, now.Add(-time.Hour), now.Add(time.Hour)),
	} {
		if age := pin.Age(later); age < time.Hour {
			t.Errorf("%s: an hour later, the pin is %v old", name, age)
		}
	}
}
