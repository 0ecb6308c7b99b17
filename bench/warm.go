package main

import (
	"context"
	"strings"
	"time"

	"github.com/txcache/txcache/bench/internal/auction"
	"github.com/txcache/txcache/bench/internal/report"
)

// warm has every client view the same few hundred pages over and over, with no writes.
func (b *bench) warm(ctx context.Context) error {
	dsn, err := b.auctionDatabase(ctx, true) // nobody writes, so one will do for all
	if err != nil {
		return err
	}
	entrants := b.entrants("plain", "plain-unprepared", "pgpool", "redis", "local", "default", "pool")
	for i := range entrants {
		if e := &entrants[i]; e.stale > 0 { // so that nothing expires between its turns
			e.name, _, _ = strings.Cut(e.name, ", TTL")
			e.stale = time.Hour
		}
	}
	rs := results{}
	err = b.scope(func() error {
		var turns []func() error
		for _, e := range entrants {
			b.progress("warm: %s", e.key)
			c, err := b.enter(ctx, e, dsn, "")
			if err != nil {
				return err
			}
			visitors := c.site.Visitors(b.clients, 0, 0)
			interact, err := b.rehearse(c, visitors)
			if err == nil { // opens a connection for each client
				_, err = c.play(ctx, b.seconds(0.2), visitors, interact)
			}
			if err != nil {
				return err
			}
			turns = append(turns, func() error {
				r, err := c.play(ctx, b.seconds(0.5), visitors, interact)
				rs[c.key] = append(rs[c.key], r)
				return err
			})
		}
		for i := range b.repeats * len(turns) {
			if err := turns[i%len(turns)](); err != nil {
				return err
			}
		}
		return nil
	})
	if err != nil {
		return err
	}
	b.publish("warm", rs.table(entrants).String())
	b.target(report.Target{What: "warm read-only pages, each in a Tx, against lib/pq", Ratio: rs.over("default", rs.plain()), AtLeast: 50})
	b.target(report.Target{What: "warm read-only pages, called on the `*sql.DB`, against lib/pq", Ratio: rs.over("pool", rs.plain()), AtLeast: 50})
	return nil
}

// rehearse takes each visitor once round its pages, and returns what goes round again.
func (b *bench) rehearse(c *contestant, visitors []*auction.Visitor) (func(context.Context, int) error, error) {
	round := b.rows(250)
	steps := make([]struct {
		n int
		_ [64]byte // a cache line for each
	}, len(visitors))
	interact := func(ctx context.Context, client int) error {
		if steps[client].n++; steps[client].n%round == 0 {
			defer visitors[client].Rewind()
		}
		return visitors[client].Interact(ctx)
	}
	for i := range round * len(visitors) {
		if err := interact(c.context(), i%len(visitors)); err != nil {
			return nil, err
		}
	}
	return interact, nil
}
