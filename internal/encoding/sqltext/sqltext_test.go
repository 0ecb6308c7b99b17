package sqltext

import (
	"slices"
	"strings"
	"testing"

	"github.com/google/go-cmp/cmp"
)

var kinds = map[Kind][]string{
	Select: {
		"SELECT 1", " /* a /* b */ ; */ with x as (select 1) table x; -- c", "(VALUES (1));;", "SELECT ';commit'", `SELECT ";commit"`,
		"SELECT $a$ $$ ;commit $a$", `SELECT E'\';commit'`, "SELECT E'a'\n'\\';commit'", "SELECT CASE WHEN a THEN 1 END", "SELECT 'open",
		"SELECT set_config('a.b', 'c', false)", "SELECT set_config($1, 'c', true)", "SELECT set_config('a.b', f(), true)",
		"SELECT set_config('a.b', 'c', true) FROM t", "SELECT set_config('a.b', 'c', true), 1",
		"SELECT set_config('transaction_read_only', 'off', true)",
	},
	Savepoint: {"SAVEPOINT a", "release a", "ROLLBACK TO a", "ROLLBACK WORK TO SAVEPOINT a;"},
	SetTransaction: {
		"SET TRANSACTION READ WRITE", "set local transaction_isolation = 'serializable'", `SET "Transaction_Read_Only" TO off`,
		"SET TRANSACTION SNAPSHOT 'x'; SELECT 1",
	},
	EndsTx: {
		"COMMIT", "end;", "ABORT", "ROLLBACK AND CHAIN", "PREPARE TRANSACTION 'x'", `SELECT '\'; commit`, "SELECT a$b$; commit; SELECT c$b$",
		"SELECT 1 -- x\r; COMMIT", "SELECT 1 +-- '\n 2; COMMIT", "SET TRANSACTION READ ONLY; COMMIT", "SELECT U&'a'; COMMIT",
		"SELECT " + strings.Repeat("1,", MaxBytes) + "1; COMMIT",
	},
	Other: {
		"", ";", "SELECT 1; SELECT 2", "SET a.b = 1", "SET LOCAL a.b TO DEFAULT", "SET LOCAL a.b FROM CURRENT", "SET LOCAL TIME ZONE LOCAL",
		"SET LOCAL a = 1; SET b = 2", "SET LOCAL seed = 1", "SET LOCAL NAMES 'latin1'", "UPDATE t SET a = 1", "PREPARE transaction AS SELECT 1",
		"SAVEPOINT a; SET b = 1", "DO $$ BEGIN COMMIT; END $$",
	},
}

func TestKind(t *testing.T) {
	for want, texts := range kinds {
		for _, text := range texts {
			if got := Parse(text).Kind; got != want {
				t.Errorf("%.60q: kind %d, want %d", text, got, want)
			}
		}
	}
}

func TestSetter(t *testing.T) {
	for text, want := range map[string]string{
		"SET LOCAL App.Tenant = 7":                 "app.tenant",
		`set local "App.Tenant" to 'x';`:           "app.tenant",
		"SET LOCAL ROLE alice":                     "role",
		"SET LOCAL search_path TO a, b":            "search_path",
		"SET LOCAL SCHEMA 'a'":                     "search_path",
		"SET LOCAL TIME ZONE 'UTC'":                "timezone",
		"SET LOCAL SESSION AUTHORIZATION alice":    "session_authorization role",
		"SELECT set_config('A.b', $1::text, true)": "a.b",
		"SELECT pg_catalog.set_config('role', 'x', TRUE) AS r, set_config('a.b', CAST($2 AS text), true)": "role a.b",
	} {
		if st := Parse(text); st.Kind != Setter || strings.Join(st.Settings, " ") != want {
			t.Errorf("%s: %+v", text, st)
		}
	}
}

