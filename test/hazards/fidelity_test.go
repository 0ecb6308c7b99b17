package hazards

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"math"
	"strings"
	"testing"
	"time"

	"github.com/lib/pq"

	"github.com/txcache/txcache/internal/testkit/pgtest"
	"github.com/txcache/txcache/memo"
)

// prepared runs text once for each argument.
func prepared(text string, args ...any) step {
	return func(ctx context.Context, q memo.Querier) (seen string) {
		stmt, err := q.PrepareContext(ctx, text)
		if err != nil {
			return pgtest.TellError(err)
		}
		for _, arg := range args {
			seen += pgtest.Tell(stmt.QueryContext(ctx, arg))
		}
		return seen + pgtest.TellError(stmt.Close())
	}
}

// copyIn copies values into a table of one column.
func copyIn(table string, values ...any) step {
	return func(ctx context.Context, q memo.Querier) (seen string) {
		stmt, err := q.PrepareContext(ctx, "COPY "+table+" FROM STDIN")
		if err != nil {
			return pgtest.TellError(err)
		}
		for _, value := range values {
			_, err := stmt.ExecContext(ctx, value)
			seen += pgtest.TellError(err)
		}
		result, err := stmt.ExecContext(ctx)
		if err == nil {
			seen += fmt.Sprintln(result.RowsAffected())
		}
		return seen + pgtest.TellError(err) + pgtest.TellError(stmt.Close())
	}
}

func TestValuesAndColumnTypes(t *testing.T) {
	values := map[string][]string{
		"bool": {"t", "f"}, "int2": {"-32768"}, "int4": {"0"}, "int8": {"-9223372036854775808"}, "oid": {"4294967295"},
		"float4": {"0.1", "NaN"}, "float8": {"-0", "Infinity", "1e-320"}, "numeric": {"1.00", "NaN"}, "numeric(6,2)": {"1.5"}, "money": {"1.5"},
		"text": {"", "值\n"}, "varchar(5)": {"a "}, "char(3)": {"a"}, `"char"`: {"a"}, "name": {"n"},
		"bytea": {"", `\x00ff`}, "bit(3)": {"101"}, "varbit": {""}, "uuid": {"a0eebc99-9c0b-4ef8-bb6d-6bb9bd380a11"},
		"date": {"2020-02-29", "0044-03-15 BC", "infinity"}, "time": {"24:00", "01:02:03.456789"},
		"timestamp": {"2020-01-01 01:02:03.456789", "-infinity", "20000-01-01"}, "interval": {"1 mon -2 days 3 sec"},
		"timestamptz": {"2020-07-01 12:00Z", "1800-01-01 00:00Z", "infinity"},
		"json":        {`{"a": 1,  "a": 2}`}, "jsonb": {"null"}, "inet": {"::1"}, "cidr": {"10.0.0.0/8"}, "macaddr": {"08:00:2b:01:02:03"},
		"point": {"(1,2)"}, "int4range": {"empty", "[1,2]"}, "tsvector": {"a:1"},
		"int[]": {"{}", "{{1,NULL}}"}, "text[]": {`{"",NULL,"NULL"}`}, "mood": {"sad"}, "pair": {"(1,)"}, "positive": {"1"},
	}
	schema := "CREATE TYPE mood AS ENUM ('sad'); CREATE TYPE pair AS (x int, y text); CREATE DOMAIN positive AS int CHECK (VALUE > 0);" +
		"CREATE TABLE a (id serial)"
	for kind, texts := range values {
		column := pq.QuoteIdentifier(kind)
		schema += "; ALTER TABLE a ADD " + column + " " + kind
		for _, text := range texts {
			schema += "; INSERT INTO a (" + column + ") VALUES (" + pq.QuoteLiteral(text) + ")"
		}
	}
	w := once(t, schema)
	const all = "SELECT * FROM a WHERE id > $1 ORDER BY id"
	for _, zone := range []string{"UTC", "Europe/Amsterdam", "-03:30"} {
		w.cached(steps(w.exec("SET LOCAL TIME ZONE '"+zone+"'"), w.query("SELECT * FROM a ORDER BY id"), w.query(all, 0), prepared(all, 1, 1000)))
	}
	w.cached(w.script("SET LOCAL bytea_output = escape | SET LOCAL IntervalStyle = iso_8601 | SET LOCAL extra_float_digits = -3 | SELECT * FROM a ORDER BY id"))
	w.cached(w.script("SELECT FROM a | SELECT | SELECT NULL, 'x', 1 AS a, 2 AS a, ROW(1, 'x') | SELECT id FROM a WHERE false"))
	w.same(w.query("SELECT '01:02:03+05:30'::timetz"))

	// Arguments that the server would tell apart have entries of their own.
	instant := time.Date(2020, 1, 1, 0, 0, 0, 1000, time.UTC)
	for _, arg := range []any{
		nil, "", []byte{}, []byte(nil), 1, "1", 1.0, 1.5, true, "true", math.Copysign(0, -1), 0.0, math.NaN(), uint64(math.MaxInt64), []byte("1"),
		instant, instant.In(time.FixedZone("", 3600)), new(1), (*int)(nil), sql.NullString{}, pq.Array([]int{1}), pq.Array([]string(nil)),
	} {
		w.run(fmt.Sprintf("%T %[1]v", arg), func(w *world) { w.cached(w.query("SELECT $1::text", arg)) })
	}
}

