package cluster_test

import (
	"context"
	"database/sql"
	"encoding/json"
	"errors"
	"io"
	"log/slog"
	"os"
	"os/exec"
	"path/filepath"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/lib/pq"

	"github.com/txcache/txcache"
	"github.com/txcache/txcache/internal/testkit/pgtest"
	"github.com/txcache/txcache/memo"
)

// With these set, the test binary is a daemon or an application server. Either ends
// when its standard input does.
const (
	roleVariable = "TXCACHE_TEST_ROLE"
	dsnVariable  = "TXCACHE_TEST_DSN"
)

// An order is what a test asks of an application server.
type order struct {
	Write   *[2]int       // set a slot to a value, and return a token
	Read    []int         // these slots, in one transaction
	Through string        // a key of readers
	MaxAge  time.Duration // for AllowStale; negative for Fresh
	After   string
	Browse  bool // from now on, keep reading in the background
}

type answer struct {
	Values   []int
	Token    string
	From     origin
	Err      string
	Conflict bool // Err has SQLSTATE 40001
}

var readers = map[string]func(context.Context, memo.Querier, int) (int, error){
	"": slot, "version": versionedSlot, "query": readSlot,
}

func play(role, dsn string) error {
	log := slog.New(slog.NewTextHandler(os.Stderr, nil))
	ctx, stop := context.WithCancel(context.Background())
	defer stop()
	if role == "daemon" {
		go func() {
			_, _ = io.Copy(io.Discard, os.Stdin)
			stop()
		}()
		return runDaemon(ctx, dsn, log)
	}
	db, err := open(dsn, log)
	if err != nil {
		return err
	}
	defer db.Close()
	for orders, answers := json.NewDecoder(os.Stdin), json.NewEncoder(os.Stdout); orders.More(); {
		var o order
		if err := orders.Decode(&o); err != nil {
			return err
		}
		if o.Browse {
			go browse(ctx, db, o)
		}
		if err := answers.Encode(obey(ctx, db, o)); err != nil {
			return err
		}
	}
	return nil
}

func browse(ctx context.Context, db *sql.DB, o order) {
	for ; ctx.Err() == nil; time.Sleep(40 * time.Millisecond) {
		if a := obey(ctx, db, o); a.Err != "" && !a.Conflict && ctx.Err() == nil {
			panic(a.Err)
		}
	}
}

func obey(ctx context.Context, db *sql.DB, o order) (a answer) {
	ctx, cancel := context.WithTimeout(ctx, 10*time.Second)
	defer cancel()
	var err error
	before := txcache.Stats(db)
	if o.Write != nil {
		a.Token, err = write(ctx, db, o.Write[0], o.Write[1])
	} else {
		a.Values, err = read(ctx, db, o)
	}
	if a.From = originOf(before, txcache.Stats(db)); err != nil {
		a.Err, a.Conflict = err.Error(), isConflict(err)
	}
	return a
}

func isConflict(err error) bool {
	failure, ok := errors.AsType[*pq.Error](err)
	return ok && failure.Code == "40001"
}

func write(ctx context.Context, db *sql.DB, id, value int) (string, error) {
	if _, err := db.ExecContext(ctx, "UPDATE slots SET value = $2 WHERE id = $1", id, value); err != nil {
		return "", err
	}
	token, err := txcache.Mark(ctx, db)
	return token.String(), err
}

func read(ctx context.Context, db *sql.DB, o order) (values []int, err error) {
	if o.MaxAge != 0 {
		ctx = txcache.AllowStale(ctx, max(o.MaxAge, 0))
	}
	if o.After != "" {
		token, err := txcache.ParseToken(o.After)
		if err != nil {
			return nil, err
		}
		ctx = txcache.After(ctx, token)
	}
	tx, err := db.BeginTx(ctx, &sql.TxOptions{ReadOnly: true})
	if err != nil {
		return nil, err
	}
	defer tx.Rollback() //nolint:errcheck // after Commit it fails
	for _, id := range o.Read {
		value, err := readers[o.Through](ctx, tx, id)
		if err != nil {
			return nil, err
		}
		values = append(values, value)
	}
	return values, tx.Commit()
}

// A process is a daemon or an application server.
type process struct {
	t       testing.TB
	cmd     *exec.Cmd
	log     *journal
	orders  io.WriteCloser
	answers *json.Decoder
	kill    func()
}

func (s *site) spawn(role string) *process {
	s.t.Helper()
	self, err := os.Executable()
	check(s.t, err)
	return s.spawnFrom(self, role)
}

func (s *site) spawnFrom(executable, role string) *process {
	t := s.t
	t.Helper()
	p := &process{t: t, cmd: exec.Command(executable), log: newJournal(t, role)}
	p.cmd.Env, p.cmd.Stderr = append(os.Environ(), roleVariable+"="+role, dsnVariable+"="+s.dsn, "GORACE=halt_on_error=1"), p.log
	var err error
	p.orders, err = p.cmd.StdinPipe()
	check(t, err)
	stdout, err := p.cmd.StdoutPipe()
	check(t, err)
	p.answers = json.NewDecoder(stdout)
	check(t, p.cmd.Start())
	p.kill = sync.OnceFunc(func() {
		_ = p.cmd.Process.Kill()
		if _ = p.cmd.Wait(); p.cmd.ProcessState.Exited() {
			t.Errorf("a %s ended by itself: %v", role, p.cmd.ProcessState)
		}
	})
	t.Cleanup(p.kill)
	return p
}

// otherBuild returns a working copy of this executable that differs from it.
func otherBuild(t testing.TB) string {
	t.Helper()
	self, err := os.Executable()
	check(t, err)
	data, err := os.ReadFile(self)
	check(t, err)
	path := filepath.Join(t.TempDir(), "other")
	// A child that is forked meanwhile would hold the file open, and so keep it from running.
	syscall.ForkLock.RLock()
	defer syscall.ForkLock.RUnlock()
	check(t, os.WriteFile(path, append(data, 0), 0o700))
	return path
}

func (p *process) signal(s syscall.Signal) { check(p.t, p.cmd.Process.Signal(s)) }

func (p *process) try(o order) (a answer, err error) {
	if err = json.NewEncoder(p.orders).Encode(o); err == nil {
		err = p.answers.Decode(&a)
	}
	return a, err
}

func (p *process) do(o order) answer {
	p.t.Helper()
	a, err := p.try(o)
	if check(p.t, err); a.Err != "" {
		p.t.Fatal(a.Err)
	}
	return a
}

// join waits until the application server gets its pins from the daemon.
func (p *process) join() *process {
	p.t.Helper()
	pgtest.Eventually(p.t, "a node to use the daemon", func() bool {
		p.do(order{Read: []int{slots - 1}, MaxAge: -1})
		return p.log.joined()
	})
	return p
}

// expect checks the one value that o reads.
func (p *process) expect(o order, want int, from origin) {
	p.t.Helper()
	if a := p.do(o); a.Values[0] != want || a.From != from {
		p.t.Fatalf("%+v gives %d from %s, want %d from %s", o, a.Values[0], a.From, want, from)
	}
}
