package main

import (
	"context"
	"database/sql"
	"fmt"
	"os"
	"strings"
	"testing"

	"github.com/txcache/txcache/internal/cli/pgserver"
	"github.com/txcache/txcache/internal/testkit/pgtest"
)

func TestMain(m *testing.M) { os.Exit(pgtest.Main(m)) }

// A job is a command line that is running or has run.
type job struct {
	t              *testing.T
	stdout, stderr pgtest.Buffer
	interrupt      context.CancelFunc
	status         chan int
}

func start(t *testing.T, stdin string, args ...string) *job {
	ctx, cancel := context.WithCancel(t.Context())
	j := &job{t: t, interrupt: cancel, status: make(chan int, 1)}
	go func() { j.status <- run(ctx, args, console{strings.NewReader(stdin), &j.stdout, &j.stderr}) }()
	return j
}

// exits waits for the job, and checks its status and that it printed each of texts.
func (j *job) exits(want int, texts ...string) *job {
	j.t.Helper()
	status := <-j.status
	all := j.stdout.String() + j.stderr.String()
	if status != want {
		j.t.Fatalf("exit status %d, want %d:\n%s", status, want, all)
	}
	for _, text := range texts {
		if !strings.Contains(all, text) {
			j.t.Errorf("the output lacks %q:\n%s", text, all)
		}
	}
	return j
}

func (j *job) prints(text string) {
	j.t.Helper()
	pgtest.Eventually(j.t, fmt.Sprintf("%q to be printed", text), func() bool {
		return strings.Contains(j.stdout.String()+j.stderr.String(), text) || len(j.status) > 0
	})
	if len(j.status) > 0 {
		j.t.Fatalf("the command ended early:\n%s%s", &j.stdout, &j.stderr)
	}
}

// A shop is a database with two tables.
type shop struct {
	t   *testing.T
	dsn string
	db  *sql.DB
}

func newShop(t *testing.T) shop {
	dsn := pgtest.DSN(t)
	s := shop{t, dsn, pgtest.Open(t, "postgres", dsn)}
	s.exec(`CREATE TABLE users (id int PRIMARY KEY, email text UNIQUE, name text); CREATE TABLE "Odd = name" (x int);
		INSERT INTO users VALUES (7, 'ann@example.com', 'Ann')`)
	return s
}

func (s shop) exec(query string) {
	s.t.Helper()
	pgtest.Exec(s.t, s.db, query)
}

// start puts -dsn last, after any operands.
func (s shop) start(args ...string) *job {
	return start(s.t, "", append(args, "-dsn", s.dsn+" txcache_size=32MB")...)
}

// objects lists all that a command could add to the database or change in it.
func (s shop) objects() string {
	s.t.Helper()
	return pgtest.Value[string](s.t, s.db, `SELECT string_agg(concat(name, ' ', xmin), E'\n' ORDER BY name) FROM (
		SELECT nspname, xmin FROM pg_namespace UNION ALL SELECT tgname || tgrelid, xmin FROM pg_trigger
		UNION ALL SELECT proname, xmin FROM pg_proc WHERE oid > 16383
		UNION ALL SELECT evtname, xmin FROM pg_event_trigger) o (name, xmin)`)
}

// nowhere returns the DSN of a port on which nothing listens.
func nowhere(t *testing.T) string {
	port, err := pgserver.FreePort()
	if err != nil {
		t.Fatal(err)
	}
	return fmt.Sprintf("host=127.0.0.1 port=%d sslmode=disable", port)
}

func TestHelp(t *testing.T) {
	start(t, "", "-version").exits(0, "txcache ", " go1.")
	start(t, "").exits(exitUsage, "Commands:")
	manual, err := os.ReadFile("../../docs/commands.md")
	if err != nil {
		t.Fatal(err)
	}
	for _, c := range commands {
		start(t, "", "help").exits(0, c.name, c.summary)
		for _, args := range [][]string{{"help", c.name}, {c.name, "-h"}} {
			start(t, "", args...).exits(0, "Usage: txcache "+c.name, "-dsn", "Example:\n  txcache "+c.name)
		}
		if !strings.Contains(string(manual), "txcache "+c.name) {
			t.Errorf("docs/commands.md does not mention txcache %s", c.name)
		}
	}
}

