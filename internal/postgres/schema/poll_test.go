package schema

import (
	"context"
	"database/sql"
	"fmt"
	"math/rand/v2"
	"strings"
	"sync"
	"testing"

	"github.com/google/go-cmp/cmp"
	"github.com/lib/pq"

	"github.com/txcache/txcache/internal/cache/tag"
	"github.com/txcache/txcache/internal/postgres/wire"
	"github.com/txcache/txcache/internal/testkit/pgtest"
)

// Each write adds one to a row, so the rows that differ between two snapshots are
// just those that the feed must report.
func TestChangesAreExactUnderConcurrentWriters(t *testing.T) {
	t.Parallel()
	c := installed(t, "CREATE TABLE t (id int PRIMARY KEY, n int); INSERT INTO t SELECT generate_series(0, 199), 0")
	o := c.oid("t")
	ctx, stop := context.WithCancel(t.Context())
	var writers sync.WaitGroup
	defer writers.Wait()
	defer stop()
	for w := range 4 {
		db, rng := connect(t, c.dsn).db, rand.New(rand.NewPCG(1, uint64(w)))
		bump := func() string {
			return fmt.Sprintf("UPDATE t SET n = n + 1 WHERE id IN (%d, %d);", 50*w+rng.IntN(50), 50*w+rng.IntN(2))
		}
		writers.Go(func() {
			for ctx.Err() == nil {
				script := "BEGIN;" + bump() + fmt.Sprintf("SELECT pg_sleep(%g); SAVEPOINT s;", rng.Float64()/200) + bump() +
					[]string{"COMMIT", "RELEASE s; COMMIT", "ROLLBACK TO s; COMMIT", "ROLLBACK"}[rng.IntN(4)]
				if _, err := db.Exec(script); err != nil {
					t.Error(err)
					return
				}
			}
		})
	}
	const read = "SELECT n FROM t ORDER BY id"
	_, before := c.pollWith(read)
	for rows, straddled := 0, 0; (rows < 1000 || straddled < 100) && !t.Failed(); {
		if c.prev[len(c.prev)-1] != ':' {
			straddled++ // a writer was open below the snapshot's xmax
		}
		p, after := c.pollWith(read)
		var want []tag.Tag
		for id := range after {
			if before[id][0] != after[id][0] {
				want = append(want, tags(o, changed(1), fmt.Sprint("id=", id))...)
			}
		}
		expectChanges(t, "concurrent writes", p, want)
		before, rows = after, rows+len(want)
	}
}

// A worker is a new process, which would cost far more than the poll.
func TestPollStartsNoParallelWorkers(t *testing.T) {
	t.Parallel()
	c := installed(t, "CREATE TABLE t (id int PRIMARY KEY)")
	c.poll()
	c.exec("INSERT INTO txcache.log SELECT pg_current_xact_id(), 1, 1 FROM generate_series(1, 20000)")
	base, err := pq.NewConnector(c.dsn + " debug_print_plan=on client_min_messages=log parallel_setup_cost=0 parallel_tuple_cost=0" +
		" min_parallel_index_scan_size=0 min_parallel_table_scan_size=0 random_page_cost=0.01")
	if err != nil {
		t.Fatal(err)
	}
	parallel := false
	db := sql.OpenDB(pq.ConnectorWithNoticeHandler(base, func(e *pq.Error) { parallel = parallel || strings.Contains(e.Detail, "{GATHER") }))
	defer db.Close()
	if pgtest.Exec(t, db, PollSQL(c.prev, nil, false)); parallel {
		t.Error("the poll has a parallel plan")
	}
	if pgtest.Exec(t, db, "SELECT count(*) FROM txcache.log"); !parallel {
		t.Error("no parallel plan was noticed where one is due")
	}
}

