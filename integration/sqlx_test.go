package integration

import (
	"context"
	"database/sql"
	"testing"
	"time"

	"github.com/jmoiron/sqlx"

	"github.com/txcache/txcache/memo"
)

type sqlxItem struct {
	ID     int64
	UserID int64 `db:"user_id"`
	Name   string
	Listed time.Time
	Note   sql.NullString
}

var sqlxItems = memo.Cacheable("sqlxItems", func(ctx context.Context, q memo.Querier, user int64) (items []sqlxItem, err error) {
	rows, err := q.QueryContext(ctx, "SELECT * FROM items WHERE user_id = $1 ORDER BY id", user)
	if err != nil {
		return nil, err
	}
	defer rows.Close()
	err = sqlx.StructScan(rows, &items)
	return items, err
})

// This decides the placeholders of Rebind and named queries.
func init() { sqlx.BindDriver("txcache", sqlx.DOLLAR) }

func sqlxSite(t *testing.T, keys ...string) (*site, *sqlx.DB, rename) {
	s := newSite(t, keys...)
	db, err := sqlx.Connect("txcache", s.dsn)
	must(t, err)
	t.Cleanup(func() { must(t, db.Close()) })
	s.db = db.DB
	return s, db, func(ctx context.Context, item int64, name string) error {
		_, err := db.NamedExecContext(ctx, "UPDATE items SET name = :name WHERE id = :id", sqlxItem{ID: item, Name: name})
		return err
	}
}

func sqlxPage(db *sqlx.DB, list func(context.Context, *sqlx.Tx, int64) ([]sqlxItem, error)) page {
	return func(ctx context.Context, user int64) ([]string, error) {
		tx, err := db.BeginTxx(ctx, readOnly)
		if err != nil {
			return nil, err
		}
		defer tx.Rollback() //nolint:errcheck // it has only read
		names := make([]string, 1)
		if err := tx.GetContext(ctx, &names[0], "SELECT name FROM users WHERE id = $1", user); err != nil {
			return nil, err
		}
		items, err := list(ctx, tx, user)
		for _, item := range items {
			names = append(names, item.Name)
		}
		return names, err
	}
}

func TestSqlx(t *testing.T) {
	t.Run("lone SELECTs", func(t *testing.T) {
		s, db, write := sqlxSite(t, lone)
		userName, err := db.PrepareNamed("SELECT name FROM users WHERE id = :id")
		must(t, err)
		defer userName.Close()
		s.exercise(t, func(ctx context.Context, user int64) ([]string, error) {
			var name string
			var items []string
			must(t, userName.GetContext(ctx, &name, sqlxItem{ID: user}))
			query, args, err := sqlx.In("SELECT name FROM items WHERE user_id IN (?) ORDER BY id", []int64{user, 99})
			must(t, err)
			err = db.SelectContext(ctx, &items, db.Rebind(query), args...)
			return append([]string{name}, items...), err
		}, write)
	})
	t.Run("read-only transaction", func(t *testing.T) {
		s, db, write := sqlxSite(t)
		s.exercise(t, sqlxPage(db, func(ctx context.Context, tx *sqlx.Tx, user int64) (items []sqlxItem, err error) {
			query, args, err := sqlx.In("SELECT * FROM items WHERE user_id IN (?) ORDER BY id", []int64{user, 99})
			if err == nil {
				err = tx.SelectContext(ctx, &items, tx.Rebind(query), args...)
			}
			return items, err
		}), write)
	})
	t.Run("memoised function given a sqlx.Tx", func(t *testing.T) {
		s, db, write := sqlxSite(t)
		s.exerciseMemo(t, "sqlxItems", sqlxPage(db, func(ctx context.Context, tx *sqlx.Tx, user int64) ([]sqlxItem, error) {
			return sqlxItems(ctx, tx, user)
		}), write)
	})
	t.Run("memoised function given a sqlx.DB", func(t *testing.T) {
		s, db, write := sqlxSite(t)
		s.exerciseMemo(t, "memoPage", on(db, memoPage), write)
	})
	t.Run("memoised function given a sqlx.Conn", func(t *testing.T) {
		s, db, write := sqlxSite(t)
		conn, err := db.Connx(t.Context())
		must(t, err)
		defer conn.Close()
		s.exerciseMemo(t, "memoPage", on(conn, memoPage), write)
	})
	t.Run("read-write transaction", func(t *testing.T) {
		s, db, _ := sqlxSite(t)
		tx := db.MustBeginTx(t.Context(), nil)
		s.ownWrite(t, tx, tx.Rollback)
	})
}
