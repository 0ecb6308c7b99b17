package shell

import (
	"database/sql"
	"fmt"
	"os"
	"regexp"
	"strings"
	"testing"

	"github.com/google/go-cmp/cmp"
	"golang.org/x/text/encoding/unicode"

	"github.com/txcache/txcache"
	"github.com/txcache/txcache/internal/testkit/pgtest"
)

func TestMain(m *testing.M) { os.Exit(pgtest.Main(m)) }

func open(t *testing.T) *sql.DB { return pgtest.Open(t, "txcache", pgtest.DSN(t)) }

func mustRun(t *testing.T, db *sql.DB, input string) string {
	t.Helper()
	var out strings.Builder
	if err := Script(t.Context(), db, strings.NewReader(input), &out); err != nil {
		t.Fatalf("%v, after:\n%s", err, &out)
	}
	return out.String()
}

func wantMatch(t *testing.T, got string, parts ...string) {
	t.Helper()
	if pattern := "(?s)" + strings.Join(parts, ".*"); !regexp.MustCompile(pattern).MatchString(got) {
		t.Errorf("the output does not match %s:\n%s", pattern, got)
	}
}

func TestPinnedSnapshotExample(t *testing.T) {
	input, err := os.ReadFile("testdata/pinned.sql")
	if err != nil {
		t.Fatal(err)
	}
	got := mustRun(t, open(t), string(input))
	var ts int
	if _, err := fmt.Sscanf(got, "CREATE TABLE\nINSERT 0 4\nPIN 2 at timestamp %d\n", &ts); err != nil {
		t.Fatalf("%v:\n%s", err, got)
	}
	wantMatch(t, got, "DELETE 1\nDELETE 1\nINSERT 0 1\nBEGIN\n x\n---\n 1\n 2\n 3\n 4\n\\(4 rows\\)\nmiss",
		fmt.Sprintf(`validity \[%d,%d\)`, ts, ts+1), "COMMIT\nUNPIN\n$")
}

func TestVerdicts(t *testing.T) {
	db := open(t)
	pgtest.Exec(t, db, `CREATE TABLE users (id serial PRIMARY KEY, name text); INSERT INTO users (name) VALUES ('Ann'), ('Bo')`)
	if err := txcache.Install(t.Context(), db); err != nil {
		t.Fatal(err)
	}
	const read = "SELECT name FROM users WHERE id = 1;"
	wantMatch(t, mustRun(t, db, read+read), `Ann\n\(1 row\)\nmiss \(`, `tags: [^\n]*users[^\n]*id`, `Ann\n\(1 row\)\nhit, validity \[\d+,\d+\+\)`)
	wantMatch(t, mustRun(t, db, "UPDATE users SET name = 'Cy' WHERE id = 2;"+read), "UPDATE 1", "Ann", "\nhit")
	wantMatch(t, mustRun(t, db, "UPDATE users SET name = 'Di' WHERE id = 1; BEGIN READ ONLY;"+read+read), "Di", "\nmiss", "Di", "\nhit")
	wantMatch(t, mustRun(t, db, "SELECT random()"), "not cached: [^\n]*random")
	wantMatch(t, mustRun(t, db, "BEGIN;"+read+"END"), "Di", "not cached: ", "COMMIT")
	wantMatch(t, mustRun(t, db, "BEGIN READ ONLY ISOLATION LEVEL SERIALIZABLE;"+read), "Di", "not cached: ")

	// Queries that write work outside a transaction too.
	wantMatch(t, mustRun(t, db, "SELECT nextval('users_id_seq')"), " 3\n", "not cached: ")
	wantMatch(t, mustRun(t, db, "WITH d AS (DELETE FROM users WHERE id = 1 RETURNING name) TABLE d;"+read), "Di", "0 rows")
}

func TestPinIDs(t *testing.T) {
	db := open(t)
	got := mustRun(t, db, `PIN; SET search_path = public; SELECT 1; BEGIN; CREATE TABLE t (x int); ROLLBACK;
		BEGIN; CREATE TABLE t (x int); INSERT INTO t VALUES (1); COMMIT; PIN;
		WITH i AS (INSERT INTO t VALUES (2)) SELECT 1; PIN;
		begin snapshotid 1; SELECT sum(x) AS first FROM t; commit;
		START TRANSACTION ISOLATION LEVEL REPEATABLE READ, READ ONLY, SNAPSHOTID 2; SELECT sum(x) AS second FROM t`)
	wantMatch(t, got, "^PIN 0 ", "PIN 1 ", "PIN 2 ", `first\n-+\n +1\n`, `second\n-+\n +3\n`)
}