func TestMistakesGetOneLine(t *testing.T) {
	dsn := nowhere(t)
	// Were a check missing, the command would still reach no server.
	for pair := range strings.FieldsSeq(dsn) {
		key, value, _ := strings.Cut(pair, "=")
		t.Setenv("PG"+strings.ToUpper(key), value)
	}
	for _, c := range []struct {
		status int
		want   string
		args   []string
	}{
		{exitUsage, `no command "stat"`, []string{"stat"}},
		{exitUsage, `no command "stat"`, []string{"help", "stat"}},
		{exitUsage, "command comes first", []string{"-dsn=password=hunter2", "status"}},
		{exitUsage, "-jsn", []string{"status", "-jsn"}},
		{exitUsage, "needs an argument", []string{"status", "-dsn"}},
		{exitUsage, "-dsn is empty", []string{"uninstall", "-dsn", ""}},
		{exitUsage, "takes no arguments", []string{"uninstall", "users"}},
		{exitUsage, "goes after -dsn", []string{"install", "-dsn", dsn, "password=hunter2"}},
		{exitUsage, "not a valid URL", []string{"status", "-dsn", "postgres://ann:hunter2@127.0.0.1:port/db"}},
		{exitUsage, "key=value", []string{"status", "-dsn", "mysql://ann:hunter2@127.0.0.1/db"}},
		{exitUsage, "goes after -dsn", []string{"status", "-dsn postgres://ann:hunter2@127.0.0.1:1/db"}},
		{exitUsage, "goes after -dsn", []string{"status", "-timeout", "password=hunter2"}},
		{exitUsage, "goes after -dsn", []string{"pincushion", "-log", "redis://:hunter2@127.0.0.1:1"}},
		{exitUsage, "goes after -dsn", []string{"install", `"postgres://ann:hunter2@127.0.0.1:1/db"`}},
		{exitUsage, "takes no arguments", []string{"status", "-dsn", "password=my", "hunter2"}},
		{exitUsage, "value of user", []string{"pincushion", "-dsn", dsn + " user= password=hunter2"}},
		{exitFailure, "cannot connect", []string{"shell", "-dsn", ` "POSTGRES://ann:hunter2@127.0.0.1/db?sslmode=disable"`}},
		{exitUsage, "txcache_sise", []string{"status", "-dsn", dsn + " txcache_sise=1MB"}},
		{exitUsage, "-round", []string{"demo", "-round", "0"}},
		{exitUsage, "-timeout", []string{"status", "-timeout", "-1s"}},
		{exitFailure, "cannot connect", []string{"shell", "-dsn", dsn + " password=hunter2"}},
	} {
		j := start(t, "", c.args...).exits(c.status, c.want)
		line := j.stderr.String()
		if j.stdout.String() != "" || strings.Count(line, "\n") != 1 || strings.Count(line, "txcache: ") != 1 || strings.Contains(line, "hunter2") {
			t.Errorf("%q printed %q and %q", c.args, &j.stdout, line)
		}
	}
}

func TestPGVariablesNameTheDatabase(t *testing.T) {
	s := newShop(t)
	for pair := range strings.FieldsSeq(s.dsn) {
		key, value, _ := strings.Cut(strings.Replace(pair, "dbname", "database", 1), "=")
		t.Setenv("PG"+strings.ToUpper(key), strings.Trim(value, "'"))
	}
	start(t, "SELECT name FROM users", "shell").exits(0, "Ann")
}

func TestShell(t *testing.T) {
	s := newShop(t)
	s.start("shell", "-c", "SELECT name FROM users -- no semicolon", "-c", "SELECT 6 * 7").exits(0, "Ann", "42")
	s.start("shell", "-c", "SELECT 1;\nSELECT nothing").exits(exitFailure, "txcache: line 2: ", `"nothing" does not exist`)
}

func TestShellShowsNotices(t *testing.T) {
	j := newShop(t).start("shell", "-c", "DROP TABLE IF EXISTS gone",
		"-c", "DO $$ BEGIN RAISE WARNING 'low stock' USING DETAIL = 'Two left.', HINT = 'Order more.'; END $$").exits(0)
	const want = "NOTICE: table \"gone\" does not exist, skipping\nWARNING: low stock\nDETAIL: Two left.\nHINT: Order more.\n"
	if got := j.stderr.String(); got != want {
		t.Errorf("standard error has %q, want %q", got, want)
	}
}

func TestKeysAreReadAsTheDriverReadsThem(t *testing.T) {
	dsn := newShop(t).dsn
	start(t, "", "shell", "-c", "SELECT name FROM users", "-dsn", dsn+" TXCACHE_SIZE=32MB").exits(0, "Ann")
	start(t, "", "demo", "-dsn", dsn+" TXCACHE_FEED=wal").exits(exitUsage, "uses the trigger feed")
}
