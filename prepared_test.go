package txcache_test

import (
	"database/sql"
	"fmt"
	"testing"

	"github.com/txcache/txcache"
	"github.com/txcache/txcache/internal/testkit/pgtest"
)

// through checks a read by stmt in tx.
func (f *fixture) through(tx *sql.Tx, stmt *sql.Stmt, want string, how outcome, arg any) {
	f.Helper()
	f.expect(want, how, func() (got string, err error) {
		err = tx.StmtContext(f.Context(), stmt).QueryRowContext(f.Context(), arg).Scan(&got)
		return got, err
	})
}

func TestOldStatementDoesNotShareItsTimeZone(t *testing.T) {
	const query = "SELECT count(*) FROM events WHERE at < '2020-01-01 00:00' AND id < $1"
	f := installed(t, "CREATE TABLE events AS SELECT 0 AS id, '2019-12-31 20:00Z'::timestamptz AS at", "timezone=UTC")
	f.db.SetMaxOpenConns(1)
	stmt, err := f.db.Prepare(query)
	f.must(err)
	for i, zone := range []string{"UTC", "UTC", "UTC", "Asia/Tokyo", "Asia/Tokyo", "Asia/Tokyo", "UTC"} {
		tx, want := f.begin(t.Context()), map[string]string{"UTC": "1", "Asia/Tokyo": "0"}[zone]
		pgtest.Exec(t, tx, "SET LOCAL timezone = '"+zone+"'")
		f.through(tx, stmt, want, miss, 1+i)
		f.in(tx, want, hit, query, 1+i)
		f.must(tx.Commit())
	}
	f.must(stmt.Close())
	f.in(f.db, "0", uncached, "SELECT count(*) FROM pg_prepared_statements WHERE NOT from_sql")
}

func TestOldStatementDoesNotShareItsParameterTypes(t *testing.T) {
	for _, from := range []string{"weights", "shown"} {
		for _, install := range []bool{false, true} {
			t.Run(fmt.Sprint(from, "/", install), func(t *testing.T) {
				const view = "CREATE VIEW shown AS TABLE weights"
				query := "SELECT count(*) FROM " + from + " WHERE kg = $1"
				f := bare(t, "CREATE TABLE weights (kg float4); "+view, "")
				if f.db.SetMaxOpenConns(1); install {
					f.must(txcache.Install(t.Context(), f.other))
				}
				stmt, err := f.db.Prepare(query)
				f.must(err)
				for i := range 3 {
					tx := f.begin(f.fresh())
					f.through(tx, stmt, "0", miss, i)
					f.must(tx.Commit())
				}
				f.write("DROP VIEW shown; ALTER TABLE weights ALTER kg TYPE float8; INSERT INTO weights VALUES (0.1); " + view)

				tx := f.begin(f.fresh())
				f.through(tx, stmt, "1", miss, 0.1)
				f.in(tx, "1", hit, query, 0.1)
			})
		}
	}
}
