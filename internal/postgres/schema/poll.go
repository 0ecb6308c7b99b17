package schema

import (
	"errors"
	"fmt"
	"math"
	"strconv"
	"strings"

	"github.com/txcache/txcache/internal/cache/tag"
	"github.com/txcache/txcache/internal/postgres/wire"
)

// Resurvey stands in [Poll.Changes], in the place of a table, for a command that
// alters no result but can alter what an older snapshot shows: REFRESH MATERIALIZED
// VIEW, a new index that is not unique, and from PostgreSQL 17 REINDEX. Only the event
// triggers report it. No relation has this OID.
const Resurvey uint32 = 1

// A Poll is what the feed reports between two snapshots.
type Poll struct {
	// Changes are the writes between the two, merged, each under the table that
	// its statement named. [tag.Schema] stands for DDL that an event trigger saw.
	Changes []tag.Tag
	// Lost means that the log no longer reaches back to the earlier snapshot.
	// Changes is then empty.
	Lost bool
	// Events means that the event triggers are on.
	Events bool
	// Shared differs from the last poll's if anything may have changed that
	// neither Changes nor Relations covers: roles, the event triggers, the log's
	// identity, and without Events every object that is not a relation. Without
	// Events it also depends on watchAll.
	Shared string
	// Roles takes from the Shared of a tick the roles and the database's own row.
	Roles string
	// Relations has, without Events, a digest of the definition of each watched
	// relation, a dropped one included.
	Relations map[uint32]string
}

// These calls report what happened between $1, the text of a pg_snapshot, and the snapshot in
// which they run. With an empty $1 they report no changes. TickCall needs [Installed.Ticks];
// its Shared covers no object that the event triggers would, and cannot be compared with a poll's.
const (
	PollCall = "txcache.poll(" + earlier + ", '{}', false)"
	TickCall = "txcache.tick(" + earlier + ")"
	earlier  = "NULLIF($1::pg_catalog.text, '')::pg_catalog.pg_snapshot"
)

// ParsePoll reads the result of [PollCall] or [TickCall].
func ParsePoll(r wire.Result) (Poll, error) {
	var fields []string
	if len(r) == 1 && len(r[0]) == 1 {
		fields = strings.Split(r[0][0], "|")
	}
	if len(fields) != 5 || !isBool(fields[0]) || !isBool(fields[1]) {
		return Poll{}, errors.New("txcache: the feed's answer has an unknown shape; run txcache install")
	}
	p := Poll{Lost: fields[0] == "t", Events: fields[1] == "t", Shared: fields[2]}
	if roles, rest, ok := strings.Cut(p.Shared, "~"); ok {
		p.Roles, p.Shared = roles, rest
	}
	var err error
	if p.Relations, err = parseDigests(fields[3]); err == nil {
		p.Changes, err = parseChanges(fields[4])
	}
	if err != nil {
		return Poll{}, fmt.Errorf("txcache: the feed's answer is malformed; run txcache install: %w", err)
	}
	return p, nil
}

func isBool(s string) bool { return s == "t" || s == "f" }

func parseDigests(text string) (map[uint32]string, error) {
	if text == "" {
		return nil, nil
	}
	digests := map[uint32]string{}
	for item := range strings.FieldsSeq(text) {
		oid, digest, err := cutOID(item)
		if err != nil {
			return nil, err
		}
		digests[oid] = digest
	}
	return digests, nil
}

func parseChanges(text string) ([]tag.Tag, error) {
	var tags []tag.Tag
	for item := range strings.FieldsSeq(text) {
		oid, rest, err := cutOID(item)
		if err != nil {
			return nil, err
		}
		mask, keys, _ := strings.Cut(rest, ":")
		columns, err := strconv.ParseInt(mask, 10, 64)
		if err != nil {
			return nil, err
		}
		t := tag.Tag{Table: oid, Columns: tag.Columns(columns)}
		if keys == "" {
			if columns != 0 {
				tags = append(tags, t)
			}
			continue
		}
		for key := range strings.SplitSeq(keys, ",") {
			hash, err := strconv.ParseInt(key, 10, 32)
			if err != nil {
				return nil, err
			}
			t.Key = tag.KeyFromHash(int32(hash))
			tags = append(tags, t)
		}
	}
	return tag.Compact(tags, math.MaxInt), nil
}

func cutOID(item string) (oid uint32, rest string, err error) {
	head, rest, _ := strings.Cut(item, ":")
	n, err := strconv.ParseUint(head, 10, 32)
	return uint32(n), rest, err
}
