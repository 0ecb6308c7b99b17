package cluster_test

import (
	"context"
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/txcache/txcache"
	"github.com/txcache/txcache/internal/testkit/feedtest"
	"github.com/txcache/txcache/internal/testkit/pgtest"
	"github.com/txcache/txcache/internal/testkit/redistest"
	"github.com/txcache/txcache/memo"
)

func entryKeys(t testing.TB, servers ...*redistest.Server) (keys []string) {
	t.Helper()
	for _, r := range servers {
		found, err := r.Do(t, "KEYS", "txcache:1:entry:*").StringSlice()
		check(t, err)
		keys = append(keys, found...)
	}
	return keys
}

// sharing runs read, and waits until it has put n more entries in Redis. A memoised
// call that misses makes two: its own and its query's.
func sharing(t testing.TB, n int, read func(), servers ...*redistest.Server) {
	t.Helper()
	want := len(entryKeys(t, servers...)) + n
	read()
	pgtest.Eventually(t, "entries to reach Redis", func() bool { return len(entryKeys(t, servers...)) >= want })
}

func TestProcessesShareEntriesAndTokens(t *testing.T) {
	t.Parallel()
	t.Run("cluster", func(t *testing.T) {
		c := redistest.StartCluster(t)
		testSharing(t, newSite(t, c.URL()), c...)
		for _, r := range c {
			if len(entryKeys(t, r)) == 0 {
				t.Errorf("the server at %s has no entries", r.Addr())
			}
		}
	})
	feedtest.Each(t, func(t *testing.T, feed feedtest.Feed) {
		r := redistest.Start(t)
		testSharing(t, siteAt(t, feed, pgtest.Start(t, feed.Settings...).DSN(t), patient(r.URL())), r)
	})
}

func testSharing(t *testing.T, s *site, servers ...*redistest.Server) {
	pgtest.Eventually(t, "the daemon to lead", s.spawn("daemon").log.leads)
	a, b := s.spawn("node"), s.spawn("node")
	sharing(t, 2, func() { a.join() }, servers...)
	b.join()

	for id := range slots - 1 {
		o := order{Read: []int{id}, MaxAge: -1}
		sharing(t, 2, func() { a.expect(o, id, fromDatabase) }, servers...)
		s.tick()
		b.expect(o, id, fromRedis)
		b.expect(o, id, fromMemory)
	}

	for value := 100; value < 110; value++ {
		token := a.do(order{Write: &[2]int{1, value}}).Token
		b.expect(order{Read: []int{1}, MaxAge: time.Hour, After: token}, value, fromDatabase)
		b.expect(order{Read: []int{2}, MaxAge: time.Hour, After: token}, 2, fromMemory)
	}

	// A node that starts cold has the history to tell good entries from outdated ones.
	s.set(3, 300)
	cold := s.spawn("node")
	cold.expect(order{Read: []int{3}}, 300, fromDatabase)
	cold.expect(order{Read: []int{4}, Through: "query"}, 4, fromRedis)
}

func TestBuildsShareOnlyVersionedFunctions(t *testing.T) {
	t.Parallel()
	r := redistest.Start(t)
	s := newSite(t, r.URL())
	s.daemon("")
	old, deployed := s.spawn("node"), s.spawnFrom(otherBuild(t), "node")
	sharing(t, 3, func() {
		old.join()
		deployed.join()
	}, r)
	sharing(t, 3, func() {
		old.expect(order{Read: []int{1}}, 1, fromDatabase)
		old.do(order{Read: []int{1}, Through: "version"})
	}, r)
	deployed.expect(order{Read: []int{1}, Through: "version", MaxAge: -1}, 1, fromRedis)
	// The function runs, which counts as a miss, though its query is shared.
	deployed.expect(order{Read: []int{1}}, 1, fromDatabase)
}

func TestChangedResultTypeIsNotShared(t *testing.T) {
	t.Parallel()
	r := redistest.Start(t)
	s := newSite(t, r.URL())
	s.daemon("")
	a, b := s.node("").join(), s.node("").join()
	type before struct{ Value, Double int }
	type after struct{ Double, Value int }
	old := memo.Cacheable("pair", func(ctx context.Context, q memo.Querier, id int) (before, error) {
		v, err := readSlot(ctx, q, id)
		return before{v, 2 * v}, err
	}, memo.Version("1"))
	changed := memo.Cacheable("pair", func(ctx context.Context, q memo.Querier, id int) (after, error) {
		v, err := readSlot(ctx, q, id)
		return after{2 * v, v}, err
	}, memo.Version("1"))
	sharing(t, 2, func() {
		_, err := old(t.Context(), a.DB, 5)
		check(t, err)
	}, r)
	got, err := changed(txcache.Fresh(t.Context()), b.DB, 5)
	if stats := txcache.Stats(b.DB); err != nil || got != (after{10, 5}) || stats.SharedHits != 1 || stats.Misses != 1 {
		t.Errorf("got %+v, %v with %+v; want only the query to be shared", got, err, stats)
	}
}