// The session's plans are made while the log is known to be empty.
func TestTickReadsOnlyTheEndOfTheLog(t *testing.T) {
	t.Parallel()
	c := installed(t, counters)
	c.ticks = true
	c.exec("TRUNCATE txcache.log")
	c.exec("VACUUM ANALYZE txcache.log")
	for _, rows := range []int{0, 1, 300} {
		c.poll()
		c.exec(fmt.Sprintf("INSERT INTO txcache.log SELECT pg_current_xact_id(), 9, 1 FROM generate_series(1, %d)", rows))
		const scans = "SELECT pg_stat_get_xact_numscans('txcache.log'::regclass);"
		if r := c.query(scans + TickSQL(c.prev) + ";" + scans); r[0][0][0] != r[2][0][0] {
			t.Errorf("a tick over %d rows read the whole log", rows)
		}
	}
}

func TestPollKeepsNoLocks(t *testing.T) {
	t.Parallel()
	owner, _ := asOwner(t)
	owner.setUp("CREATE TABLE t (id int PRIMARY KEY)").poll()
	owner.exec("INSERT INTO t VALUES (1)")
	pin := connect(t, owner.dsn)
	pid := pin.value("SELECT pg_backend_pid()")
	pgtest.Exec(t, pin.begin("ISOLATION LEVEL REPEATABLE READ READ ONLY"),
		PollSQL(owner.prev, []uint32{owner.oid("t")}, true)+"; SELECT pg_export_snapshot()")
	if held := owner.value("SELECT string_agg(locktype, ' ') FROM pg_locks WHERE pid = " + pid); held != "virtualxid" {
		t.Errorf("the pin holds these locks: %s", held)
	}
}

func TestKeysAreHiddenFromRolesThatCannotReadTheRows(t *testing.T) {
	t.Parallel()
	owner, super := asOwner(t)
	app, role := super.newRole()
	owner.exec(`CREATE SCHEMA closed; CREATE TABLE closed.t (id int PRIMARY KEY); CREATE TABLE open (LIKE closed.t INCLUDING ALL);
		CREATE TABLE secret (LIKE open INCLUDING ALL); CREATE TABLE partly (LIKE open INCLUDING ALL, n int);
		CREATE TABLE tenants (LIKE open INCLUDING ALL); ALTER TABLE tenants ENABLE ROW LEVEL SECURITY;
		GRANT SELECT ON open, tenants, closed.t TO ` + role + `; GRANT SELECT (n) ON partly TO ` + role + `;
		ALTER DEFAULT PRIVILEGES GRANT ALL ON TABLES TO PUBLIC; ALTER DEFAULT PRIVILEGES GRANT ALL ON SEQUENCES TO ` + role + `;
		ALTER DEFAULT PRIVILEGES GRANT ALL ON FUNCTIONS TO ` + role + `; ALTER DEFAULT PRIVILEGES GRANT ALL ON SCHEMAS TO ` + role)
	owner.install()
	expectKeys := func(name string, keys ...string) {
		t.Helper()
		app.poll()
		owner.exec("INSERT INTO " + name + " VALUES (7); DELETE FROM " + name)
		app.expectPoll(name, tags(owner.oid(name), all, keys...))
	}
	expectKeys("open", "id=7")
	for _, name := range []string{"secret", "partly", "tenants", "closed.t"} {
		expectKeys(name)
	}
	app.expectProblem("tenants", "GRANT SELECT ON txcache.log")
	for _, statement := range []string{
		"TABLE txcache.log", "DELETE FROM txcache.log", "UPDATE txcache.retention SET horizon = '0'",
		"SELECT txcache.changes('{}', '0', '99999')", "SELECT txcache.trim()", "SELECT setval('txcache.ticks', 1)",
		"CREATE TABLE txcache.mine ()",
	} {
		if _, err := app.db.Exec(statement); wire.Code(err) != insufficientPrivilege {
			t.Errorf("%s: got %v, want it refused", statement, err)
		}
	}

	owner.exec("GRANT SELECT ON txcache.log TO " + role + "; REVOKE USAGE ON SCHEMA txcache FROM PUBLIC")
	owner.install() // runs the shared part again, which must keep that grant
	expectKeys("tenants", "id=7")
	app.expectProblem("tenants", "")
}

