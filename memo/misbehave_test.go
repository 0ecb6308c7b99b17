package memo_test

import (
	"context"
	"database/sql"
	"errors"
	"strings"
	"sync"
	"testing"

	"github.com/txcache/txcache"
	"github.com/txcache/txcache/internal/testkit/pgtest"
	"github.com/txcache/txcache/memo"
)

// Each function returns the name of an item, in its own bad way. It and a function
// around it must follow a write, and be cached only where that is safe.
func TestMisbehavingFunctions(t *testing.T) {
	s := newShop(t)
	swallowing := func(read func(context.Context, memo.Querier)) body {
		return func(ctx context.Context, q memo.Querier, id int) (string, error) {
			name, err := readName(ctx, q, id)
			read(ctx, q)
			return name, err
		}
	}
	panics := memo.Cacheable("panics", func(context.Context, memo.Querier, int) (int, error) { panic("oops") })
	for name, c := range map[string]struct {
		fn     body
		cached bool
	}{
		"drops its context": {func(_ context.Context, q memo.Querier, id int) (string, error) {
			return itemName(context.Background(), q, id)
		}, true},
		"prepares": {func(ctx context.Context, q memo.Querier, id int) (name string, err error) {
			stmt, err := q.PrepareContext(ctx, nameSQL+" AND true")
			if err != nil {
				return "", err
			}
			return name, stmt.QueryRow(id).Scan(&name)
		}, true},
		"calls others from several goroutines": {func(ctx context.Context, q memo.Querier, id int) (string, error) {
			names, errs := make([]string, 12), make([]error, 12)
			var wg sync.WaitGroup
			for i := range names {
				wg.Go(func() { names[i], errs[i] = itemName(ctx, q, 1+i%3) })
			}
			wg.Wait()
			return names[id-1], errors.Join(errs...)
		}, true},
		"queries a captured DB": {func(ctx context.Context, _ memo.Querier, id int) (string, error) {
			return readName(ctx, s.db, id)
		}, false},
		"calls another on a captured DB": {func(ctx context.Context, _ memo.Querier, id int) (string, error) {
			return itemName(ctx, s.db, id)
		}, false},
		"calls another on another driver": {func(ctx context.Context, _ memo.Querier, id int) (string, error) {
			return itemName(ctx, s.other, id)
		}, false},
		"reads the clock": {swallowing(func(ctx context.Context, q memo.Querier) {
			_ = q.QueryRowContext(ctx, "SELECT now()").Scan(new(string))
		}), false},
		"changes a setting": {swallowing(func(ctx context.Context, q memo.Querier) {
			_, _ = q.ExecContext(ctx, "SET LOCAL app.mood = 'odd'")
		}), false},
		"swallows the server's error": {swallowing(func(ctx context.Context, q memo.Querier) {
			_ = q.QueryRowContext(ctx, "SELECT 1/(id-id) FROM items").Scan(new(int))
		}), false},
		"swallows an expired context": {swallowing(func(ctx context.Context, q memo.Querier) {
			ctx, cancel := context.WithCancel(ctx)
			cancel()
			_, _ = itemName(ctx, q, 2)
		}), false},
		"has its rows cut short": {swallowing(func(ctx context.Context, q memo.Querier) {
			ctx, cancel := context.WithCancel(ctx)
			rows, err := q.QueryContext(ctx, "SELECT name FROM items")
			cancel()
			s.must(err)
			rows.Close()
		}), false},
		"leaves a large result open": {swallowing(func(ctx context.Context, q memo.Querier) {
			_, _ = q.QueryContext(ctx, "SELECT repeat(name, 99999) FROM items")
		}), false},
		"recovers from a panic": {swallowing(func(ctx context.Context, q memo.Querier) {
			defer func() { _ = recover() }()
			_, _ = panics(ctx, q, 1)
		}), false},
	} {
		t.Log(name)
		inner := s.counted(c.fn)
		outer := s.counted(inner)
		for _, want := range []string{"before", "after"} {
			s.rename(1, want)
			s.expect(outer, 1, want, 2)
			if c.cached {
				s.expect(outer, 1, want, 0)
			} else {
				s.expect(outer, 1, want, 2)
			}
		}
	}
}

func TestConcurrentMissesRunOnce(t *testing.T) {
	const callers = 200
	for name, c := range map[string]struct {
		conns int
		first func(cancel func()) error // what befalls the first run
		runs  int32
	}{
		"no rows":        {0, func(func()) error { return nil }, 1},
		"one connection": {1, func(func()) error { return nil }, 1},
		"first fails":    {0, func(func()) error { return errors.New("first") }, 2},
		"first panics":   {0, func(func()) error { panic("first") }, 2},
		"first cancels":  {0, func(cancel func()) error { cancel(); return nil }, 2},
	} {
		t.Run(name, func(t *testing.T) {
			s := newShop(t)
			s.db.SetMaxOpenConns(c.conns)
			type cancelKey struct{}
			var once sync.Once
			find := s.counted(func(ctx context.Context, q memo.Querier, id int) (_ string, err error) {
				once.Do(func() {
					pgtest.Eventually(t, "the other callers", func() bool {
						stats := s.db.Stats()
						return stats.InUse+int(stats.WaitCount) >= callers
					})
					err = c.first(ctx.Value(cancelKey{}).(context.CancelFunc))
				})
				if err == nil {
					_, err = readName(ctx, q, id)
				}
				if errors.Is(err, sql.ErrNoRows) {
					return "none", nil
				}
				return "", err
			})
			results := make([]string, callers)
			var wg sync.WaitGroup
			for i := range results {
				wg.Go(func() {
					defer func() { _ = recover() }()
					ctx, cancel := context.WithCancel(txcache.AllowStale(t.Context(), 1<<50))
					defer cancel()
					results[i], _ = find(context.WithValue(ctx, cancelKey{}, cancel), s.db, 99)
				})
			}
			wg.Wait()
			if answered := strings.Count(strings.Join(results, " "), "none"); s.runs.Load() != c.runs || answered != callers+1-int(c.runs) {
				t.Errorf("%d runs answered %d callers; want %d runs", s.runs.Load(), answered, c.runs)
			}
		})
	}
}

func TestWaiterCanCancel(t *testing.T) {
	s := newShop(t)
	entered, leave := make(chan struct{}), make(chan struct{})
	slow := s.counted(func(ctx context.Context, q memo.Querier, id int) (string, error) {
		close(entered)
		<-leave
		return readName(ctx, q, id)
	})
	var wg sync.WaitGroup
	wg.Go(func() { _, _ = slow(t.Context(), s.db, 1) })
	<-entered
	ctx, cancel := context.WithCancel(t.Context())
	wg.Go(func() {
		pgtest.Eventually(t, "the waiter", func() bool { return s.db.Stats().InUse == 2 })
		cancel()
	})
	if _, err := slow(ctx, s.db, 1); !errors.Is(err, context.Canceled) {
		t.Errorf("the waiter got %v", err)
	}
	close(leave)
	wg.Wait()
	s.expect(slow, 1, "lamp", 0)
}
