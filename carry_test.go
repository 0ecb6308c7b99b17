package txcache_test

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"math"
	"strings"
	"testing"
	"time"

	"github.com/google/go-cmp/cmp"
	"github.com/lib/pq"

	"github.com/txcache/txcache"
	"github.com/txcache/txcache/internal/testkit/pgtest"
)

// A sender runs a query in a transaction, prepared or not.
type sender func(ctx context.Context, tx *sql.Tx, args ...any) (*sql.Rows, error)

func unprepared(query string) sender {
	return func(ctx context.Context, tx *sql.Tx, args ...any) (*sql.Rows, error) {
		return tx.QueryContext(ctx, query, args...)
	}
}

// prepared also returns the statement, which lasts until it is closed.
func (f *fixture) prepared(query string) (sender, *sql.Stmt) {
	stmt, err := f.db.PrepareContext(f.Context(), query)
	f.must(err)
	return func(ctx context.Context, tx *sql.Tx, args ...any) (*sql.Rows, error) {
		return tx.StmtContext(ctx, stmt).QueryContext(ctx, args...)
	}, stmt
}

// busyWith is busy, with further tables, after Install.
func busyWith(t *testing.T, schema string) *fixture {
	f := busy(t, false)
	f.write(schema)
	f.must(txcache.Install(t.Context(), f.other))
	f.read(f.fresh(), "1ann", miss, sale, 1)
	return f
}

// eachProtocol runs test on a busy connection, with query unprepared and then prepared.
func eachProtocol(t *testing.T, schema, query string, test func(f *fixture, send sender)) {
	for _, prepared := range []bool{false, true} {
		t.Run(fmt.Sprint("prepared=", prepared), func(t *testing.T) {
			f, send := busyWith(t, schema), unprepared(query)
			if prepared {
				send, _ = f.prepared(query)
			}
			test(f, send)
		})
	}
}

// dump spells out all that a caller can tell of a result.
func dump(rows *sql.Rows, err error) string {
	var text strings.Builder
	if err == nil {
		defer rows.Close()
		types, _ := rows.ColumnTypes()
		dest := make([]any, len(types))
		for i, t := range types {
			fmt.Fprintf(&text, "%s %s %v %s %s\n", t.Name(), t.DatabaseTypeName(), t.ScanType(), fmt.Sprint(t.Length()), fmt.Sprint(t.DecimalSize()))
			dest[i] = new(any)
		}
		for rows.Next() && rows.Scan(dest...) == nil {
			for _, value := range dest {
				fmt.Fprintf(&text, "%T %[1]v %v,", *value.(*any), cmp.Equal(*value.(*any), []byte(nil)))
			}
		}
		err = rows.Err()
	}
	if e, ok := errors.AsType[*pq.Error](err); ok {
		return text.String() + fmt.Sprint(e.Code, e.Message, e.Position, e.Where)
	}
	return text.String() + fmt.Sprint(err)
}

// compare checks a read against lib/pq, and reports whether the guard's message carried it.
func (f *fixture) compare(ctx context.Context, send sender, query string, args ...any) (carried bool) {
	f.Helper()
	tx := f.begin(ctx)
	defer tx.Rollback() //nolint:errcheck // it has only read
	got := dump(send(f.Context(), tx, args...))
	carried = f.count(`SELECT count(*) FROM pg_stat_activity WHERE datname = current_database() AND state = 'idle in transaction'
		AND query ~ 'LOCK TABLE .*EXECUTE .*EXECUTE '`) > 0
	if diff := cmp.Diff(dump(f.other.Query(query, args...)), got); diff != "" {
		f.Fatalf("with %v (-lib/pq +txcache)\n%.2000s", args, diff)
	}
	return carried
}

// warm runs a query with new arguments until it has been carried three times.
func (f *fixture) warm(send sender, query string, args func(i int) []any) {
	f.Helper()
	for i, carried := 100, 0; carried < 3; i++ {
		if f.compare(f.fresh(), send, query, args(i)...) {
			carried++
		} else if i > 120 {
			f.Fatal("the statement is never carried")
		}
	}
}

func one(i int) []any { return []any{i} }

