package wire_test

import (
	"context"
	"database/sql/driver"
	"errors"
	"os"
	"strings"
	"testing"

	"github.com/google/go-cmp/cmp"
	"github.com/lib/pq"

	"github.com/txcache/txcache/internal/postgres/wire"
	"github.com/txcache/txcache/internal/testkit/pgtest"
)

func TestMain(m *testing.M) { os.Exit(pgtest.Main(m)) }

var check = pgtest.Check

func newDialer(t *testing.T, dsn string) *wire.Dialer {
	connector, err := pq.NewConnector(dsn)
	check(t, err)
	connector.Dialer(new(wire.NetDialer))
	return wire.NewDialer(connector)
}

// newLink returns a dialled Link, and the proxy that it goes through.
func newLink(t *testing.T) (*wire.Link, *pgtest.Proxy) {
	proxy := pgtest.NewProxy(t, pgtest.DSN(t))
	l, err := newDialer(t, proxy.DSN()).Link(t.Context())
	check(t, err)
	t.Cleanup(func() { l.Close() })
	return l, proxy
}

func TestScriptTakesOneTrip(t *testing.T) {
	l, proxy := newLink(t)
	before := proxy.Trips()
	got, err := l.Query(t.Context(), "SET work_mem = '5MB'; SELECT 1, NULL, true, 'é'; SELECT 1 WHERE false; SHOW work_mem")
	check(t, err)
	if diff := cmp.Diff([]wire.Result{{{"1", "", "true", "é"}}, nil, {{"5MB"}}}, got); diff != "" || proxy.Trips() != before+1 {
		t.Errorf("%d trips; results (-want +got):\n%s", proxy.Trips()-before, diff)
	}
	if _, err := l.Query(t.Context(), "SELECT 1; SELECT 1 / 0"); wire.Code(err) != "22012" || !l.Valid() {
		t.Errorf("a late error gives %v, and valid = %v", err, l.Valid())
	}
}

func TestOnlyTheFirstLinkIsDialledAtOnce(t *testing.T) {
	proxy := pgtest.NewProxy(t, pgtest.DSN(t))
	if _, err := newDialer(t, proxy.DSN()+" dbname=absent").Link(t.Context()); wire.Code(err) != "3D000" {
		t.Fatalf("a wrong database gives %v", err)
	}
	d := newDialer(t, proxy.DSN())
	for range 3 {
		l, err := d.Link(t.Context())
		check(t, err)
		defer l.Close()
	}
	if dials := proxy.Dials() - 1; dials != 1 {
		t.Errorf("three idle links made %d dials, want 1", dials)
	}
}

func TestOnlyAFirstUseIsRetried(t *testing.T) {
	l, proxy := newLink(t)
	lost := 0
	l.Lost = func() { lost++ }
	query := func() error {
		_, err := l.Query(t.Context(), "SELECT 1")
		return err
	}
	proxy.Drop()
	if err := l.Retry(t.Context(), query); err != nil || l.Dials() != 2 || lost != 1 {
		t.Fatalf("a first use gives %v, on connection %d, with %d lost", err, l.Dials(), lost)
	}
	proxy.Drop()
	if err := l.Retry(t.Context(), query); err == nil || l.Valid() {
		t.Errorf("a later use gives %v, and valid = %v", err, l.Valid())
	}
}

func TestContextEndsTheWaitForAHungServer(t *testing.T) {
	l, proxy := newLink(t)
	proxy.Stall()
	ctx, cancel := context.WithCancel(t.Context())
	_, err := wire.Call(ctx, l, func(ctx context.Context, base wire.Base) (driver.Result, error) {
		cancel()
		return base.ExecContext(ctx, "SELECT 1", nil)
	})
	if !errors.Is(err, context.Canceled) || l.Valid() {
		t.Errorf("a call gives %v, and valid = %v", err, l.Valid())
	}

	ctx, cancel = context.WithCancel(t.Context())
	hung := pgtest.NewProxy(t, proxy.DSN())
	failed := make(chan error)
	d := newDialer(t, hung.DSN())
	go func() { failed <- wire.NewLink(d).Dial(ctx) }()
	pgtest.Eventually(t, "the dial", func() bool { return hung.Conns() == 1 })
	cancel()
	if err := <-failed; !errors.Is(err, context.Canceled) {
		t.Errorf("a dial gives %v", err)
	}
	pgtest.Eventually(t, "the abandoned socket to close", func() bool { return hung.Conns() == 0 })
}

func TestOIDs(t *testing.T) {
	l, _ := newLink(t)
	got, err := l.Query(t.Context(), "SELECT "+wire.OIDs([]uint32{16, 1<<32 - 1})+"::oid[], "+wire.OIDs(nil)+"::oid[]")
	check(t, err)
	if row := strings.Join(got[0][0], " "); row != "{16,4294967295} {}" {
		t.Errorf("the server read %s", row)
	}
}
