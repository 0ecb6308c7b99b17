package auction

import (
	"database/sql"
	"os"
	"slices"
	"testing"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/txcache/txcache"
	"github.com/txcache/txcache/bench/internal/measure"
	"github.com/txcache/txcache/internal/testkit/pgtest"
	"github.com/txcache/txcache/internal/testkit/redistest"
)

func TestMain(m *testing.M) { os.Exit(pgtest.Main(m)) }

var tiny = Size{Users: 20, Items: 10}

func create(t *testing.T) (plain, cached *sql.DB) {
	dsn := pgtest.DSN(t)
	plain, cached = pgtest.Open(t, "postgres", dsn), pgtest.Open(t, "txcache", dsn)
	for _, statement := range tiny.Script() {
		pgtest.Exec(t, plain, statement)
	}
	check(t, txcache.Install(t.Context(), cached))
	return plain, cached
}

func open(t *testing.T, db *sql.DB, cfg Config) *Site {
	cfg.Size = tiny
	s, err := New(t.Context(), db, cfg)
	check(t, err)
	return s
}

var check = pgtest.Check

func ttlCaches(t *testing.T) []Cache {
	client := redis.NewClient(&redis.Options{Addr: redistest.Start(t).Addr()})
	t.Cleanup(func() { client.Close() })
	return []Cache{&Local{TTL: time.Hour}, Redis{TTL: time.Hour, Client: client}}
}

func TestEveryContestantServesTheSamePages(t *testing.T) {
	plain, cached := create(t)
	view := func(s *Site) (pages []page) {
		v := s.Visitors(1, 0, 1)[0]
		for range 30 {
			p, err := v.read(t.Context())
			check(t, err)
			pages = append(pages, p)
		}
		return pages
	}
	sites := []*Site{
		open(t, plain, Config{Protocol: Prepared, Tx: true}),
		open(t, plain, Config{Protocol: Literal}),
		open(t, cached, Config{Cache: Txcache{}, Protocol: Prepared, Tx: true}),
		open(t, cached, Config{Cache: Txcache{}}),
	}
	for _, c := range ttlCaches(t) {
		sites = append(sites, open(t, plain, Config{Cache: c, Protocol: Prepared}))
	}
	for _, s := range sites[:2] {
		for i, v := 0, s.Visitors(1, 1, 1)[0]; i < 30; i++ {
			check(t, v.Interact(t.Context()))
		}
	}
	want := view(open(t, plain, Config{Tx: true}))
	if slices.ContainsFunc(want, func(p page) bool { return p.Torn || p.HTML == "" }) {
		t.Fatalf("with no cache, a page is empty or torn: %v", want)
	}
	for _, s := range sites {
		var again Counts
		for range 2 {
			if got := view(s); !slices.Equal(got, want) {
				t.Errorf("%+v serves\n%v\nwant\n%v", s.cfg, got, want)
			}
			again = s.Count(nil)
		}
		if (again.Runs == 0) != (s.cfg.Cache != nil) {
			t.Errorf("%+v ran %d functions the second time", s.cfg, again.Runs)
		}
	}
}

// Each page is viewed after a write, with one of its parts cached from before it.
func TestTornPagesAreNoticed(t *testing.T) {
	plain, cached := create(t)
	ctx := t.Context()
	sites := []*Site{open(t, cached, Config{Cache: Txcache{}})}
	for _, c := range ttlCaches(t) {
		sites = append(sites, open(t, plain, Config{Cache: c}))
	}
	for _, s := range sites {
		_, err := s.parts.item(ctx, s.db, 1)
		check(t, err)
		_, err = s.parts.user(ctx, s.db, 1)
		check(t, err)
		check(t, s.placeBid(ctx, 1, 2, 5))
		check(t, s.leaveComment(ctx, 1, 2, 1))
		for name, fn := range map[string]function[int, page]{"item": s.pages.item, "bids": s.pages.bids, "user": s.pages.user} {
			p, err := serve(ctx, s, fn, 1)
			if check(t, err); p.Torn != (s.db == plain) {
				t.Errorf("%T: the %s page has Torn = %v", s.cfg.Cache, name, p.Torn)
			}
		}
	}
}

func TestMix(t *testing.T) {
	plain, cached := create(t)
	ctx := txcache.AllowStale(t.Context(), 100*time.Millisecond)
	play := func(s *Site) Counts {
		visitors := s.Visitors(3, 0.15, 1)
		_, err := measure.Load(ctx, "mix", 0, len(visitors), func(client int) (err error) {
			for i := 0; i < 150 && err == nil; i++ {
				err = visitors[client].Interact(ctx)
			}
			return err
		})
		check(t, err)
		return s.Count(visitors)
	}
	if c := play(open(t, cached, Config{Cache: Txcache{}, Protocol: Prepared, Tx: true})); c.Torn > 0 || c.HitRate() < 0.2 {
		t.Errorf("txcache: %+v; want hits, and no torn page", c)
	}
	if uncached := txcache.Stats(cached).Uncached; len(uncached) > 0 {
		t.Errorf("some reads are not cached: %v", uncached)
	}
	if c := play(open(t, plain, Config{Cache: &Local{TTL: time.Hour}})); c.Torn == 0 {
		t.Errorf("a TTL cache: %+v; want torn pages", c)
	}
}

func TestAFifthGetsFourFifths(t *testing.T) {
	const n, picks = 1000, 200_000
	v, counts := new(Site).Visitors(1, 0, 1)[0], make([]int, n)
	for range picks {
		counts[v.popular(n)-1]++
	}
	slices.Sort(counts)
	top := 0
	for _, c := range counts[n-n/5:] {
		top += c
	}
	if share := float64(top) / picks; share < 0.77 || share > 0.83 || counts[0] == 0 {
		t.Errorf("the top fifth got %.2f of the picks, and the least popular id %d", share, counts[0])
	}
}