func TestCarriedStatementGivesWhatLibPqDoes(t *testing.T) {
	const (
		id     = "a0eebc99-9c0b-4ef8-bb6d-6bb9bd380a11"
		schema = `CREATE TABLE kinds (id int PRIMARY KEY, s int2, b bytea, u uuid, n numeric(6, 2), v varchar(9), f float4, at timestamptz, a int[]);
			INSERT INTO kinds VALUES (1, -2, '\x00ff', '` + id + `', 1.5, 'x', 0.1, '2020-02-03 04:05:06.7+01', '{1}'), (2, NULL, '', NULL, NULL, '', 'NaN', NULL, '{}')`
		query = "SELECT *, $2::float8, $3::bool, $4::text, $4::text::bytea FROM kinds WHERE id = ANY ($1) ORDER BY id -- the end"
	)
	eachProtocol(t, schema, query, func(f *fixture, send sender) {
		f.warm(send, query, func(i int) []any { return []any{[]int64{int64(i)}, 0, true, nil} })
		for _, c := range []struct {
			args    []any
			carried bool
		}{
			{[]any{[]int64{1, 2, -3}, 0.1, false, id}, true},
			{[]any{[]int64{}, math.Inf(-1), nil, int64(math.MinInt64)}, true},
			{[]any{[]int64{2}, math.NaN(), 1, 1e-9}, true},
			{[]any{[]int64{1}, 1, true, "a secret"}, false},
			{[]any{[]int64{1}, 1, true, "a0eebc99-9c0b-4ef8-bb6d-6bb9bd380'--"}, false},
			{[]any{[]int64{1}, 1, true, "{1');--}"}, false},
			{[]any{[]int64{1}, 1, true, []byte("1")}, false},
			{[]any{[]int64{1}, 1, true, time.Unix(0, 0)}, false},
		} {
			if carried := f.compare(f.fresh(), send, query, c.args...); carried != c.carried {
				f.Errorf("with %v, carried = %v", c.args, carried)
			}
			before := txcache.Stats(f.db).Hits
			if f.compare(f.fresh(), send, query, c.args...); txcache.Stats(f.db).Hits == before {
				f.Errorf("with %v, the second read did not hit", c.args)
			}
		}
	})
}

func TestCarriedStatementFailsAsOnLibPq(t *testing.T) {
	const query = "SELECT 100 / (id - $1) FROM sales WHERE id <= 3 ORDER BY id"
	for _, arg := range []any{2, int64(1) << 40, 1.5} {
		eachProtocol(t, "SELECT", query, func(f *fixture, send sender) {
			f.warm(send, query, one)
			f.compare(f.fresh(), send, query, arg)

			// Later in a transaction, the error aborts that.
			f.read(f.fresh(), "52ann", miss, sale, 52)
			tx := f.begin(f.fresh())
			f.in(tx, "lamp", miss, "SELECT name FROM items WHERE id = 1")
			if got, want := dump(send(f.Context(), tx, arg)), dump(f.other.Query(query, arg)); got != want {
				f.Errorf("got %q, want %q", got, want)
			}
			if err := tx.Commit(); !errors.Is(err, pq.ErrInFailedTransaction) {
				f.Errorf("Commit gave %v", err)
			}
			f.read(f.fresh(), "53ann", miss, sale, 53)
			f.in(f.db, "0", uncached, "SELECT count(*) FROM pg_prepared_statements WHERE name = 'txcache_once'")
		})
	}
}

func TestCarriedStatementCanBeCancelled(t *testing.T) {
	const query = "SELECT spare FROM sales WHERE id = $1"
	eachProtocol(t, "SELECT", query, func(f *fixture, send sender) {
		f.warm(send, query, one)
		locker, err := f.other.Begin()
		f.must(err)
		pgtest.Exec(f, locker, "LOCK sales")
		ctx, cancel := context.WithTimeout(f.Context(), 200*time.Millisecond)
		defer cancel()
		tx := f.begin(f.Context())
		if got := dump(send(ctx, tx, 1)); !strings.HasPrefix(got, "57014") {
			f.Errorf("got %q, want a cancellation", got)
		}
		_ = tx.Rollback()
		f.must(locker.Rollback())
		f.compare(f.fresh(), send, query, 1)
	})
}

