package cluster

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/url"
	"strconv"
	"strings"
	"time"

	"github.com/redis/go-redis/v9"
	"github.com/redis/go-redis/v9/maintnotifications"
)

const (
	defaultTimeout = 100 * time.Millisecond
	// maxTimeout leaves a node time to take its own pin before the pincushion gives up.
	maxTimeout = 500 * time.Millisecond
	// ioTimeout bounds the calls of Redis that no transaction waits for.
	ioTimeout = time.Second
)

// An address is the value of txcache_redis.
type address struct {
	options redis.Options
	seeds   []string // the URL's host, and its addr parameters
	timeout time.Duration
}

// parseAddress quotes no part of text in its errors. A password with punctuation in
// it can end up in any of them.
func parseAddress(text string) (*address, error) {
	bad := func(why string) (*address, error) { return nil, errors.New("txcache: Redis (txcache_redis) " + why) }
	const form = "must be a URL such as redis://host:6379 or rediss://user:password@host:6379/0, with any punctuation in the password percent-encoded"
	u, err := url.Parse(text)
	if err != nil || u.Scheme != "redis" && u.Scheme != "rediss" || u.Hostname() == "" || strings.Contains(text, "#") {
		return bad(form)
	}
	query, err := url.ParseQuery(u.RawQuery)
	u.RawQuery = ""
	options, optionsErr := redis.ParseURL(u.String())
	if err != nil || optionsErr != nil || !isHostPort(options.Addr) {
		return bad(form)
	}
	a := &address{options: *options, seeds: []string{options.Addr}, timeout: defaultTimeout}
	for name, values := range query {
		switch name {
		case "addr":
			for _, seed := range values {
				if !isHostPort(seed) {
					return bad("has an addr parameter that is not host:port")
				}
			}
			a.seeds = append(a.seeds, values...)
		case "timeout":
			if a.timeout, err = time.ParseDuration(values[0]); err != nil || a.timeout < time.Millisecond || a.timeout > maxTimeout {
				return bad(fmt.Sprintf("has a timeout parameter that is not a duration from 1ms to %v", maxTimeout))
			}
		default:
			return bad("has an unknown parameter; the parameters are addr and timeout")
		}
	}
	if a.options.TLSConfig != nil {
		a.options.TLSConfig.ServerName = "" // each server is checked by the name it is dialled by
	}
	return a, nil
}

func isHostPort(text string) bool {
	host, port, err := net.SplitHostPort(text)
	n, portErr := strconv.ParseUint(port, 10, 16)
	return err == nil && portErr == nil && host != "" && n > 0
}

// patience is how long a transaction waits for the daemon, which is two trips through
// Redis away.
func (a *address) patience() time.Duration { return 2 * a.timeout }

// dial returns a client for the first seed that answers, or for its Cluster.
func (a *address) dial(ctx context.Context) (client redis.UniversalClient, err error) {
	for _, seed := range a.seeds {
		if client, err = a.dialSeed(ctx, seed); err == nil {
			break
		}
	}
	return client, err
}

func (a *address) dialSeed(ctx context.Context, seed string) (redis.UniversalClient, error) {
	ctx, cancel := context.WithTimeout(ctx, ioTimeout)
	defer cancel()
	// go-redis would print each failed dial to the application's standard error.
	probe, err := new(net.Dialer).DialContext(ctx, "tcp", seed)
	if err != nil {
		return nil, err
	}
	probe.Close()

	o := &redis.UniversalOptions{
		Addrs: []string{seed}, Username: a.options.Username, Password: a.options.Password, DB: a.options.DB,
		TLSConfig: a.options.TLSConfig, Protocol: 2, DisableIdentity: true,
		DialTimeout: ioTimeout, ReadTimeout: ioTimeout, WriteTimeout: ioTimeout, PoolTimeout: ioTimeout,
		ContextTimeoutEnabled: true, DialerRetries: 1, MaxRetries: -1,
		MaintNotificationsConfig: &maintnotifications.Config{Mode: maintnotifications.ModeDisabled},
	}
	single := redis.NewClient(o.Simple())
	info := single.InfoMap(ctx, "cluster")
	if info.Err() == nil && info.Item("Cluster", "cluster_enabled") != "1" {
		return single, nil
	}
	if single.Close(); info.Err() != nil {
		return nil, info.Err()
	}
	cluster := o.Cluster()
	cluster.ClusterStateReloadInterval = 5 * time.Second
	return redis.NewClusterClient(cluster), nil
}
