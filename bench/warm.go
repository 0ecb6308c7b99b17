package main

import (
	"context"
	"strings"
	"time"

	"github.com/txcache/txcache/bench/internal/report"
)

// warm has every client view the same few hundred pages over and over, with no writes.
func (b *bench) warm(ctx context.Context) error {
	dsn, err := b.database(ctx, b.postgres, b.entrant("default")) // nobody writes, so one will do for all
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
	var turns []func() error
	for _, e := range entrants {
		b.progress("warm: %s", e.key)
		c, err := b.enter(ctx, e, dsn, "")
		if err != nil {
			return err
		}
		clients, err := b.rehearse(c)
		if err == nil { // opens a connection for each client
			_, err = c.play(ctx, b.seconds(0.2), clients)
		}
		if err != nil {
			return err
		}
		turns = append(turns, func() error {
			r, err := c.play(ctx, b.seconds(0.3), clients)
			rs[c.key] = append(rs[c.key], r)
			return err
		})
	}
	for i := range b.repeats * len(turns) {
		if err := turns[i%len(turns)](); err != nil {
			return err
		}
	}
	targets := map[string]report.Target{"default": {AtLeast: 50}, "pool": {AtLeast: 50}}
	b.publish(tabulate(entrants, rs.rate(), rs.ratio(rate, targets)))
	b.print(tabulate(entrants, rs.latency("p50", 0.5), rs.hitRate()))
	return nil
}

// rehearse takes each visitor round its pages until they are cached, and returns a crowd that goes round again.
func (b *bench) rehearse(c *contestant) (crowd, error) {
	visitors, round := c.site.Visitors(b.clients, 0, 0), b.rows(250)
	clients := c.auctionCrowd(visitors)
	steps := make([]struct {
		n int
		_ [64]byte // a cache line for each
	}, len(visitors))
	clients.interact = func(ctx context.Context, client int) error {
		if steps[client].n++; steps[client].n%round == 0 {
			defer visitors[client].Rewind()
		}
		return visitors[client].Interact(ctx)
	}
	pass := func() (err error) {
		for i := 0; i < round*len(visitors) && err == nil; i++ {
			err = clients.interact(c.context(), i%len(visitors))
		}
		return err
	}
	if c.engine == txCache {
		return clients, settle(c.db, pass)
	}
	return clients, pass()
}
