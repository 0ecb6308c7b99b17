package main

import (
	"context"
	"database/sql"
	"fmt"

	"github.com/txcache/txcache/bench/internal/measure"
	"github.com/txcache/txcache/bench/internal/report"
)

// The numbers of processes.
const one, few, many = 1, 4, 16

// started compares the first second of a process with a warm one of lib/pq, on the mix.
func (b *bench) started(ctx context.Context) error {
	plain, err := b.startFleet(ctx, b.postgres, b.entrant("plain"), one, "", b.seconds(0.5))
	if err != nil {
		return err
	}
	cold := plain.spec
	cold.Entrant = "default"
	if cold.DSN, err = b.database(ctx, b.postgres, b.entrant(cold.Entrant)); err != nil {
		return err
	}
	figures, err := measure.Repeat(b.repeats, func() ([]float64, error) {
		warm, err := b.playNodes(b.seconds(1), plain.nodes...)
		if err != nil {
			return nil, err
		}
		first, _, err := b.playNewcomer(ctx, cold)
		return []float64{first.Rate / warm[0].Rate, first.hitRate()}, err
	})
	if err != nil {
		return err
	}
	b.publish(sentence("Against a warm lib/pq: %s. Hit rate: %s.", report.Target{AtLeast: 0.7}.Judge(figures[0]), report.Percent(figures[1].Median())))
	return nil
}

var fleetNames = [...]string{"lib/pq", "alone", "Redis"}

// A league is what the three fleets of one size did.
type league struct {
	plain, alone, shared []fleetTurn
	// A new node's hit rate over that of the warm ones beside it.
	newAlone, newShared measure.Sample
}

// A counted server has pg_stat_statements, which the other sections are spared.
type counted struct {
	*server
	counter *sql.DB
	command string // for the daemon
}

func (b *bench) startCounted(ctx context.Context) (s counted, err error) {
	if s.command, err = b.buildCommand(ctx); err != nil {
		return s, err
	}
	if s.server, err = b.startPostgres(ctx, "shared_preload_libraries=pg_stat_statements", "pg_stat_statements.max=100000", "max_connections=500"); err != nil {
		return s, err
	}
	if s.counter, err = b.open("postgres", s.DSN("postgres")); err != nil {
		return s, err
	}
	return s, failure(s.counter.ExecContext(ctx, "CREATE EXTENSION pg_stat_statements"))
}

// processes runs both applications on real processes: with lib/pq, with a cache each, and with Redis.
func (b *bench) processes(ctx context.Context) error {
	s, err := b.startCounted(ctx)
	if err != nil {
		return err
	}
	targets := report.Table{{"With Redis"}}
	for _, keys := range [][2]string{{"plain", "default"}, {"desk-plain", "desk"}} {
		plain, cached := b.entrant(keys[0]), b.entrant(keys[1])
		if !b.match.MatchString(cached.key) {
			continue
		}
		table := report.Table{{"Processes, " + cached.app.String(), "Server CPU", "Statements", "Connections (dials)", "Hit rate (Redis)"}}
		leagues := map[int]league{}
		for _, size := range []int{one, few, many} {
			b.progress("processes: %d of the %v", size, cached.app)
			err := b.scope(func() (err error) {
				leagues[size], err = b.playLeague(ctx, s, plain, cached, size)
				return err
			})
			if err != nil {
				return fmt.Errorf("%d of the %v: %w", size, cached.app, err)
			}
			leagues[size].addTo(&table, size)
			b.print(leagues[size].rates(size))
		}
		b.publish(table)
		targets[0] = append(targets[0], cached.app.String())
		for i, row := range judgeLeagues(leagues) {
			if i+1 == len(targets) {
				targets.Add(row[0])
			}
			targets[i+1] = append(targets[i+1], row[1])
		}
	}
	b.publish(targets)
	return nil
}

