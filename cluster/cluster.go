// Package cluster lets many processes share one set of pins and one cache, through
// Redis 7 or later or Valkey: single, Cluster or behind Sentinel. Import it for its
// effect, and name the Redis:
//
//	import _ "github.com/txcache/txcache/cluster"
//
//	db, err := sql.Open("txcache", "host=db dbname=shop txcache_redis=redis://cache:6379")
//
// Then run the daemon that takes the pins and reads the feed for all of them, twice
// for a standby:
//
//	txcache pincushion -dsn 'host=db dbname=shop txcache_redis=redis://cache:6379'
//
// Every promise of package txcache holds as before. While Redis or the daemon is
// down or slow a process goes on alone, and it rejoins by itself.
//
// Redis holds the results of queries and of memoised functions, unencrypted, and
// whoever can write to it decides what they return. Guard it like the database.
package cluster

import (
	"github.com/txcache/txcache/internal/cluster"
	"github.com/txcache/txcache/internal/driver/config"
)

func init() { config.RegisterCluster(cluster.Join) }