func TestCarriedStatementNoticesAnOutdatedPinLaterInATransaction(t *testing.T) {
	const query = "SELECT buyer FROM sales WHERE id = $1"
	eachProtocol(t, "SELECT", query, func(f *fixture, send sender) {
		f.warm(send, query, one)
		tx := f.begin(f.fresh())
		f.in(tx, "lamp", miss, "SELECT name FROM items WHERE id = 1")
		f.write("TRUNCATE sales; INSERT INTO sales VALUES (1, 2)")
		if got, want := dump(send(f.Context(), tx, 1)), dump(f.other.Query(query, 1)); got != want {
			f.Errorf("got %q, want %q", got, want)
		}
	})
}

func TestCarriedStatementFollowsARetypedColumn(t *testing.T) {
	const query = "SELECT count(*) FROM weights WHERE kg = $1"
	eachProtocol(t, "CREATE TABLE weights (kg float4)", query, func(f *fixture, send sender) {
		f.warm(send, query, one)
		f.write("ALTER TABLE weights ALTER kg TYPE float8; INSERT INTO weights VALUES (0.1)")
		f.warm(send, query, one)
		if !f.compare(f.fresh(), send, query, 0.1) {
			f.Error("it was not carried")
		}
	})
}

func TestTwinLastsNoLongerThanItsStatement(t *testing.T) {
	const (
		query = "SELECT s FROM words WHERE id < $1 ORDER BY s COLLATE mine"
		twins = "SELECT count(*) FROM pg_prepared_statements WHERE name LIKE 'txcache\\_twin%'"
	)
	f := busy(t, false) // nothing reports the new collation
	f.write(`CREATE COLLATION public.mine FROM "C"; CREATE TABLE words (id int, s text); INSERT INTO words VALUES (1, 'a'), (2, 'B')`)
	send, stmt := f.prepared(query)
	f.warm(send, query, one)
	f.in(f.db, "1", uncached, twins)
	f.must(stmt.Close())
	f.write(`ALTER COLLATION mine RENAME TO old; CREATE COLLATION public.mine (provider = icu, locale = 'en')`)
	send, stmt = f.prepared(query)
	f.warm(send, query, one)
	f.must(stmt.Close())
	f.read(f.fresh(), "1ann", miss, sale, 1)
	f.in(f.db, "0", uncached, twins)
}

func TestTwinIsNotKeptFromAGuardThatFailed(t *testing.T) {
	const query = "SELECT count(*) FROM weights WHERE kg = $1"
	f := busyWith(t, "CREATE TABLE public.weights (kg float8); INSERT INTO weights VALUES (0.1)")
	f.warm(unprepared(query), query, one)
	send, _ := f.prepared(query)
	if !f.compare(f.Context(), send, query, 1) {
		t.Fatal("it was not carried")
	}
	f.write("CREATE TABLE first.weights (kg float4)")
	f.compare(f.Context(), send, query, 2) // parses a twin, for the wrong table
	f.write("DROP TABLE first.weights")
	f.warm(send, query, one)
	f.compare(f.fresh(), send, query, 0.1)
}

func TestEmptyBytesInTheEscapeFormatAreNotNil(t *testing.T) {
	const query = "SELECT ''::bytea FROM sales WHERE id < $1 LIMIT 1"
	for _, local := range []bool{false, true} {
		f := busyWith(t, "SELECT")
		f.warm(unprepared(query), query, one)
		if !local {
			pgtest.Exec(t, f.db, "SET bytea_output = escape")
		}
		for i := 2; i < 8; i++ {
			f.compare(f.fresh(), func(ctx context.Context, tx *sql.Tx, args ...any) (*sql.Rows, error) {
				if local {
					pgtest.Exec(t, tx, "SET LOCAL bytea_output = escape")
				}
				return tx.QueryContext(ctx, query, args...)
			}, query, i)
		}
	}
}

