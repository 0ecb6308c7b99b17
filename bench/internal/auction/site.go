// Package auction is the benchmark's application: an auction site in the manner of
// RUBiS. Its pages are nested functions, and all that differs between contestants
// is what memoises them and how their statements reach the database.
package auction

import (
	"context"
	"database/sql"
	_ "embed"
	"errors"
	"fmt"
	"strings"
	"sync/atomic"

	"github.com/txcache/txcache/memo"
)

const (
	categories = 20
	regions    = 62
)

// Size is the number of users and items at the start. There are about ten bids for
// each item and two comments for each user.
type Size struct{ Users, Items int }

//go:embed schema.sql
var schema string

// Script returns the statements that fill an empty database.
func (s Size) Script() []string {
	return []string{strings.NewReplacer(
		"{users}", fmt.Sprint(s.Users), "{items}", fmt.Sprint(s.Items),
		"{categories}", fmt.Sprint(categories), "{regions}", fmt.Sprint(regions),
	).Replace(schema), "VACUUM (FREEZE, ANALYZE)"}
}

// Config says how a Site uses its database.
type Config struct {
	Size     Size
	Cache    Cache // nil for none
	Protocol Protocol
	// Tx puts each page in a read-only, repeatable-read transaction. Without it a
	// page is called on the *sql.DB.
	Tx bool
}

// A Site serves pages and takes writes. It is safe for concurrent use.
type Site struct {
	cfg      Config
	db       *sql.DB
	prepared map[string]*sql.Stmt
	parts    parts
	pages    pages

	// Nothing is counted here when a whole page hits, which must stay cheap.
	partCalls, runs atomic.Uint64
}

// New returns a Site on db, which must outlive it.
func New(ctx context.Context, db *sql.DB, cfg Config) (*Site, error) {
	s := &Site{cfg: cfg, db: db, prepared: map[string]*sql.Stmt{}}
	s.defineParts()
	s.definePages()
	if cfg.Protocol == Prepared {
		for _, text := range statements {
			stmt, err := db.PrepareContext(ctx, text)
			if err != nil {
				return nil, err
			}
			s.prepared[text] = stmt
		}
	}
	return s, nil
}

// A function is one that may be memoised.
type function[A, R any] = func(context.Context, memo.Querier, A) (R, error)

// define memoises fn with the Site's cache, and counts the times that it runs.
func define[A comparable, R any](s *Site, name string, fn function[A, R]) function[A, R] {
	return memoise(s.cfg.Cache, name, func(ctx context.Context, q memo.Querier, arg A) (R, error) {
		s.runs.Add(1)
		return fn(ctx, q, arg)
	})
}

var oneSnapshot = &sql.TxOptions{ReadOnly: true, Isolation: sql.LevelRepeatableRead}

func serve[A any](ctx context.Context, s *Site, fn function[A, page], arg A) (p page, err error) {
	if !s.cfg.Tx {
		return fn(ctx, s.querier(nil), arg)
	}
	err = s.transact(ctx, oneSnapshot, func(q memo.Querier) error {
		p, err = fn(ctx, q, arg)
		return err
	})
	return p, err
}

func (s *Site) transact(ctx context.Context, options *sql.TxOptions, f func(memo.Querier) error) error {
	tx, err := s.db.BeginTx(ctx, options)
	if err != nil {
		return err
	}
	if err := f(s.querier(tx)); err != nil {
		return errors.Join(err, tx.Rollback())
	}
	return tx.Commit()
}
