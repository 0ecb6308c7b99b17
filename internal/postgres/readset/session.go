package readset

import (
	"context"
	"encoding/hex"
	"encoding/json"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/lib/pq"

	"github.com/txcache/txcache/internal/cache/tag"
	"github.com/txcache/txcache/internal/encoding/sqltext"
	"github.com/txcache/txcache/internal/postgres/wire"
)

const (
	savepoint = "SAVEPOINT txcache_readset"
	rollback  = "ROLLBACK TO " + savepoint
	release   = "RELEASE " + savepoint

	// cleanupTimeout bounds the undoing of work that the caller has cancelled.
	cleanupTimeout = 2 * time.Second

	// paramOffset is added to each parameter's number. Servers before 17 print a
	// subquery's result as $0, $1 and so on, just as they print parameters.
	paramOffset = 64

	// probeValue is longer than one block of the hash, and has bytes above 127.
	probeValue = "pröbe-值-0123456789é"
)

// plannerSettings ask for the plan that hides least. An index scan would omit
// the columns of a partial index's predicate, and pruning or exclusion would
// omit tables on the strength of the NULL arguments that we explain with. With
// little memory, fewer subqueries are hashed, which hides their conditions.
const plannerSettings = `SET LOCAL plan_cache_mode = force_generic_plan;
SET LOCAL enable_seqscan = on; SET LOCAL enable_nestloop = on; SET LOCAL enable_hashagg = on;
SET LOCAL enable_indexscan = off; SET LOCAL enable_indexonlyscan = off; SET LOCAL enable_bitmapscan = off;
SET LOCAL enable_hashjoin = off; SET LOCAL enable_mergejoin = off; SET LOCAL enable_sort = on;
SET LOCAL enable_material = off; SET LOCAL enable_memoize = off;
SET LOCAL enable_partition_pruning = off; SET LOCAL constraint_exclusion = off;
SET LOCAL enable_partitionwise_join = off; SET LOCAL enable_partitionwise_aggregate = off;
SET LOCAL max_parallel_workers_per_gather = 0; SET LOCAL jit = off; SET LOCAL quote_all_identifiers = off;
SET LOCAL work_mem = 64; SET LOCAL hash_mem_multiplier = 1; SET LOCAL client_min_messages = error;`

// catalogSettings make our own queries mean the same whatever the user has set.
const catalogSettings = `SET LOCAL search_path = pg_catalog, pg_temp; SET LOCAL quote_all_identifiers = off; SET LOCAL jit = off`

var errReply = errors.New("txcache: unexpected reply to a catalog query")

// A session is one analysis's use of the user's transaction.
type session struct {
	q        wire.Querier
	opened   bool   // the savepoint may exist
	prepared string // the name of a statement that may still be prepared

	version    int      // such as 150004
	path       []string // the user's search path, implicit schemas included
	unicode    bool     // the server takes our bytes as they are
	hashAgrees bool     // tag.KeyOf computes the server's hash
}

// open sets the savepoint. That takes a round trip of its own, because a syntax
// error in a script keeps even the statements before it from running.
func (s *session) open(ctx context.Context) error {
	const encoding = "pg_catalog.getdatabaseencoding()"
	results, err := s.q.Query(ctx, savepoint+`; SELECT pg_catalog.current_setting('server_version_num'),
		pg_catalog.array_to_json(pg_catalog.current_schemas(true)),
		CASE WHEN `+encoding+` OPERATOR(pg_catalog.=) ANY ('{UTF8,SQL_ASCII}'::pg_catalog.name[]) THEN pg_catalog.hashtext(
			pg_catalog.convert_from(E'\\x`+hex.EncodeToString([]byte("k="+probeValue))+`'::pg_catalog.bytea, `+encoding+`) COLLATE pg_catalog."C") END`)
	const inFailedTransaction, noTransaction = "25P02", "25P01"
	s.opened = wire.Code(err) != inFailedTransaction && wire.Code(err) != noTransaction
	if err != nil {
		return err
	}
	if len(results) != 1 || len(results[0]) != 1 || len(results[0][0]) != 3 {
		return errReply
	}
	row := results[0][0]
	hash, err := strconv.ParseInt(row[2], 10, 32)
	s.unicode = err == nil
	s.hashAgrees = s.unicode && tag.KeyFromHash(int32(hash)) == tag.KeyOf([]string{"k"}, []string{probeValue})
	if s.version, err = strconv.Atoi(row[0]); err != nil {
		return err
	}
	return json.Unmarshal([]byte(row[1]), &s.path)
}