func TestValues(t *testing.T) {
	got := mustRun(t, open(t), `SELECT 10 AS n, 1e6::float8 AS f, true AS b, '\x00ff'::bytea AS raw, NULL AS "null",
		date '2024-02-29' AS day, E'a\n\x1b' AS text, '日本' AS wide, ARRAY[1] AS a`)
	want := "" +
		`  n |       f | b | raw    | null | day        | text    | wide | a` + "\n" +
		`----+---------+---+--------+------+------------+---------+------+-----` + "\n" +
		` 10 | 1000000 | t | \x00ff |      | 2024-02-29 | a\n\x1b | 日本 | {1}` + "\n"
	got, _, _ = strings.Cut(got, "(1 row)")
	if diff := cmp.Diff(want, got); diff != "" {
		t.Error(diff)
	}
}

func TestEncodings(t *testing.T) {
	db := open(t)
	const text = "-- a comment\r\nSELECT 'é€' AS v;\r\nquit\r\nnot reached"
	inputs := []string{text, "\ufeff" + text}
	for _, order := range []unicode.Endianness{unicode.LittleEndian, unicode.BigEndian} {
		input, err := unicode.UTF16(order, unicode.UseBOM).NewEncoder().String(text)
		if err != nil {
			t.Fatal(err)
		}
		inputs = append(inputs, input)
	}
	for _, input := range inputs {
		wantMatch(t, mustRun(t, db, input), "\n é€\n")
	}
}

func TestMistakesStopAScript(t *testing.T) {
	db := open(t)
	pgtest.Exec(t, db, "CREATE TABLE t (x int)")
	const write = ";\nINSERT INTO t VALUES (1)"
	for input, want := range map[string]string{
		"SELECT 1;\n\nSELEC 2" + write:                     "line 3: pq: syntax error",
		"SELECT 'caf\xe9'" + write:                         "line 1 is not UTF-8",
		"S\x00E\x00" + write:                               "line 1 is not UTF-8",
		"SELECT 'open" + write:                             "unterminated",
		"\\dt\n" + write:                                   `\dt is psql's`,
		"COPY t FROM stdin" + write:                        "cannot COPY",
		"PIN 3" + write:                                    "takes no arguments",
		"UNPIN" + write:                                    "number that PIN printed",
		"PIN; UNPIN 0; UNPIN 0" + write:                    "no pin 0",
		"PIN; BEGIN READ ONLY SNAPSHOTID 99999999" + write: "holds [0]",
		"BEGIN READ ONLY SNAPSHOTID" + write:               "number that PIN printed",
		"PIN; BEGIN READ WRITE SNAPSHOTID 0" + write:       "read-only",
		"PIN; BEGIN SNAPSHOTID 0; UNPIN 0" + write:         "end it first",
		"PIN; BEGIN SNAPSHOTID 0" + write:                  "read-only transaction",
		"BEGIN SLOWLY" + write:                             `not "SLOWLY"`,
		"BEGIN; BEGIN" + write:                             "already open",
		"BEGIN" + write + "; COMMIT AND CHAIN":             "plain COMMIT",
		"BEGIN" + write:                                    "rolled back",
	} {
		var out strings.Builder
		if err := Script(t.Context(), db, strings.NewReader(input), &out); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%q: got %v, want %q", input, err, want)
		}
	}
	wantMatch(t, mustRun(t, db, "TABLE t"), "0 rows")
}

func TestSessionOutlivesErrors(t *testing.T) {
	var out strings.Builder
	s := newSession(open(t), &out)
	defer s.close()
	err := s.read(t.Context(), newScript(strings.NewReader(`SET application_name = kept;
		BEGIN; SAVEPOINT s; SELECT 1/0; ROLLBACK TO s; SELECT 1/0; COMMIT; SHOW application_name;
		SELECT pg_terminate_backend(pg_backend_pid()); SELECT 6 * 7`)), s.forgiving(t.Context()))
	if err != nil {
		t.Fatal(err)
	}
	wantMatch(t, out.String(), "ERROR: [^\n]*zero[^\n]*\nROLLBACK\nERROR: [^\n]*zero[^\n]*\nROLLBACK\n", "kept", "connection is closed", "42")
}
