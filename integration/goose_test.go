package integration

import (
	"context"
	"os"
	"strings"
	"testing"
	"testing/fstest"

	"github.com/pressly/goose/v3"

	"github.com/txcache/txcache"
	"github.com/txcache/txcache/internal/postgres/wire"
	"github.com/txcache/txcache/internal/testkit/pgtest"
	"github.com/txcache/txcache/memo"
)

func plainItems(ctx context.Context, q memo.Querier, _ int64) ([]string, error) {
	var rows string
	err := q.QueryRowContext(ctx, "SELECT string_agg(i::text, ' ' ORDER BY i) FROM items i").Scan(&rows)
	return strings.Fields(rows), err
}

func TestGoose(t *testing.T) {
	t.Run("lone SELECTs", func(t *testing.T) { migrate(t, bareSite(t, lone), plainItems) })
	t.Run("memoised function", func(t *testing.T) { migrate(t, bareSite(t), memo.Cacheable("allItems", plainItems)) })
}

func migrate(t *testing.T, s *site, allItems func(context.Context, memo.Querier, int64) ([]string, error)) {
	ctx := t.Context()
	migrations, err := goose.NewProvider(goose.DialectPostgres, s.db, os.DirFS("testdata/migrations"))
	must(t, err)
	after := func(_ *goose.MigrationResult, err error) func(want ...string) {
		return func(want ...string) {
			t.Helper()
			must(t, err)
			s.expect(ctx, t, on(s.db, allItems), 0, miss, want...)
			s.expect(ctx, t, on(s.db, allItems), 0, hit, want...)
		}
	}
	after(migrations.UpByOne(ctx))("(1,lamp)")
	after(migrations.UpByOne(ctx))("(1,lamp,5)")
	must(t, txcache.Install(ctx, s.db))
	after(migrations.UpByOne(ctx))("(1,lamp,5.00)", "(2,desk,7.00)")
	after(migrations.UpByOne(ctx))("(1,LAMP,5.00)", "(2,DESK,7.00)")
	must(t, txcache.Install(ctx, s.db))
	after(migrations.Down(ctx))("(1,lamp,5.00)", "(2,desk,7.00)")
	after(migrations.Down(ctx))("(1,lamp,5)")
	after(migrations.Down(ctx))("(1,lamp)")

	_, err = migrations.Down(ctx)
	must(t, err)
	if rows, err := allItems(ctx, s.db, 0); wire.Code(err) != "42P01" {
		t.Errorf("of a dropped table, got %v, %v", rows, err)
	}
}

func TestGooseRunsInstallSQL(t *testing.T) {
	s := bareSite(t)
	pgtest.Exec(t, s.outside, schema)
	script, err := txcache.InstallSQL(t.Context(), s.db)
	must(t, err)
	migrations, err := goose.NewProvider(goose.DialectPostgres, s.db, fstest.MapFS{
		"1_txcache.sql": {Data: []byte("-- +goose Up\n-- +goose StatementBegin\n" + script + "\n-- +goose StatementEnd\n")},
	})
	must(t, err)
	_, err = migrations.Up(t.Context())
	must(t, err)
	s.exerciseMemo(t, "memoPage", on(s.db, memoPage), s.rename)
}
