package cluster_test

import (
	"context"
	"database/sql"
	"flag"
	"fmt"
	"log/slog"
	"os"
	"strings"
	"sync"
	"testing"

	"github.com/redis/go-redis/v9/logging"

	"github.com/txcache/txcache"
	_ "github.com/txcache/txcache/cluster"
	"github.com/txcache/txcache/internal/cluster"
	"github.com/txcache/txcache/internal/driver/config"
	"github.com/txcache/txcache/internal/testkit/feedtest"
	"github.com/txcache/txcache/internal/testkit/pgtest"
	"github.com/txcache/txcache/memo"
)

func TestMain(m *testing.M) {
	logging.Disable()
	if role := os.Getenv(roleVariable); role != "" {
		if err := play(role, os.Getenv(dsnVariable)); err != nil {
			fmt.Fprintln(os.Stderr, err)
			os.Exit(1)
		}
		return
	}
	_ = flag.Set("test.parallel", "4") // the tests mostly wait for leases and periods
	os.Exit(pgtest.Main(m))
}

// slots is the number of rows in the table of that name. Row i starts with value i.
const slots = 32

func readSlot(ctx context.Context, q memo.Querier, id int) (value int, err error) {
	err = q.QueryRowContext(ctx, "SELECT value FROM slots WHERE id = $1", id).Scan(&value)
	return value, err
}

var (
	slot          = memo.Cacheable("slot", readSlot)
	versionedSlot = memo.Cacheable("versionedSlot", readSlot, memo.Version("1"))
)

// A site is a database with the feed installed, and a Redis.
type site struct {
	t     testing.TB
	plain string // the DSN with no txcache keys
	dsn   string
	admin *sql.DB
}

// patient is for tests that count, which a timeout on a loaded machine would upset.
func patient(url string) string {
	if strings.Contains(url, "?") {
		return url + "&timeout=500ms"
	}
	return url + "?timeout=500ms"
}

func newSite(t testing.TB, url string) *site {
	return siteAt(t, feedtest.Feeds[0], pgtest.DSN(t), patient(url))
}

func siteAt(t testing.TB, feed feedtest.Feed, dsn, url string) *site {
	s := &site{t, dsn, fmt.Sprintf("%s %s txcache_size=32MB txcache_redis='%s'", dsn, feed.Keys, url), pgtest.Open(t, "postgres", dsn)}
	s.exec(`CREATE TABLE slots (id int PRIMARY KEY, value int NOT NULL); CREATE TABLE noise (n int);
		INSERT INTO slots SELECT i, i FROM generate_series(0, %d) i`, slots-1)
	feed.Install(t, dsn)
	return s
}

func (s *site) exec(format string, args ...any) {
	s.t.Helper()
	pgtest.Exec(s.t, s.admin, fmt.Sprintf(format, args...))
}

func (s *site) set(id, value int) {
	s.t.Helper()
	s.exec("UPDATE slots SET value = %d WHERE id = %d", value, id)
}

// tick moves the timestamp.
func (s *site) tick() {
	s.t.Helper()
	s.exec("INSERT INTO noise VALUES (1)")
}

// pins counts the pins in the database.
func (s *site) pins() (n int) {
	s.t.Helper()
	check(s.t, s.admin.QueryRow(`SELECT count(*) FROM pg_stat_activity
		WHERE datname = current_database() AND application_name = 'txcache pin' AND xact_start IS NOT NULL`).Scan(&n))
	return n
}

var check = pgtest.Check

// A journal is the log of a node or a daemon.
type journal struct{ pgtest.Buffer }

func newJournal(t testing.TB, name string) *journal {
	j := new(journal)
	t.Cleanup(func() {
		if t.Failed() {
			t.Logf("log of a %s:\n%s", name, j)
		}
	})
	return j
}

// latest reports whether now was logged, and before has not been since.
func (j *journal) latest(now, before string) bool {
	text := j.String()
	return strings.LastIndex(text, now) > strings.LastIndex(text, before)
}

const (
	withDaemon    = "using the daemon's pins"
	withoutDaemon = "taking pins without the daemon"
)

func (j *journal) joined() bool    { return j.latest(withDaemon, withoutDaemon) }
func (j *journal) connected() bool { return j.latest("connected to Redis", "cannot use Redis") }
func (j *journal) leads() bool {
	text := j.String()
	return strings.HasPrefix(text[max(strings.LastIndex(text, "role="), 0):], "role=leader")
}

func parse(dsn string, log *slog.Logger) (config.Database, error) {
	d, err := config.ParseDSN(dsn)
	d.Logger = log
	return d, err
}

func open(dsn string, log *slog.Logger) (*sql.DB, error) {
	d, err := parse(dsn, log)
	if err != nil {
		return nil, err
	}
	connector, err := txcache.NewConnector(d.Base, txcache.Config(d.Config))
	if err != nil {
		return nil, err
	}
	return sql.OpenDB(connector), nil
}

func runDaemon(ctx context.Context, dsn string, log *slog.Logger) error {
	d, err := parse(dsn, log)
	if err != nil {
		return err
	}
	daemon, err := cluster.NewDaemon(d)
	if err == nil {
		daemon.Run(ctx)
	}
	return err
}

// daemon runs one in this process, and returns once it leads. keys are added to its DSN.
func (s *site) daemon(keys string) (stop func()) {
	s.t.Helper()
	log := newJournal(s.t, "daemon")
	ctx, cancel := context.WithCancel(context.Background())
	done := make(chan error)
	go func() { done <- runDaemon(ctx, s.dsn+" "+keys, slog.New(slog.NewTextHandler(log, nil))) }()
	stop = sync.OnceFunc(func() {
		cancel()
		check(s.t, <-done)
	})
	s.t.Cleanup(stop)
	pgtest.Eventually(s.t, "the daemon to lead", log.leads)
	return stop
}

// A node is a sql.DB in this process.
type node struct {
	*sql.DB
	t   testing.TB
	log *journal
}

// node opens one. keys are added to its DSN.
func (s *site) node(keys string) *node {
	s.t.Helper()
	log := newJournal(s.t, "node")
	db, err := open(s.dsn+" "+keys, slog.New(slog.NewTextHandler(log, nil)))
	check(s.t, err)
	s.t.Cleanup(func() { db.Close() })
	return &node{db, s.t, log}
}

// join waits until the node gets its pins from the daemon.
func (n *node) join() *node {
	n.t.Helper()
	pgtest.Eventually(n.t, "a node to use the daemon", func() bool {
		snapshot, err := txcache.Pin(n.t.Context(), n.DB)
		check(n.t, err)
		snapshot.Release()
		return n.log.joined()
	})
	return n
}

// An origin is where a result came from.
type origin string

const (
	fromDatabase origin = "the database"
	fromMemory   origin = "memory"
	fromRedis    origin = "Redis"
)

func originOf(before, after txcache.Statistics) origin {
	switch {
	case after.Misses > before.Misses || after.Hits == before.Hits:
		return fromDatabase
	case after.SharedHits > before.SharedHits:
		return fromRedis
	}
	return fromMemory
}

// expect reads a slot under Fresh.
func (n *node) expect(id, want int, from origin) {
	n.t.Helper()
	before := txcache.Stats(n.DB)
	got, err := slot(txcache.Fresh(n.t.Context()), n.DB, id)
	check(n.t, err)
	if gotFrom := originOf(before, txcache.Stats(n.DB)); got != want || gotFrom != from {
		n.t.Fatalf("slot %d is %d from %s, want %d from %s", id, got, gotFrom, want, from)
	}
}
