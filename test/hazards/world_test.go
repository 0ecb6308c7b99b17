package hazards

import (
	"context"
	"database/sql"
	"strings"
	"testing"

	"github.com/google/go-cmp/cmp"

	"github.com/txcache/txcache"
	"github.com/txcache/txcache/internal/testkit/pgtest"
	"github.com/txcache/txcache/memo"
)

var readOnly = &sql.TxOptions{ReadOnly: true}

// A world is a database and its clients.
type world struct {
	*testing.T
	mode
	dsn, appDSN string
	roles       *strings.Replacer // of {owner}, {app}, {red} and {blue}

	admin *sql.DB // lib/pq, as the superuser
	owner *sql.DB // lib/pq, as the tables' owner
	plain *sql.DB // lib/pq, as the application
	db    *sql.DB // txcache, as the application
}

func newWorld(t *testing.T, dsn string, m mode, schema string) *world {
	owner, app := pgtest.Role(t, dsn, m.feed.RoleOptions), pgtest.Role(t, dsn, m.feed.RoleOptions)
	w := &world{T: t, mode: m, dsn: dsn, appDSN: dsn + " user=" + app}
	w.roles = strings.NewReplacer("{owner}", owner, "{app}", app, "{red}", app+"_red", "{blue}", app+"_blue")
	w.admin, w.owner = pgtest.Open(t, "postgres", dsn), pgtest.Open(t, "postgres", dsn+" user="+owner)
	w.sudo(`CREATE ROLE {red}; CREATE ROLE {blue}; GRANT ALL ON SCHEMA public TO {owner};
		DO $$ BEGIN EXECUTE format('GRANT CREATE ON DATABASE %I TO {owner}', current_database()); END $$`)
	w.write("ALTER DEFAULT PRIVILEGES IN SCHEMA public GRANT SELECT, INSERT, UPDATE, DELETE ON TABLES TO {app};" + schema)
	w.install()
	w.connect(w.appDSN)
	return w
}

func (w *world) installed() bool { return w.feed.Name != "" }

func (w *world) install() {
	w.Helper()
	if w.superuser {
		w.feed.Install(w.T, w.dsn)
	} else if w.installed() {
		w.feed.Install(w.T, w.dsn+w.roles.Replace(" user={owner}"))
	}
}

// connect gives the application new pools. Only Fresh and its own writes take a
// new pin, so a test decides where each read runs.
func (w *world) connect(dsn string) {
	w.plain, w.db = pgtest.Open(w, "postgres", dsn), w.feed.Open(w, dsn+" txcache_staleness=1h")
}

// run runs body as a subtest.
func (w *world) run(name string, body func(*world)) {
	w.Run(name, func(t *testing.T) {
		sub := *w
		sub.T = t
		body(&sub)
	})
}

func (w *world) must(err error) {
	w.Helper()
	if err != nil {
		w.Fatal(err)
	}
}

// write runs a script as the owner, or as the superuser if it starts with "sudo ".
func (w *world) write(script string) {
	w.Helper()
	db := w.owner
	script, sudo := strings.CutPrefix(script, "sudo ")
	if sudo {
		db = w.admin
	}
	pgtest.Exec(w, db, w.roles.Replace(script))
}

func (w *world) sudo(script string) {
	w.Helper()
	w.write("sudo " + script)
}

func (w *world) fresh() context.Context { return txcache.Fresh(w.Context()) }

// pin returns a context for transactions at the present.
func (w *world) pin() context.Context {
	w.Helper()
	snapshot, err := txcache.Pin(w.Context(), w.db)
	w.must(err)
	w.Cleanup(snapshot.Release)
	return txcache.At(w.Context(), snapshot)
}

// A beginner is a *sql.DB or a *sql.Conn.
type beginner interface {
	memo.Querier
	BeginTx(context.Context, *sql.TxOptions) (*sql.Tx, error)
}

