package cluster_test

import (
	"context"
	"database/sql"
	"fmt"
	"math/rand/v2"
	"os"
	"slices"
	"strconv"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/txcache/txcache"
	"github.com/txcache/txcache/internal/testkit/feedtest"
	"github.com/txcache/txcache/internal/testkit/pgtest"
	"github.com/txcache/txcache/internal/testkit/redistest"
)

// The benchmarks here give the costs of Redis and the daemon, for sizing them.

// redisTotal adds up some fields of INFO.
func redisTotal(b *testing.B, r *redistest.Server, fields ...string) (sum float64) {
	info, err := r.Do(b, "INFO").Text()
	check(b, err)
	for line := range strings.FieldsSeq(info) {
		if name, value, _ := strings.Cut(line, ":"); slices.Contains(fields, name) {
			n, err := strconv.ParseFloat(value, 64)
			check(b, err)
			sum += n
		}
	}
	return sum
}

func redisSeconds(b *testing.B, r *redistest.Server) float64 {
	return redisTotal(b, r, "used_cpu_sys", "used_cpu_user")
}

// seconds returns the processor time that p has used.
func (p *process) seconds() float64 {
	stat, err := os.ReadFile(fmt.Sprintf("/proc/%d/stat", p.cmd.Process.Pid))
	check(p.t, err)
	var user, system float64
	_, err = fmt.Sscan(strings.Join(strings.Fields(string(stat))[13:15], " "), &user, &system)
	check(p.t, err)
	return (user + system) / 100
}

// BenchmarkNodes has each node read ten times a second, and write as often as its name
// says. An operation is one second.
func BenchmarkNodes(b *testing.B) {
	for _, count := range []int{10, 100} {
		for writes := range 2 {
			b.Run(fmt.Sprintf("nodes=%d/writes=%d", count, writes), func(b *testing.B) { runNodes(b, count, writes) })
		}
	}
}

func runNodes(b *testing.B, count, writesPerSecond int) {
	r := redistest.Start(b)
	s := siteAt(b, feedtest.Feeds[0], pgtest.Start(b, "max_connections=400").DSN(b), patient(r.URL()))
	daemon := s.spawn("daemon")
	pgtest.Eventually(b, "the daemon to lead", daemon.log.leads)
	s.keepTicking()
	var nodes []*node
	for range count {
		nodes = append(nodes, s.node("txcache_size=1MB").join())
	}
	var conflicts atomic.Int64
	for _, n := range nodes {
		background(b, 100*time.Millisecond, func(ctx context.Context) (err error) {
			if rand.IntN(10) < writesPerSecond {
				_, err = n.ExecContext(ctx, "UPDATE slots SET value = value + 1 WHERE id = $1", rand.IntN(slots))
			}
			if err == nil {
				_, err = read(ctx, n.DB, order{Read: rand.Perm(slots)[:2]})
			}
			if isConflict(err) {
				conflicts.Add(1)
				return nil
			}
			return err
		})
	}
	time.Sleep(3 * time.Second)

	totals := func() map[string]float64 {
		return map[string]float64{
			"daemon-%core": 100 * daemon.seconds(), "redis-%core": 100 * redisSeconds(b, r),
			"redis-kB/s":  redisTotal(b, r, "total_net_input_bytes", "total_net_output_bytes") / 1000,
			"conflicts/s": float64(conflicts.Load()),
		}
	}
	var pins []int
	before := totals()
	for b.Loop() {
		for range 5 {
			time.Sleep(time.Second / 5)
			pins = append(pins, s.pins())
		}
	}
	for unit, total := range totals() {
		b.ReportMetric((total-before[unit])/b.Elapsed().Seconds(), unit)
	}
	slices.Sort(pins)
	b.ReportMetric(float64(pins[len(pins)/2]), "pins")
	b.ReportMetric(float64(pins[len(pins)-1]), "most-pins")
	b.ReportMetric(redisTotal(b, r, "connected_clients"), "redis-connections")
}

// BenchmarkNewPin is what a read waits for under Fresh, or after its node has written.
func BenchmarkNewPin(b *testing.B) {
	r := redistest.Start(b)
	s := newSite(b, r.URL())
	daemon := s.spawn("daemon")
	pgtest.Eventually(b, "the daemon to lead", daemon.log.leads)
	for name, db := range map[string]*sql.DB{"own": pgtest.Open(b, "txcache", s.plain), "daemon": s.node("").join().DB} {
		b.Run(name, func(b *testing.B) {
			var waits []time.Duration
			redis, own := redisSeconds(b, r), daemon.seconds()
			for b.Loop() {
				start := time.Now()
				_, err := txcache.Mark(b.Context(), db)
				check(b, err)
				waits = append(waits, time.Since(start))
			}
			slices.Sort(waits)
			b.ReportMetric(float64(waits[b.N/2].Microseconds()), "median-µs")
			b.ReportMetric(1e6*(redisSeconds(b, r)-redis)/float64(b.N), "redis-µs/op")
			b.ReportMetric(1e6*(daemon.seconds()-own)/float64(b.N), "daemon-µs/op")
		})
	}
}

// BenchmarkSharedHit reads, once each, entries of 200 bytes that another node has made.
func BenchmarkSharedHit(b *testing.B) {
	r := redistest.Start(b)
	s := newSite(b, r.URL())
	s.daemon("")
	ctx := txcache.AllowStale(b.Context(), time.Minute)
	get := func(n *node, i int) {
		var text string
		check(b, n.QueryRowContext(ctx, "SELECT rpad($1, 200) FROM slots WHERE id = 1", i).Scan(&text))
	}
	maker, user := s.node("").join(), s.node("").join()
	memory := redisTotal(b, r, "used_memory")
	sharing(b, b.N, func() {
		for i := range b.N {
			get(maker, i)
		}
	}, r)
	memory = redisTotal(b, r, "used_memory") - memory

	var waits []time.Duration
	redis := redisSeconds(b, r)
	b.ResetTimer()
	for i := range b.N {
		start := time.Now()
		get(user, i)
		waits = append(waits, time.Since(start))
	}
	slices.Sort(waits)
	b.ReportMetric(float64(waits[b.N/2].Microseconds()), "median-µs")
	b.ReportMetric(1e6*(redisSeconds(b, r)-redis)/float64(b.N), "redis-µs/op")
	b.ReportMetric(memory/float64(b.N), "redis-B/entry")
	b.ReportMetric(float64(txcache.Stats(user.DB).SharedHits)/float64(b.N), "hits/op")
}
