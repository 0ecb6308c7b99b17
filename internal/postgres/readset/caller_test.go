package readset

import (
	"testing"
	"time"
)

func TestExact(t *testing.T) {
	c, _ := loadSchema(t)
	c.run(`CREATE SCHEMA tenant; CREATE TABLE tenant.logs (id int);
		CREATE FUNCTION sold() RETURNS bigint STABLE LANGUAGE sql AS 'SELECT count(*) FROM items'`)
	c.begin()
	for text, want := range map[string]bool{
		sellerOfItem: true, "TABLE offers": true, "SELECT 1": true, "SELECT now() FROM users": true,
		"TABLE events": false, "TABLE events_a": false, "SELECT sold()": false, "SELECT FROM tenant.logs, logs": false,
		"WITH offers AS (SELECT 1) TABLE offers": false, "WITH users (a) AS (SELECT 1) TABLE users": false,
		"SELECT set_config('a.b', 'c', true)": false,
	} {
		if a, _ := c.analyze(text); a.Exact != want {
			t.Errorf("%s: got %v", text, a.Exact)
		}
	}
}

func TestUnfetchedWidens(t *testing.T) {
	c, _ := loadSchema(t)
	users := c.oids("regclass", "users")[0]
	c.begin()
	a, st := c.analyze(sellerOfItem)
	for _, asks := range []bool{false, true} {
		x := a.Execute(st, named(int64(1)))
		if asks {
			x.Companion()
		}
		x.Unfetched()
		read, err := x.Read(t.Context(), nil)
		if err != nil || len(read.Tags) != 2 || read.Tags[0].Table != users || read.Tags[0].Key != 0 || read.Tags[1].Key != key("id", "1") {
			t.Errorf("%+v, %v", read, err)
		}
	}
}

func TestDearCompanionRests(t *testing.T) {
	c, _ := loadSchema(t)
	c.begin()
	a, st := c.analyze(sellerOfItem)
	// run returns how many of n executions have a companion, which takes the given times in turn.
	run := func(n int, times ...time.Duration) (fetched int) {
		for range n {
			x := a.Execute(st, named(int64(1)))
			if query, _ := x.Companion(); query != "" {
				x.Cost(time.Millisecond, times[fetched%len(times)]*time.Millisecond)
				fetched++
			} else if read, err := x.Read(t.Context(), nil); err != nil || read.Tags[0].Key != 0 {
				t.Fatalf("without a companion: %+v, %v", read, err)
			}
		}
		return fetched
	}
	if n := run(100, 500, 1, 2, 1); n != 100 {
		t.Errorf("a few slow runs left %d companions of 100", n)
	}
	if n := run(1000, 40); n > 8 {
		t.Errorf("%d dear companions in 1000 runs", n)
	}
	if run(400, 1); run(100, 1) != 100 {
		t.Error("a companion that became cheap is still left out")
	}
}
