// Package feedtest runs one test body on each feed.
package feedtest

import (
	"database/sql"
	"testing"

	"github.com/txcache/txcache"
	"github.com/txcache/txcache/internal/testkit/pgtest"
	_ "github.com/txcache/txcache/walfeed" // txcache_feed=wal
)

// A Feed is one way for writes to reach the cache.
type Feed struct {
	Name string
	// Keys are the DSN keys that choose it.
	Keys string
	// Settings are what a server from pgtest.Start needs for it.
	Settings []string
	// RoleOptions are what a role from pgtest.Role needs to read it.
	RoleOptions string
}

// Feeds lists them all.
var Feeds = []Feed{
	{Name: "trigger"},
	{Name: "wal", Keys: "txcache_feed=wal", Settings: []string{"wal_level=logical"}, RoleOptions: "REPLICATION"},
}

// Each runs body as a subtest for each feed.
func Each(t *testing.T, body func(*testing.T, Feed)) {
	t.Helper()
	for _, f := range Feeds {
		t.Run(f.Name, func(t *testing.T) { body(t, f) })
	}
}

// Open opens dsn through txcache until the test ends.
func (f Feed) Open(t testing.TB, dsn string) *sql.DB {
	t.Helper()
	return pgtest.Open(t, "txcache", dsn+" "+f.Keys)
}

// Install installs the feed as dsn's role.
func (f Feed) Install(t testing.TB, dsn string, tables ...string) {
	t.Helper()
	db := f.Open(t, dsn)
	defer db.Close()
	if err := txcache.Install(t.Context(), db, tables...); err != nil {
		t.Fatal(err)
	}
}
