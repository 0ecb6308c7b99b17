//go:build unix

package redistest

import (
	"fmt"
	"strconv"
	"strings"
	"testing"

	"github.com/txcache/txcache/internal/testkit/pgtest"
)

// Master is the name by which a Sentinel knows its primary.
const Master = "cache"

const sentinelFile = "sentinel.conf"

// StartPair starts a primary and a replica with the arguments args, and returns once the
// replica has caught up.
func StartPair(t testing.TB, args ...string) (primary, replica *Server) {
	t.Helper()
	args = append([]string{"--repl-diskless-sync-delay", "0"}, args...)
	primary = Start(t, args...)
	replica = Start(t, append(args, "--replicaof", "127.0.0.1", strconv.Itoa(primary.port))...)
	pgtest.Eventually(t, "the replica to catch up", func() bool {
		info, _ := replica.Do(t, "INFO", "replication").Text()
		return strings.Contains(info, "master_link_status:up")
	})
	return primary, replica
}

// StartSentinel starts a Sentinel that is a quorum by itself, with further lines of
// configuration, and returns once it knows a replica of primary.
func StartSentinel(t testing.TB, primary *Server, lines ...string) *Server {
	t.Helper()
	s := start(t, fmt.Sprintf(`sentinel monitor %[1]s 127.0.0.1 %[2]d 1
sentinel down-after-milliseconds %[1]s 1500
sentinel failover-timeout %[1]s 3000
%[3]s
`, Master, primary.port, strings.Join(lines, "\n")), []string{"--sentinel"})
	pgtest.Eventually(t, "the Sentinel to find the replica", func() bool {
		return strings.Contains(fmt.Sprint(s.Do(t, "SENTINEL", "REPLICAS", Master).Val()), "master-link-status ok")
	})
	return s
}