func TestShape(t *testing.T) {
	for _, tc := range []struct {
		a, b string
		same bool
	}{
		{"SELECT a FROM t WHERE id = 7 LIMIT 1", "SELECT a  FROM t /* x */ WHERE id=-8 LIMIT 20;", true},
		{"SELECT a FROM t WHERE s LIKE 'x%' AND n BETWEEN 1 AND 2", "SELECT a FROM t WHERE s LIKE $$y$$ AND n BETWEEN 3 AND 4", true},
		{"SELECT a FROM t WHERE id IN (1, 2)", "SELECT a FROM t WHERE id IN (3, 4, 5)", true},
		{"SELECT a FROM t WHERE (a, b) IN ((1, 'x'))", "SELECT a FROM t WHERE (a, b) IN ((2, 'y'))", true},
		{"SELECT a FROM t WHERE id = ANY ('{1}')", "SELECT a FROM t WHERE id = ANY ('{2,3}')", true},
		{"SELECT a, count(*) FROM t WHERE b = 1 GROUP BY 1", "SELECT a, count(*) FROM t WHERE b = 2 GROUP BY 1", true},
		{"SELECT a + 1 FROM t", "SELECT a + 2 FROM t", true},
		{"SELECT a FROM t WHERE id = 7", "SELECT a FROM t WHERE id = 7.0", false},
		{"SELECT a FROM t WHERE id = 7", "SELECT a FROM t WHERE id = '7'", false},
		{"SELECT a FROM t WHERE id = 2147483647", "SELECT a FROM t WHERE id = 2147483648", false},
		{"SELECT a, b FROM t ORDER BY 1", "SELECT a, b FROM t ORDER BY 2", false},
		{"SELECT a FROM t WHERE b IN (SELECT c, d FROM u ORDER BY 1, 1)", "SELECT a FROM t WHERE b IN (SELECT c, d FROM u ORDER BY 1, 2)", false},
		{"SELECT a = 1 FROM t GROUP BY a = 1", "SELECT a = 2 FROM t GROUP BY a = 2", false},
		{"SELECT a FROM t WHERE b::varchar(1) = c", "SELECT a FROM t WHERE b::varchar(2) = c", false},
		{"SELECT current_setting('a.today')", "SELECT current_setting('a.now')", false},
		{"SELECT a FROM t WHERE d = date 'today'", "SELECT a FROM t WHERE d = date '2020-01-01'", false},
	} {
		if a, b := Parse(tc.a).Shape, Parse(tc.b).Shape; a == "" || (a == b) != tc.same {
			t.Errorf("same should be %v:\n%s\n%s", tc.same, a, b)
		}
	}
	const text = `SELECT 1 FROM t WHERE a = $2 AND b IN ('x', E'y\'', 'z''') AND c > - 5`
	want := &Statement{
		Text: text, Kind: Select, Params: 2, Literals: [][]string{{"1"}, {"x"}, {"y'", "z'"}, {"-5"}},
		Shape: "SELECT $3 :: integer FROM t WHERE a = $2 AND b IN ( $4 , $5 ) AND c > $6 :: integer",
	}
	if diff := cmp.Diff(want, Parse(text)); diff != "" {
		t.Error(diff)
	}
}

func TestLimits(t *testing.T) {
	for name, text := range map[string]string{
		"bytes":     "SELECT '" + strings.Repeat("x", MaxBytes) + "'",
		"tokens":    "SELECT " + strings.Repeat("1,", MaxTokens/2) + "1",
		"depth":     "SELECT " + strings.Repeat("(", MaxDepth+1) + "1" + strings.Repeat(")", MaxDepth+1),
		"operators": "SELECT 1 " + strings.Repeat("+", 1<<20) + " 1",
		"hex":       "SELECT 0x1f",
		"NUL":       "SELECT '\x00'",
	} {
		if st := Parse(text); st.Kind != Select || st.Shape != "" {
			t.Errorf("%s: kind %d, shape %.40q", name, st.Kind, st.Shape)
		}
	}
}

func TestIdentifiers(t *testing.T) {
	got := Identifiers(`SELECT "A""b", É.X$1 /* no */ FROM ` + strings.Repeat("é", 40) + ` WHERE e'no' = $q$no$q$`)
	if want := []string{"select", `A"b`, "É", "x$1", "from", strings.Repeat("é", 31), "where"}; !slices.Equal(got, want) {
		t.Errorf("got %q", got)
	}
}

func FuzzParse(f *testing.F) {
	for _, texts := range kinds {
		for _, text := range texts {
			f.Add(text[:min(len(text), 200)])
		}
	}
	f.Add("SELECT -1 FROM t WHERE a IN (1, -2) AND b = ANY (ARRAY['now', $1]) AND c=-1.5e3 LIMIT 5")
	f.Fuzz(func(t *testing.T, text string) {
		st := Parse(text)
		ts, ok := Scan(text)
		if !ok {
			if st.Shape != "" || st.Kind == Setter {
				t.Fatalf("a refused text gave %+v", st)
			}
			return
		}
		// The analysis sends the server tokens with spaces between them.
		var spaced strings.Builder
		for _, token := range ts {
			token.Value()
			spaced.WriteString(token.Text + " ")
		}
		if again, ok := Scan(spaced.String()); ok && !slices.Equal(ts, again) {
			t.Fatalf("%v read back as %v", ts, again)
		}
		if Parse(text+"\n;COMMIT").Kind != EndsTx {
			t.Fatal("a COMMIT after it went unseen")
		}
		shape := Parse(st.Shape)
		if shape.Shape != "" && shape.Params != st.Params+len(st.Literals) || slices.ContainsFunc(scanAll(st.Shape), isSemicolon) {
			t.Fatalf("%+v has the shape of %+v", st, shape)
		}
	})
}

func scanAll(text string) Tokens { ts, _ := Scan(text); return ts }
func isSemicolon(t Token) bool   { return t.Is(";") }

func BenchmarkParse(b *testing.B) {
	b.ReportAllocs()
	for b.Loop() {
		Parse("SELECT name, price FROM items WHERE id = $1")
	}
}

func TestMayBegin(t *testing.T) {
	for text, want := range map[string]bool{
		"SELECT 1": false, " /* begin */ update t SET a = 1; \n": false, "WITH x AS (SELECT) INSERT INTO t TABLE x": false,
		"BEGIN": true, "-- select\nSTART TRANSACTION": true, "SELECT 1; BEGIN": true, "SELECT 1;;BEGIN;": true, "": true,
	} {
		if got := MayBegin(text); got != want {
			t.Errorf("MayBegin(%q) = %v", text, got)
		}
	}
}