func TestTransactionsBehaveAsOnLibPQ(t *testing.T) {
	w := once(t, `CREATE TABLE a (id int PRIMARY KEY, v int); INSERT INTO a SELECT n, n FROM generate_series(1, 5) n;
		CREATE TABLE copied (n int CHECK (n > 0)); CREATE TABLE big AS SELECT n, repeat('x', 1000) AS s FROM generate_series(1, 200) n`)
	const keyed = "SELECT v FROM a WHERE id = $1"
	cases := map[string]step{
		"too few arguments":   w.query(keyed),
		"too many arguments":  w.query(keyed, 1, 2),
		"bad argument":        w.query(keyed, "one"),
		"unsupported":         w.query(keyed, struct{}{}),
		"named argument":      w.query(keyed, sql.Named("id", 1)),
		"Exec of a SELECT":    steps(w.exec("SELECT v FROM a"), w.exec(keyed, 1), w.exec("SELECT set_config('app.x', $1, true)", "x")),
		"Query of no SELECT":  steps(w.query("SET LOCAL app.x = 1"), w.query("SAVEPOINT s"), w.query(""), w.query("SHOW app.x")),
		"prepared":            prepared(keyed, 1, 2, 1, "one", 1),
		"prepared, bad":       prepared("SELECT v FROM missing WHERE id = $1", 1),
		"prepared, miscount":  prepared("SELECT v FROM a", 1),
		"COPY":                copyIn("copied", 1),
		"COPY to a temporary": steps(copyIn("scratch", 1, 2), w.script("SELECT n FROM scratch | DELETE FROM scratch")),
		"COPY that is closed": func(ctx context.Context, q memo.Querier) string {
			stmt, err := q.PrepareContext(ctx, "COPY scratch FROM STDIN")
			w.must(err)
			_, err = stmt.ExecContext(ctx, 1)
			return pgtest.TellError(errors.Join(err, stmt.Close())) + w.exec("DELETE FROM scratch")(ctx, q)
		},
		"COPY that fails": copyIn("scratch", "one"),
	}
	for _, text := range []string{
		"SELECT 1; SELECT id, v FROM a ORDER BY id; SELECT FROM a WHERE false; SELECT 'last'",
		"SELECT 1; SELECT 1 / 0; SELECT 2",
		"SELECT 1; SELECT * FROM big; SELECT 2",
		"SELECT * FROM big; SET LOCAL app.x = 1; SELECT * FROM big",
		"SELECT 10 / (3 - id) FROM a",
		"SELECT s, 1 / (150 - n) FROM big",
		"SELECT 1 / 0 | " + readA + " | SET LOCAL app.x = 1 | SAVEPOINT s",
		"SAVEPOINT s | SELECT 1 / 0 | " + readA + " | ROLLBACK TO s | " + readA + " | RELEASE s",
		"ROLLBACK TO missing",
		"SET LOCAL TIME ZONE 'Nowhere'",
		"UPDATE a SET v = 0",
		"DECLARE c SCROLL CURSOR FOR SELECT v FROM a ORDER BY id | FETCH 2 c | FETCH 2 c | MOVE FIRST c | FETCH ALL c | CLOSE c | FETCH c",
		"PREPARE p AS " + keyed + " | SELECT 1; EXECUTE p(1) | DEALLOCATE p",
		"LOCK a IN ACCESS SHARE MODE",
		"BEGIN",
	} {
		cases[text] = w.script(text)
	}
	read := w.query(readA)
	w.cached(read)
	for name, s := range cases {
		w.run(name, func(w *world) {
			plain, ours := w.conns()
			w.both(plain, ours, func(ctx context.Context, c *sql.Conn) string {
				w.exec("CREATE TEMP TABLE IF NOT EXISTS scratch (n int)")(ctx, c)
				transact(ctx, c, read)
				return ""
			})
			// Before the server has begun the transaction, after a hit, and after a miss.
			for _, before := range []step{steps(), read, w.query(keyed+" -- "+name, 2)} {
				for range 2 {
					w.both(plain, ours, func(ctx context.Context, c *sql.Conn) string { return transact(ctx, c, steps(before, s, read)) })
				}
			}
		})
	}

	w.run("read-write", func(w *world) {
		for _, s := range []step{copyIn("copied", 1, nil, 3), copyIn("copied", 1, -1), w.script("SELECT 1 / 0 | " + readA)} {
			w.equal(transactWith(w.Context(), w.plain, nil, s), transactWith(w.Context(), w.db, nil, s))
		}
		w.cached(w.query("SELECT count(*) FROM copied"))
	})
	w.run("around the read-ahead", func(w *world) {
		for _, rows := range []int{1, 63, 64, 65, 66, 67, 200} {
			w.cached(steps(w.query("SELECT * FROM big WHERE n <= $1", rows), prepared("SELECT s::bytea FROM big WHERE n <= $1", rows)))
		}
		w.cached(w.query("SELECT string_agg(s, '') FROM big"))
	})
	w.run("prepared on the pool", func(w *world) {
		uses := func(db *sql.DB) (seen string) {
			stmt, err := db.Prepare(keyed)
			w.must(err)
			defer stmt.Close()
			for id := range 4 {
				seen += transact(w.Context(), db, func(ctx context.Context, q memo.Querier) string {
					return pgtest.Tell(q.(*sql.Tx).Stmt(stmt).QueryContext(ctx, id%2))
				}) + pgtest.Tell(stmt.Query(id))
			}
			return seen
		}
		w.equal(uses(w.plain), uses(w.db))
		w.hit(func() { uses(w.db) })
	})
}