func (b *bench) playLeague(ctx context.Context, s counted, plain, cached entrant, size int) (l league, err error) {
	sides := []struct {
		entrant
		command  string
		warmUp   float64
		turns    *[]fleetTurn
		newcomer *measure.Sample
		fleet    *fleet
	}{{plain, "", 0.5, &l.plain, nil, nil}, {cached, "", 5, &l.alone, &l.newAlone, nil}, {cached, s.command, 5, &l.shared, &l.newShared, nil}}
	if _, err := s.counter.ExecContext(ctx, "SELECT pg_stat_statements_reset()"); err != nil {
		return l, err
	}
	for i, side := range sides {
		if sides[i].fleet, err = b.startFleet(ctx, s.server, side.entrant, size, side.command, b.seconds(side.warmUp)); err != nil {
			return l, err
		}
	}
	for range b.repeats {
		for i, side := range sides {
			f := side.fleet
			t, err := b.playFleet(ctx, s.server, s.counter, f, b.seconds(0.8))
			if err != nil {
				return l, fmt.Errorf("%s: %w", fleetNames[i], err)
			}
			if *side.turns = append(*side.turns, t); size != few || side.newcomer == nil {
				continue
			}
			newcomer, warm, err := b.playNewcomer(ctx, f.spec, f.nodes...)
			if err != nil {
				return l, fmt.Errorf("%s, a new node: %w", fleetNames[i], err)
			}
			if warm.hitRate() > 0 {
				*side.newcomer = append(*side.newcomer, newcomer.hitRate()/warm.hitRate())
			}
		}
	}
	return l, nil
}

func fleetRate(t fleetTurn) float64   { return t.Rate }
func fleetCPU(t fleetTurn) float64    { return t.each(float64(t.cpu)) }
func connections(t fleetTurn) float64 { return t.connections }
func feedReads(t fleetTurn) float64   { return t.each(t.feedReads) * t.Rate }

func (l league) addTo(table *report.Table, size int) {
	for i, turns := range [][]fleetTurn{l.plain, l.alone, l.shared} {
		median := func(figure func(fleetTurn) float64) float64 { return measure.Of(turns, figure).Median() }
		hits := report.Percent(median(fleetTurn.hitRate))
		shared := median(func(t fleetTurn) float64 { return float64(t.SharedHits) / float64(max(t.Hits, 1)) })
		table.Add(fmt.Sprint(size, ", ", fleetNames[i]), cpuTime(median(fleetCPU)),
			report.Number(median(func(t fleetTurn) float64 { return t.each(t.statements) })),
			fmt.Sprintf("%.0f (%.1f)", median(connections), median(func(t fleetTurn) float64 { return 1000 * t.each(t.dials) })),
			[...]string{"", hits, hits + " (" + report.Percent(shared) + ")"}[i])
	}
}

func (l league) rates(size int) paragraph {
	rate := func(turns []fleetTurn) string { return report.Number(measure.Of(turns, fleetRate).Median()) }
	return sentence("Interactions/s of %d: %s on lib/pq, %s alone, %s with Redis", size, rate(l.plain), rate(l.alone), rate(l.shared))
}

// judgeLeagues returns the headings and one application's cells for the table of targets.
func judgeLeagues(l map[int]league) [][2]string {
	over := func(turns, base []fleetTurn, figure func(fleetTurn) float64) measure.Sample {
		return measure.Of(turns, figure).Over(measure.Of(base, figure))
	}
	pays := "none measured"
	for _, size := range []int{many, few, one} {
		if ratio := over(l[size].shared, l[size].alone, fleetCPU); ratio == nil || ratio.Median() >= 1 {
			break
		}
		pays = fmt.Sprint(size)
	}
	redis := measure.Of(l[many].shared, func(t fleetTurn) float64 { return t.each(float64(t.redisCPU)) })
	daemon := measure.Of(l[many].shared, func(t fleetTurn) float64 { return t.each(float64(t.daemonCPU)) })
	growth := report.Target{AtMost: over(l[many].plain, l[few].plain, connections).Median()}
	return [][2]string{
		{"Processes from which server CPU falls", pays},
		{"1: throughput, against alone", report.Target{AtLeast: 0.9}.Judge(over(l[one].shared, l[one].alone, fleetRate))},
		{"16: server CPU, against alone", report.Target{AtMost: 0.6}.Judge(over(l[many].shared, l[many].alone, fleetCPU))},
		{"16: against lib/pq", report.Target{AtMost: 0.5}.Judge(over(l[many].shared, l[many].plain, fleetCPU))},
		{"16: Redis's CPU, daemon's", cpuTime(redis.Median()) + ", " + cpuTime(daemon.Median())},
		{"Connections, 16 against 4", growth.Judge(over(l[many].shared, l[few].shared, connections))},
		{"Feed reads, 16 against 4", growth.Judge(over(l[many].shared, l[few].shared, feedReads))},
		{"Newcomer's hit rate, against 4 warm", report.Target{AtLeast: 0.5}.Judge(l[few].newShared)},
		{"That, without Redis", report.Target{}.Judge(l[few].newAlone)},
	}
}