func TestUnreadableLiteralFailsAsOnLibPq(t *testing.T) {
	const query = "SELECT id FROM users WHERE name = %s AND id = $1"
	f := busyWith(t, "SELECT")
	for i, literal := range []string{"'caf\xe9'", `E'\u0000'`} {
		good, bad := fmt.Sprintf(query, fmt.Sprintf("'%d'", i)), fmt.Sprintf(query, literal)
		f.warm(unprepared(good), good, one)
		f.compare(f.fresh(), func(ctx context.Context, tx *sql.Tx, args ...any) (*sql.Rows, error) {
			f.in(tx, "", miss, "SELECT name FROM items WHERE id = $1", 100+i)
			return tx.QueryContext(ctx, bad, args...)
		}, bad, 1)
	}
}

// The server gathers the rows of a carried statement, so one that has given many is not carried again.
func TestLargeResultIsNotCarriedTwice(t *testing.T) {
	const query = "SELECT repeat('x', $1) FROM sales"
	eachProtocol(t, "SELECT", query, func(f *fixture, send sender) {
		f.warm(send, query, one)
		for i, size := range []int{2000, 1, 2, 2001} {
			if carried := f.compare(f.fresh(), send, query, size); carried != (i == 0) {
				f.Errorf("with %d bytes in a row, carried = %v", size, carried)
			}
		}
	})
}

func TestBusyConnectionNoticesASettingChangedByAWrite(t *testing.T) {
	f := busy(t, true)
	f.write(`CREATE SCHEMA second; CREATE TABLE second.users AS SELECT 1 AS id, 'other' AS name; CREATE TABLE visits (n int);
		CREATE FUNCTION switch() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN SET search_path = second, public; RETURN NULL; END $$;
		CREATE TRIGGER switch AFTER INSERT ON visits EXECUTE FUNCTION switch()`)
	stale := txcache.AllowStale(t.Context(), time.Hour)
	f.read(f.fresh(), "1ann", miss, sale, 1)
	pgtest.Exec(t, f.db, "UPDATE visits SET n = 1")
	f.read(stale, "1ann", hit, sale, 1)
	f.in(f.db, "true", uncached, "SELECT generic_plans > 0 FROM pg_prepared_statements WHERE name LIKE 'txcache\\_probe%'")
	pgtest.Exec(t, f.db, "INSERT INTO visits VALUES (1)")
	f.read(f.fresh(), "1other", miss, sale, 1)
}

func TestMissingProbeDoesNotAbortATransactionBegunWithSQL(t *testing.T) {
	for _, begin := range []string{"BEGIN", "/* select */ START TRANSACTION;", "SELECT 1; BEGIN"} {
		f := busy(t, true)
		pgtest.Exec(t, f.db, "DEALLOCATE ALL")
		pgtest.Exec(t, f.db, begin)
		pgtest.Exec(t, f.db, "INSERT INTO users VALUES (3, 'cy')")
		if got, err := column(txcache.AllowStale(t.Context(), time.Hour), f.db, "SELECT name FROM users WHERE id = 3"); got != "cy" || err != nil {
			t.Errorf("after %s: got %q, %v", begin, got, err)
		}
		pgtest.Exec(t, f.db, "COMMIT")
		f.read(f.fresh(), "cy", miss, "SELECT name FROM users WHERE id = 3")
	}
}

func TestTwinGoesWithAStatementClosedUnderItsRows(t *testing.T) {
	const query = "SELECT repeat('x', $1) || name FROM sales s JOIN users u ON u.id = buyer WHERE s.id IN (1, 2)"
	f := busyWith(t, "SELECT")
	f.warm(unprepared(query), query, one)
	_, known := f.prepared(query) // so that the next Prepare sends nothing
	f.must(known.Close())
	tx := f.begin(f.Context())
	stmt, err := tx.Prepare(query)
	f.must(err)
	dump(stmt.Query(1))
	rows, err := stmt.Query(70000)
	f.must(errors.Join(err, stmt.Close()))
	if got, want := dump(rows, nil), dump(f.other.Query(query, 70000)); got != want {
		t.Errorf("got %.200s", got)
	}
	f.must(tx.Commit())
	f.read(f.fresh(), "2ann", miss, sale, 2)
	f.in(f.db, "0", uncached, "SELECT count(*) FROM pg_prepared_statements WHERE name LIKE 'txcache\\_twin%'")
}
