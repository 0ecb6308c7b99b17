package postgres

import (
	"context"
	"slices"
	"strings"

	"github.com/txcache/txcache/internal/postgres/wire"
)

// The queries of a guard give the xmin and xmax of catalog rows. Their first column
// comes from the newest catalog: the names that objects now go by, and the role's
// rights. The subqueries around the parameters keep the server from planning for
// each value.
const (
	rowVersions = "ARRAY(SELECT ARRAY[xmin, xmax] FROM pg_catalog."

	relationsQuery = "SELECT r::pg_catalog.regclass, " +
		rowVersions + "pg_class WHERE oid = r), " +
		rowVersions + "pg_attribute WHERE attrelid = r AND attnum > 0::pg_catalog.int2) " +
		"FROM pg_catalog.unnest((SELECT $1::pg_catalog.oid[])) r"

	relations    = "ANY ((SELECT $1::pg_catalog.oid[])::pg_catalog.oid[])"
	functions    = "ANY ((SELECT $2::pg_catalog.oid[])::pg_catalog.oid[])"
	types        = "ANY ((SELECT $3::pg_catalog.oid[])::pg_catalog.oid[])"
	objectsQuery = "SELECT ROW(current_user, " +
		"ARRAY(SELECT ROW(f::pg_catalog.regproc, pg_catalog.pg_function_is_visible(f), pg_catalog.has_function_privilege(f, 'EXECUTE')) " +
		"FROM pg_catalog.unnest((SELECT $2::pg_catalog.oid[])) f), " +
		"ARRAY(SELECT ROW(pg_catalog.row_security_active(r), pg_catalog.has_table_privilege(r, 'SELECT')) " +
		"FROM pg_catalog.unnest((SELECT $1::pg_catalog.oid[])) r), " +
		"ARRAY(SELECT pg_catalog.pg_has_role(pg_catalog.unnest(polroles), 'USAGE') FROM pg_catalog.pg_policy " +
		"WHERE polrelid = " + relations + " ORDER BY oid)), " +
		"EXISTS (SELECT FROM pg_catalog.unnest((SELECT $1::pg_catalog.oid[])) r " +
		"WHERE (SELECT relhassubclass FROM pg_catalog.pg_class WHERE oid = r)), " +
		rowVersions + "pg_rewrite WHERE ev_class = " + relations + "), " +
		rowVersions + "pg_policy WHERE polrelid = " + relations + "), " +
		rowVersions + "pg_inherits WHERE inhparent = " + relations + "), " +
		rowVersions + "pg_proc WHERE proname = ANY (ARRAY(SELECT proname FROM pg_catalog.pg_proc WHERE oid = " + functions + "))), " +
		rowVersions + "pg_namespace WHERE oid = ANY (ARRAY(SELECT pronamespace FROM pg_catalog.pg_proc WHERE oid = " + functions + "))), " +
		rowVersions + "pg_type WHERE oid = " + types + "), " +
		rowVersions + "pg_enum WHERE enumtypid = " + types + ")"

	// An index that is newer than the pin does no harm.
	lockedSQL = "SELECT ARRAY(SELECT DISTINCT relation FROM pg_catalog.pg_locks WHERE pid = pg_catalog.pg_backend_pid() " +
		"AND locktype = 'relation' AND relation >= 16384 AND pg_catalog.pg_get_indexdef(relation) IS NULL), " +
		rowVersions + "pg_proc WHERE oid >= 16384 AND xmax <> '0'), " + rowVersions + "pg_namespace WHERE xmax <> '0')"
)

// prepareAfter is how many transactions and probes a connection runs before it
// prepares its guards.
const prepareAfter = 32

// guardMode says whether a connection has the guards' queries prepared. Planning
// them costs more than the typical statement that they guard.
type guardMode struct {
	transactions int // how many have begun at a pin
	probes       int
	prepared     bool
	banned       bool // they went missing or were there already, as behind a pooler

	proofs     map[string]*proof // by analysis.tables
	companions map[string]string // the names of join-key queries; "" for one that the server refused
	twins      twins
}

