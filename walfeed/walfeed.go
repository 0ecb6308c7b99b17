// Package walfeed lets txcache learn of writes from PostgreSQL's logical
// replication, with no triggers on users' tables. Import it for its effect, and
// choose it in the DSN:
//
//	import _ "github.com/txcache/txcache/walfeed"
//
//	db, err := sql.Open("txcache", "dbname=shop txcache_feed=wal")
//	...
//	err = txcache.Install(ctx, db)
//
// The server needs wal_level=logical, and the role needs REPLICATION. Install then
// publishes the tables and sets their replica identity, and Uninstall undoes that.
// Each process that reads the feed holds one temporary replication slot.
//
// docs/feeds.md compares this feed with the triggers, and lists its limits.
package walfeed

import (
	"github.com/txcache/txcache/internal/driver/config"
	"github.com/txcache/txcache/internal/postgres/walfeed"
)

func init() {
	config.RegisterWAL(config.WAL{Open: walfeed.Open, Install: walfeed.Install, Script: walfeed.Script})
}
