package cluster_test

import (
	"fmt"
	"strings"
	"testing"

	"github.com/txcache/txcache"
	"github.com/txcache/txcache/internal/testkit/pgtest"
	"github.com/txcache/txcache/internal/testkit/redistest"
)

func TestSentinelFailover(t *testing.T) {
	t.Parallel()
	for name, fail := range map[string]func(t *testing.T, primary, sentinel *redistest.Server){
		"the primary crashes": func(_ *testing.T, primary, _ *redistest.Server) { primary.Kill() },
		// Only the Sentinel can tell the nodes that this one has been replaced.
		"the primary lives on": func(t *testing.T, primary, sentinel *redistest.Server) {
			primary.Do(t, "ACL", "SETUSER", "default", "-replicaof", "-slaveof", "-client|kill")
			sentinel.Do(t, "SENTINEL", "FAILOVER", redistest.Master)
		},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			primary, replica := redistest.StartPair(t, append([]string{"--user", "txcache", "on", ">hunter2"}, documentedACL(t, "txcache")...)...)
			sentinel := redistest.StartSentinel(t, primary, "user watcher on >hunter3 "+strings.Join(documentedACL(t, "txcache-sentinel"), " "))
			// The first Sentinel in the list hangs once the nodes have used it.
			first := pgtest.NewProxy(t, sentinel.Addr())
			s := newSite(t, fmt.Sprintf("redis://txcache:hunter2@%s?addr=%s&master=%s&sentinel_user=watcher&sentinel_password=hunter3",
				first.Addr(), sentinel.Addr(), redistest.Master))
			s.daemon("")
			a, b := s.node("").join(), s.node("").join()
			sharing(t, 2, func() { a.expect(1, 1, fromDatabase) }, primary)
			b.expect(1, 1, fromRedis)

			first.Stall()
			fail(t, primary, sentinel)
			value := 100
			pgtest.Eventually(t, "the nodes and the daemon to move to the new primary", func() bool {
				value++
				s.set(1, value)
				for _, n := range []*node{a, b} {
					if got, err := slot(txcache.Fresh(t.Context()), n.DB, 1); got != value || err != nil {
						t.Fatalf("got %d, %v; want %d", got, err, value)
					}
				}
				clients, _ := replica.Do(t, "CLIENT", "LIST", "TYPE", "pubsub").Text()
				return strings.Count(clients, "user=txcache") == 3 && a.log.connected() && b.log.connected()
			})
			a.join()
			b.join()
			check(t, txcache.Clear(t.Context(), a.DB))
			pgtest.Eventually(t, "a hit in the new primary", func() bool {
				value++
				s.set(2, value)
				a.expect(2, value, fromDatabase)
				before := txcache.Stats(b.DB)
				if got, err := slot(txcache.Fresh(t.Context()), b.DB, 2); got != value || err != nil {
					t.Fatalf("got %d, %v; want %d", got, err, value)
				}
				return originOf(before, txcache.Stats(b.DB)) == fromRedis
			})
			if wantNothingDenied(t, sentinel, replica); strings.Contains(a.log.String(), "hunter") {
				t.Error("the log shows a password")
			}
		})
	}
}

func TestSentinelMistakesAreLogged(t *testing.T) {
	t.Parallel()
	primary, _ := redistest.StartPair(t)
	url := redistest.StartSentinel(t, primary).URL()
	s := newSite(t, url)
	for query, cure := range map[string]string{"": "?master=mymaster", "?master=other": "check the master parameter"} {
		n := s.node("txcache_redis=" + url + query)
		n.expect(1, 1, fromDatabase)
		pgtest.Eventually(t, cure+" to be logged", func() bool { return strings.Contains(n.log.String(), cure) })
	}
}
