package integration

import (
	"context"
	"database/sql"
	"testing"

	"github.com/google/go-cmp/cmp"

	"github.com/txcache/txcache"
	"github.com/txcache/txcache/integration/internal/shop"
	"github.com/txcache/txcache/memo"
)

func sqlcPage(ctx context.Context, queries *shop.Queries, id int64) ([]string, error) {
	user, err := queries.GetUser(ctx, id)
	if err != nil {
		return nil, err
	}
	names := []string{user.Name}
	items, err := queries.ListItems(ctx, []int64{id})
	for _, item := range items {
		names = append(names, item.Name)
	}
	return names, err
}

func sqlcRename(queries *shop.Queries) rename {
	return func(ctx context.Context, item int64, name string) error {
		return queries.RenameItem(ctx, shop.RenameItemParams{ID: item, Name: name})
	}
}

func TestSqlc(t *testing.T) {
	exercise := func(t *testing.T, s *site, queries *shop.Queries) {
		s.exercise(t, inTx(s.db, func(ctx context.Context, tx *sql.Tx, user int64) ([]string, error) {
			return sqlcPage(ctx, queries.WithTx(tx), user)
		}), sqlcRename(queries))
	}
	for name, prepare := range map[string]bool{"lone SELECTs": false, "lone prepared SELECTs": true} {
		t.Run(name, func(t *testing.T) {
			s := newSite(t, lone)
			queries := shop.New(s.db)
			if prepare {
				var err error
				queries, err = shop.Prepare(t.Context(), s.db)
				must(t, err)
			}
			defer queries.Close()
			s.exercise(t, func(ctx context.Context, user int64) ([]string, error) { return sqlcPage(ctx, queries, user) }, sqlcRename(queries))
		})
	}
	t.Run("read-only transaction", func(t *testing.T) {
		s := newSite(t)
		exercise(t, s, shop.New(s.db))
	})
	t.Run("prepared queries", func(t *testing.T) {
		s := newSite(t)
		queries, err := shop.Prepare(t.Context(), s.db)
		must(t, err)
		exercise(t, s, queries)
		must(t, queries.Close())
	})
	t.Run("memoised function", func(t *testing.T) {
		s := newSite(t)
		read := memo.Cacheable("sqlcPage", func(ctx context.Context, q memo.Querier, user int64) ([]string, error) {
			return sqlcPage(ctx, shop.New(q), user)
		})
		s.exerciseMemo(t, "sqlcPage", on(s.db, read), sqlcRename(shop.New(s.db)))
	})
	t.Run("generated models as results", func(t *testing.T) {
		s := newSite(t)
		list := memo.Cacheable("sqlcItems", func(ctx context.Context, q memo.Querier, users []int64) ([]shop.Item, error) {
			return shop.New(q).ListItems(ctx, users)
		})
		want, err := list(t.Context(), s.outside, []int64{1, 2})
		must(t, err)
		for range 2 {
			got, err := list(t.Context(), s.db, []int64{1, 2})
			must(t, err)
			if diff := cmp.Diff(want, got); diff != "" || len(got) != 3 {
				t.Error(len(got), diff)
			}
		}
		if got := txcache.Stats(s.db).Functions["sqlcItems"]; got.Hits != 1 {
			t.Errorf("got %+v, want a hit", got)
		}
	})
}
