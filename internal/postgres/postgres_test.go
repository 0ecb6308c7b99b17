package postgres

import (
	"context"
	"database/sql"
	"database/sql/driver"
	"errors"
	"log/slog"
	"os"
	"slices"
	"testing"
	"time"

	"github.com/lib/pq"

	"github.com/txcache/txcache/internal/cache/tag"
	"github.com/txcache/txcache/internal/cache/upstream"
	"github.com/txcache/txcache/internal/encoding/sqltext"
	"github.com/txcache/txcache/internal/postgres/schema"
	"github.com/txcache/txcache/internal/postgres/wire"
	"github.com/txcache/txcache/internal/testkit/pgtest"
)

func TestMain(m *testing.M) { os.Exit(pgtest.Main(m)) }

// A rig is one session on an installed database, and another client.
type rig struct {
	*testing.T
	*Session
	other *sql.DB
	last  upstream.Tick
	items uint32
}

func newRig(t *testing.T) *rig {
	dsn := pgtest.DSN(t)
	r := &rig{T: t, other: pgtest.Open(t, "postgres", dsn)}
	pgtest.Exec(t, r.other, "CREATE TABLE items (id int PRIMARY KEY, v int); INSERT INTO items VALUES (1, 1)")
	pgtest.Check(t, schema.Install(t.Context(), r.other, schema.Options{}))
	connector, err := pq.NewConnector(dsn)
	pgtest.Check(t, err)
	dialer := wire.NewDialer(connector)
	db, link := New(Options{Dialer: dialer, Logger: slog.New(slog.DiscardHandler), AnalysisBytes: 1 << 20}), wire.NewLink(dialer)
	t.Cleanup(func() { link.Close(); db.Close() })
	r.Session, r.items = db.NewSession(link).(*Session), pgtest.Value[uint32](t, r.other, "SELECT 'items'::regclass::oid")
	r.changes()
	return r
}

// changes takes a tick, and returns what has changed since the last.
func (r *rig) changes() (changes []tag.Tag) {
	tick, err := r.Tick(r.Context(), upstream.Request{Since: r.last.Position})
	pgtest.Check(r, err)
	for _, step := range tick.Steps {
		changes = append(changes, step.Changes...)
	}
	r.last = tick
	return changes
}

func (r *rig) run(text string) (*upstream.ReadSet, error) {
	q := &upstream.Query{Statement: sqltext.Parse(text), Version: upstream.Digest{1}, Tracked: true}
	q.Uncached = q.Kind != sqltext.Select && q.Kind != sqltext.Setter
	q.Run = func(ctx context.Context) (driver.Rows, error) {
		return r.link.Stream(ctx, func(ctx context.Context, base wire.Base) (driver.Rows, error) {
			return base.QueryContext(ctx, text, nil)
		}, nil)
	}
	rows, err := r.Query(r.Context(), q)
	if err != nil {
		return nil, err
	}
	return r.Finish(r.Context(), rows.Close())
}

func TestTicksReportWhatChanged(t *testing.T) {
	r := newRig(t)
	key := tag.Tag{Table: r.items, Key: tag.KeyOf([]string{"id"}, []string{"1"}), Columns: tag.AllColumns}
	other := tag.Tag{Table: r.items, Key: tag.KeyOf([]string{"id"}, []string{"2"}), Columns: tag.AllColumns}
	for _, c := range []struct {
		write    string
		has, not tag.Tag
	}{
		{"UPDATE items SET v = 2", key, other},
		{"GRANT SELECT ON items TO PUBLIC", other, tag.Meaning(r.items)},
		{"ALTER TABLE items RENAME v TO w", tag.Meaning(r.items), tag.Schema},
		{"TRUNCATE txcache.log", tag.Schema, tag.Meaning(r.items)},
	} {
		pgtest.Exec(t, r.other, c.write)
		if got := r.changes(); !slices.ContainsFunc(got, c.has.Overlaps) || slices.ContainsFunc(got, c.not.Overlaps) {
			t.Errorf("%s: got %v, want %v and not %v", c.write, got, c.has, c.not)
		}
	}
}

