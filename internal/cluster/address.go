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

	sentinelPort = "26379"
)

// An address is the value of txcache_redis.
type address struct {
	options redis.Options
	seeds   []string // the URL's host, and its addr parameters
	timeout time.Duration

	// With a master, the seeds are Sentinels that know the primary by that name.
	master                         string
	sentinelUser, sentinelPassword string
}

// parseAddress quotes no part of text in its errors. A password with punctuation in
// it can end up in any of them.
func parseAddress(text string) (*address, error) {
	bad := func(why string) (*address, error) { return nil, errors.New("txcache: Redis (txcache_redis) " + why) }
	const form = "must be a URL such as redis://host:6379 or rediss://user:password@host:6379/0, with any punctuation in the password percent-encoded"
	u, err := url.Parse(strings.TrimSpace(text))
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
		case "master":
			a.master = values[0]
		case "sentinel_user":
			a.sentinelUser = values[0]
		case "sentinel_password":
			a.sentinelPassword = values[0]
		default:
			return bad("has an unknown parameter; the parameters are addr, timeout, master, sentinel_user and sentinel_password")
		}
	}
	if a.master == "" && (query.Has("master") || a.sentinelUser+a.sentinelPassword != "") {
		return bad("needs the name by which the Sentinels know the primary, as in ?master=mymaster")
	}
	if a.master != "" && u.Port() == "" {
		a.seeds[0] = net.JoinHostPort(u.Hostname(), sentinelPort)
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

// dial returns a client for the first seed that answers, for its Cluster, or for the
// primary that it names.
func (a *address) dial(ctx context.Context) (client redis.UniversalClient, err error) {
	for _, seed := range a.seeds {
		if a.master != "" {
			client, err = a.dialPrimary(ctx, seed)
		} else {
			client, err = a.dialSeed(ctx, seed)
		}
		if err == nil {
			return client, nil
		}
	}
	return nil, discreet(err)
}

// discreet keeps a password out of an error: a server that does not know a command, such
// as a renamed AUTH, quotes its arguments.
func discreet(err error) error {
	if before, _, quotes := strings.Cut(err.Error(), ", with args beginning with"); quotes {
		return errors.New(before)
	}
	return err
}

func (a *address) dialSeed(ctx context.Context, seed string) (redis.UniversalClient, error) {
	o := a.clientOptions(seed)
	single, info, err := greet(ctx, o)
	switch {
	case err != nil:
		return nil, err
	case isSentinel(info):
		single.Close()
		return nil, errors.New("it is a Sentinel; name the primary in txcache_redis, as in ?master=mymaster")
	case info.Item("Cluster", "cluster_enabled") != "1":
		return single, nil
	}
	single.Close()
	cluster := o.Cluster()
	cluster.ClusterStateReloadInterval = 5 * time.Second
	return redis.NewClusterClient(cluster), nil
}

func (a *address) clientOptions(addr string) *redis.UniversalOptions {
	return &redis.UniversalOptions{
		Addrs: []string{addr}, Username: a.options.Username, Password: a.options.Password, DB: a.options.DB,
		TLSConfig: a.options.TLSConfig, Protocol: 2, DisableIdentity: true,
		DialTimeout: ioTimeout, ReadTimeout: ioTimeout, WriteTimeout: ioTimeout, PoolTimeout: ioTimeout,
		ContextTimeoutEnabled: true, DialerRetries: 1, MaxRetries: -1,
		MaintNotificationsConfig: &maintnotifications.Config{Mode: maintnotifications.ModeDisabled},
	}
}

// greet returns a client for one server, and what that says of itself.
func greet(ctx context.Context, o *redis.UniversalOptions) (*redis.Client, *redis.InfoCmd, error) {
	ctx, cancel := context.WithTimeout(ctx, ioTimeout)
	defer cancel()
	if err := probe(ctx, o.Addrs[0]); err != nil {
		return nil, nil, err
	}
	client := redis.NewClient(o.Simple())
	info := client.InfoMap(ctx)
	if info.Err() != nil {
		client.Close()
		return nil, nil, info.Err()
	}
	return client, info, nil
}

// probe goes before a client's first dial, whose failure go-redis would print to the
// application's standard error.
func probe(ctx context.Context, addr string) error {
	conn, err := new(net.Dialer).DialContext(ctx, "tcp", addr)
	if err == nil {
		conn.Close()
	}
	return err
}
