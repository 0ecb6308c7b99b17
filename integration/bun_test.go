package integration

import (
	"context"
	"testing"

	"github.com/uptrace/bun"
	"github.com/uptrace/bun/dialect/pgdialect"

	"github.com/txcache/txcache/memo"
)

func bunSite(t *testing.T, keys ...string) (*site, *bun.DB, rename) {
	s := newSite(t, keys...)
	orm := bun.NewDB(s.db, pgdialect.New())
	return s, orm, func(ctx context.Context, item int64, name string) error {
		_, err := orm.NewUpdate().Model(&Item{ID: item, Name: name}).Column("name").WherePK().Exec(ctx)
		return err
	}
}

func bunUser(ctx context.Context, query *bun.SelectQuery, id int64) (user User, err error) {
	inOrder := func(items *bun.SelectQuery) *bun.SelectQuery { return items.Order("id") }
	err = query.Model(&user).Relation("Items", inOrder).Where("id = ?", id).Scan(ctx)
	return user, err
}

func bunPage(orm *bun.DB, f func(ctx context.Context, tx bun.Tx, user int64) ([]string, error)) page {
	return func(ctx context.Context, user int64) (names []string, err error) {
		err = orm.RunInTx(ctx, readOnly, func(ctx context.Context, tx bun.Tx) error {
			names, err = f(ctx, tx, user)
			return err
		})
		return names, err
	}
}

func TestBun(t *testing.T) {
	t.Run("lone SELECTs", func(t *testing.T) {
		s, orm, write := bunSite(t, lone)
		s.exercise(t, func(ctx context.Context, id int64) ([]string, error) {
			user, err := bunUser(ctx, orm.NewSelect(), id)
			return user.names(), err
		}, write)
	})
	t.Run("read-only transaction", func(t *testing.T) {
		s, orm, write := bunSite(t)
		s.exercise(t, bunPage(orm, func(ctx context.Context, tx bun.Tx, id int64) ([]string, error) {
			user, err := bunUser(ctx, tx.NewSelect(), id)
			return user.names(), err
		}), write)
	})
	t.Run("inside a memoised function", func(t *testing.T) {
		s, orm, write := bunSite(t)
		find := memo.Cacheable("bunUser", func(ctx context.Context, q memo.Querier, id int64) (User, error) {
			return bunUser(ctx, orm.NewSelect().Conn(q), id)
		})
		s.exerciseMemo(t, "bunUser", func(ctx context.Context, id int64) ([]string, error) {
			user, err := find(ctx, orm.DB, id) // a *bun.DB is no Querier
			return user.names(), err
		}, write)
	})
	// Bun's handles put arguments into the text and pass none on, while memoPage uses $1.
	t.Run("memoised function given a bun.Tx", func(t *testing.T) {
		s, orm, write := bunSite(t)
		s.exerciseMemo(t, "memoPage", bunPage(orm, func(ctx context.Context, tx bun.Tx, user int64) ([]string, error) {
			return memoPage(ctx, tx, user)
		}), write)
	})
	t.Run("memoised function given a bun.Conn", func(t *testing.T) {
		s, orm, write := bunSite(t)
		conn, err := orm.Conn(t.Context())
		must(t, err)
		defer conn.Close()
		s.exerciseMemo(t, "memoPage", on(conn, memoPage), write)
	})
	t.Run("read-write transaction", func(t *testing.T) {
		s, orm, _ := bunSite(t)
		tx, err := orm.BeginTx(t.Context(), nil)
		must(t, err)
		s.ownWrite(t, tx, tx.Rollback)
	})
}
