package main

import (
	"context"
	"database/sql"
	_ "embed"
	"errors"
	"fmt"
	"math"
	"os"
	"os/exec"
	"strings"
	"time"

	"github.com/txcache/txcache/internal/cli/pgserver"
)

//go:embed pgpool.conf
var pgpoolConf string

func findPgpool() (string, error) {
	for _, name := range []string{"pgpool", "/usr/sbin/pgpool"} {
		if path, err := exec.LookPath(name); err == nil {
			return path, nil
		}
	}
	return "", errors.New("txcache: Pgpool-II is not installed: `make bench` gets it")
}

// startPgpool puts Pgpool-II in front of a database, and returns the DSN through it.
// Its results last for ttl or, if that is zero, until a write to one of their tables.
func (b *bench) startPgpool(ctx context.Context, dsn string, ttl time.Duration) (string, error) {
	program, err := findPgpool()
	if err != nil {
		return "", err
	}
	port, err := pgserver.FreePort()
	if err != nil {
		return "", err
	}
	dir, err := pgserver.NewDir()
	if err != nil {
		return "", err
	}
	b.onClose(dir.Remove)
	conf := strings.NewReplacer(
		"{backend}", fmt.Sprint(b.postgres.Port()), "{port}", fmt.Sprint(port), "{dir}", dir.Path,
		"{children}", fmt.Sprint(b.clients+2), "{invalidate}", fmt.Sprint(ttl == 0), "{expire}", fmt.Sprint(math.Ceil(ttl.Seconds())),
	).Replace(pgpoolConf)
	if err := errors.Join(dir.WriteFile("pgpool.conf", conf), dir.WriteFile("pcp.conf", "")); err != nil {
		return "", err
	}
	p, err := dir.Run(program, "-n", "-f", dir.Path+"/pgpool.conf", "-F", dir.Path+"/pcp.conf")
	if err != nil {
		return "", err
	}
	b.onClose(func() error { return interrupt(p) }) // if killed, it leaves its shared memory behind
	dsn = fmt.Sprintf("%s port=%d", dsn, port)
	if err := await(ctx, p, func() bool { return strings.Contains(p.Log(), "successfully started") }); err != nil {
		return "", fmt.Errorf("txcache: starting Pgpool-II: %w", err)
	}
	return dsn, nil
}

// pgpoolCounts returns the SELECTs that Pgpool-II has answered itself, and passed on.
func pgpoolCounts(ctx context.Context, db *sql.DB) (hit, missed uint64, err error) {
	var skip string
	err = db.QueryRowContext(ctx, "SHOW pool_cache").Scan(&hit, &missed, &skip, &skip, &skip, &skip, &skip, &skip, &skip)
	return hit, missed, err
}

// await waits until a process is ready.
func await(ctx context.Context, p *pgserver.Process, ready func() bool) error {
	ctx, cancel := context.WithTimeout(ctx, time.Minute)
	defer cancel()
	for !ready() {
		select {
		case <-p.Done():
			return fmt.Errorf("it ended:\n%s", p.Log())
		case <-ctx.Done():
			return fmt.Errorf("%w:\n%s", ctx.Err(), p.Log())
		case <-time.After(20 * time.Millisecond):
		}
	}
	return nil
}

// interrupt gives a process time to end in good order.
func interrupt(p *pgserver.Process) error {
	defer p.Kill()
	select {
	case <-p.Done():
		return fmt.Errorf("txcache: a server ended during the run:\n%s", p.Log())
	default:
	}
	process, err := os.FindProcess(p.Pid())
	if err == nil {
		err = process.Signal(os.Interrupt)
	}
	select {
	case <-p.Done():
	case <-time.After(10 * time.Second):
	}
	return err
}
