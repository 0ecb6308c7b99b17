package blockdb_test

import (
	"errors"
	"slices"
	"sync"
	"testing"

	"github.com/txcache/txcache/internal/testkit/blockdb"
	"github.com/txcache/txcache/interval"
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func put(t *testing.T, s *blockdb.Store, data string, ids ...blockdb.ID) {
	t.Helper()
	txn := s.BeginRW()
	for _, id := range ids {
		must(t, txn.Put(id, []byte(data)))
	}
	_, err := txn.Commit()
	must(t, err)
}

// get returns a block and its validity as text.
func get(t *testing.T, s *blockdb.Store, ts interval.Timestamp, id blockdb.ID) string {
	t.Helper()
	txn, err := s.BeginRO(ts)
	must(t, err)
	data, valid, err := txn.Get(id)
	must(t, err)
	if data == nil {
		return "none " + valid.String()
	}
	return string(data) + " " + valid.String()
}

func TestGetAtAnyTimestamp(t *testing.T) {
	s := new(blockdb.Store)
	put(t, s, "other", 2)
	put(t, s, "a", 1)
	put(t, s, "other", 2)
	put(t, s, "", 1, 3)
	put(t, s, "other", 2)
	for ts, want := range []string{"none [0,2)", "none [0,2)", "a [2,4)", "a [2,4)", " [4,6+)", " [4,6+)"} {
		if got := get(t, s, interval.Timestamp(ts), 1); got != want {
			t.Errorf("at %d: got %q, want %q", ts, got, want)
		}
	}
	if _, err := s.BeginRO(6); err == nil {
		t.Error("began in the future")
	}
	if got := s.Changed(2, 4); !slices.Equal(got, []blockdb.ID{1, 2, 3}) {
		t.Errorf("changed in (2,4]: %v", got)
	}
	if got := s.Changed(4, 9); !slices.Equal(got, []blockdb.ID{2}) {
		t.Errorf("changed after 4: %v", got)
	}
}

func TestCommitValidates(t *testing.T) {
	for name, c := range map[string]struct {
		reads, writes blockdb.ID
		want          error
	}{
		"read changed":    {1, 5, blockdb.ErrConflict},
		"read created":    {2, 5, blockdb.ErrConflict},
		"written changed": {5, 1, blockdb.ErrConflict},
		"unrelated":       {5, 6, nil},
	} {
		t.Run(name, func(t *testing.T) {
			s := new(blockdb.Store)
			put(t, s, "old", 1)
			txn := s.BeginRW()
			_, _, err := txn.Get(c.reads)
			must(t, errors.Join(err, txn.Put(c.writes, []byte("mine"))))
			put(t, s, "theirs", 1, 2)
			if _, err := txn.Commit(); !errors.Is(err, c.want) {
				t.Fatalf("got %v, want %v", err, c.want)
			}
			if got := get(t, s, s.Latest(), c.writes); (got == "mine [3,4+)") != (c.want == nil) {
				t.Errorf("the block is %q", got)
			}
		})
	}
}

func TestPutsArePrivateUntilCommit(t *testing.T) {
	s, buf := new(blockdb.Store), []byte("mine")
	txn := s.BeginRW()
	must(t, txn.Put(1, buf))
	clear(buf)
	if data, valid, err := txn.Get(1); string(data) != "mine" || !valid.Empty() || err != nil {
		t.Errorf("own put: got %q, %v, %v", data, valid, err)
	}
	txn.Abort()
	_, _, getErr := txn.Get(1)
	_, commitErr := txn.Commit()
	for _, err := range []error{getErr, commitErr, txn.Put(1, nil)} {
		if !errors.Is(err, blockdb.ErrDone) {
			t.Errorf("after Abort: got %v", err)
		}
	}
	if got := get(t, s, s.Latest(), 1); got != "none [0,1+)" {
		t.Errorf("after Abort the block is %q", got)
	}
}

func TestReadOnlyRunsAtItsTimestamp(t *testing.T) {
	s := new(blockdb.Store)
	put(t, s, "a", 1)
	txn, err := s.BeginRO(1)
	must(t, err)
	put(t, s, "b", 1)
	if data, _, _ := txn.Get(1); string(data) != "a" {
		t.Errorf("got %q", data)
	}
	if err := txn.Put(1, nil); !errors.Is(err, blockdb.ErrReadOnly) {
		t.Errorf("Put: got %v", err)
	}
	if ts, err := txn.Commit(); ts != 1 || err != nil {
		t.Errorf("Commit: got %d, %v", ts, err)
	}
}

func TestReplicaDiverges(t *testing.T) {
	s := new(blockdb.Store)
	put(t, s, "a", 1)
	put(t, s, "lost", 1)
	r := s.Replica(1)
	put(t, r, "b", 1)
	got := []string{get(t, s, 2, 1), get(t, r, 1, 1), get(t, r, 2, 1)}
	if !slices.Equal(got, []string{"lost [2,3+)", "a [1,2)", "b [2,3+)"}) {
		t.Errorf("got %q", got)
	}
}

func TestConcurrentAppendsAreNotLost(t *testing.T) {
	const writers, each = 4, 100
	s := new(blockdb.Store)
	var wg sync.WaitGroup
	for range writers {
		wg.Go(func() {
			for done := 0; done < each; {
				txn := s.BeginRW()
				data, _, _ := txn.Get(1)
				_ = txn.Put(1, append(data, 'x'))
				if _, err := txn.Commit(); err == nil {
					done++
				}
			}
		})
	}
	wg.Wait()
	if data, _, _ := s.BeginRW().Get(1); len(data) != writers*each || s.Latest() != writers*each {
		t.Errorf("%d bytes after %d commits, want %d of each", len(data), s.Latest(), writers*each)
	}
}
