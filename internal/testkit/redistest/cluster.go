//go:build unix

package redistest

import (
	"errors"
	"net"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/redis/go-redis/v9"
)

const (
	clusterSize = 3
	slots       = 16384
)

// A Cluster is a Redis Cluster of primaries with no replicas.
type Cluster []*Server

// StartCluster starts three servers that share the slots, until the test ends. Each
// gets the arguments args.
func StartCluster(t testing.TB, args ...string) Cluster {
	t.Helper()
	var c Cluster
	for i := range clusterSize {
		s := Start(t, append([]string{"--cluster-enabled", "yes", "--cluster-port", "{spare}", "--cluster-require-full-coverage", "no"}, args...)...)
		s.Do(t, "CLUSTER", "ADDSLOTSRANGE", i*slots/clusterSize, (i+1)*slots/clusterSize-1)
		s.Do(t, "CLUSTER", "SET-CONFIG-EPOCH", i+1)
		for _, peer := range c {
			host, port, _ := net.SplitHostPort(peer.Addr())
			s.Do(t, "CLUSTER", "MEET", host, port, peer.args[slices.Index(peer.args, "--cluster-port")+1])
		}
		c = append(c, s)
	}
	deadline := time.Now().Add(startTimeout)
	for _, s := range c {
		for {
			info, _ := s.Do(t, "CLUSTER", "INFO").Text()
			if strings.Contains(info, "cluster_state:ok") && strings.Contains(info, "cluster_slots_ok:16384") {
				break
			}
			if time.Now().After(deadline) {
				t.Fatalf("redistest: the cluster did not form:\n%s", info)
			}
			time.Sleep(20 * time.Millisecond)
		}
	}
	return c
}

// URL returns the cluster's addresses as a value for txcache_redis.
func (c Cluster) URL() string {
	var others []string
	for _, s := range c[1:] {
		others = append(others, "addr="+s.Addr())
	}
	return c[0].URL() + "?" + strings.Join(others, "&")
}

// Do runs one command on a server that asks for no password, and ends the test
// if it fails.
func (s *Server) Do(t testing.TB, args ...any) *redis.Cmd {
	t.Helper()
	client := redis.NewClient(&redis.Options{Addr: s.Addr(), Protocol: 2, DisableIdentity: true})
	defer client.Close()
	cmd := client.Do(t.Context(), args...)
	if err := cmd.Err(); err != nil && !errors.Is(err, redis.Nil) {
		t.Fatalf("redistest: %v: %v", args[0], err)
	}
	return cmd
}
