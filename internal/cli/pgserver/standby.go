package pgserver

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"

	_ "github.com/lib/pq" // the "postgres" driver
)

// Standby starts a hot standby that streams from s, which keeps running. It
// copies the files itself, since not every distribution has pg_basebackup.
func (s *Server) Standby(ctx context.Context) (*Server, error) {
	return create(ctx, s.bin, s.major, func(standby *Server) error {
		if err := s.backUp(ctx, standby); err != nil {
			return fmt.Errorf("txcache: copying the primary: %w", err)
		}
		return nil
	})
}

func (s *Server) backUp(ctx context.Context, standby *Server) error {
	db, err := sql.Open("postgres", s.DSN("postgres"))
	if err != nil {
		return err
	}
	defer db.Close()
	conn, err := db.Conn(ctx) // a backup belongs to one session
	if err != nil {
		return err
	}
	defer conn.Close()

	start, stop := "pg_backup_start('standby', true)", "pg_backup_stop(false)"
	if s.major < 15 {
		start, stop = "pg_start_backup('standby', true, false)", "pg_stop_backup(false, false)"
	}
	// The standby streams the WAL from the start of the backup, so keep it.
	for _, query := range []string{"ALTER SYSTEM SET wal_keep_size = '512MB'", "SELECT pg_reload_conf()", "SELECT " + start} {
		if _, err := conn.ExecContext(ctx, query); err != nil {
			return err
		}
	}
	if err := copyCluster(s.DataDir(), standby); err != nil {
		return err
	}
	var label string
	if err := conn.QueryRowContext(ctx, "SELECT labelfile FROM "+stop).Scan(&label); err != nil {
		return err
	}
	auto, err := os.ReadFile(filepath.Join(s.DataDir(), "postgresql.auto.conf"))
	if err != nil {
		return err
	}
	follow := fmt.Sprintf("primary_conninfo = '%s'\nwal_retrieve_retry_interval = '100ms'\n", s.DSN("postgres"))
	return errors.Join(
		standby.dir.WriteFile("data/backup_label", label),
		standby.dir.WriteFile("data/standby.signal", ""),
		standby.dir.WriteFile("data/postgresql.auto.conf", string(auto)+follow),
	)
}

// copyCluster copies a live data directory. Files may vanish meanwhile; replay
// of the WAL makes up for that.
func copyCluster(from string, to *Server) error {
	return filepath.WalkDir(from, func(path string, e fs.DirEntry, err error) error {
		if errors.Is(err, fs.ErrNotExist) {
			return nil
		} else if err != nil {
			return err
		}
		name := strings.TrimPrefix(path, from)
		target := filepath.Join(to.DataDir(), name)
		parent := filepath.Base(filepath.Dir(path))
		switch {
		case e.IsDir() && parent == "pg_replslot":
			return fs.SkipDir
		case e.IsDir():
			return errors.Join(os.Mkdir(target, 0o700), to.dir.own(target))
		case strings.HasPrefix(e.Name(), "postmaster."), parent == "pg_wal" && filepath.Ext(path) != ".history":
			return nil
		}
		content, err := os.ReadFile(path)
		if errors.Is(err, fs.ErrNotExist) {
			return nil
		} else if err != nil {
			return err
		}
		return to.dir.WriteFile(filepath.Join("data", name), string(content))
	})
}

// Promote turns a standby into a primary, and returns once it takes writes.
func (s *Server) Promote(ctx context.Context) error {
	db, err := sql.Open("postgres", s.DSN("postgres"))
	if err != nil {
		return fmt.Errorf("txcache: promoting the standby: %w", err)
	}
	defer db.Close()
	var promoted bool
	if err := db.QueryRowContext(ctx, "SELECT pg_promote()").Scan(&promoted); err != nil {
		return fmt.Errorf("txcache: promoting the standby: %w", err)
	}
	if !promoted {
		return fmt.Errorf("txcache: the standby was not promoted within a minute:\n%s", s.Log())
	}
	return nil
}
