// Package demo runs two programs on a bank's accounts while another client moves money
// between them. One sends lone SELECTs, through lib/pq and txcache. The other adds up the
// accounts, through a TTL cache too. It counts the wrong answers of each.
package demo

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"io"
	"time"

	"github.com/txcache/txcache"
	"github.com/txcache/txcache/internal/driver/config"
	"github.com/txcache/txcache/internal/postgres/wire"
)

// ttl matches txcache's default staleness.
const ttl = time.Second

// Config says where and for how long the demo runs.
type Config struct {
	DSN     string        // for txcache
	Plain   *sql.DB       // the same database through lib/pq
	Catalog wire.Querier  // over Plain
	Round   time.Duration // for each of the five contestants; positive
	Out     io.Writer
}

// Run runs the demo in a scratch schema, and removes all that it added even if
// ctx has ended. It fails if txcache gives a wrong answer.
func Run(ctx context.Context, c Config) (err error) {
	s := newScratch(c)
	defer func() { err = errors.Join(err, s.remove(ctx)) }()
	b, err := s.create(ctx)
	if err != nil {
		return err
	}
	fmt.Fprint(c.Out, `The way in: change the driver's name, add one key, and run "txcache install".

  - db, err := sql.Open("postgres", dsn)
  + db, err := sql.Open("txcache", dsn+" txcache_selects=all")

`)
	if err := s.track(ctx, b.table); ctx.Err() != nil {
		return ctx.Err()
	} else if err != nil {
		fmt.Fprintf(c.Out, "Installing is left out, so any write may end every entry: %v\n\n", err)
	}
	fmt.Fprintf(c.Out, "A bank has %d accounts in %d branches. Another client makes %d transfers a\n"+
		"second between them. Each round lasts %v.\n", accounts, branches, time.Second/transferEvery, c.Round)
	d := demo{c, b}
	if err := d.loneSelects(ctx); err != nil {
		return err
	}
	return d.transactions(ctx)
}

type demo struct {
	Config
	bank *bank
}

func (d demo) loneSelects(ctx context.Context) error {
	fmt.Fprintf(d.Out, "\n1. A plain program shows an account with %d SELECTs on the *sql.DB, and writes\n"+
		"before one page in %d. A page is wrong if it lacks the program's own write.\n\n", selectsPerPage, pagesPerWrite)
	printHeader(d.Out, "pages", "")
	if _, err := d.round(ctx, "lib/pq", d.bank.browsing(d.Plain)); err != nil {
		return err
	}
	if err := d.cachedRound(ctx, "txcache_selects=all", d.bank.browsing); err != nil {
		return err
	}
	fmt.Fprint(d.Out, "\nA lone SELECT sees the program's own writes at once, and other clients' within\n"+
		"txcache_staleness. As on lib/pq, two of them may see different moments.\n")
	return nil
}

func (d demo) transactions(ctx context.Context) error {
	fmt.Fprintf(d.Out, "\n2. A report adds up the branches in a read-only transaction, one query or lookup\n"+
		"each. A total other than %d is wrong: its parts come from different moments.\n\n", rightTotal)
	printHeader(d.Out, "totals", "stalest")
	b := d.bank
	report := func(db *sql.DB) reader { return b.totalling(b.inTransaction(db)) }
	if _, err := d.round(ctx, "lib/pq in a transaction", report(d.Plain)); err != nil {
		return err
	}
	if _, err := d.round(ctx, fmt.Sprintf("TTL cache (%v)", ttl), b.totalling(b.withTTL(d.Plain, ttl))); err != nil {
		return err
	}
	if err := d.cachedRound(ctx, "txcache in a transaction", report); err != nil {
		return err
	}
	fmt.Fprint(d.Out, "\nIn a transaction, all of txcache's hits and misses show one snapshot.\n")
	return nil
}

// round prints the contestant's name as it starts, and its figures as it ends.
func (d demo) round(ctx context.Context, name string, program reader) (result, error) {
	fmt.Fprintf(d.Out, nameFormat, name)
	r, err := d.bank.measure(ctx, d.Plain, program, d.Round)
	if err != nil {
		fmt.Fprintln(d.Out)
		return r, fmt.Errorf("%s: %w", name, err)
	}
	r.printFigures(d.Out)
	return r, nil
}

// cachedRound runs a program on txcache, starting with an empty cache.
func (d demo) cachedRound(ctx context.Context, name string, program func(*sql.DB) reader) error {
	settings, err := config.ParseDSN(d.DSN) // which may be a URL, or have the key already
	if err != nil {
		return err
	}
	settings.Selects = config.AllSelects
	connector, err := txcache.NewConnector(settings.Base, txcache.Config(settings.Config))
	if err != nil {
		return err
	}
	db := sql.OpenDB(connector)
	defer db.Close()
	r, err := d.round(ctx, name, program(db))
	if err == nil && r.wrong > 0 {
		return fmt.Errorf("%s gave %d wrong answers, which is a bug; please report it", name, r.wrong)
	}
	return err
}
