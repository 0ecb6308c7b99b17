package memo_test

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/google/go-cmp/cmp"

	"github.com/txcache/txcache"
	"github.com/txcache/txcache/internal/testkit/pgtest"
	"github.com/txcache/txcache/memo"
)

func TestMain(m *testing.M) {
	slog.SetDefault(slog.New(slog.DiscardHandler))
	os.Exit(pgtest.Main(m))
}

const nameSQL = "SELECT name FROM items WHERE id = $1"

func readName(ctx context.Context, q memo.Querier, id int) (name string, err error) {
	err = q.QueryRowContext(ctx, nameSQL, id).Scan(&name)
	return name, err
}

var itemName = memo.Cacheable("itemName", readName)

type body = func(context.Context, memo.Querier, int) (string, error)

// A shop is a database with the feed installed.
type shop struct {
	*testing.T
	db, other *sql.DB
	runs      atomic.Int32
}

func newShop(t *testing.T) *shop {
	dsn := pgtest.DSN(t)
	s := &shop{T: t, db: pgtest.Open(t, "txcache", dsn), other: pgtest.Open(t, "postgres", dsn)}
	s.write("CREATE TABLE items (id int PRIMARY KEY, name text); INSERT INTO items VALUES (1, 'lamp'), (2, 'desk'), (3, 'sofa')")
	s.must(txcache.Install(t.Context(), s.other))
	return s
}

func (s *shop) must(err error) {
	s.Helper()
	if err != nil {
		s.Fatal(err)
	}
}

func (s *shop) write(query string) { pgtest.Exec(s, s.other, query) }

func (s *shop) rename(id int, name string) {
	s.write(fmt.Sprintf("UPDATE items SET name = '%s' WHERE id = %d", name, id))
}

// counted memoises fn, and counts its runs.
func (s *shop) counted(fn body) body {
	return memo.Cacheable("counted", func(ctx context.Context, q memo.Querier, id int) (string, error) {
		s.runs.Add(1)
		return fn(ctx, q, id)
	})
}

// expect checks the result of a fresh call, and how many runs it took.
func (s *shop) expect(fn body, id int, want string, runs int32) {
	s.Helper()
	s.expectOn(txcache.Fresh(s.Context()), s.db, fn, id, want, runs)
}

func (s *shop) expectOn(ctx context.Context, q memo.Querier, fn body, id int, want string, runs int32) {
	s.Helper()
	s.runs.Store(0)
	got, err := fn(ctx, q, id)
	if err != nil {
		got = "error: " + err.Error()
	}
	if got != want || s.runs.Load() != runs {
		s.Fatalf("got %q in %d runs, want %q in %d; uncached: %v", got, s.runs.Load(), want, runs, txcache.Stats(s.db).Uncached)
	}
}

func TestHandles(t *testing.T) {
	s, ctx := newShop(t), t.Context()
	name := s.counted(readName)
	conn, err := s.db.Conn(ctx)
	s.must(err)
	defer conn.Close()
	reader, err := s.db.BeginTx(ctx, &sql.TxOptions{ReadOnly: true})
	s.must(err)
	writer, err := s.db.Begin()
	s.must(err)
	pgtest.Exec(t, writer, "UPDATE items SET name = 'uncommitted' WHERE id = 1")

	s.expectOn(ctx, writer, name, 1, "uncommitted", 1)
	s.expectOn(ctx, s.db, name, 1, "lamp", 1)
	for _, q := range []memo.Querier{s.db, conn, reader} {
		s.expectOn(ctx, q, name, 1, "lamp", 0)
	}
	s.expectOn(ctx, writer, name, 1, "uncommitted", 1)
	s.expectOn(ctx, s.other, name, 1, "lamp", 1)
	s.expectOn(txcache.Bypass(ctx), s.db, name, 1, "lamp", 1)

	s.must(writer.Commit())
	s.expectOn(ctx, s.db, name, 1, "uncommitted", 1)
	s.expectOn(ctx, reader, name, 1, "lamp", 0)
	s.must(reader.Commit())
	s.expectOn(ctx, reader, name, 1, "error: "+sql.ErrTxDone.Error(), 1)

	pgtest.Exec(t, conn, "BEGIN; DELETE FROM items WHERE id = 2; UPDATE items SET name = 'raw'")
	s.expectOn(ctx, conn, name, 1, "raw", 1)
	pgtest.Exec(t, conn, "ROLLBACK")
	s.expectOn(ctx, conn, name, 1, "uncommitted", 0)

	if diff := cmp.Diff(txcache.FunctionStatistics{Hits: 5, Misses: 2}, txcache.Stats(s.db).Functions["counted"]); diff != "" {
		t.Error(diff)
	}
}

