package walfeed_test

import (
	"context"
	"crypto/tls"
	"database/sql"
	"database/sql/driver"
	"fmt"
	"log/slog"
	"net"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/lib/pq"
	"go.uber.org/goleak"

	"github.com/txcache/txcache"
	"github.com/txcache/txcache/internal/testkit/pgtest"
	_ "github.com/txcache/txcache/walfeed"
)

func TestMain(m *testing.M) { os.Exit(pgtest.Main(m)) }

const items = "CREATE TABLE items (id int PRIMARY KEY, n int); INSERT INTO items VALUES (1, 0), (2, 0); GRANT ALL ON items TO PUBLIC"

// An app is a cache on the WAL feed, and another client of its database.
type app struct {
	*testing.T
	db, plain *sql.DB

	mu  sync.Mutex
	log string
}

func connector(t *testing.T, dsn string) *pq.Connector {
	base, err := pq.NewConnector(dsn)
	if err != nil {
		t.Fatal(err)
	}
	return base
}

// newApp creates the table as dsn's role, and caches through base.
func newApp(t *testing.T, dsn string, base driver.Connector) *app {
	a := &app{T: t, plain: pgtest.Open(t, "postgres", dsn)}
	pgtest.Exec(t, a.plain, items)
	c, err := txcache.NewConnector(base, txcache.Config{Feed: "wal", Logger: slog.New(slog.NewTextHandler(a, nil))})
	if err != nil {
		t.Fatal(err)
	}
	a.db = sql.OpenDB(c)
	t.Cleanup(func() { a.db.Close() })
	return a
}

func (a *app) Write(line []byte) (int, error) {
	a.mu.Lock()
	defer a.mu.Unlock()
	a.log += string(line)
	return len(line), nil
}

func (a *app) logged(text string) bool {
	a.mu.Lock()
	defer a.mu.Unlock()
	return strings.Contains(a.log, text)
}

// migrate runs the SQL of Install, as a DBA would.
func (a *app) migrate(dsn string) {
	script, err := txcache.InstallSQL(a.Context(), pgtest.Open(a, "txcache", dsn+" txcache_feed=wal"))
	if err != nil {
		a.Fatal(err)
	}
	pgtest.Exec(a, a.plain, script)
}

// read checks row 1 against lib/pq, and reports whether that was a hit.
func (a *app) read() (hit bool) {
	a.Helper()
	const query = "SELECT n FROM items WHERE id = 1"
	var want, got int
	before := txcache.Stats(a.db).Hits
	tx, err := a.db.BeginTx(txcache.Fresh(a.Context()), &sql.TxOptions{ReadOnly: true})
	if err == nil {
		defer tx.Rollback() //nolint:errcheck // it has only read
		err = tx.QueryRow(query).Scan(&got)
	}
	if err == nil {
		err = a.plain.QueryRow(query).Scan(&want)
	}
	if err != nil || got != want {
		a.Fatalf("got %d, %v; want %d", got, err, want)
	}
	return txcache.Stats(a.db).Hits > before
}

// survives reads across a write to the row, and reports a hit after one to another.
func (a *app) survives() bool {
	a.Helper()
	a.read()
	pgtest.Exec(a, a.plain, "UPDATE items SET n = n + 1 WHERE id = 1")
	a.read()
	pgtest.Exec(a, a.plain, "UPDATE items SET n = n + 1 WHERE id = 2")
	return a.read()
}

// expectObstacle checks that Install and the log name it, and that reads stay right.
func (a *app) expectObstacle(name string) {
	a.Helper()
	if err := txcache.Install(a.Context(), a.db); err == nil || !strings.Contains(err.Error(), name) {
		a.Errorf("Install gave %v; want an error that names %s", err, name)
	}
	pgtest.Eventually(a, "the log to name "+name, func() bool { return !a.survives() && a.logged(name) })
	pgtest.Eventually(a, "a hit while nothing is written", a.read)
}

func (a *app) count(from string) (n int) {
	if err := a.plain.QueryRow("SELECT count(*) FROM " + from).Scan(&n); err != nil {
		a.Fatal(err)
	}
	return n
}

func TestInstallCacheCloseUninstall(t *testing.T) {
	dsn := pgtest.DSN(t)
	a := newApp(t, dsn, connector(t, dsn))
	a.db.Close()
	running := goleak.IgnoreCurrent()
	a.db = pgtest.Open(t, "txcache", dsn+" txcache_feed=wal")
	if err := txcache.Install(t.Context(), a.db); err != nil {
		t.Fatal(err)
	}
	pgtest.Eventually(t, "a hit across a write", a.survives)
	if triggers, slots := a.count("pg_trigger WHERE tgrelid = 'items'::regclass"), a.count("pg_replication_slots WHERE temporary"); triggers != 0 || slots != 1 {
		t.Errorf("%d triggers and %d temporary slots", triggers, slots)
	}

	// Through plain lib/pq, and under a running cache.
	if err := txcache.Uninstall(t.Context(), a.plain); err != nil {
		t.Fatal(err)
	}
	if a.survives() {
		t.Error("an entry outlived a write with nothing installed")
	}
	a.db.Close()
	goleak.VerifyNone(t, running)
	pgtest.Eventually(t, "the slot to go", func() bool { return a.count("pg_replication_slots") == 0 })
}

