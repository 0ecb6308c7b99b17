package main

import (
	"context"
	"encoding/json"
	"fmt"
	"slices"
	"time"

	"github.com/txcache/txcache/internal/postgres/schema"
	"github.com/txcache/txcache/internal/postgres/walfeed"
)

// healthFormat changes when a reader of status -json could misread it.
const healthFormat = 1

// health is what status reports. Its JSON is documented.
type health struct {
	Format        int           `json:"format"`
	Healthy       bool          `json:"healthy"`
	Problems      []string      `json:"problems"`
	Notes         []string      `json:"notes"`
	Database      string        `json:"database"`
	Role          string        `json:"role"`
	ServerVersion int           `json:"server_version"`
	Standby       bool          `json:"standby"`
	Isolation     string        `json:"default_isolation"`
	Feed          feedHealth    `json:"feed"`
	Tables        []tableHealth `json:"tables"`
	Pins          []pinHealth   `json:"pins"`
}

type feedHealth struct {
	Installed     bool   `json:"installed"`
	Usable        bool   `json:"usable"`
	Format        int    `json:"format"`
	Owner         string `json:"owner"`
	EventTriggers bool   `json:"event_triggers"`
	WAL           bool   `json:"wal"`
	LogRows       int64  `json:"log_rows"`
	LogBytes      int64  `json:"log_bytes"`
}

type tableHealth struct {
	Name    string     `json:"name"`
	Tracked bool       `json:"tracked"`
	Keys    [][]string `json:"keys"`
}

type pinHealth struct {
	PID        int      `json:"pid"`
	Role       string   `json:"role"`
	Client     string   `json:"client"`
	AgeSeconds *float64 `json:"age_seconds"` // nil if the server hides it from this role
}

// criteria say what counts as a problem.
type criteria struct {
	strict    bool
	maxPinAge time.Duration
}

// newHealth returns a health whose lists encode as [], not as null.
func newHealth() *health {
	return &health{Format: healthFormat, Problems: []string{}, Notes: []string{}, Tables: []tableHealth{}, Pins: []pinHealth{}}
}

// serverSQL gives part of a health. A pin's connection that is idle holds no pin.
const serverSQL = `SET LOCAL search_path = pg_catalog, pg_temp;
SELECT json_build_object(
  'database', current_database(), 'role', current_user, 'standby', pg_is_in_recovery(),
  'server_version', current_setting('server_version_num')::int / 10000,
  'default_isolation', current_setting('default_transaction_isolation'),
  'pins', ARRAY(
    SELECT json_build_object('pid', pid, 'role', usename, 'client', host(client_addr),
      'age_seconds', extract(epoch FROM clock_timestamp() - xact_start))
    FROM pg_stat_activity
    WHERE application_name LIKE 'txcache pin%' AND datname = current_database() AND backend_xmin IS NOT NULL
    ORDER BY xact_start, pid))`

func (h *health) examine(ctx context.Context, d *database, c criteria) error {
	results, err := d.Query(ctx, serverSQL)
	if err == nil {
		err = json.Unmarshal([]byte(results[0][0][0]), h)
	}
	if err != nil {
		return fmt.Errorf("asking the server about itself: %w", err)
	}
	switch {
	case h.ServerVersion < 14:
		h.problem("nothing is cached on PostgreSQL %d; upgrade to 14 or later", h.ServerVersion)
		return nil
	case h.Standby:
		h.problem("nothing is cached on a standby; connect to the primary")
		return nil
	case h.Isolation == "serializable":
		h.Notes = append(h.Notes, "transactions are serializable by default, and those are not cached; begin them at repeatable read")
	}
	for _, p := range h.Pins {
		if p.AgeSeconds != nil && *p.AgeSeconds > c.maxPinAge.Seconds() {
			h.problem("a pin has held back vacuum for %.0fs; release it, or run SELECT pg_terminate_backend(%d)", *p.AgeSeconds, p.PID)
		}
	}
	report, err := d.status(ctx)
	if err != nil {
		return err
	}
	if h.addFeed(report, c, d.wal); !d.wal {
		return nil
	}
	obstacle, err := walfeed.Obstacle(ctx, d)
	if obstacle != "" {
		h.problem("%s", obstacle)
	}
	return err
}

func (h *health) problem(format string, args ...any) {
	h.Problems = append(h.Problems, fmt.Sprintf(format, args...))
}

func (h *health) addFeed(r schema.Report, c criteria, wal bool) {
	h.Feed = feedHealth{r.Owner != "", r.Usable, r.Format, r.Owner, r.Events, r.WAL, r.LogRows, r.LogBytes}
	untracked, onlyWAL, provisional := 0, 0, 0
	for _, t := range r.Tables {
		h.Tables = append(h.Tables, tableHealth{t.Name, t.Tracked, append([][]string{}, t.Keys...)})
		for _, problem := range t.Problems {
			h.problem("%s: %s", t.Name, problem)
		}
		if !t.Tracked && len(t.Problems) == 0 && t.Untrackable == "" {
			untracked++
		}
		if t.Tracked && t.WAL && !wal {
			onlyWAL++
		}
		if t.Provisional {
			provisional++
		}
	}
	h.Notes = append(h.Notes, cautions(r)...)
	// The cache works without the feed, so doing without it may be a choice.
	optional := &h.Notes
	if c.strict {
		optional = &h.Problems
	}
	switch {
	case !h.Feed.Installed:
		*optional = append(*optional, "with no feed, every write to the server invalidates every entry; run txcache install")
	case !r.Usable:
		h.problem("%s", r.Problem)
	case r.Outdated:
		h.problem("the feed is out of date, and lacks fixes that this release has; run txcache install")
	case onlyWAL > 0:
		*optional = append(*optional, fmt.Sprintf(
			"only the WAL feed tracks %s; put txcache_feed=wal in the application's DSN, and in this one", count(onlyWAL, "table")))
	case untracked > 0:
		*optional = append(*optional, fmt.Sprintf(
			"every write to the server invalidates what was read from %s; run txcache install", count(untracked, "untracked table")))
	case provisional > 0:
		*optional = append(*optional, fmt.Sprintf(
			"keys and columns are not yet tracked for %s; run txcache install", count(provisional, "new table")))
	}
}

// cautions are what the owner of a working feed should know.
func cautions(r schema.Report) (notes []string) {
	if r.TempFileLimit && slices.ContainsFunc(r.Tables, func(t schema.TableReport) bool { return t.Tracked && !t.WAL && !t.Coarse }) {
		notes = append(notes, "temp_file_limit is set, and triggers copy the rows of a large write to a temporary file; "+
			"for a table whose writes may exceed it, run txcache install -coarse with its name")
	}
	if r.Usable && !r.Events && !r.Outdated {
		notes = append(notes, "with no event triggers, new tables and partitions are untracked until the next install; "+
			"a superuser's feed gets them after ALTER DATABASE ... SET txcache.event_triggers = on")
	}
	if r.WAL && !r.Events {
		notes = append(notes, "with no event triggers, a migration that drops a published table's replica identity "+
			"makes its updates fail until the next install")
	}
	for _, t := range r.Tables {
		if t.Untrackable != "" {
			notes = append(notes, t.Name+" is left untracked: "+t.Untrackable)
		}
	}
	return notes
}
