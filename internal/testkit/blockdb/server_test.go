package blockdb_test

import (
	"database/sql/driver"
	"errors"
	"fmt"
	"testing"

	"github.com/google/go-cmp/cmp"

	"github.com/txcache/txcache/internal/cache/tag"
	"github.com/txcache/txcache/internal/cache/upstream"
	"github.com/txcache/txcache/internal/testkit/blockdb"
)

func pin(t *testing.T, server *blockdb.Server, since upstream.Position) (upstream.Pinned, *upstream.Pin) {
	t.Helper()
	p, err := server.Pin(t.Context(), upstream.Request{Since: since})
	must(t, err)
	return p, &upstream.Pin{Epoch: p.Epoch, TS: p.TS, Snapshot: p.Snapshot}
}

func TestSessionRunsAtPin(t *testing.T) {
	server := blockdb.NewServer(new(blockdb.Store))
	put(t, server.Store(), "a", 1)
	first, at := pin(t, server, upstream.Position{})
	put(t, server.Store(), "b", 1, 2)
	second, _ := pin(t, server, first.Position)
	keys := []tag.Tag{blockdb.ID(1).Tag(), blockdb.ID(2).Tag()}
	if diff := cmp.Diff([]upstream.Step{{From: 1, To: 2, Changes: keys}}, second.Steps); diff != "" {
		t.Errorf("steps (-want +got)\n%s", diff)
	}

	var session upstream.Session = server.NewSession()
	for _, c := range []struct {
		at   *upstream.Pin
		n    int
		want string
		tags []tag.Tag
	}{
		{at, 2, "[97] <nil> ", keys},
		{nil, 2, "[98] [98] ", keys},
		{at, 5, "[97] <nil> <nil> <nil> <nil> ", []tag.Tag{tag.Table(1)}},
	} {
		rows, err := session.Query(t.Context(), c.at, blockdb.Select(1, c.n))
		must(t, err)
		got := ""
		for row := make([]driver.Value, 1); rows.Next(row) == nil; {
			got += fmt.Sprint(row[0], " ")
		}
		set, err := session.Finish(t.Context(), nil)
		must(t, err)
		if got != c.want || !cmp.Equal(set.Tags, c.tags) {
			t.Errorf("got %q with %v, want %q with %v", got, set.Tags, c.want, c.tags)
		}
	}
}

func TestPinsAndTransactionsAreLost(t *testing.T) {
	server := blockdb.NewServer(new(blockdb.Store))
	put(t, server.Store(), "a", 1)
	expect := func(s *blockdb.Session, at *upstream.Pin, want error) {
		t.Helper()
		if _, err := s.Query(t.Context(), at, blockdb.Select(1, 1)); !errors.Is(err, want) {
			t.Errorf("got %v, want %v", err, want)
		}
	}
	p, released := pin(t, server, upstream.Position{})
	_, held := pin(t, server, p.Position)
	begun := server.NewSession()
	expect(begun, released, nil)
	released.Snapshot.Release()
	expect(begun, released, nil)
	expect(server.NewSession(), released, upstream.ErrPinGone)

	server.FailOver(server.Store().Replica(0))
	expect(begun, released, driver.ErrBadConn)
	expect(server.NewSession(), held, upstream.ErrPinGone)
	if next, _ := pin(t, server, p.Position); next.Epoch == p.Epoch || next.TS != 0 || next.Steps != nil {
		t.Errorf("after the failover: %+v", next)
	}
}
