package readset

import (
	"context"
	"encoding/hex"
	"encoding/json"
	"errors"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/lib/pq"

	"github.com/txcache/txcache/internal/cache/upstream"
	"github.com/txcache/txcache/internal/encoding/sqltext"
	"github.com/txcache/txcache/internal/postgres/wire"
)

const (
	savepoint = "SAVEPOINT txcache_readset"
	rollback  = "ROLLBACK TO " + savepoint
	release   = "RELEASE " + savepoint

	// cleanupTimeout bounds the undoing of work that the caller has cancelled.
	cleanupTimeout = 2 * time.Second

	// preparedName is the same each time, as statistics of statements go by their text.
	preparedName = "txcache_readset"

	// paramOffset is added to each parameter's number. Servers before 17 print a
	// subquery's result as $0, $1 and so on, just as they print parameters.
	paramOffset = 64

	// probeValue is longer than one block of the hash, and has bytes above 127.
	probeValue = "pröbe-值-0123456789é"
)

var probeHex = hex.EncodeToString([]byte("k=" + probeValue))

// impatient ends our work, and not the user's, at a lock. Our plan and our queries lock
// partitions, views and policies that the statement itself may never touch.
const impatient = "SET LOCAL lock_timeout = 1; "

// plannerSettings ask for the plan that hides least. An index scan would omit
// the columns of a partial index's predicate, and pruning or exclusion would
// omit tables on the strength of the NULL arguments that we explain with. With
// little memory, fewer subqueries are hashed, which hides their conditions.
const plannerSettings = impatient + `SET LOCAL plan_cache_mode = force_generic_plan;
SET LOCAL enable_seqscan = on; SET LOCAL enable_nestloop = on; SET LOCAL enable_hashagg = on;
SET LOCAL enable_indexscan = off; SET LOCAL enable_indexonlyscan = off; SET LOCAL enable_bitmapscan = off;
SET LOCAL enable_hashjoin = off; SET LOCAL enable_mergejoin = off; SET LOCAL enable_sort = on;
SET LOCAL enable_material = off; SET LOCAL enable_memoize = off;
SET LOCAL enable_partition_pruning = off; SET LOCAL constraint_exclusion = off;
SET LOCAL enable_partitionwise_join = off; SET LOCAL enable_partitionwise_aggregate = off;
SET LOCAL max_parallel_workers_per_gather = 0; SET LOCAL jit = off; SET LOCAL quote_all_identifiers = off;
SET LOCAL work_mem = 64; SET LOCAL hash_mem_multiplier = 1; SET LOCAL client_min_messages = error;`

// catalogSettings make our own queries mean the same whatever the user has set.
const catalogSettings = impatient + `SET LOCAL search_path = pg_catalog, pg_temp; SET LOCAL quote_all_identifiers = off; SET LOCAL jit = off`

// notePath keeps the user's path for the queries that follow catalogSettings in one message.
const (
	notePath = `SELECT pg_catalog.set_config('txcache.path', pg_catalog.current_schemas(true)::pg_catalog.text, true),
		pg_catalog.set_config('txcache.path_setting', pg_catalog.current_setting('search_path'), true); `
	notedPath = `current_setting('txcache.path')`
)

var errReply = errors.New("txcache: unexpected reply to a catalog query")

// A session is one analysis's use of the user's transaction. Each of its messages runs
// under a savepoint, and ends by rolling back to it.
//
// A message that the server cannot parse or decode fails before its first statement. So
// until the server has accepted the user's text, the savepoint is kept from an earlier one.
type session struct {
	q        wire.Querier
	opened   bool // the savepoint may exist
	accepted bool // the user's text has been, or will be by the end of this message
	prepared bool // preparedName may exist
}

func (s *session) run(ctx context.Context, script string) ([]wire.Result, error) {
	if err := ctx.Err(); err != nil {
		return nil, err
	}
	if !s.opened {
		script = savepoint + "; " + script
	}
	if script += "\n; " + rollback; s.accepted {
		script += "; " + release
	}
	results, err := s.q.Query(ctx, script)
	const inFailedTransaction, noTransaction = "25P02", "25P01"
	code := wire.Code(err)
	s.opened = (err != nil || !s.accepted) && code != inFailedTransaction && code != noTransaction
	return results, err
}

// open sets the savepoint, unless a message has.
func (s *session) open(ctx context.Context) (err error) {
	if !s.opened && !s.accepted {
		_, err = s.run(ctx, "")
	}
	return err
}

