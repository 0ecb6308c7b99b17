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

func pin(t *testing.T, server *blockdb.Server, since upstream.Position) (upstream.Pinned, upstream.Snapshot) {
	t.Helper()
	p, err := server.Pin(t.Context(), upstream.Request{Since: since})
	must(t, err)
	return p, p.Snapshot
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
		at   upstream.Snapshot
		n    int
		want string
		tags []tag.Tag
	}{
		{at, 2, "[97] <nil> ", keys},
		{nil, 2, "[98] [98] ", keys},
		{at, 5, "[97] <nil> <nil> <nil> <nil> ", []tag.Tag{tag.Table(keys[0].Table)}},
	} {
		must(t, session.Begin(t.Context(), c.at))
		rows, err := session.Query(t.Context(), blockdb.Select(1, c.n))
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
	expect := func(got, want error) {
		t.Helper()
		if !errors.Is(got, want) {
			t.Errorf("got %v, want %v", got, want)
		}
	}
	p, released := pin(t, server, upstream.Position{})
	_, held := pin(t, server, p.Position)
	begun := server.NewSession()
	query := func() error {
		_, err := begun.Query(t.Context(), blockdb.Select(1, 1))
		return err
	}
	expect(begun.Begin(t.Context(), released), nil)
	released.Release()
	expect(query(), nil)
	expect(server.NewSession().Begin(t.Context(), released), upstream.ErrPinGone)

	server.FailOver(server.Store().Replica(0))
	expect(query(), driver.ErrBadConn)
	expect(server.NewSession().Begin(t.Context(), held), upstream.ErrPinGone)
	if next, _ := pin(t, server, p.Position); next.Epoch == p.Epoch || next.TS != 0 || next.Steps != nil {
		t.Errorf("after the failover: %+v", next)
	}
}
