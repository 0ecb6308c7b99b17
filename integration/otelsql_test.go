package integration

import (
	"context"
	"crypto/rand"
	"database/sql"
	"database/sql/driver"
	"sync/atomic"
	"testing"
	"time"

	"github.com/XSAM/otelsql"
	"github.com/lib/pq"

	"github.com/txcache/txcache"
	"github.com/txcache/txcache/internal/testkit/pgtest"
)

// openOnly hides OpenConnector, as wrappers older than connectors do.
type openOnly struct{ driver.Driver }

type dsnConnector struct {
	driver driver.Driver
	dsn    string
}

func (c dsnConnector) Connect(context.Context) (driver.Conn, error) { return c.driver.Open(c.dsn) }
func (c dsnConnector) Driver() driver.Driver                        { return c.driver }

func register(d driver.Driver) string {
	name := "wrapped-" + rand.Text()
	sql.Register(name, d)
	return name
}

var wrappings = map[string]func(s *site, option otelsql.Option) (*sql.DB, error){
	"Open": func(s *site, option otelsql.Option) (*sql.DB, error) {
		return otelsql.Open("txcache", s.dsn, option)
	},
	"Register": func(s *site, option otelsql.Option) (*sql.DB, error) {
		name, err := otelsql.Register("txcache", option)
		if err != nil {
			return nil, err
		}
		return sql.Open(name, s.dsn)
	},
	"a driver with no connector": func(s *site, option otelsql.Option) (*sql.DB, error) {
		return sql.Open(register(otelsql.WrapDriver(openOnly{s.db.Driver()}, option)), s.dsn)
	},
	"OpenDB": func(s *site, option otelsql.Option) (*sql.DB, error) {
		base, err := pq.NewConnector(s.plain)
		if err != nil {
			return nil, err
		}
		cached, err := txcache.NewConnector(base, txcache.Config{Selects: "all"})
		if err != nil {
			return nil, err
		}
		return otelsql.OpenDB(cached, option), nil
	},
	"below the cache": func(s *site, option otelsql.Option) (*sql.DB, error) {
		cached, err := txcache.NewConnector(dsnConnector{otelsql.WrapDriver(&pq.Driver{}, option), s.plain}, txcache.Config{Selects: "all"})
		if err != nil {
			return nil, err
		}
		return sql.OpenDB(cached), nil
	},
}

// wrappedSite checks in the end that the wrapper saw queries, and that Close went through it.
func wrappedSite(t *testing.T, wrap func(*site, otelsql.Option) (*sql.DB, error)) *site {
	s := newSite(t, lone)
	var queries atomic.Int64
	db, err := wrap(s, otelsql.WithSpanOptions(otelsql.SpanOptions{
		SpanFilter: func(_ context.Context, method otelsql.Method, _ string, _ []driver.NamedValue) bool {
			if method == otelsql.MethodConnQuery {
				queries.Add(1)
			}
			return true
		},
	}))
	must(t, err)
	s.db = db
	t.Cleanup(func() {
		must(t, db.Close())
		if queries.Load() == 0 {
			t.Error("the wrapper saw no query")
		}
		s.outside.SetMaxIdleConns(0)
		pgtest.Eventually(t, "connections and pins to go", func() bool {
			var n int
			must(t, s.outside.QueryRow(`SELECT count(*) FROM pg_stat_activity
				WHERE datname = current_database() AND backend_type = 'client backend'`).Scan(&n))
			return n == 1
		})
	})
	return s
}

func TestOtelsql(t *testing.T) {
	for name, wrap := range wrappings {
		t.Run(name+"/lone SELECTs", func(t *testing.T) {
			s := wrappedSite(t, wrap)
			s.exercise(t, on(s.db, plainPage), s.rename)
		})
		t.Run(name+"/memoised function", func(t *testing.T) {
			s := wrappedSite(t, wrap)
			s.exerciseMemo(t, "memoPage", on(s.db, memoPage), s.rename)
		})
		t.Run(name+"/read-only transaction", func(t *testing.T) {
			s := wrappedSite(t, wrap)
			var starts []uint64
			read := inTx(s.db, func(ctx context.Context, tx *sql.Tx, user int64) ([]string, error) {
				names, err := plainPage(ctx, tx, user)
				must(t, err)
				valid, err := txcache.Validity(tx)
				starts = append(starts, uint64(valid.Start))
				return names, err
			})
			s.exercise(t, read, s.rename)

			pgtest.Exec(t, s.outside, "UPDATE users SET name = 'anna' WHERE id = 1")
			token, err := txcache.Mark(t.Context(), s.db)
			must(t, err)
			starts = starts[len(starts)-2:] // from the last hit on user 1
			ctx := txcache.After(txcache.AllowStale(t.Context(), time.Hour), token)
			s.expect(ctx, t, read, 1, miss, "anna", "lantern", "desk")
			s.expect(ctx, t, read, 1, hit, "anna", "lantern", "desk")
			if old, missed, again := starts[0], starts[2], starts[3]; old >= missed || missed != again {
				t.Errorf("validity starts at %d before the write, and at %d and %d after", old, missed, again)
			}
		})
	}
}

// Tracers such as sqlcommenter end each statement with a comment of its own.
func TestTraceComments(t *testing.T) {
	s := newSite(t, lone)
	s.exercise(t, func(ctx context.Context, user int64) ([]string, error) {
		return plainPage(ctx, commenter{s.db}, user)
	}, s.rename)
}

type commenter struct{ *sql.DB }

func (c commenter) QueryRowContext(ctx context.Context, query string, args ...any) *sql.Row {
	return c.DB.QueryRowContext(ctx, query+" /*traceparent='00-"+rand.Text()+"-01'*/", args...)
}
