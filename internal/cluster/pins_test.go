package cluster

import (
	"context"
	"log/slog"
	"sync/atomic"
	"testing"

	"github.com/txcache/txcache/internal/cache/upstream"
	"github.com/txcache/txcache/internal/driver/config"
	"github.com/txcache/txcache/internal/postgres"
	"github.com/txcache/txcache/internal/testkit/pgtest"
	"github.com/txcache/txcache/internal/testkit/redistest"
)

// ownSource is a database whose pins are all named "own".
type ownSource struct{}

func (ownSource) Epoch(context.Context, bool) (uint64, error) { return 1, nil }
func (ownSource) Keep(context.Context) error                  { return nil }
func (ownSource) Export() postgres.Export                     { return postgres.Export{ID: "own"} }
func (ownSource) Release()                                    {}
func (ownSource) Close()                                      {}
func (s ownSource) Pin(context.Context, upstream.Request) (upstream.Pinned, error) {
	return upstream.Pinned{Tick: ownTick, Snapshot: s}, nil
}

func (ownSource) Tick(context.Context, upstream.Request) (upstream.Tick, error) { return ownTick, nil }

var ownTick = upstream.Tick{Position: upstream.Position{Epoch: 1, TS: 100}}

func TestNodeTakesOnlyTheAnswerToItsRequest(t *testing.T) {
	ctx := t.Context()
	db := config.Database{Config: config.Config{Redis: redistest.Start(t).URL(), Feed: "trigger", Logger: slog.New(slog.DiscardHandler)}}
	pins, _, err := Join(db, ownSource{})
	if err != nil {
		t.Fatal(err)
	}
	defer pins.Close()
	client, err := pins.(*node).address.dial(ctx)
	if err != nil {
		t.Fatal(err)
	}
	defer client.Close()

	var spoil atomic.Pointer[func(r *reply, node *uint64)]
	var requests atomic.Int64
	spoil.Store(new(func(*reply, *uint64) {}))
	l := &link{client, newNamespace(1, "trigger")}
	daemon, err := l.subscribe(ctx, func(channel, data string) {
		s, _ := statuses.decode(channel, data)
		r, addressee := &reply{Seq: s.Seq, Number: s.Want.Number}, s.Node
		if r.Number != 0 {
			requests.Add(1)
			r.Grant = &grant{ID: 1, Tick: upstream.Tick{Position: upstream.Position{Epoch: 1, TS: 50}}, Export: postgres.Export{ID: "daemon"}}
			(*spoil.Load())(r, &addressee)
		}
		l.SPublish(ctx, l.node(s.Node), letters.encode(l.node(addressee), &letter{Reply: r}))
	}, l.daemon())
	if err != nil {
		t.Fatal(err)
	}
	defer daemon.close()

	hurry := make(chan struct{})
	close(hurry)
	pin := func() string {
		p, err := pins.Pin(ctx, upstream.Request{Since: upstream.Position{Epoch: 1, TS: 40}, Hurry: hurry})
		if err != nil {
			t.Fatal(err)
		}
		defer p.Snapshot.Release()
		return p.Snapshot.(postgres.Exporter).Export().ID
	}
	for name, how := range map[string]func(*reply, *uint64){
		"an earlier request's": func(r *reply, _ *uint64) { r.Number-- },
		"another node's":       func(_ *reply, node *uint64) { *node++ },
		"an older pin":         func(r *reply, _ *uint64) { r.Grant.TS = 39 },
		"a refusal":            func(r *reply, _ *uint64) { r.Grant = nil },
	} {
		spoil.Store(new(func(*reply, *uint64) {}))
		pgtest.Eventually(t, "the node to use the daemon", func() bool { return pin() == "daemon" })
		spoil.Store(&how)
		before := requests.Load()
		if got := pin(); got != "own" {
			t.Errorf("the node took %s", name)
		}
		pgtest.Eventually(t, "the node to have asked", func() bool { return requests.Load() > before })
	}
}
