// Package config reads and checks txcache's settings, and builds what they ask for.
package config

import (
	"cmp"
	"errors"
	"fmt"
	"log/slog"
	"math"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/txcache/txcache/internal/cache/memory"
)

// Config has the fields of txcache.Config, where they are documented.
type Config struct {
	Staleness      time.Duration
	Size           int64
	MaxEntry       int64
	MaxPins        int
	Feed           string
	Redis          string
	Selects        string
	SkipTables     string
	SkipStatements string
	Logger         *slog.Logger
}

// The SELECTs that are cached.
const (
	TxSelects  = "tx"
	AllSelects = "all"
)

// The feeds.
const (
	TriggerFeed = "trigger"
	WALFeed     = "wal"
)

const (
	defaultStaleness = time.Second
	defaultSize      = 256 << 20
	defaultMaxEntry  = 4 << 20
	defaultMaxPins   = 8
	minSize          = 1 << 20
	prefix           = "txcache_"
)

// keys maps each DSN key, less its prefix, to what sets it.
var keys = map[string]func(c *Config, value string) error{
	"staleness": func(c *Config, value string) (err error) {
		if c.Staleness, err = time.ParseDuration(value); err != nil || c.Staleness < 0 {
			return errors.New("a duration such as 1s, 250ms or 0")
		}
		c.Staleness = max(c.Staleness, time.Nanosecond) // zero would mean the default
		return nil
	},
	"size":      func(c *Config, value string) error { return parseBytes(&c.Size, value) },
	"max_entry": func(c *Config, value string) error { return parseBytes(&c.MaxEntry, value) },
	"max_pins": func(c *Config, value string) (err error) {
		if c.MaxPins, err = strconv.Atoi(value); err != nil || c.MaxPins < 1 {
			return errors.New("a whole number from 1")
		}
		return nil
	},
	"feed":            func(c *Config, value string) error { c.Feed = value; return nil },
	"redis":           func(c *Config, value string) error { c.Redis = value; return nil },
	"selects":         func(c *Config, value string) error { c.Selects = value; return nil },
	"skip_tables":     func(c *Config, value string) error { c.SkipTables = value; return nil },
	"skip_statements": func(c *Config, value string) error { c.SkipStatements = value; return nil },
}

func parseBytes(to *int64, text string) error {
	text = strings.ToUpper(strings.TrimSpace(text))
	number := strings.TrimRight(text, "BIKMGT ")
	unit := strings.TrimSpace(text[len(number):])
	shift := 0
	if unit != "" && unit != "B" {
		if shift = 10 * (1 + strings.IndexByte("KMGT", unit[0])); !slices.Contains([]string{"", "B", "IB"}, unit[1:]) {
			shift = 0
		}
		if shift == 0 {
			number = ""
		}
	}
	n, err := strconv.ParseFloat(number, 64)
	if n = math.Ldexp(n, shift); err != nil || !(n >= 1 && n < 1<<62) {
		return errors.New("a size such as 256MB, 64KB or 1GB")
	}
	*to = int64(n)
	return nil
}

func (c *Config) skipStatements() (*regexp.Regexp, error) {
	if c.SkipStatements == "" {
		return nil, nil
	}
	return regexp.Compile(c.SkipStatements)
}

func (c *Config) skipTables() (names []string) {
	for name := range strings.SplitSeq(c.SkipTables, ",") {
		// A name that is meant to be skipped must not go unmatched for its case or quotes.
		if name = strings.ToLower(strings.ReplaceAll(strings.TrimSpace(name), `"`, "")); name != "" {
			names = append(names, name)
		}
	}
	return names
}

// complete checks c and fills in the defaults.
func (c *Config) complete() error {
	c.Staleness, c.Size = cmp.Or(c.Staleness, defaultStaleness), cmp.Or(c.Size, defaultSize)
	c.MaxPins, c.Feed = cmp.Or(c.MaxPins, defaultMaxPins), cmp.Or(c.Feed, TriggerFeed)
	if c.Logger == nil {
		c.Logger = slog.Default()
	}
	if _, err := c.skipStatements(); err != nil {
		return fmt.Errorf("txcache: SkipStatements (txcache_skip_statements) must be a regular expression: %w", err)
	}
	switch c.Selects = cmp.Or(c.Selects, TxSelects); {
	case c.Selects != TxSelects && c.Selects != AllSelects:
		return fmt.Errorf("txcache: Selects (txcache_selects) is %q; it must be tx or all", c.Selects)
	case c.Staleness < 0:
		return errors.New("txcache: Staleness (txcache_staleness) must not be negative")
	case c.Size < minSize || c.Size > memory.MaxSize:
		return fmt.Errorf("txcache: Size (txcache_size) is %d bytes; it must be from 1MB to 1TB", c.Size)
	case c.MaxEntry < 0 || c.MaxEntry > c.Size:
		return fmt.Errorf("txcache: MaxEntry (txcache_max_entry) is %d bytes; it must be positive and within txcache_size", c.MaxEntry)
	case c.MaxPins < 0:
		return errors.New("txcache: MaxPins (txcache_max_pins) must be at least 1")
	case c.Feed != TriggerFeed && c.Feed != WALFeed:
		return fmt.Errorf("txcache: Feed (txcache_feed) is %q; it must be trigger or wal", c.Feed)
	case c.Feed == WALFeed && wal.Load() == nil:
		return errors.New(`txcache: txcache_feed=wal needs import _ "github.com/txcache/txcache/walfeed"`)
	case c.Redis != "" && cluster.Load() == nil:
		return errors.New(`txcache: txcache_redis needs import _ "github.com/txcache/txcache/cluster"`)
	}
	return nil
}