// transact runs s in a read-only transaction.
func transact(ctx context.Context, db beginner, s step) string {
	return transactWith(ctx, db, readOnly, s)
}

func transactWith(ctx context.Context, db beginner, options *sql.TxOptions, s step) string {
	tx, err := db.BeginTx(ctx, options)
	if err != nil {
		return pgtest.TellError(err)
	}
	return s(ctx, tx) + pgtest.TellError(tx.Commit())
}

func (w *world) equal(want, got string) {
	w.Helper()
	if want != got {
		w.Fatalf("(-lib/pq +txcache)\n%s", cmp.Diff(want, got))
	}
}

// A tally is how some reads were answered.
type tally struct{ hits, misses, uncached uint64 }

func (w *world) tally(reads func()) tally {
	count := func() tally {
		s := txcache.Stats(w.db)
		t := tally{hits: s.Hits, misses: s.Misses}
		for _, n := range s.Uncached {
			t.uncached += n
		}
		return t
	}
	before := count()
	reads()
	after := count()
	return tally{after.hits - before.hits, after.misses - before.misses, after.uncached - before.uncached}
}

// hit checks that reads are all answered from the cache.
func (w *world) hit(reads func()) {
	w.Helper()
	if t := w.tally(reads); t.hits == 0 || t.misses+t.uncached > 0 {
		w.Fatalf("want only hits, got %+v; reasons so far: %v", t, txcache.Stats(w.db).Uncached)
	}
}

// same checks twice that s sees what it does on lib/pq. It returns that, and how
// the second time was answered.
func (w *world) same(s step) (string, tally) {
	w.Helper()
	want := transact(w.Context(), w.plain, s)
	w.equal(want, transact(w.fresh(), w.db, s))
	var again string
	t := w.tally(func() { again = transact(w.fresh(), w.db, s) })
	w.equal(want, again)
	return want, t
}

// cached is same for a step that must succeed, and hit the second time.
func (w *world) cached(s step) string {
	w.Helper()
	seen, t := w.same(s)
	if strings.Contains(seen, failure) || t.hits == 0 || t.misses+t.uncached > 0 {
		w.Fatalf("want only hits, got %+v and\n%.2000s\nreasons so far: %v", t, seen, txcache.Stats(w.db).Uncached)
	}
	return seen
}

// uncached is same for a step that must never hit.
func (w *world) uncached(s step) string {
	w.Helper()
	seen, t := w.same(s)
	if t.hits > 0 {
		w.Fatalf("want no hit, got %+v and\n%.2000s", t, seen)
	}
	return seen
}

// notices checks that s is cached before and after a change, and sees it.
func (w *world) notices(s step, change func()) {
	w.Helper()
	before := w.cached(s)
	if change(); w.cached(s) == before {
		w.Fatalf("the change made no difference to\n%s", before)
	}
}

// A change is a query, and a write that alters its answer. " | " divides the
// transactions of the write. Changes in a list build on each other.
type change struct{ name, query, write string }

func (w *world) writeAll(scripts string) {
	w.Helper()
	for script := range strings.SplitSeq(scripts, " | ") {
		w.write(strings.TrimSpace(script))
	}
}

func (w *world) noticesAll(changes []change) {
	for _, c := range changes {
		w.run(c.name, func(w *world) { w.notices(w.script(c.query), func() { w.writeAll(c.write) }) })
	}
}

// survives checks that s stays cached across a write, if a feed is installed.
func (w *world) survives(s step, write string) {
	w.Helper()
	want := w.cached(s)
	if w.write(write); w.installed() {
		w.hit(func() { w.equal(want, transact(w.fresh(), w.db, s)) })
	}
}

// fails checks that seen holds an error with the SQLSTATE.
func (w *world) fails(code, seen string) {
	w.Helper()
	if !strings.Contains(seen, failure+code) {
		w.Fatalf("want SQLSTATE %s, got\n%.2000s", code, seen)
	}
}