func TestLossOfTheLogIsNoticed(t *testing.T) {
	t.Parallel()
	server := pgtest.Start(t, "max_prepared_transactions=2")
	c := connect(t, server.DSN(t)).setUp("CREATE TABLE t (id int PRIMARY KEY)")
	shared := c.poll().Shared
	expectReset := func(after string) {
		t.Helper()
		was := shared
		if shared = c.poll().Shared; shared == was {
			t.Errorf("%s went unnoticed", after)
		}
	}
	for i := range 2 { // the second finds no retention row
		c.exec(fmt.Sprintf("BEGIN; INSERT INTO t VALUES (-%d); PREPARE TRANSACTION '%[1]d'", i))
		c.db.Close()
		server.Kill()
		server.Restart()
		c.db = connect(t, c.dsn).db
		expectReset(fmt.Sprint("crash ", i+1))
		if c.poll().Shared != shared {
			t.Error("the feed does not settle after a crash")
		}
	}
	// The log rows of the prepared transactions are gone, whether or not a writer has trimmed since.
	for i, before := range []string{"SELECT", "SELECT txcache.trim()"} {
		c.exec(before)
		c.poll()
		c.exec(fmt.Sprintf("COMMIT PREPARED '%d'", i))
		if !c.poll().Lost || c.poll().Lost {
			t.Errorf("the commit of transaction %d, prepared before a crash, is not reported as lost just once", i)
		}
	}
	c.exec("SELECT txcache.trim()") // the last gave way if a prepared transaction had chanced to trim
	shared = c.poll().Shared
	c.expect("INSERT INTO t VALUES (1); CHECKPOINT", tags(c.oid("t"), all, "id=1"))
	if c.poll().Shared != shared {
		t.Error("a checkpoint counts as a crash")
	}

	// The pin's snapshot comes first, so its poll already sees the new, empty file.
	pin := connect(t, c.dsn).begin("ISOLATION LEVEL REPEATABLE READ")
	pgtest.Exec(t, pin, "SELECT 1")
	c.exec("TRUNCATE txcache.log")
	var answer string
	if err := pin.QueryRow(PollSQL(c.prev, nil, false)).Scan(&answer); err != nil {
		t.Fatal(err)
	}
	during, err := ParsePoll(wire.Result{{answer}})
	if err != nil || during.Shared == shared {
		t.Errorf("a TRUNCATE after the snapshot went unnoticed: %v", err)
	}
	shared = during.Shared
	expectReset("TRUNCATE")

	c.prev = "999999:999999:"
	if !c.poll().Lost {
		t.Error("a snapshot from the future is not reported as lost")
	}
}

func TestParsePoll(t *testing.T) {
	got, err := ParsePoll(wire.Result{{"f|t|s|7:-1 8:2|7:0: 8:6: 7:-1:5,5 "}})
	want := Poll{Events: true, Shared: "s", Relations: map[uint32]string{7: "-1", 8: "2"},
		Changes: []tag.Tag{{Table: 7, Key: tag.KeyFromHash(5), Columns: all}, {Table: 8, Columns: 6}}}
	if diff := cmp.Diff(want, got); diff != "" || err != nil {
		t.Errorf("error %v, poll (-want +got):\n%s", err, diff)
	}
	for _, answer := range []string{"", "f|t|s|", "x|t|s||", "f|t|s|x:1|", "f|t|s||7", "f|t|s||7:1:x", "f|t|s||7:1:1,"} {
		_, err := ParsePoll(wire.Result{{answer}})
		expectError(t, err, "run txcache install")
	}
	_, err = ParsePoll(nil)
	expectError(t, err, "unknown shape")
}
