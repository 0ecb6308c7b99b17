package readset

import (
	"context"
	"os"
	"strconv"
	"strings"
	"testing"

	"github.com/txcache/txcache/internal/cache/tag"
	"github.com/txcache/txcache/internal/encoding/sqltext"
	"github.com/txcache/txcache/internal/postgres/wire"
)

var plainShapes = []string{
	"SELECT name FROM regions ORDER BY id",
	"SELECT id, name FROM logs JOIN regions USING (id) WHERE line = $1 ORDER BY name LIMIT $2 OFFSET $3",
	"SELECT u.name, r.name FROM users u JOIN regions r ON r.id = u.region WHERE u.id = $1",
	"SELECT b.n, u.name FROM bids b JOIN users u ON u.id = b.bidder WHERE b.item = $1 ORDER BY b.n DESC LIMIT 10",
}

// serverTime returns the processor time of a server process, in microseconds.
func serverTime(b *testing.B, pid string) float64 {
	text, err := os.ReadFile("/proc/" + pid + "/schedstat")
	if err != nil {
		b.Fatal(err)
	}
	nanoseconds, _ := strconv.ParseFloat(strings.Fields(string(text))[0], 64)
	return nanoseconds / 1000
}

// BenchmarkAnalyze leaves out the server's work for the Tracker, but not its round trip.
func BenchmarkAnalyze(b *testing.B) {
	_, dsn := loadSchema(b)
	track := func(ctx context.Context, q wire.Querier, _ []uint32) (map[uint32]tag.Tracking, error) {
		_, err := q.Query(ctx, "SELECT 1")
		return nil, err
	}
	for _, backend := range []string{"new", "used", "memo"} {
		b.Run(backend, func(b *testing.B) {
			var (
				c           *client
				pid         string
				server      float64
				trips, done int
				memo        *Memo
			)
			for b.Loop() {
				if c == nil || backend == "new" {
					c = connect(b, dsn)
					c.begin()
					pid = c.run("SELECT pg_backend_pid(); SELECT FROM users, regions, bids, logs WHERE n = 0")[0][0][0]
				}
				if memo == nil || backend != "memo" {
					memo = new(Memo)
				}
				before := serverTime(b, pid)
				c.trips = 0
				if _, err := memo.Analyze(b.Context(), c, sqltext.Parse(plainShapes[done%len(plainShapes)]), track); err != nil {
					b.Fatal(err)
				}
				server, trips, done = server+serverTime(b, pid)-before, trips+c.trips, done+1
				if backend == "new" {
					_ = c.conn.Close()
				}
			}
			b.ReportMetric(float64(trips)/float64(done), "trips/op")
			b.ReportMetric(server/float64(done), "server-µs/op")
		})
	}
}

func (c *client) createDays() {
	c.run(`CREATE TABLE days (day int, id int, v text, PRIMARY KEY (id, day)) PARTITION BY LIST (day);
		DO $$BEGIN FOR n IN 1..365 LOOP EXECUTE format('CREATE TABLE day%s PARTITION OF days FOR VALUES IN (%1$s)', n); END LOOP; END$$`)
}

func BenchmarkAnalyzePartitions(b *testing.B) {
	c, _ := loadSchema(b)
	c.createDays()
	c.begin()
	pid := c.run("SELECT pg_backend_pid()")[0][0][0]
	st, before := sqltext.Parse("SELECT v FROM days WHERE id = $1 AND day = $2"), serverTime(b, pid)
	for b.Loop() {
		if a, err := Analyze(b.Context(), c, st, nil); err != nil || a.Reason.Kind != "" {
			b.Fatal(a, err)
		}
	}
	b.ReportMetric((serverTime(b, pid)-before)/float64(b.N), "server-µs/op")
}

func BenchmarkRead(b *testing.B) {
	c, _ := loadSchema(b)
	c.createDays()
	c.begin()
	for name, text := range map[string]string{
		"key": "SELECT name FROM items WHERE id = $1", "join": sellerOfItem,
		"partitions":      "SELECT v FROM days WHERE id = $1 AND day = 7",
		"partitions-list": "SELECT v FROM days WHERE id IN ($1, 2, 3, 4, 5, 6, 7, 8)",
	} {
		a, st := c.analyze(text)
		args := named(int64(1))
		b.Run(name, func(b *testing.B) {
			b.ReportAllocs()
			for b.Loop() {
				if _, err := a.Execute(st, args).Read(b.Context(), c); err != nil {
					b.Fatal(err)
				}
			}
		})
	}
}