func TestSQLThatControlsTheTransaction(t *testing.T) {
	w := once(t, "CREATE TABLE a (id int PRIMARY KEY, v int); INSERT INTO a VALUES (1, 1)")
	const mode = " | SELECT current_setting('transaction_isolation'), current_setting('transaction_read_only'), current_setting('app.x', true) = '1'"
	read := w.query(readA)
	w.cached(read)
	for _, text := range []string{
		"SET TRANSACTION ISOLATION LEVEL SERIALIZABLE | " + readA + mode,
		"SET LOCAL app.x = 1 | SET TRANSACTION ISOLATION LEVEL READ COMMITTED | " + readA + mode,
		"SET LOCAL app.x = 1; SET TRANSACTION ISOLATION LEVEL SERIALIZABLE" + mode,
		"SET TRANSACTION READ WRITE | UPDATE a SET v = v" + mode,
		readA + " | SET TRANSACTION READ WRITE",
		readA + " | SET TRANSACTION ISOLATION LEVEL SERIALIZABLE",
		"COMMIT | BEGIN | " + readA + mode,
		readA + " | SET LOCAL app.x = 1 | COMMIT | UPDATE a SET v = v | BEGIN" + mode,
		readA + " | SELECT 1 / 0 | ROLLBACK; BEGIN | " + readA + mode,
		readA + " | COMMIT AND CHAIN | SELECT 1 / 0",
	} {
		w.run(text, func(w *world) {
			w.same(w.script(text))
			w.cached(read)
		})
	}
	w.run("a write after COMMIT is seen", func(w *world) {
		transact(w.Context(), w.db, w.script(readA+" | COMMIT | "+bumpA))
		w.equal(transact(w.Context(), w.plain, read), transact(w.Context(), w.db, read))
	})
	w.run("BEGIN on a connection", func(w *world) {
		plain, ours := w.conns()
		s := steps(w.script("BEGIN | "+bumpA), memoised(read), w.exec("ROLLBACK"), memoised(read))
		w.both(plain, ours, func(ctx context.Context, c *sql.Conn) string { return s(ctx, c) })
	})
}

