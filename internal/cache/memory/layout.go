package memory

import "math"

const (
	// indexCost is the most that a record costs in bigcache's index: a slot of
	// 17 bytes in a Go map that deletions and doubling leave a quarter full.
	indexCost = 64

	// minFootprint is the least queue space that a record takes. Padding small
	// records to it bounds their number, and so the index.
	minFootprint = 192

	// shardCost covers an empty shard, bigcache's and ours.
	shardCost = 1536

	// piecesPerShard is how many of the largest records fill a shard. Each
	// shard keeps two buffers of that size for good.
	piecesPerShard = 64
)

// A layout divides a Store's size among its parts.
type layout struct {
	shards int // a power of two

	// bigcache takes its limit in whole megabytes, and divides it among its
	// shards. A small Store asks for more of both and uses only some shards.
	cacheShards int
	cacheMB     int

	queue       int // bytes of records in one shard
	piece       int // the largest payload of one record
	seenBuckets int // in one shard
	maxEntry    int
}

func plan(size int64) layout {
	l := layout{shards: 4, maxEntry: int(min(size/32, math.MaxInt32))}
	for l.shards < 64 && size/int64(l.shards) >= 2<<20 || l.shards < 1024 && size/int64(l.shards) > 64<<20 {
		l.shards *= 2
	}
	seen := min(size/32, 16<<20)
	l.seenBuckets = int(seen) / 8 / l.shards

	// For every 100 bytes of queue there are up to 34 of index and 5 of
	// buffers, and a queue that is growing briefly exists twice.
	for l.cacheShards = l.shards; ; l.cacheShards *= 2 {
		queues := (size - seen - l.fixed()) * 100 / int64(140+100/l.shards)
		l.cacheMB = int(queues * int64(l.cacheShards/l.shards) >> 20)
		if l.cacheMB >= 2 {
			break
		}
	}
	l.queue = int(int64(l.cacheMB) << 20 / int64(l.cacheShards))
	l.piece = min(l.queue/piecesPerShard, 1<<20)
	return l
}

// fixed is the memory that an empty Store holds.
func (l layout) fixed() int64 { return int64(l.cacheShards) * shardCost }