func TestEntriesAreKeptApart(t *testing.T) {
	t.Parallel()
	r := redistest.Start(t)
	server := pgtest.Start(t) // a new role empties the caches of a whole server
	s := siteAt(t, feedtest.Feeds[0], server.DSN(t), patient(r.URL()))
	other := siteAt(t, feedtest.Feeds[0], server.DSN(t), patient(r.URL()))
	role := pgtest.Role(t, s.plain, "")
	other.set(1, 100)
	s.exec(`CREATE SCHEMA tenant; CREATE VIEW tenant.slots AS SELECT id, value + 200 AS value FROM public.slots;
		GRANT SELECT ON slots TO %s; ALTER TABLE slots ENABLE ROW LEVEL SECURITY`, role)
	s.daemon("")
	other.daemon("")

	sharing(t, 2, func() { s.node("").join().expect(1, 1, fromDatabase) }, r)
	s.node("").join().expect(1, 1, fromRedis)
	other.node("").join().expect(1, 100, fromDatabase)
	s.node("search_path=tenant").join().expect(1, 201, fromDatabase)
	if got, err := slot(t.Context(), s.node("user="+role).join().DB, 1); err == nil || !strings.Contains(err.Error(), "no rows") {
		t.Errorf("a role that may see no rows got %d, %v", got, err)
	}
}

func TestCorruptEntryIsAMiss(t *testing.T) {
	t.Parallel()
	r := redistest.Start(t)
	s := newSite(t, r.URL())
	s.daemon("")
	sharing(t, 4, func() {
		n := s.node("").join()
		n.expect(1, 1, fromDatabase)
		n.expect(2, 2, fromDatabase)
	}, r)
	keys, values := entryKeys(t, r), []string{}
	for _, key := range keys {
		values = append(values, fmt.Sprint(r.Do(t, "GET", key).Val()))
	}
	for _, c := range []struct {
		name    string
		command func(i int) []any
		from    origin
	}{
		{"flipped bit", func(i int) []any {
			data := []byte(values[i])
			data[len(data)-1] ^= 2
			return []any{"SET", keys[i], data}
		}, fromDatabase},
		{"truncated", func(i int) []any { return []any{"SET", keys[i], values[i][:5]} }, fromDatabase},
		{"later format", func(i int) []any { return []any{"SET", keys[i], "\x02" + values[i][1:]} }, fromDatabase},
		{"another key's", func(i int) []any { return []any{"SET", keys[i], values[(i+1)%len(keys)]} }, fromDatabase},
		{"a list", func(i int) []any { return []any{"RPUSH", keys[i], values[i]} }, fromDatabase},
		{"intact", func(i int) []any { return []any{"SET", keys[i], values[i]} }, fromRedis},
	} {
		t.Log(c.name)
		for i, key := range keys {
			r.Do(t, "DEL", key)
			r.Do(t, c.command(i)...)
		}
		n := s.node("").join()
		n.expect(1, 1, c.from)
		n.expect(2, 2, c.from)
		n.Close()
	}
}

func TestHistoryOutlastsTheDaemon(t *testing.T) {
	t.Parallel()
	r := redistest.Start(t)
	s := newSite(t, r.URL())
	stop := s.daemon("")
	warm := s.node("").join()
	sharing(t, 4, func() {
		warm.expect(1, 1, fromDatabase)
		warm.expect(2, 2, fromDatabase)
	}, r)
	stop()
	s.set(1, 100)
	stop = s.daemon("")
	cold := s.node("").join()
	cold.expect(1, 100, fromDatabase)
	cold.expect(2, 2, fromRedis)

	// Without the saved history, a node that has missed some catches up from the feed.
	stop()
	saved, err := r.Do(t, "KEYS", "*:history").StringSlice()
	check(t, err)
	r.Do(t, "DEL", saved[0])
	s.set(1, 101)
	s.daemon("")
	warm.join().expect(1, 101, fromDatabase)
	warm.expect(2, 2, fromMemory)
}

func TestSchemaChangeReachesEveryNode(t *testing.T) {
	t.Parallel()
	r := redistest.Start(t)
	// An owner who is no superuser gets no event trigger.
	dsn := pgtest.Start(t).DSN(t)
	owner := pgtest.Role(t, dsn, "")
	pgtest.Exec(t, pgtest.Open(t, "postgres", dsn), fmt.Sprintf(`GRANT CREATE ON SCHEMA public TO %s;
		DO $$ BEGIN EXECUTE format('GRANT CREATE ON DATABASE %%I TO %[1]s', current_database()); END $$`, owner))
	s := siteAt(t, feedtest.Feeds[0], dsn+" user="+owner, patient(r.URL()))
	s.daemon("")
	a, b := s.node("").join(), s.node("").join()
	sharing(t, 2, func() { a.expect(1, 1, fromDatabase) }, r)
	s.tick()
	b.expect(1, 1, fromRedis)
	s.exec("ALTER TABLE slots ALTER value TYPE bigint USING value + 100")
	sharing(t, 2, func() { b.expect(1, 101, fromDatabase) }, r)
	a.expect(1, 101, fromRedis)
}
