package walfeed

import (
	"database/sql"
	"errors"
	"log/slog"
	"math"
	"os"
	"slices"
	"strconv"
	"strings"
	"sync"
	"testing"

	"github.com/google/go-cmp/cmp"
	"github.com/google/go-cmp/cmp/cmpopts"

	"github.com/txcache/txcache/internal/cache/tag"
	"github.com/txcache/txcache/internal/driver/config"
	"github.com/txcache/txcache/internal/postgres"
	"github.com/txcache/txcache/internal/postgres/keypart"
	"github.com/txcache/txcache/internal/postgres/wire"
	"github.com/txcache/txcache/internal/testkit/pgtest"
)

// A new slot waits for all the server's transactions, so only tests with a server of
// their own run in parallel.
func TestMain(m *testing.M) { os.Exit(pgtest.Main(m)) }

const items = "CREATE TABLE items (id int PRIMARY KEY, name text, price numeric);"

// A reader asks a Feed for changes as the taker of pins does.
type reader struct {
	*testing.T
	dsn  string
	db   *sql.DB
	feed *Feed
	pin  *wire.Link // its transaction stays open until the next poll
	prev postgres.Export
	log  *transcript
}

type transcript struct {
	mu   sync.Mutex
	text string
}

func (l *transcript) Write(line []byte) (int, error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.text += string(line)
	return len(line), nil
}

func (l *transcript) has(text string) bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	return strings.Contains(l.text, text)
}

// newReader runs ddl and then Install. The Feed has not been asked anything yet.
func newReader(t *testing.T, dsn, ddl string) *reader {
	t.Helper()
	r := &reader{T: t, dsn: dsn, db: pgtest.Open(t, "postgres", dsn), log: new(transcript)}
	r.exec(ddl)
	r.must(Install(t.Context(), r.db, nil))
	r.pin = wire.NewLink(wire.NewDialer(r.parse(dsn).Base))
	t.Cleanup(func() { r.pin.Close() })
	r.openFeed(dsn)
	return r
}

// streaming is newReader with the stream started.
func streaming(t *testing.T, dsn, ddl string) *reader {
	t.Helper()
	r := newReader(t, dsn, ddl)
	r.settle()
	return r
}

func (r *reader) parse(dsn string) config.Database {
	d, err := config.ParseDSN(dsn)
	r.must(err)
	d.Logger = slog.New(slog.NewTextHandler(r.log, nil))
	return d
}

func (r *reader) openFeed(dsn string) {
	feed, err := Open(r.parse(dsn))
	r.must(err)
	r.feed = feed.(*Feed)
	r.Cleanup(feed.Close)
}

func (r *reader) must(err error) {
	r.Helper()
	if err != nil {
		r.Fatal(err)
	}
}

func (r *reader) exec(script string) {
	r.Helper()
	pgtest.Exec(r, r.db, script)
}

// begin runs a script that leaves a transaction open, on a connection of its own.
func (r *reader) begin(script string) *sql.Conn {
	r.Helper()
	conn, err := pgtest.Open(r, "postgres", r.dsn).Conn(r.Context())
	r.must(err)
	r.Cleanup(func() { conn.Close() })
	pgtest.Exec(r, conn, "BEGIN; "+script)
	return conn
}

func (r *reader) number(query string) (n int64) {
	r.Helper()
	r.must(r.db.QueryRow(query).Scan(&n))
	return n
}

// await waits for a query to give true.
func (r *reader) await(query string) {
	r.Helper()
	pgtest.Eventually(r, query, func() bool { return r.number("SELECT coalesce(("+query+"), false)::int") == 1 })
}

func (r *reader) oid(table string) uint32 {
	return uint32(r.number("SELECT '" + table + "'::regclass::oid::int8"))
}

// try takes a pin, and moves on to it unless the Feed fails.
func (r *reader) try() (changes []tag.Tag, complete bool, err error) {
	r.Helper()
	results, err := r.pin.Query(r.Context(), "ROLLBACK; BEGIN ISOLATION LEVEL REPEATABLE READ READ ONLY; SELECT pg_current_snapshot()")
	r.must(err)
	next := postgres.Export{Snapshot: results[0][0][0], Epoch: 1}
	changes, complete, err = r.feed.Changes(r.Context(), r.pin, r.prev, next)
	if errors.Is(err, postgres.ErrPinAgain) {
		return r.try()
	} else if err == nil {
		r.prev = next
	}
	return changes, complete, err
}

// poll outlasts a lag, which a busy machine can cause at any time.
func (r *reader) poll() (changes []tag.Tag, complete bool) {
	r.Helper()
	pgtest.Eventually(r, "the stream to pass a pin", func() bool {
		var err error
		if changes, complete, err = r.try(); !errors.Is(err, errLagging) {
			r.must(err)
		}
		return err == nil
	})
	return changes, complete
}

// settle does what follows a schema change, and waits until the Feed vouches again.
func (r *reader) settle() {
	r.Helper()
	r.prev = postgres.Export{}
	pgtest.Eventually(r, "the stream", func() bool {
		_, complete := r.poll()
		return complete
	})
}

// expect checks that the next pin brings exactly want.
func (r *reader) expect(what string, want ...[]tag.Tag) {
	r.Helper()
	got, complete := r.poll()
	got = withoutBuckets(got)
	if diff := cmp.Diff(tag.Compact(slices.Concat(want...), math.MaxInt), got, cmpopts.EquateEmpty()); diff != "" || !complete {
		r.Errorf("%s: complete %v, changes (-want +got):\n%s", what, complete, diff)
	}
}

// write runs a script, and checks that the next pin brings exactly want.
func (r *reader) write(script string, want ...[]tag.Tag) {
	r.Helper()
	r.exec(script)
	r.expect(script, want...)
}

func (r *reader) expectReset(what string) {
	r.Helper()
	if _, complete := r.poll(); complete {
		r.Errorf("%s: the feed vouched for the step", what)
	}
}

// tags returns a tag for each key, written as "a=1,b=2", or with none for all rows.
func (r *reader) tags(table string, columns tag.Columns, keys ...string) []tag.Tag {
	t := tag.Tag{Table: r.oid(table), Columns: columns}
	if len(keys) == 0 {
		return []tag.Tag{t}
	}
	var tags []tag.Tag
	for _, key := range keys {
		var names, values []string
		for part := range strings.SplitSeq(key, ",") {
			name, value, _ := strings.Cut(part, "=")
			names, values = append(names, name), append(values, value)
		}
		t.Key = tag.KeyOf(names, values)
		tags = append(tags, t)
		ranged := keypart.KeyNamed(names)
		ranged[len(names)-1].Form, ranged[len(names)-1].Range = keypart.Integer, true
		if hashes, ok := ranged.Append(nil, values); ok {
			for _, hash := range hashes {
				buckets.Store(hash, true)
			}
		}
	}
	return tags
}

// buckets holds those of each integer that a test has named.
var buckets sync.Map

// withoutBuckets leaves those to the tests of derived keys.
func withoutBuckets(changes []tag.Tag) []tag.Tag {
	return slices.DeleteFunc(changes, func(t tag.Tag) bool { _, is := buckets.Load(t.Key); return is })
}

// ids returns the keys of a range of rows.
func ids(first, last int) (keys []string) {
	for id := first; id <= last; id++ {
		keys = append(keys, "id="+strconv.Itoa(id))
	}
	return keys
}

const all = tag.AllColumns

// changed returns what an UPDATE of the columns at these indexes changes.
func changed(indexes ...int) tag.Columns {
	columns := tag.AnyColumn
	for _, i := range indexes {
		columns |= tag.Column(i)
	}
	return columns
}
