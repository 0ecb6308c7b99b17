package readset

import (
	"context"
	"database/sql/driver"
	"encoding/json"
	"flag"
	"fmt"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"testing"

	"github.com/lib/pq"

	"github.com/txcache/txcache/internal/cache/tag"
	"github.com/txcache/txcache/internal/encoding/sqltext"
	"github.com/txcache/txcache/internal/postgres/wire"
	"github.com/txcache/txcache/internal/testkit/pgtest"
)

var update = flag.Bool("update", false, "rewrite the expected output in testdata")

func TestMain(m *testing.M) { os.Exit(pgtest.Main(m)) }

// A client is one connection that counts its round trips.
type client struct {
	tb    testing.TB
	conn  driver.Conn
	trips int
}

func connect(tb testing.TB, dsn string) *client {
	tb.Helper()
	conn, err := pq.Open(dsn)
	if err != nil {
		tb.Fatal(err)
	}
	tb.Cleanup(func() { _ = conn.Close() })
	return &client{tb: tb, conn: conn}
}

func (c *client) Query(ctx context.Context, script string) ([]wire.Result, error) {
	c.trips++
	return wire.Conn{QueryerContext: c.conn.(driver.QueryerContext)}.Query(ctx, script)
}

func (c *client) run(script string) []wire.Result {
	c.tb.Helper()
	results, err := c.Query(context.Background(), script)
	if err != nil {
		c.tb.Fatalf("%v in\n%s", err, script)
	}
	return results
}

func (c *client) begin() { c.run("BEGIN ISOLATION LEVEL REPEATABLE READ READ ONLY") }

func (c *client) analyze(text string) (*Analysis, *sqltext.Statement) {
	c.tb.Helper()
	st := sqltext.Parse(text)
	a, err := Analyze(context.Background(), c, st, trackIndexes)
	if err != nil {
		c.tb.Fatal(err)
	}
	return a, st
}

// trackIndexes stands for a feed that tracks every table not named *logs*, by
// each leading prefix of its indexes, and knows all columns but "added".
func trackIndexes(ctx context.Context, q wire.Querier, tables []uint32) (map[uint32]tag.Tracking, error) {
	results, err := q.Query(ctx, `SELECT json_object_agg(c.oid, json_build_object(
		'columns', ARRAY(SELECT attname FROM pg_attribute WHERE attrelid = c.oid AND attnum > 0 AND attname <> 'added' ORDER BY attnum),
		'keys', ARRAY(SELECT to_json(ARRAY(SELECT attname FROM generate_series(0, n) k
				JOIN pg_attribute ON attrelid = c.oid AND attnum = indkey[k] ORDER BY k))
			FROM pg_index, generate_series(0, indnkeyatts - 1) n WHERE indrelid = c.oid ORDER BY indexrelid, n)))
		FROM pg_class c WHERE c.relkind IN ('r', 'p') AND c.relname !~ 'logs' AND c.oid = ANY (`+wire.OIDs(tables)+`)`)
	var tracking map[uint32]tag.Tracking
	if err == nil && results[0][0][0] != "" {
		err = json.Unmarshal([]byte(results[0][0][0]), &tracking)
	}
	return tracking, err
}

func named(values ...driver.Value) []driver.NamedValue {
	args := make([]driver.NamedValue, len(values))
	for i, v := range values {
		args[i] = driver.NamedValue{Ordinal: i + 1, Value: v}
	}
	return args
}

func loadSchema(tb testing.TB) (*client, string) {
	tb.Helper()
	schema, err := os.ReadFile("testdata/schema.sql")
	if err != nil {
		tb.Fatal(err)
	}
	dsn := pgtest.DSN(tb)
	c := connect(tb, dsn)
	c.run(string(schema))
	return c, dsn
}

// TestScripts runs testdata/*.txt, each on a new copy of testdata/schema.sql. A
// file is made of blocks with blank lines between them. A block without "----" is
// SQL to run. Any other is a statement, then "----", then its description; among
// the statement's lines may be
//
//	# a comment
//	args: [1, "a JSON array"]
//	first: SQL to run in the transaction
//	since: 17 (or before: 17), the server versions that the block is for
//
// ROLE1 stands for a role without privileges.
func TestScripts(t *testing.T) {
	files, _ := filepath.Glob("testdata/*.txt")
	if len(files) == 0 {
		t.Fatal("no scripts")
	}
	for _, file := range files {
		t.Run(filepath.Base(file), func(t *testing.T) {
			t.Parallel()
			text, err := os.ReadFile(file)
			if err != nil {
				t.Fatal(err)
			}
			c, dsn := loadSchema(t)
			role := pgtest.Role(t, dsn, "")
			blocks := strings.Split(strings.TrimSpace(string(text)), "\n\n")
			for i, block := range blocks {
				input, want, isCase := strings.Cut(block, "\n----")
				runnable, ok := forVersion(strings.ReplaceAll(input, "ROLE1", role), pgtest.Version(t))
				if !ok {
					continue
				} else if !isCase {
					c.run(runnable)
					continue
				}
				got := "\n" + strings.Join(describeCase(t, c, runnable), "\n")
				if blocks[i] = input + "\n----" + got; got != want && !*update {
					t.Errorf("%s\ngot:%s\nwant:%s", input, got, want)
				}
			}
			if *update {
				if err := os.WriteFile(file, []byte(strings.Join(blocks, "\n\n")+"\n"), 0o600); err != nil {
					t.Fatal(err)
				}
			}
		})
	}
}

// forVersion removes comments and version lines, and reports whether those hold.
func forVersion(block string, version int) (string, bool) {
	var kept strings.Builder
	for line := range strings.Lines(block) {
		label, rest, _ := strings.Cut(strings.TrimSpace(line), ": ")
		n, _ := strconv.Atoi(rest)
		switch {
		case label == "since" && version < n, label == "before" && version >= n:
			return "", false
		case label != "since" && label != "before" && !strings.HasPrefix(line, "#"):
			kept.WriteString(line)
		}
	}
	return kept.String(), kept.Len() > 0
}

func describeCase(t *testing.T, c *client, input string) []string {
	c.begin()
	defer c.run("ROLLBACK")
	var (
		text   string
		values []driver.Value
	)
	for line := range strings.Lines(input) {
		if rest, ok := strings.CutPrefix(line, "first: "); ok {
			c.run(rest)
		} else if rest, ok := strings.CutPrefix(line, "args: "); !ok {
			text += line
		} else if err := json.Unmarshal([]byte(rest), &values); err != nil {
			t.Fatalf("%s: %v", line, err)
		}
	}
	for i, v := range values {
		if f, ok := v.(float64); ok && f == float64(int64(f)) {
			values[i] = int64(f)
		}
	}
	a, st := c.analyze(text)
	before := c.trips
	lines, err := a.Execute(st, named(values...)).Describe(t.Context(), c)
	if err != nil {
		t.Fatal(err)
	}
	if len(lines) == 0 {
		lines = append(lines, "no tags")
	}
	if c.trips > before {
		lines = append(lines, fmt.Sprintf("+ %d companion", c.trips-before))
	}
	if len(a.Settings) > 0 {
		lines = append(lines, "+ settings "+strings.Join(a.Settings, " "))
	}
	if a.Opaque {
		lines = append(lines, "+ opaque")
	}
	if left := c.run("SELECT name FROM pg_catalog.pg_prepared_statements")[0]; len(left) > 0 {
		t.Errorf("%s left %v prepared", text, left)
	}
	return lines
}
