// Package demo sums a bank's accounts through lib/pq, a TTL cache and txcache
// while another client moves money between them, and counts the wrong totals.
package demo

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"io"
	"time"

	_ "github.com/txcache/txcache" // the driver
	"github.com/txcache/txcache/internal/postgres/wire"
)

// ttl matches txcache's default staleness.
const ttl = time.Second

// Config says where and for how long the demo runs.
type Config struct {
	DSN     string        // for txcache
	Plain   *sql.DB       // the same database through lib/pq
	Catalog wire.Querier  // over Plain
	Round   time.Duration // for each of the four contestants; positive
	Out     io.Writer
}

// Run runs the demo in a scratch schema, and removes all that it added even if
// ctx has ended. It fails if txcache gives a wrong total.
func Run(ctx context.Context, c Config) (err error) {
	s := newScratch(c)
	defer func() { err = errors.Join(err, s.remove(ctx)) }()
	b, err := s.create(ctx)
	if err != nil {
		return err
	}
	fmt.Fprintf(c.Out, "%d accounts in %d branches hold %d in all. Another client makes %d transfers a second.\n"+
		"A reader adds up the branches, one query or cache lookup each, for %v each way.\n\n",
		accounts, branches, rightTotal, time.Second/transferEvery, c.Round)
	printHeader(c.Out)
	d := demo{c, b}
	if _, err := d.round(ctx, "plain lib/pq", b.inTransaction(c.Plain)); err != nil {
		return err
	}
	if _, err := d.round(ctx, fmt.Sprintf("TTL cache (%v)", ttl), b.withTTL(c.Plain, ttl)); err != nil {
		return err
	}
	if err := d.cachedRound(ctx, "txcache"); err != nil {
		return err
	}
	if err := s.track(ctx, b.table); err != nil {
		if ctx.Err() != nil {
			return err
		}
		fmt.Fprintf(c.Out, "\nThe round after Install is left out: %v\n", err)
		return nil
	}
	if err := d.cachedRound(ctx, "txcache after Install"); err != nil {
		return err
	}
	fmt.Fprint(c.Out, "\nA total is wrong when its parts come from different moments. txcache reads all of them\n"+
		"at one snapshot. After Install, a transfer invalidates only the branches that it touched.\n")
	return nil
}

type demo struct {
	Config
	bank *bank
}

// round prints the contestant's name as it starts, and its figures as it ends.
func (d demo) round(ctx context.Context, name string, total totaller) (result, error) {
	fmt.Fprintf(d.Out, nameFormat, name)
	r, err := d.bank.measure(ctx, d.Plain, total, d.Round)
	if err != nil {
		fmt.Fprintln(d.Out)
		return r, fmt.Errorf("%s: %w", name, err)
	}
	r.printFigures(d.Out)
	return r, nil
}

// cachedRound runs txcache, starting with an empty cache.
func (d demo) cachedRound(ctx context.Context, name string) error {
	db, err := sql.Open("txcache", d.DSN)
	if err != nil {
		return err
	}
	defer db.Close()
	r, err := d.round(ctx, name, d.bank.inTransaction(db))
	if err == nil && r.wrong > 0 {
		return fmt.Errorf("%s gave %d wrong totals, which is a bug; please report it", name, r.wrong)
	}
	return err
}
