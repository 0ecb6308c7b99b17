package helpdesk

import (
	"os"
	"strings"
	"testing"

	"github.com/txcache/txcache/internal/testkit/pgtest"
)

func TestMain(m *testing.M) { os.Exit(pgtest.Main(m)) }

func TestRequests(t *testing.T) {
	proxy, size := pgtest.NewProxy(t, pgtest.DSN(t)), Size{People: 10, Tickets: 20}
	db := pgtest.Open(t, "postgres", proxy.DSN())
	for _, statement := range size.Script() {
		pgtest.Exec(t, db, statement)
	}
	const requests = 40
	visit := func(writes float64) (err error) {
		v := Visitors(db, size, 1, writes, 0)[0]
		for i := 0; i < requests && err == nil; i++ {
			err = v.Interact(t.Context())
		}
		return err
	}
	// The hit rate is worked out from Reads. A statement with arguments takes two round trips.
	for writes := range 2 {
		before := proxy.Trips()
		pgtest.Check(t, visit(float64(writes)))
		if got, want := proxy.Trips()-before, int64(2*requests*(Reads+writes)); got != want {
			t.Errorf("with %d writes in each request, %d round trips, want %d", writes, got, want)
		}
	}

	pgtest.Exec(t, db, `CREATE FUNCTION lose() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN DELETE FROM replies; RETURN NULL; END $$;
		CREATE TRIGGER lose AFTER INSERT ON replies EXECUTE FUNCTION lose()`)
	if err := visit(1); err == nil || !strings.Contains(err.Error(), "after writing reply") {
		t.Errorf("a page without the visitor's own reply gives %v", err)
	}
}
