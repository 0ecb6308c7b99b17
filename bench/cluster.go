package main

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"

	"github.com/txcache/txcache/bench/internal/report"
	_ "github.com/txcache/txcache/cluster" // txcache_redis
	"github.com/txcache/txcache/internal/cli/pgserver"
	"github.com/txcache/txcache/internal/testkit/redistest"
)

// cluster runs the mix on a node that is alone and on one with Redis and a daemon,
// and then on a node that has just started beside each.
func (b *bench) cluster(ctx context.Context) error {
	plain, err := b.warmContestant(ctx, b.entrant("plain"))
	if err != nil {
		return err
	}
	return b.scope(func() error {
		var nodes []*contestant
		var settings []string
		entrants := []entrant{plain.entrant}
		for _, key := range []string{"alone", "shared"} {
			c, setting, err := b.startNode(ctx, key)
			if err != nil {
				return err
			}
			nodes, settings = append(nodes, c), append(settings, setting)
			entrants = append(entrants, c.entrant, c.newcomer())
		}
		rs := results{}
		play := func(c *contestant, seconds float64, seed uint64) error {
			r, err := b.visit(ctx, c, b.seconds(seconds), writeShare, seed)
			rs[c.key] = append(rs[c.key], r)
			return err
		}
		for repeat := range b.repeats {
			b.progress("cluster %d of %d", repeat+1, b.repeats)
			seed, another := b.seed(), b.seed()
			err := play(plain, 1, seed)
			for i := 0; i < len(nodes) && err == nil; i++ {
				err = errors.Join(play(nodes[i], 2, seed), b.scope(func() error {
					c, err := b.enter(ctx, nodes[i].newcomer(), nodes[i].dsn, settings[i])
					if err != nil {
						return err
					}
					return play(c, 1, another)
				}))
			}
			if err != nil {
				return err
			}
		}
		if rs.sharedHits("shared-new") == 0 {
			b.progress("cluster: warning: no new node had a hit from Redis; on a busy machine, raise -time")
		}
		table := rs.table(entrants)
		table[0] = append(table[0], "Hits from Redis")
		for i, e := range entrants {
			table[i+1] = append(table[i+1], report.Percent(rs.sharedHits(e.key)))
		}
		b.publish("cluster", table.String())
		return nil
	})
}

// sharedHits returns the share of a contestant's hits that came from Redis.
func (rs results) sharedHits(key string) float64 {
	var shared, all uint64
	for _, r := range rs[key] {
		shared, all = shared+r.after.SharedHits-r.before.SharedHits, all+r.after.Hits-r.before.Hits
	}
	return float64(shared) / float64(max(all, 1))
}

func (e entrant) newcomer() entrant {
	e.key, e.name = e.key+"-new", e.name+", a node just started"
	return e
}

// startNode returns a warm node, and the settings with which another would join it.
func (b *bench) startNode(ctx context.Context, key string) (c *contestant, settings string, err error) {
	b.progress("cluster: starting %s", key)
	e := b.entrant("stale")
	e.key, e.stale = key, b.seconds(2)
	e.name = "`" + e.freshness() + "`, alone"
	dsn, err := b.auctionDatabase(ctx, true)
	if err == nil && key == "shared" {
		e.name = "`" + e.freshness() + "`, with Redis"
		settings, err = b.startDaemon(ctx, dsn)
	}
	if err == nil {
		c, err = b.enter(ctx, e, dsn, settings)
	}
	if err == nil {
		_, err = b.visit(ctx, c, b.seconds(3), writeShare, 0)
	}
	return c, settings, err
}

// startDaemon starts Redis and `txcache pincushion`, and returns the setting that names them.
func (b *bench) startDaemon(ctx context.Context, dsn string) (string, error) {
	redis, err := redistest.Run()
	if err != nil {
		return "", err
	}
	b.onClose(redis.Close)
	dir, err := pgserver.NewDir()
	if err != nil {
		return "", err
	}
	b.onClose(dir.Remove)
	program := filepath.Join(dir.Path, "txcache")
	if out, err := exec.CommandContext(ctx, "go", "build", "-o", program, module+"/cmd/txcache").CombinedOutput(); err != nil {
		return "", fmt.Errorf("building the daemon: %w\n%s", err, out)
	}
	port, err := pgserver.FreePort()
	if err := errors.Join(err, os.Chmod(program, 0o755)); err != nil { // it may run as another user
		return "", err
	}
	setting, health := "txcache_redis="+redis.URL(), fmt.Sprint("127.0.0.1:", port)
	p, err := dir.Run(program, "pincushion", "-health", health, "-dsn", dsn+" "+setting)
	if err != nil {
		return "", err
	}
	b.onClose(func() error { return interrupt(p) })
	return setting, await(ctx, p, func() bool {
		response, err := http.Get("http://" + health + "/healthz")
		return err == nil && response.Body.Close() == nil && response.StatusCode == http.StatusOK
	})
}
