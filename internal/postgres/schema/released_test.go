package schema

import (
	"strconv"

	"github.com/lib/pq"

	"github.com/txcache/txcache/internal/postgres/wire"
)

// These send what a process of this release or of the first would.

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

// PollSQL returns one statement that reports what happened between prev, the
// text of a pg_snapshot, and the snapshot in which it runs. With an empty prev it
// reports no changes. With watchAll, Shared covers every user relation.
func PollSQL(prev string, watch []uint32, watchAll bool) string {
	return "SELECT txcache.poll(" + snapshotLiteral(prev) + "," + wire.OIDs(watch) + "," + strconv.FormatBool(watchAll) + ")"
}

// TickSQL is PollSQL for a caller that surveys the catalog itself when the event
// triggers are off: Relations is empty, and Shared covers no object that they would.
// It needs [Installed.Ticks]. Its Shared cannot be compared with a poll's.
func TickSQL(prev string) string { return "SELECT txcache.tick(" + snapshotLiteral(prev) + ")" }

func snapshotLiteral(snapshot string) string {
	if snapshot == "" {
		return "NULL"
	}
	return pq.QuoteLiteral(snapshot)
}