func TestNestedCallsPassOnWhatTheyRead(t *testing.T) {
	s := newShop(t)
	var upTo body
	upTo = s.counted(func(ctx context.Context, q memo.Querier, id int) (string, error) {
		if id == 0 {
			return "", nil
		}
		before, err := upTo(ctx, q, id-1)
		if err != nil {
			return "", err
		}
		name, err := itemName(ctx, q, id)
		if errors.Is(err, sql.ErrNoRows) {
			return before + "?", nil
		}
		return before + name[:1], err
	})
	s.expect(upTo, 2, "ld", 3)
	s.expect(upTo, 4, "lds?", 2) // through a hit, and a call that failed
	s.expect(upTo, 4, "lds?", 0)
	s.write("INSERT INTO items VALUES (4, 'bed')")
	s.expect(upTo, 4, "ldsb", 1)
	s.rename(2, "table")
	s.expect(upTo, 4, "ltsb", 3)
	s.expect(upTo, 4, "ltsb", 0)
}

func TestVersionsLiveSideBySide(t *testing.T) {
	s := newShop(t)
	name := s.counted(readName)
	var pins []context.Context
	for _, next := range []string{"a", "b", "c"} {
		s.rename(1, next)
		pin, err := txcache.Pin(t.Context(), s.db)
		s.must(err)
		defer pin.Release()
		pins = append(pins, txcache.At(t.Context(), pin))
	}
	for _, runs := range []int32{1, 0} {
		s.expectOn(pins[1], s.db, name, 1, "b", runs)
		s.expectOn(pins[2], s.db, name, 1, "c", runs)
		s.expectOn(pins[0], s.db, name, 1, "a", runs)
	}
}

func TestKeysAndValuesAreKeptApart(t *testing.T) {
	s := newShop(t)
	type argument struct {
		A, B string
		P    *int
		Any  any
	}
	type result struct {
		Text string
		List []byte
		when time.Time
	}
	describe := func(prefix string) func(context.Context, memo.Querier, argument) (result, error) {
		return memo.Cacheable("same name", func(_ context.Context, _ memo.Querier, a argument) (result, error) {
			s.runs.Add(1)
			return result{fmt.Sprintf("%s %.20q %q %v %#v", prefix, a.A, a.B, a.P != nil && *a.P > 1, a.Any), []byte{1}, time.Unix(9, 0).UTC()}, nil
		})
	}
	long := strings.Repeat("x", 70000)
	arguments := func() []argument {
		return []argument{{A: "a b", B: "c"}, {A: "a", B: "b c"}, {P: new(1)}, {P: new(2)}, {Any: 1}, {Any: "1"}, {A: long, B: "1"}, {A: long, B: "2"}}
	}
	for _, fn := range []func(context.Context, memo.Querier, argument) (result, error){describe("one"), describe("two")} {
		s.runs.Store(0)
		for round := range 3 {
			for _, a := range arguments() {
				got, err := fn(t.Context(), s.db, a)
				s.must(err)
				runs := s.runs.Load()
				want, _ := fn(t.Context(), s.other, a)
				s.runs.Store(runs)
				if diff := cmp.Diff(want, got, cmp.AllowUnexported(result{})); diff != "" {
					t.Fatalf("round %d: %s", round, diff)
				}
				got.List[0]++
			}
		}
		if got := s.runs.Load(); int(got) != len(arguments()) {
			t.Errorf("%d runs for %d arguments", got, len(arguments()))
		}
	}
}

func TestOwnTransactionRunsAgainAfterAConflict(t *testing.T) {
	s := newShop(t)
	s.write("CREATE TABLE more AS SELECT 'old' AS name")
	pair := s.counted(func(ctx context.Context, q memo.Querier, id int) (string, error) {
		first, err := readName(ctx, q, id)
		if first == "lamp" {
			s.write("UPDATE items SET name = 'new'; TRUNCATE more; INSERT INTO more VALUES ('new')")
		}
		var second string
		_ = q.QueryRowContext(ctx, "SELECT name FROM more").Scan(&second)
		return first + " " + second, err
	})
	s.expect(pair, 1, "new new", 2)
}