// Query runs a query of the catalog.
func (s *session) Query(ctx context.Context, script string) ([]wire.Result, error) {
	results, err := s.run(ctx, catalogSettings+"; "+script)
	return results, catalogError(err)
}

// catalogError tells a catalog that the role may not read from other failures.
func catalogError(err error) error {
	if wire.Code(err) == "42501" {
		return refusal{Reason: upstream.Reason{Kind: kindFailed, Detail: "the role may not read the system catalogs (SQLSTATE 42501)"}}
	}
	return err
}

// plan returns a generic plan of ts.
func (s *session) plan(ctx context.Context, c *catalog, ts sqltext.Tokens) (*plan, error) {
	if err := s.open(ctx); err != nil {
		return nil, err
	}
	s.accepted = true
	p, err := s.explain(ctx, c, ts)
	if err != nil || !slices.ContainsFunc(p.tokens(), func(t sqltext.Token) bool { return t.Text == "hashed" }) {
		return p, err
	}
	if fenced := fenceExists(ts); len(fenced) > len(ts) {
		if _, err := s.q.Query(ctx, savepoint); err != nil {
			return nil, err
		}
		s.opened = true
		return s.explain(ctx, c, fenced)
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

func (s *session) explain(ctx context.Context, c *catalog, ts sqltext.Tokens) (*plan, error) {
	var text strings.Builder
	params := 0
	for _, t := range ts {
		if n := t.Index(); n > 0 {
			t.Text = "$" + strconv.Itoa(n+paramOffset)
			params = max(params, n)
		}
		text.WriteString(" " + t.Text)
	}
	prepare := " PREPARE " + preparedName + " (int" + strings.Repeat(",int", paramOffset-1) + ") AS" + text.String() +
		"; SELECT parameter_types::pg_catalog.oid[] FROM pg_catalog.pg_prepared_statement() WHERE name OPERATOR(pg_catalog.=) '" + preparedName + "';"
	s.prepared = true
	args := slices.Repeat([]string{"NULL"}, paramOffset+params)
	var results []wire.Result
	if params > 0 && c.mayTakeDomain() {
		var err error
		if results, err = s.run(ctx, plannerSettings+prepare); err != nil {
			return nil, err
		}
		if err := s.spareDomains(ctx, c, results, args[paramOffset:]); err != nil {
			return nil, err
		}
		prepare = ""
	}
	more, err := s.run(ctx, plannerSettings+prepare+
		" EXPLAIN (VERBOSE, COSTS OFF, FORMAT JSON) EXECUTE "+preparedName+" ("+strings.Join(args, ",")+"); DEALLOCATE "+preparedName)
	if err != nil {
		return nil, err
	}
	s.prepared = false
	if results = append(results, more...); len(results) != 2 || len(results[1]) != 1 {
		return nil, errReply
	}
	p, err := parsePlan(results[1][0][0])
	if err != nil {
		return nil, err
	}
	p.version = c.database.Version
	p.paramTypes, err = readParamTypes(results, params)
	return p, err
}

// spareDomains replaces each NULL in args that a domain might reject. An element of a
// NULL array has the domain's type already, and so is not checked.
func (s *session) spareDomains(ctx context.Context, c *catalog, prepared []wire.Result, args []string) error {
	types, err := readParamTypes(prepared, len(args))
	if err == nil {
		err = c.load(ctx, s, &plan{paramTypes: types})
	}
	for i, oid := range types {
		if t := c.types[oid]; t != nil && t.Kind == "d" && t.Usable {
			args[i] = "(NULL::" + t.quoted() + "[])[1]"
		}
	}
	return err
}

func readParamTypes(results []wire.Result, params int) ([]uint32, error) {
	if len(results) == 0 || len(results[0]) != 1 {
		return nil, errReply
	}
	var types []uint32
	if json.Unmarshal([]byte("["+strings.Trim(results[0][0][0], "{}")+"]"), &types) != nil || len(types) != paramOffset+params {
		return nil, errReply
	}
	return types[paramOffset:], nil
}

// close undoes what a failure has left. A prepared statement outlives a rollback.
func (s *session) close(ctx context.Context) error {
	var script string
	if s.opened {
		script = rollback + "; " + release
	}
	if s.prepared {
		script += "; SELECT 1 FROM pg_catalog.pg_prepared_statement() WHERE name OPERATOR(pg_catalog.=) '" + preparedName + "'"
	}
	if script == "" {
		return nil
	}
	results, err := cleanUp(ctx, s.q, script)
	if err == nil && len(results) == 1 && len(results[0]) == 1 {
		_, err = cleanUp(ctx, s.q, "DEALLOCATE "+preparedName)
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
