package hazards

import (
	"context"
	"flag"
	"fmt"
	"log/slog"
	"os"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/txcache/txcache/internal/cli/pgserver"
	"github.com/txcache/txcache/internal/testkit/feedtest"
	"github.com/txcache/txcache/internal/testkit/pgtest"
)

var allModes = flag.Bool("all-modes", false, "install each feed both as a superuser and as the tables' owner")

func TestMain(m *testing.M) {
	slog.SetDefault(slog.New(slog.DiscardHandler))
	status := pgtest.Main(m)
	for _, server := range idle.servers {
		if err := server.Close(); err != nil {
			fmt.Fprintln(os.Stderr, err)
			status = 1
		}
	}
	os.Exit(status)
}

// idle holds the servers that no test is using.
var idle struct {
	sync.Mutex
	servers []*pgserver.Server
}

// A host is a server that one test has to itself. Tests that shared one would cost
// each other hits, since roles and timestamps belong to a whole server.
type host struct{ *pgserver.Server }

// lease makes t parallel, and gives it a host.
func lease(t *testing.T) host {
	t.Parallel()
	var server *pgserver.Server
	idle.Lock()
	if len(idle.servers) > 0 {
		server, idle.servers = idle.servers[0], idle.servers[1:]
	}
	idle.Unlock()
	if server == nil {
		var err error
		if server, err = pgserver.Start(context.Background(), pgserver.Options{Settings: []string{"autovacuum=off"}}); err != nil {
			t.Fatal(err)
		}
	}
	t.Cleanup(func() {
		if t.Failed() { // it may have left locks or prepared transactions
			t.Log("closing the server:", server.Close())
			return
		}
		idle.Lock()
		defer idle.Unlock()
		idle.servers = append(idle.servers, server)
	})
	return host{server}
}

var databases atomic.Int64

// database returns the DSN of a new database.
func (h host) database(t *testing.T) string {
	name, admin := fmt.Sprint("hazard_", databases.Add(1)), pgtest.Open(t, "postgres", h.DSN("postgres"))
	pgtest.Exec(t, admin, "CREATE DATABASE "+name+" TEMPLATE template0")
	t.Cleanup(func() {
		pgtest.Eventually(t, "the database to be dropped", func() bool { // a feed's slot can linger
			_, err := admin.Exec("DROP DATABASE " + name + " WITH (FORCE)")
			return err == nil || t.Failed()
		})
	})
	return h.DSN(name)
}

// A mode is what is installed, and by whom.
type mode struct {
	feed      feedtest.Feed // zero for nothing
	superuser bool
}

// usual is the mode for what no feed has a part in.
var usual = mode{feedtest.Feeds[0], true}

// once returns a world in the usual mode, where the owner has run schema.
func once(t *testing.T, schema string) *world {
	return newWorld(t, lease(t).database(t), usual, schema)
}

// each runs body in several modes, where the owner has run schema.
func each(t *testing.T, schema string, body func(*world)) { lease(t).each(t, schema, body) }

// The feed decides how writes are noticed and the installer how schema changes are,
// so by default the feeds take turns at being installed by a superuser.
func (h host) each(t *testing.T, schema string, body func(*world)) {
	t.Run("bare", func(t *testing.T) { body(newWorld(t, h.database(t), mode{}, schema)) })
	superuser := true
	feedtest.Each(t, func(t *testing.T, feed feedtest.Feed) {
		superuser = !superuser
		for name, m := range map[string]mode{"owner": {feed, false}, "superuser": {feed, true}} {
			if m.superuser == superuser || *allModes {
				t.Run(name, func(t *testing.T) { body(newWorld(t, h.database(t), m, schema)) })
			}
		}
	})
}
