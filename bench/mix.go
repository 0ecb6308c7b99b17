package main

import (
	"context"
	"database/sql"
	"fmt"
	"time"

	"github.com/txcache/txcache/bench/internal/measure"
	"github.com/txcache/txcache/bench/internal/relay"
	"github.com/txcache/txcache/bench/internal/report"
)

// mix runs the auction site on every contestant.
func (b *bench) mix(ctx context.Context) (err error) {
	entrants := b.entrants("plain", "plain-unprepared", "pgpool", "pgpool-ttl", "redis", "local", "local-installed", "bare", "fresh", "default", "pool", "stale")
	contestants := make([]*contestant, len(entrants))
	for i, e := range entrants {
		if contestants[i], err = b.warmContestant(ctx, e); err != nil {
			return err
		}
	}
	rs, err := b.compete(ctx, b.seconds(2), contestants...)
	if err != nil {
		return err
	}
	b.mixed = rs
	targets := map[string]report.Target{"default": {AtLeast: 2}, "pool": {AtLeast: 2}, "stale": {AtLeast: 3.3}}
	b.publish(tabulate(entrants, rs.rate(), rs.ratio(rate, targets), rs.serverCPU(), rs.hitRate(), rs.torn()))
	b.print(tabulate(entrants, rs.latency("p50", 0.5), rs.latency("p99", 0.99)))
	b.print(rs.misses(entrants))
	return nil
}

// desk runs the help desk, whose SELECTs are outside transactions.
func (b *bench) desk(ctx context.Context) (err error) {
	entrants := []entrant{b.entrant("desk-plain"), b.entrant("desk")}
	contestants := make([]*contestant, len(entrants))
	for i, e := range entrants {
		if contestants[i], err = b.enterWarm(ctx, e, "", b.seconds(12)); err != nil {
			return err
		}
	}
	rs, err := b.compete(ctx, b.seconds(1.2), contestants...)
	if err != nil {
		return err
	}
	b.publish(tabulate(entrants, rs.rate(), rs.ratio(rate, map[string]report.Target{"desk": {AtLeast: 2.5}}),
		rs.serverCPU(), rs.ratio(serverCPU, map[string]report.Target{"desk": {AtMost: 0.4}}), rs.hitRate()))
	b.print(rs.misses(entrants))
	return nil
}

// distant runs the mix with a millisecond added to each round trip, once the cache is warm.
func (b *bench) distant(ctx context.Context) error {
	network, err := relay.Start(fmt.Sprint("127.0.0.1:", b.postgres.Port()))
	if err != nil {
		return err
	}
	b.onClose(network.Close)
	entrants := []entrant{b.entrant("plain"), b.entrant("default"), b.entrant("pool")}
	contestants := make([]*contestant, len(entrants))
	for i, e := range entrants {
		if e.onPool {
			contestants[i], err = b.twin(ctx, contestants[i-1], e)
		} else {
			contestants[i], err = b.enterWarm(ctx, e, fmt.Sprint("port=", network.Port()), b.seconds(8))
		}
		if err != nil {
			return err
		}
	}
	network.SetDelay(time.Millisecond)
	rs, err := b.compete(ctx, b.seconds(1), contestants...)
	if err != nil {
		return err
	}
	trip, err := b.roundTrip(ctx, contestants[0].db)
	if err != nil {
		return err
	}
	b.publish(tabulate(entrants, rs.rate(), rs.ratio(rate, nil), rs.hitRate()))
	b.publish(sentence("A round trip took %s.", report.Time(trip)))
	return nil
}

func (b *bench) roundTrip(ctx context.Context, db *sql.DB) (float64, error) {
	times, err := measure.Alternate(ctx, b.seconds(0.1), 1, measure.Case{Name: "ping", Op: db.Ping})
	if err != nil {
		return 0, err
	}
	return times[0], nil
}