// prepareGuards prepares the queries if it is time to. No transaction may be open.
func (s *Session) prepareGuards(ctx context.Context) error {
	m := &s.guards
	if err := s.sweep(ctx); err != nil {
		return err
	}
	if m.prepared || m.banned || m.transactions+m.probes < prepareAfter {
		return nil
	}
	_, err := s.link.Query(ctx, "PREPARE txcache_relations_1 AS "+relationsQuery+"; PREPARE txcache_objects_1 AS "+objectsQuery+
		"; PREPARE txcache_probe_1 AS "+probeSQL)
	if m.prepared, m.banned = err == nil, err != nil; refused(err) {
		return nil
	}
	return err
}

// refused reports whether err means that the queries are no longer prepared, and
// if so stops using them.
func (m *guardMode) refused(err error) bool {
	if !m.prepared || wire.Code(err) != "26000" && wire.Code(err) != "42P05" {
		return false
	}
	m.prepared, m.banned = false, true
	return true
}

func (m *guardMode) relationsSQL(oids []uint32) string {
	if m.prepared {
		return "EXECUTE txcache_relations_1(" + wire.OIDs(oids) + ")"
	}
	return strings.Replace(relationsQuery, "$1", wire.OIDs(oids), 1)
}

func (m *guardMode) objectsSQL(relations, functions, types []uint32) string {
	r, f, t := wire.OIDs(relations), wire.OIDs(functions), wire.OIDs(types)
	if m.prepared {
		return "EXECUTE txcache_objects_1(" + r + "," + f + "," + t + ")"
	}
	return strings.NewReplacer("$1", r, "$2", f, "$3", t).Replace(objectsQuery)
}

// A print digests the catalog rows behind a statement, and what its names resolve to.
type print struct {
	relations []uint64
	objects   uint64
}

func (p *print) equal(q *print) bool {
	return p.objects == q.objects && slices.Equal(p.relations, q.relations)
}

// A catalog is what a guard's queries found.
type catalog struct {
	print
	missing     bool     // a relation does not exist at the pin
	hasChildren bool     // a relation may have gained some
	replacers   []uint32 // the transactions that may have replaced a row
}

func readCatalog(results []wire.Result) (c catalog) {
	for i, result := range results {
		for _, r := range result {
			if len(r) < 3 {
				c.missing = true
			} else if i == 0 {
				c.missing = c.missing || r[1] == "{}"
				c.relations = append(c.relations, hashText(r[0])+c.versions(r[1])+3*c.versions(r[2]))
			} else {
				c.objects, c.hasChildren = hashText(r[0]), r[1] == "true"
				for _, pairs := range r[2:] {
					c.objects = c.objects*31 + c.versions(pairs)
				}
			}
		}
	}
	return c
}

// versions notes the xmax of each pair, and digests the xmins in any order.
func (c *catalog) versions(pairs string) (sum uint64) {
	for pair := range slices.Chunk(numbers(pairs), 2) {
		sum += mix(uint64(pair[0]))
		if xmax := pair[len(pair)-1]; xmax != 0 && !slices.Contains(c.replacers, xmax) {
			c.replacers = append(c.replacers, xmax)
		}
	}
	return sum
}

// numbers returns the runs of digits in the text of an array.
func numbers(text string) []uint32 {
	all := make([]uint32, 0, len(text)/4)
	for i, inside := 0, false; i < len(text); i++ {
		digit := text[i] - '0'
		if digit <= 9 && !inside {
			all = append(all, 0)
		}
		if inside = digit <= 9; inside {
			all[len(all)-1] = all[len(all)-1]*10 + uint32(digit)
		}
	}
	return all
}

func hashText(text string) (sum uint64) {
	for i := range len(text) {
		sum = mix(sum + uint64(text[i]))
	}
	return sum
}

func mix(x uint64) uint64 {
	x = (x + 1) * 0x9e3779b97f4a7c15
	x = (x ^ x>>31) * 0xbf58476d1ce4e5b9
	return x ^ x>>29
}
