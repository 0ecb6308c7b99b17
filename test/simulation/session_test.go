package simulation

import (
	"context"
	"database/sql/driver"
	"slices"
	"time"

	"github.com/txcache/txcache/internal/cache/tag"
	"github.com/txcache/txcache/internal/cache/upstream"
	"github.com/txcache/txcache/internal/testkit/blockdb"
	"github.com/txcache/txcache/interval"
)

// An upheaval is a commit after which older snapshots show a table as it never was. A
// truncation writes all its blocks, and a redefinition none.
type upheaval struct {
	ts        interval.Timestamp
	table     int
	redefines bool
}

func meaning(table int) tag.Tag { return tag.Meaning(uint32(table) + 1) }

// A session adds settings, upheavals and faults to the block store's, and has a gate wherever
// a real one may wait for the server.
type session struct {
	*blockdb.Session
	actor        *actor
	role, tenant int
	unsure       bool // of the role, which it takes to be the other
	read         op   // the one under way
	ran          []op

	open, pinned bool
	garbled      bool // on a snapshot of its own, it has read what never was
	unguarded    upstream.Settled
}

func (s *session) State(time.Time) (upstream.State, bool) {
	state := upstream.State{Digest: upstream.Digest{byte(s.role)}, Learned: time.Now(), Conspicuous: s.actor.conspicuous}
	if s.unsure {
		state.Digest[0] ^= 1
	}
	return state, !s.unsure
}

func (s *session) Learn(context.Context) error {
	if s.unsure {
		s.actor.yield()
	}
	s.unsure = false
	return nil
}

func (s *session) Settings(context.Context, []string) (upstream.Digest, error) {
	s.actor.yield()
	return upstream.Digest{byte(s.tenant)}, nil
}

func (s *session) Tick(ctx context.Context, r upstream.Request) (upstream.Tick, error) {
	s.unsure = false
	return s.actor.node.storage.tick(s.actor, func() (upstream.Tick, error) { return s.Session.Tick(ctx, r) })
}

func (s *session) Locate(ctx context.Context, r upstream.Request) (upstream.Tick, error) {
	t, err := s.actor.node.storage.tick(s.actor, func() (upstream.Tick, error) { return s.Session.Locate(ctx, r) })
	s.began(err, false)
	return t, err
}

func (s *session) Begin(ctx context.Context, at upstream.Snapshot) error {
	s.actor.yield()
	defer s.actor.yield()
	if at != nil {
		at = at.(*countedSnapshot).Snapshot
	}
	err := s.Session.Begin(ctx, at)
	s.began(err, at != nil)
	return err
}

func (s *session) began(err error, pinned bool) {
	s.open, s.pinned, s.unsure, s.garbled, s.unguarded, s.ran = err == nil, pinned, false, false, upstream.Settled{}, nil
}

// first returns the first block that a read gives in this session.
func (s *session) first(read op) block {
	switch read.kind {
	case byRole:
		return read.first + block(s.role)
	case byTenant:
		return read.first + block(s.tenant)
	}
	return read.first
}

func (s *session) Query(ctx context.Context, _ *upstream.Query) (driver.Rows, error) {
	s.actor.yield()
	defer s.actor.yield()
	w, first, table := s.actor.world, s.first(s.read).id(), s.read.first.table()
	if s.ran = append(s.ran, s.read); w.fault("query fails", 100) {
		return nil, errRefused
	}
	s.unguarded.Uses = append(s.unguarded.Uses, meaning(table))
	if !s.open {
		return s.Session.Query(ctx, blockdb.Select(first, s.read.n))
	}
	ts, _ := s.Timestamp(ctx)
	since := slices.DeleteFunc(slices.Clone(w.upheavals), func(u upheaval) bool { return u.table != table || u.ts <= ts })
	if len(since) == 0 {
		return s.Session.Query(ctx, blockdb.Select(first, s.read.n))
	}
	w.counts["garbled reads"]++
	s.garbled = !s.pinned
	s.unguarded.Replaced = s.unguarded.Replaced || slices.ContainsFunc(since, func(u upheaval) bool { return !u.redefines })
	rows, err := s.Session.Query(ctx, blockdb.Select(first+width, s.read.n)) // never written
	if err == nil {
		_, err = s.Session.Query(ctx, blockdb.Select(first, s.read.n)) // for its tags
	}
	return rows, err
}

func (s *session) Finish(ctx context.Context, rowsErr error) (*upstream.ReadSet, error) {
	s.actor.yield()
	set, err := s.Session.Finish(ctx, rowsErr)
	switch s.read.kind {
	case byTenant:
		set.Settings = []string{"app.tenant"}
	case readClock:
		set.Reason = upstream.Reason{Kind: "clock"}
	}
	set.Untracked = s.read.first.table() == untracked
	return set, err
}

func (s *session) Settle(ctx context.Context, o upstream.Settlement) (settled upstream.Settled, _ error) {
	s.actor.yield()
	if o.Guard {
		settled, s.unguarded = s.unguarded, upstream.Settled{}
	}
	if s.open && (o.Last || o.Guard && s.pinned || o.Vital && s.actor.fault("no connection to spare", 10)) && !s.actor.oneIn(4) {
		_ = s.End(true)
	}
	if settled.Open = s.open; !s.open && o.Tick != nil && s.actor.oneIn(2) {
		if t, err := s.Tick(ctx, *o.Tick); err == nil {
			settled.Tick = &t
		}
	}
	return settled, nil
}

func (s *session) End(commit bool) error {
	s.open = false
	return s.Session.End(commit)
}