func TestOnlyAReplayableTransactionEndsEarly(t *testing.T) {
	r := newRig(t)
	for text, want := range map[string]phase{
		"SELECT v FROM items":                     replayable,
		"SET LOCAL TIME ZONE 'UTC'":               replayable,
		"SET TIME ZONE 'UTC'":                     bound,
		"SAVEPOINT s":                             bound,
		"SELECT pg_advisory_xact_lock(1)":         bound,
		"DECLARE c CURSOR FOR SELECT 1":           bound,
		"SELECT 1 / (v - v) FROM items":           aborted,
		"COMMIT; BEGIN; SELECT 1 FROM pg_am":      detached,
		"SELECT v FROM items WHERE now() IS NULL": bound,
	} {
		pgtest.Check(t, r.Begin(t.Context(), nil))
		if _, err := r.run(text); (err != nil) != (want == aborted) || r.phase != want {
			t.Errorf("%s: phase %d and %v, want %d", text, r.phase, err, want)
		}
		settled, err := r.Settle(t.Context(), upstream.Settlement{Last: true, Tick: &upstream.Request{Since: r.last.Position}})
		if ends := want == replayable; err != nil || settled.Open == ends || (settled.Tick != nil) != ends {
			t.Errorf("%s: %+v, %v", text, settled, err)
		}
		pgtest.Check(t, r.End(false))
	}
}

func TestGuardAtAPin(t *testing.T) {
	r := newRig(t)
	pinned, err := r.db.Pin(t.Context(), upstream.Request{Since: r.last.Position})
	pgtest.Check(t, err)
	for _, truncated := range []bool{false, true} {
		pgtest.Check(t, r.Begin(t.Context(), pinned.Snapshot))
		set, err := r.run("SELECT v FROM items WHERE id = 1")
		pgtest.Check(t, err)
		settled, err := r.Settle(t.Context(), upstream.Settlement{Guard: true})
		if err != nil || settled.Replaced != truncated || !slices.Contains(settled.Uses, tag.Meaning(r.items)) || len(set.Tags) != 1 || set.Tags[0].Key == 0 {
			t.Errorf("truncated %t: %+v with %v, %v", truncated, settled, set.Tags, err)
		}
		pgtest.Exec(t, r.other, "TRUNCATE items")
	}
	pinned.Snapshot.Release()
	pgtest.Eventually(t, "the pin to be gone", func() bool {
		defer r.End(false) //nolint:errcheck // it has only begun
		return errors.Is(r.Begin(t.Context(), pinned.Snapshot), upstream.ErrPinGone)
	})
}

func TestView(t *testing.T) {
	v, err := parseView("4294967290:4294967299:4294967291,4294967297")
	if err != nil || v.ts != 4294967297 {
		t.Fatalf("got %+v, %v", v, err)
	}
	for xid, want := range map[uint32]bool{4294967290: true, 4294967291: false, 1: false, 2: true, 3: false} {
		if v.finished(xid) != want {
			t.Errorf("finished(%d) is %t", xid, !want)
		}
	}
}

func TestOneReloadCountsOnce(t *testing.T) {
	var r reloads
	var first, second process
	for i, c := range []struct {
		p            *process
		loaded, want int64
	}{{&first, 1, 1}, {&second, 1, 1}, {&first, 5, 5}, {&second, 9, 5}, {&second, 12, 12}} {
		time.Sleep(time.Microsecond)
		if got := r.note(c.p, c.loaded); got != c.want {
			t.Errorf("step %d: got %d, want %d", i, got, c.want)
		}
	}
}

func TestAnAuditIsNotLostWithAnotherProcessesTick(t *testing.T) {
	r := newRig(t)
	own := r.last.Position
	pgtest.Exec(t, r.other, "UPDATE pg_class SET relacl = '{}' WHERE relname = 'items'") // fires no event trigger
	audit := func() bool {
		pgtest.Exec(t, r.other, "SELECT pg_current_xact_id()")
		r.db.surveys.audited.Store(nil)
		return slices.Contains(r.changes(), tag.Table(r.items))
	}
	if !audit() {
		t.Fatal("the audit found nothing")
	}
	if r.last = Adopt(r.last, own); !audit() {
		t.Error("a process that had passed that step does not find the change")
	}
	if audit() {
		t.Error("it is found again and again")
	}
}
