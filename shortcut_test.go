package txcache_test

import (
	"fmt"
	"testing"

	"github.com/txcache/txcache"
	"github.com/txcache/txcache/internal/testkit/pgtest"
)

const sale = "SELECT s.id || u.name FROM sales s JOIN users u ON u.id = s.buyer WHERE s.id = $1"

// busy returns a fixture whose one connection has missed on sale often enough to
// guard it and fetch its join keys by prepared statements.
func busy(t *testing.T, install bool) *fixture {
	f := bare(t, shop+`; CREATE SCHEMA first; INSERT INTO users VALUES (2, 'bob');
		CREATE TABLE sales (id int PRIMARY KEY, buyer int, spare int);
		INSERT INTO sales SELECT n, 1, 2 FROM generate_series(1, 100) n;
		CREATE TABLE more (LIKE sales); INSERT INTO more VALUES (60, 2, 2)`, "txcache_staleness=1h search_path=first,public")
	if install {
		f.must(txcache.Install(t.Context(), f.other))
	}
	f.db.SetMaxOpenConns(1)
	for id := 1; id <= 50; id++ {
		f.read(t.Context(), fmt.Sprint(id, "ann"), miss, sale, id)
	}
	tx := f.begin(txcache.Bypass(t.Context()))
	f.in(tx, "true", uncached, "SELECT sum(generic_plans + custom_plans) > 10 FROM pg_prepared_statements WHERE statement LIKE '%''now''%'")
	f.must(tx.Commit())
	f.read(t.Context(), "51ann", miss, sale, 51)
	return f
}

func TestBusyConnectionNoticesAnOutdatedPin(t *testing.T) {
	for change, want := range map[string]string{
		"TRUNCATE sales; INSERT INTO sales VALUES (60, 2, 2)":                                                         "60bob",
		"UPDATE sales SET buyer = 2; ALTER TABLE sales ALTER spare TYPE bigint":                                       "60bob",
		"ALTER TABLE sales RENAME TO gone; CREATE TABLE sales AS TABLE more":                                          "60bob",
		"CREATE TABLE first.sales AS TABLE more":                                                                      "60bob",
		"UPDATE more SET buyer = 1; ALTER TABLE more INHERIT sales":                                                   "60ann,60ann",
		"UPDATE users SET name = 'x'; ALTER TABLE sales RENAME buyer TO was; ALTER TABLE sales RENAME spare TO buyer": "60x",
	} {
		for _, install := range []bool{false, true} {
			t.Run(fmt.Sprintf("%.30s/%v", change, install), func(t *testing.T) {
				f := busy(t, install)
				f.write(change)
				f.read(t.Context(), want, miss, sale, 60)
				f.read(t.Context(), want, hit, sale, 60)
			})
		}
	}
}

func TestBusyConnectionDoesNotTrustAnOlderPin(t *testing.T) {
	f := busy(t, true)
	old, err := txcache.Pin(t.Context(), f.db)
	f.must(err)
	defer old.Release()
	f.write("TRUNCATE sales; INSERT INTO sales SELECT n, 2 FROM generate_series(1, 100) n")
	for id := 1; id <= 3; id++ {
		f.read(f.fresh(), fmt.Sprint(id, "bob"), miss, sale, id)
	}
	if got, err := column(t.Context(), f.begin(txcache.At(t.Context(), old)), sale, 60); err == nil {
		t.Errorf("read %q at a pin from before TRUNCATE", got)
	}
}

func TestBusyConnectionKeepsJoinKeys(t *testing.T) {
	f := busy(t, true)
	f.write("UPDATE users SET name = 'x' WHERE id = 2")
	f.read(f.fresh(), "51ann", hit, sale, 51)
	f.write("UPDATE users SET name = 'y' WHERE id = 1")
	f.read(f.fresh(), "51y", miss, sale, 51)

	pgtest.Exec(t, f.db, "DEALLOCATE ALL")
	f.read(f.fresh(), "52y", miss, sale, 52)
	f.read(f.fresh(), "52y", hit, sale, 52)
}
