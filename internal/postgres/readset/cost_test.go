package readset

import (
	"database/sql/driver"
	"slices"
	"strconv"
	"testing"
	"time"

	"github.com/txcache/txcache/internal/cache/tag"
)

func TestCompanionReadsNoMoreThanTheStatement(t *testing.T) {
	c, _ := loadSchema(t)
	c.run(`CREATE TABLE members (email text, nick varchar(9), code int, deleted bool, gone date, state state, region int);
		CREATE UNIQUE INDEX ON members (email) WHERE NOT deleted;
		CREATE INDEX ON members (nick) WHERE gone IS NULL AND state = 'open';
		CREATE INDEX ON members (code) WHERE region > 0 AND nick IN ('n7', 'n8', 'n9');
		INSERT INTO members SELECT n, 'n' || n, n, false, NULL, 'open', 1 FROM generate_series(1, 2000) n;
		CREATE VIEW active AS SELECT * FROM members WHERE gone IS NULL AND state = 'open';
		CREATE TABLE visits (who int, at timestamptz, region int) PARTITION BY RANGE (at); CREATE INDEX ON visits (who);
		CREATE TABLE visits_old PARTITION OF visits DEFAULT;
		CREATE TABLE visits_new PARTITION OF visits FOR VALUES FROM ('2020-01-01') TO (MAXVALUE);
		INSERT INTO visits SELECT 7, '2010-01-01', 2 FROM generate_series(1, 500); INSERT INTO visits VALUES (7, '2021-01-01', 1);
		ANALYZE members, visits`)
	c.begin()
	rowsRead := func() int {
		n, _ := strconv.Atoi(c.run("SELECT sum(seq_tup_read + idx_tup_fetch) FROM pg_stat_xact_user_tables")[0][0][0])
		return n
	}
	for from, args := range map[string][]driver.Value{
		"members m WHERE m.email = $1 AND NOT m.deleted":                               {"7"},
		"members m WHERE m.nick = $1 AND m.gone IS NULL AND m.state = 'open'":          {"n7"},
		"active m WHERE m.nick = $1":                                                   {"n7"},
		"members m WHERE m.code = 7 AND m.region > 0 AND m.nick IN ('n7', 'n8', 'n9')": nil,
		"visits m WHERE m.who = $1 AND m.at >= $2":                                     {int64(7), time.Date(2020, 6, 1, 0, 0, 0, 0, time.UTC)},
	} {
		a, st := c.analyze("SELECT r.name FROM regions r, " + from + " AND r.id = m.region")
		before := rowsRead()
		tags := c.read(a, st, args...).Tags
		if n := rowsRead() - before; n < 1 || n > 3 || tags[0].Key != key("id", "1") || tags[1].Table == tags[0].Table {
			t.Errorf("%s: read %d rows, and got %v", from, n, tags)
		}
	}
}

func TestCompanionFetchesEachKeyOnce(t *testing.T) {
	c, _ := loadSchema(t)
	c.run("INSERT INTO bids SELECT 3, n, n % 2 FROM generate_series(1, 600) n")
	c.begin()
	a, st := c.analyze("SELECT u.name FROM bids b JOIN users u ON u.id = b.bidder WHERE b.item = $1")
	x := a.Execute(st, named(int64(3)))
	query, params := x.Companion()
	result := c.run("PREPARE companion AS " + query + "; EXECUTE companion (" + params[0] + ")")[0]
	x.Fetched(result)
	if read, err := x.Read(t.Context(), nil); err != nil || len(result) != 2 || len(read.Tags) != 3 {
		t.Errorf("%d rows gave %+v, %v", len(result), read, err)
	}
}

func TestPartitionsPastTheCapCountAsAWhole(t *testing.T) {
	c, _ := loadSchema(t)
	c.run(`CREATE TABLE days (day int, id int, PRIMARY KEY (id, day)) PARTITION BY LIST (day);
		DO $$BEGIN FOR n IN 1..9 LOOP EXECUTE format('CREATE TABLE day%s PARTITION OF days FOR VALUES IN (%1$s)', n); END LOOP; END$$`)
	c.begin()
	a, st := c.analyze("SELECT day FROM days WHERE id BETWEEN 1 AND 200")
	tags := c.read(a, st).Tags
	for i, table := range a.Relations {
		touched := func(id string) bool {
			return slices.ContainsFunc(tags, tag.Tag{Table: table, Key: key("id", id), Columns: tag.AllColumns}.Overlaps)
		}
		if !touched("1") || !touched("200") || touched("201") != (i >= 5) {
			t.Errorf("table %d: inside %v, outside %v", i, touched("1"), touched("201"))
		}
	}
	if len(tags) > maxTags {
		t.Errorf("%d tags", len(tags))
	}
}
