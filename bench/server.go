package main

import (
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/txcache/txcache/bench/internal/auction"
	"github.com/txcache/txcache/bench/internal/helpdesk"
	"github.com/txcache/txcache/bench/internal/measure"
	"github.com/txcache/txcache/internal/cli/pgserver"
)

// An application is one of the two programs that contestants run.
type application int

const (
	auctionSite application = iota
	helpDesk
)

func (a application) String() string { return [...]string{"auction", "help desk"}[a] }

func (b *bench) siteSize() auction.Size {
	return auction.Size{Users: b.rows(100_000), Items: b.rows(35_000)}
}

func (b *bench) deskSize() helpdesk.Size {
	return helpdesk.Size{People: b.rows(2000), Tickets: b.rows(20_000)}
}

// A server is a PostgreSQL of the benchmark's own.
type server struct {
	*pgserver.Server
	databases int                    // made so far
	templates map[application]string // the databases that hold the applications' data
}

// startPostgres starts a server that holds all its data in memory, and does nothing
// in the background that could land in another contestant's turn.
func (b *bench) startPostgres(ctx context.Context, settings ...string) (*server, error) {
	s, err := pgserver.Start(ctx, pgserver.Options{
		Settings: slices.Concat([]string{
			"wal_level=replica", "shared_buffers=2GB", "autovacuum=off", "max_wal_size=8GB", "checkpoint_timeout=1h",
		}, b.settings, settings),
		Progress: func(message string) { b.progress("%s", message) },
	})
	if err != nil {
		return nil, err
	}
	b.onClose(s.Close)
	return &server{Server: s, templates: map[application]string{}}, nil
}

// create copies a database, runs a script in the copy, and returns its name.
func (s *server) create(ctx context.Context, template string, script ...string) (string, error) {
	s.databases++
	name := fmt.Sprint("bench", s.databases)
	if err := execute(ctx, s.DSN("postgres"), "CREATE DATABASE "+name+" TEMPLATE "+template); err != nil {
		return "", err
	}
	return name, execute(ctx, s.DSN(name), script...)
}

// database returns the DSN of a new copy of the data of the entrant's application.
func (b *bench) database(ctx context.Context, s *server, e entrant) (string, error) {
	if s.templates[e.app] == "" {
		b.progress("filling the %v's database", e.app)
		script := b.siteSize().Script()
		if e.app == helpDesk {
			script = b.deskSize().Script()
		}
		name, err := s.create(ctx, "template0", script...)
		if err != nil {
			return "", err
		}
		s.templates[e.app] = name
	}
	name, err := s.create(ctx, s.templates[e.app])
	if err == nil && e.installed {
		err = install(ctx, s.DSN(name))
	}
	return s.DSN(name), err
}

// cpu returns the processor time that the server spends while f runs.
func (s *server) cpu(f func() error) (time.Duration, error) {
	before := measure.CPU(s.Pid())
	err := f()
	return measure.CPU(s.Pid()) - before, err
}
