package schema

import (
	"strconv"

	"github.com/txcache/txcache/internal/postgres/wire"
)

// These are what a process of the first release sends and reads.

// WatchSQL returns one statement that gives the digests of [Poll.Relations] in
// the snapshot in which it runs. It needs a usable feed.
func WatchSQL(oids []uint32) string {
	return "SELECT rel, digest FROM txcache.relation_digests(" + wire.OIDs(oids) + ")"
}

// ParseWatch reads the result of [WatchSQL]. It leaves out a malformed row, whose
// relation then matches no later digest.
func ParseWatch(r wire.Result) map[uint32]string {
	digests := make(map[uint32]string, len(r))
	for _, row := range r {
		if len(row) != 2 {
			continue
		}
		if oid, err := strconv.ParseUint(row[0], 10, 32); err == nil {
			digests[uint32(oid)] = row[1]
		}
	}
	return digests
}