func TestCancellation(t *testing.T) {
	w := once(t, "CREATE TABLE a (id int PRIMARY KEY, v int); INSERT INTO a VALUES (1, 1); CREATE TABLE busy (v int)")
	read := w.query(readA)
	w.cached(read)
	blocker, err := w.owner.Begin()
	w.must(err)
	_, err = blocker.Exec("LOCK busy")
	w.must(err)
	// whenBlocked cancels a statement once the server has it waiting.
	whenBlocked := func(s step) step {
		return func(ctx context.Context, q memo.Querier) string {
			ctx, cancel := context.WithCancel(ctx)
			defer cancel()
			cancelled := make(chan time.Time, 1)
			go func() {
				defer func() { cancelled <- time.Now(); cancel() }()
				for blocked := false; !blocked && ctx.Err() == nil; time.Sleep(time.Millisecond) {
					_ = w.admin.QueryRow("SELECT EXISTS (SELECT FROM pg_locks WHERE waitstart < now() - interval '20 ms')").Scan(&blocked)
				}
			}()
			code, _, _ := strings.Cut(strings.TrimPrefix(s(ctx, q), failure), " ")
			if cancel(); time.Since(<-cancelled) > 500*time.Millisecond && code == "context" {
				code = "57014" // txcache waits no longer than that for a loaded server's own error
			}
			return failure + code + "\n"
		}
	}
	blocked := w.query("SELECT v FROM busy")
	for name, s := range map[string]step{
		"query":             whenBlocked(blocked),
		"exec":              whenBlocked(w.exec("SELECT v FROM busy")),
		"memoised":          whenBlocked(memoised(blocked)),
		"statement_timeout": steps(w.exec("SET LOCAL statement_timeout = 250"), blocked, read),
		"lock_timeout":      steps(w.script("SET LOCAL lock_timeout = 10 | SAVEPOINT s"), blocked, read, w.exec("ROLLBACK TO s"), read),
		"beforehand": func(ctx context.Context, q memo.Querier) string {
			ctx, cancel := context.WithCancel(ctx)
			cancel()
			return read(ctx, q)
		},
	} {
		w.run(name, func(w *world) {
			want := transact(w.Context(), w.plain, s)
			w.fails("", want)
			w.equal(want, transact(w.Context(), w.db, s))
			w.cached(read)
		})
	}
	w.must(blocker.Rollback())
	w.cached(blocked)
}