// plan returns a generic plan of ts, and leaves catalogSettings in force.
func (s *session) plan(ctx context.Context, ts sqltext.Tokens) (*plan, error) {
	p, err := s.explain(ctx, ts)
	if err != nil || !slices.ContainsFunc(p.tokens(), func(t sqltext.Token) bool { return t.Text == "hashed" }) {
		return p, err
	}
	if fenced := fenceExists(ts); len(fenced) > len(ts) {
		return s.explain(ctx, fenced)
	}
	return p, nil
}

// fenceExists rewrites EXISTS (q) as EXISTS (SELECT FROM (q) txcache_fence OFFSET 0).
// The planner then keeps q correlated, rather than hash all rows of its tables.
func fenceExists(ts sqltext.Tokens) (fenced sqltext.Tokens) {
	fence, _ := sqltext.Scan("(SELECT FROM txcache_fence OFFSET 0)")
	before, after := fence[:3], fence[3:]
	ends := map[int]bool{}
	for i, t := range ts {
		if t.Is("(") && ts.At(i-1).Is("exists") && !ts.At(i-2).Is(".") && ts.At(i+1).IsAny("select", "with", "(") {
			fenced, ends[ts.Close(i)] = append(fenced, before...), true
		}
		if fenced = append(fenced, t); ends[i] {
			fenced = append(fenced, after...)
		}
	}
	return fenced
}

func (s *session) explain(ctx context.Context, ts sqltext.Tokens) (*plan, error) {
	var text strings.Builder
	params := paramOffset
	for _, t := range ts {
		if n := t.Index(); n > 0 {
			t.Text = "$" + strconv.Itoa(n+paramOffset)
			params = max(params, n+paramOffset)
		}
		text.WriteString(" " + t.Text)
	}
	s.prepared = fmt.Sprintf("txcache_%016x", rand.Uint64())
	results, err := s.q.Query(ctx, rollback+"; "+plannerSettings+
		" PREPARE "+s.prepared+" (int"+strings.Repeat(",int", paramOffset-1)+") AS"+text.String()+
		"; EXPLAIN (VERBOSE, COSTS OFF, FORMAT JSON) EXECUTE "+s.prepared+" (NULL"+strings.Repeat(",NULL", params-1)+"); "+
		rollback+"; "+catalogSettings+
		"; SELECT to_json(parameter_types::oid[]::int8[]) FROM pg_prepared_statements WHERE name = '"+s.prepared+"'"+
		"; DEALLOCATE "+s.prepared)
	if err != nil {
		return nil, err
	}
	s.prepared = ""
	if len(results) != 2 || len(results[0]) != 1 || len(results[1]) != 1 {
		return nil, errReply
	}
	p, err := parsePlan(results[0][0][0])
	if err != nil {
		return nil, err
	}
	p.version = s.version
	if err := json.Unmarshal([]byte(results[1][0][0]), &p.paramTypes); err != nil || len(p.paramTypes) < paramOffset {
		return nil, errReply
	}
	p.paramTypes = p.paramTypes[paramOffset:]
	return p, nil
}

// close undoes all that the session did. A prepared statement outlives a
// rollback, so after a failure it looks for one.
func (s *session) close(ctx context.Context) error {
	if !s.opened {
		return nil
	}
	script := rollback + "; " + release
	if s.prepared != "" {
		script += "; SELECT 1 FROM pg_catalog.pg_prepared_statements WHERE name OPERATOR(pg_catalog.=) '" + s.prepared + "'"
	}
	results, err := cleanUp(ctx, s.q, script)
	if err == nil && len(results) == 1 && len(results[0]) == 1 {
		_, err = cleanUp(ctx, s.q, "DEALLOCATE "+s.prepared)
	}
	return err
}

// cleanUp runs script even if ctx is done, in which case it returns ctx's error.
func cleanUp(ctx context.Context, q wire.Querier, script string) ([]wire.Result, error) {
	run := ctx
	if ctx.Err() != nil {
		var cancel context.CancelFunc
		run, cancel = context.WithTimeout(context.WithoutCancel(ctx), cleanupTimeout)
		defer cancel()
	}
	results, err := q.Query(run, script)
	if err != nil && ctx.Err() != nil {
		return nil, ctx.Err()
	}
	return results, err
}

func quoteName(name string) string { return `"` + strings.ReplaceAll(name, `"`, `""`) + `"` }

// quoteLiteral gives the same value whatever standard_conforming_strings is.
func quoteLiteral(text string) string { return pq.QuoteLiteral(text) }

// quoteArray returns a quoted array literal of texts.
func quoteArray(texts []string) string {
	out := []byte("{")
	for i, text := range texts {
		if i > 0 {
			out = append(out, ',')
		}
		out = append(out, '"')
		for _, c := range []byte(text) {
			if c == '"' || c == '\\' {
				out = append(out, '\\')
			}
			out = append(out, c)
		}
		out = append(out, '"')
	}
	return quoteLiteral(string(append(out, '}')))
}