func TestReadsYourOwnAsynchronousWrites(t *testing.T) {
	dsn := pgtest.DSN(t) + " synchronous_commit=off"
	a := newApp(t, dsn, connector(t, dsn))
	a.migrate(dsn)
	pgtest.Eventually(t, "a hit across a write", a.survives)
	resets := txcache.Stats(a.db).Resets
	for range 50 {
		a.survives()
	}
	if s := txcache.Stats(a.db); s.Resets != resets || s.Hits < 50 {
		t.Errorf("%d resets and %d hits", s.Resets-resets, s.Hits)
	}
}

func TestMissingGrant(t *testing.T) {
	dsn := pgtest.DSN(t)
	role := pgtest.Role(t, dsn, "")
	a := newApp(t, dsn, connector(t, dsn+" user="+role))
	a.migrate(dsn)
	a.expectObstacle("ALTER ROLE " + role + " REPLICATION")
	pgtest.Exec(t, a.plain, "ALTER ROLE "+role+" REPLICATION")
	pgtest.Eventually(t, "a hit across a write", a.survives)
}

func TestSettings(t *testing.T) {
	server := pgtest.Start(t, "synchronous_commit=local")
	dsn := server.DSN(t)
	a := newApp(t, dsn, connector(t, dsn))
	a.migrate(dsn)
	for setting, value := range map[string]string{"wal_level": "replica", "max_replication_slots": "0", "synchronous_standby_names": "*"} {
		pgtest.Exec(t, a.plain, "ALTER SYSTEM RESET ALL")
		pgtest.Exec(t, a.plain, fmt.Sprintf("ALTER SYSTEM SET %s = '%s'", setting, value))
		server.Restart()
		pgtest.Eventually(t, "new connections", func() bool { return a.plain.Ping() == nil && a.db.Ping() == nil })
		a.expectObstacle(setting)
	}
}

// With no triggers to put the log's retention row back, checkpoints must not count
// as further crashes.
func TestCrash(t *testing.T) {
	server := pgtest.Start(t)
	dsn := server.DSN(t)
	a := newApp(t, dsn, connector(t, dsn))
	a.migrate(dsn)
	pgtest.Eventually(t, "a hit across a write", a.survives)
	server.Kill()
	server.Restart()
	pgtest.Eventually(t, "new connections", func() bool { return a.plain.Ping() == nil })
	pgtest.Eventually(t, "a hit across a write and a checkpoint", func() bool {
		a.survives()
		pgtest.Exec(t, a.plain, "CHECKPOINT; UPDATE items SET n = n + 1 WHERE id = 2")
		return a.read()
	})
	if n := a.count("pg_replication_slots"); n != 1 {
		t.Errorf("%d slots", n)
	}
}

// A tunnel takes every address to one server.
type tunnel struct{ to string }

func (d *tunnel) Dial(_, _ string) (net.Conn, error) { return net.Dial("tcp", d.to) }

func (d *tunnel) DialTimeout(network, address string, _ time.Duration) (net.Conn, error) {
	return d.Dial(network, address)
}

func TestTheStreamUsesTheConnectorsPasswordAndDialer(t *testing.T) {
	server := pgtest.Start(t)
	dsn := server.DSN(t)
	role := pgtest.Role(t, dsn, `REPLICATION PASSWORD 'it''s a \ secret'`)
	rules := "host all postgres 127.0.0.1/32 trust\nhost all all 127.0.0.1/32 scram-sha-256\n"
	if err := os.WriteFile(filepath.Join(server.DataDir(), "pg_hba.conf"), []byte(rules), 0o600); err != nil {
		t.Fatal(err)
	}
	server.Restart()
	decoy := pgtest.NewProxy(t, dsn)
	base := connector(t, decoy.DSN()+" user="+role+` password='it\'s a \\ secret'`)
	base.Dialer(&tunnel{to: pgtest.NewProxy(t, dsn).Addr()})
	a := newApp(t, dsn, base)
	a.migrate(dsn)
	if pgtest.Eventually(t, "a hit across a write", a.survives); decoy.Bytes() > 0 {
		t.Error("something connected without the dialer")
	}
}

type wrapper struct{ base driver.Connector }

func (w wrapper) Connect(ctx context.Context) (driver.Conn, error) { return w.base.Connect(ctx) }
func (w wrapper) Driver() driver.Driver                            { return w.base.Driver() }

func TestConnectorsThatCannotBeFollowed(t *testing.T) {
	dsn := pgtest.DSN(t)
	if err := pq.RegisterTLSConfig("mine", new(tls.Config)); err != nil {
		t.Fatal(err)
	}
	for want, base := range map[string]driver.Connector{
		"pq.NewConnector":   wrapper{connector(t, dsn)},
		"RegisterTLSConfig": connector(t, dsn+" sslmode=pqgo-mine"),
	} {
		if _, err := txcache.NewConnector(base, txcache.Config{Feed: "wal"}); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want an error about %s", err, want)
		}
	}
}
