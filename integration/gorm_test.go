package integration

import (
	"context"
	"testing"

	"github.com/google/go-cmp/cmp"
	"gorm.io/driver/postgres"
	"gorm.io/gorm"
	"gorm.io/gorm/logger"

	"github.com/txcache/txcache"
	"github.com/txcache/txcache/internal/testkit/pgtest"
	"github.com/txcache/txcache/memo"
)

func gormSite(t *testing.T, prepare bool, keys ...string) (*site, *gorm.DB, rename) {
	s := newSite(t, keys...)
	orm, err := gorm.Open(postgres.New(postgres.Config{DriverName: "txcache", Conn: s.db}),
		&gorm.Config{PrepareStmt: prepare, Logger: logger.Discard})
	must(t, err)
	return s, orm, func(ctx context.Context, item int64, name string) error {
		return orm.WithContext(ctx).Model(&Item{ID: item}).Update("name", name).Error
	}
}

// through returns a session of orm that sends its queries to q.
func through(ctx context.Context, orm *gorm.DB, q memo.Querier) *gorm.DB {
	session := orm.Session(&gorm.Session{NewDB: true, Context: ctx})
	session.Statement.ConnPool = q
	return session
}

func gormUser(orm *gorm.DB, id int64) (user User, err error) {
	err = orm.Preload("Items", func(items *gorm.DB) *gorm.DB { return items.Order("id") }).First(&user, id).Error
	return user, err
}

func gormPage(orm *gorm.DB, f func(ctx context.Context, tx *gorm.DB, user int64) ([]string, error)) page {
	return func(ctx context.Context, user int64) (names []string, err error) {
		err = orm.WithContext(ctx).Transaction(func(tx *gorm.DB) error {
			names, err = f(ctx, tx, user)
			return err
		}, readOnly)
		return names, err
	}
}

func TestGORM(t *testing.T) {
	for name, prepare := range map[string]bool{"unprepared": false, "PrepareStmt": true} {
		t.Run(name+"/lone SELECTs", func(t *testing.T) {
			s, orm, write := gormSite(t, prepare, lone)
			s.exercise(t, func(ctx context.Context, id int64) ([]string, error) {
				user, err := gormUser(orm.WithContext(ctx), id)
				return user.names(), err
			}, write)
		})
		t.Run(name+"/read-only transaction", func(t *testing.T) {
			s, orm, write := gormSite(t, prepare)
			s.exercise(t, gormPage(orm, func(_ context.Context, tx *gorm.DB, id int64) ([]string, error) {
				user, err := gormUser(tx, id)
				return user.names(), err
			}), write)
		})
		t.Run(name+"/inside a memoised function", func(t *testing.T) {
			s, orm, write := gormSite(t, prepare)
			find := memo.Cacheable("gormUser", func(ctx context.Context, q memo.Querier, id int64) (User, error) {
				return gormUser(through(ctx, orm, q), id)
			})
			s.exerciseMemo(t, "gormUser", func(ctx context.Context, id int64) ([]string, error) {
				user, err := find(ctx, s.db, id)
				return user.names(), err
			}, write)
		})
		t.Run(name+"/memoised function given its transaction", func(t *testing.T) {
			s, orm, write := gormSite(t, prepare)
			s.exerciseMemo(t, "memoPage", gormPage(orm, func(ctx context.Context, tx *gorm.DB, user int64) ([]string, error) {
				return memoPage(ctx, tx.Statement.ConnPool, user)
			}), write)
		})
		t.Run(name+"/read-write transaction", func(t *testing.T) {
			s, orm, _ := gormSite(t, prepare)
			tx := orm.WithContext(t.Context()).Begin()
			must(t, tx.Error)
			s.ownWrite(t, tx.Statement.ConnPool, func() error { return tx.Rollback().Error })
		})
	}
}

func TestGORMBesideTheQuerierIsNotCached(t *testing.T) {
	s, orm, _ := gormSite(t, false)
	find := memo.Cacheable("gormAstray", func(ctx context.Context, _ memo.Querier, id int64) (User, error) {
		return gormUser(orm.WithContext(ctx), id)
	})
	for _, name := range []string{"drum", "flute"} {
		pgtest.Exec(t, s.outside, "UPDATE items SET name = $1 WHERE id = 3", name)
		user, err := find(txcache.Fresh(t.Context()), s.db, 2)
		must(t, err)
		if diff := cmp.Diff([]string{"bob", name}, user.names()); diff != "" {
			t.Error(diff)
		}
	}
	if diff := cmp.Diff(map[string]uint64{"uncacheable read": 2}, txcache.Stats(s.db).Uncached); diff != "" {
		t.Error(diff)
	}
}

func TestGORMModelAndAutoMigrate(t *testing.T) {
	type Note struct {
		gorm.Model
		Text string
	}
	s, orm, _ := gormSite(t, false, lone)
	for range 2 { // the second time it compares the model with the table
		must(t, orm.AutoMigrate(&Note{}))
		must(t, txcache.Install(t.Context(), s.db))
	}
	must(t, orm.Create([]Note{{Text: "first"}, {Text: "second"}}).Error)
	list := memo.Cacheable("gormNotes", func(ctx context.Context, q memo.Querier, _ int64) (notes []Note, err error) {
		err = through(ctx, orm, q).Order("id").Find(&notes).Error
		return notes, err
	})
	read := func(ctx context.Context, _ int64) (texts []string, err error) {
		notes, err := list(ctx, s.db, 0)
		for _, note := range notes {
			texts = append(texts, note.Text)
		}
		return texts, err
	}
	s.expect(t.Context(), t, read, 0, miss, "first", "second")
	s.expect(t.Context(), t, read, 0, hit, "first", "second")
	must(t, orm.Delete(&Note{}, 1).Error) // a soft delete
	s.expect(t.Context(), t, read, 0, miss, "second")
}
