package main

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"time"

	"github.com/txcache/txcache/bench/internal/measure"
	"github.com/txcache/txcache/internal/cli/pgserver"
	"github.com/txcache/txcache/internal/testkit/redistest"
)

// A fleet is some nodes on one database.
type fleet struct {
	dsn   string // without txcache's keys
	spec  nodeSpec
	nodes []*node

	redis, daemon int // process ids, if it shares
}

// startFleet returns nodes that have played for warmUp. With the path of the txcache
// command, they share a Redis and a daemon.
func (b *bench) startFleet(ctx context.Context, s *server, e entrant, size int, command string, warmUp time.Duration) (*fleet, error) {
	dsn, err := b.database(ctx, s, e)
	if err != nil {
		return nil, err
	}
	f := &fleet{dsn: dsn, spec: nodeSpec{e.key, dsn, b.data, max(b.clients/size, 2)}}
	if command != "" {
		if err := b.startDaemon(ctx, command, f); err != nil {
			return nil, err
		}
	}
	for range size {
		n, err := b.startNode(ctx, f.spec)
		if err != nil {
			return nil, err
		}
		f.nodes = append(f.nodes, n)
	}
	return f, failure(b.playNodes(warmUp, f.nodes...))
}

// playNewcomer starts one more node, and returns its first second and that of the others.
func (b *bench) playNewcomer(ctx context.Context, spec nodeSpec, others ...*node) (newcomer, rest nodeReport, err error) {
	err = b.scope(func() error {
		n, err := b.startNode(ctx, spec)
		if err != nil {
			return err
		}
		reports, err := b.playNodes(b.seconds(1), slices.Concat([]*node{n}, others)...)
		if err == nil {
			newcomer, rest = reports[0], total(reports[1:])
		}
		return err
	})
	return newcomer, rest, err
}

// buildCommand returns the path of a txcache command that any user can run.
func (b *bench) buildCommand(ctx context.Context) (string, error) {
	dir, err := pgserver.NewDir()
	if err != nil {
		return "", err
	}
	b.onClose(dir.Remove)
	program := filepath.Join(dir.Path, "txcache")
	if out, err := exec.CommandContext(ctx, "go", "build", "-o", program, module+"/cmd/txcache").CombinedOutput(); err != nil {
		return "", fmt.Errorf("building the daemon: %w\n%s", err, out)
	}
	return program, os.Chmod(program, 0o755)
}

// startDaemon starts Redis and `txcache pincushion` for the nodes that f will have.
func (b *bench) startDaemon(ctx context.Context, command string, f *fleet) error {
	redis, err := redistest.Run()
	if err != nil {
		return err
	}
	b.onClose(redis.Close)
	dir, err := pgserver.NewDir()
	if err != nil {
		return err
	}
	b.onClose(dir.Remove)
	port, err := pgserver.FreePort()
	if err != nil {
		return err
	}
	f.spec.DSN += " txcache_redis=" + redis.URL()
	health := fmt.Sprint("127.0.0.1:", port)
	p, err := dir.Run(command, "pincushion", "-health", health, "-dsn", f.spec.DSN)
	if err != nil {
		return err
	}
	b.onClose(func() error { return interrupt(p) })
	f.redis, f.daemon = redis.Pid(), p.Pid()
	return await(ctx, p, func() bool {
		response, err := http.Get("http://" + health + "/healthz")
		return err == nil && response.Body.Close() == nil && response.StatusCode == http.StatusOK
	})
}

// sharingCPU returns the processor time that Redis and the daemon have used so far.
func (f *fleet) sharingCPU() (redis, daemon time.Duration) {
	if f.redis == 0 {
		return 0, 0
	}
	return measure.CPU(f.redis), measure.CPU(f.daemon)
}

// A census is what a server with pg_stat_statements has done in one database.
type census struct{ statements, feedReads, dials, connections float64 }

// takeCensus asks through counter, which is connected to another database.
func takeCensus(ctx context.Context, counter *sql.DB, database string) (c census, err error) {
	err = counter.QueryRowContext(ctx, `SELECT s.*, d.sessions, d.numbackends FROM pg_stat_database d, LATERAL (
			SELECT coalesce(sum(calls), 0), coalesce(sum(calls) FILTER (WHERE query ~ 'txcache\.(tick|poll)\M'), 0)
			FROM pg_stat_statements WHERE dbid = d.datid) s
		WHERE d.datname = $1`, database).Scan(&c.statements, &c.feedReads, &c.dials, &c.connections)
	return c, err
}

// A fleetTurn is what some nodes did in a turn, and what their database did for it.
type fleetTurn struct {
	nodeReport
	census // connections are those open at the end

	cpu, redisCPU, daemonCPU time.Duration
}

// each divides a count among the turn's interactions.
func (t fleetTurn) each(count float64) float64 { return count / float64(t.Interactions) }

// playFleet gives f a lead-in and a turn.
func (b *bench) playFleet(ctx context.Context, s *server, counter *sql.DB, f *fleet, d time.Duration) (t fleetTurn, err error) {
	database := find(f.dsn, `dbname=(\w+)`)
	_, err = b.playNodes(d/4, f.nodes...)
	before, censusErr := takeCensus(ctx, counter, database)
	if err := errors.Join(err, censusErr); err != nil {
		return t, err
	}
	redis, daemon := f.sharingCPU()
	t.cpu, err = s.cpu(func() error {
		reports, err := b.playNodes(d, f.nodes...)
		t.nodeReport = total(reports)
		return err
	})
	t.redisCPU, t.daemonCPU = f.sharingCPU()
	t.redisCPU, t.daemonCPU = t.redisCPU-redis, t.daemonCPU-daemon
	after, censusErr := takeCensus(ctx, counter, database)
	t.census = census{after.statements - before.statements, after.feedReads - before.feedReads, after.dials - before.dials, after.connections}
	return t, errors.Join(err, censusErr, vacuum(ctx, f.dsn))
}
