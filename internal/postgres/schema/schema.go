// Package schema owns all that txcache puts in a user's database: the triggers
// that log writes, the log, and the functions that read it and notice schema
// changes. [Install] and [Uninstall] change the database; the rest only reads.
//
// The shared part is schema txcache with its log and fixed functions. Each
// tracked table adds triggers, and a function generated for its columns and keys.
// For the WAL feed it is published instead, with a record of the same.
package schema

import (
	"context"
	"crypto/sha256"
	"embed"
	"encoding/json"
	"fmt"
	"regexp"
	"slices"
	"strings"
	"sync"
	"text/template"

	"github.com/lib/pq"

	"github.com/txcache/txcache/internal/postgres/wire"
)

// Format is the version of what is installed. It changes when a reader of one
// version could misread another.
const Format = 1

// lockClass is the first key of our advisory locks, "txca" in ASCII. The second
// is 1 for installing and 2 for trimming.
const lockClass = 0x74786361

// maxPollKeys is the most keys that one poll reports for one table, repeats included.
const maxPollKeys = 16384

// trimDue is true about once in 85 times, by the last byte of the clock. Unlike
// random(), the clock has no state that the writer could miss.
const trimDue = `get_byte(timestamptz_send(clock_timestamp()), 7) < 3`

// eventIsOn is true of each of our three rows in pg_event_trigger, if it fires for every command.
const eventIsOn = `evtname = ANY ('{txcache_ddl,txcache_drop,txcache_start}') AND evtenabled = 'A' AND evttags IS NULL`

// logEdited is the table under which the log records that someone else removed or
// changed rows of it. No relation has this OID.
const logEdited = 2

//go:embed *.sql
var files embed.FS

var templates = sync.OnceValue(func() *template.Template {
	return template.Must(template.ParseFS(files, "*.sql"))
})

// render fills in an embedded file. It panics if data does not fit the file.
func render[T any](file string, data T) string {
	var b strings.Builder
	if err := templates().ExecuteTemplate(&b, file, data); err != nil {
		panic(err)
	}
	return b.String()
}

var sharedRelations = []string{"log", "retention", "ticks", "trimmer"}

// formatFunctions are the shared functions that every release of this format installs.
var formatFunctions = []string{
	"format", "trim", "track_replica", "relation_digests", "catalog_digest", "shows_keys", "poll", "changes", "log_size", "track_ddl",
}

// sharedPart is the SQL that does not depend on the user's tables.
type sharedPart struct {
	install   string
	uninstall string
	detect    string
	revision  string // a digest of install
	functions []string
}

var shared = sync.OnceValue(func() (s sharedPart) {
	data := struct {
		Format, LockClass, MaxPollKeys, LogEdited                      int
		TrimDue, EventIsOn, CoarseSpec, Relations, Functions, Revision string
	}{Format, lockClass, maxPollKeys, logEdited, trimDue, eventIsOn, pq.QuoteLiteral(coarseSpec.text()), nameArray(sharedRelations), "", ""}
	script := func() string {
		var parts []string
		for _, file := range []string{
			"log.sql", "trim.sql", "guard.sql", "digest.sql", "poll.sql", "tick.sql", "attach.sql", "follow.sql", "events.sql", "grants.sql",
		} {
			parts = append(parts, render(file, data))
		}
		return strings.Join(parts, "\n")
	}
	draft := script()
	for _, m := range regexp.MustCompile(`CREATE OR REPLACE FUNCTION txcache\.(\w+)`).FindAllStringSubmatch(draft, -1) {
		s.functions = append(s.functions, m[1])
	}
	s.revision = digest(draft)
	data.Functions, data.Revision = nameArray(s.functions), s.revision
	s.install, s.uninstall, s.detect = script(), render("uninstall.sql", data), render("detect.sql", data)
	return s
})

func nameArray(names []string) string { return "'{" + strings.Join(names, ",") + "}'" }

func digest(text string) string { return fmt.Sprintf("%.10x", sha256.Sum256([]byte(text))) }

// Installed says whether the feed can be read.
type Installed struct {
	Usable  bool   // this role can run [PollCall]
	Problem string // why not, and the cure
	Ticks   bool   // it can run [TickCall] too
	Events  bool   // the event triggers are there and enabled ALWAYS
}

// Detect looks for the shared part. It raises no error on the server whatever
// the role and whatever schema txcache holds, so it is safe in any transaction.
func Detect(ctx context.Context, q wire.Querier) (Installed, error) {
	h, err := readHome(ctx, q)
	if err != nil {
		return Installed{}, err
	}
	return h.installed(), nil
}

// home is the state of schema txcache, from detect.sql.
type home struct {
	Owner         string // empty if there is no such schema
	Manages       bool   // this role can act as Owner
	OwnerIsSuper  bool
	Marker        string // the source of txcache.format
	Relations     []string
	Functions     []string
	Granted       bool     // this role may poll
	Ticks         bool     // this role may tick
	Public        bool     // every role may do both
	Guarded       bool     // the triggers of guard.sql are on
	Events        []string // the event triggers that are on
	WantsEvents   bool     // by events_wanted.sql
	TracksAll     bool     // Install was asked for all tables
	TempFileLimit bool     // is set for some sessions

	format   int // zero if the schema is not ours
	revision string
}

func readHome(ctx context.Context, q wire.Querier) (home, error) {
	homes, err := queryJSON[home](ctx, q, shared().detect)
	if err != nil || len(homes) == 0 {
		return home{}, err
	}
	h := homes[0]
	if _, err := fmt.Sscanf(h.Marker, "SELECT %d -- txcache %s", &h.format, &h.revision); err != nil {
		h.format = 0
	}
	return h, nil
}

func (h home) exists() bool { return h.Owner != "" }

func (h home) installed() Installed {
	problem := h.problem()
	return Installed{Usable: problem == "", Problem: problem, Ticks: problem == "" && h.Ticks && h.complete(), Events: problem == "" && h.events()}
}

// events reports whether the feed's functions find all their event triggers on.
// Those from before txcache.tick have no txcache_start.
func (h home) events() bool {
	return len(h.Events) == 3 || len(h.Events) == 2 && !slices.Contains(h.Events, "txcache_start") && !slices.Contains(h.Functions, "tick")
}

// complete reports whether the schema has all that this build installs.
func (h home) complete() bool { return h.has(shared().functions) }

// has reports whether the schema has its relations and the given functions.
func (h home) has(functions []string) bool {
	have := slices.Concat(h.Relations, h.Functions)
	return !slices.ContainsFunc(slices.Concat(sharedRelations, functions), func(name string) bool {
		return !slices.Contains(have, name)
	})
}

// current reports whether running the shared part again would change nothing.
func (h home) current() bool {
	return h.revision == shared().revision && h.complete() && h.Public && h.Guarded &&
		(!h.OwnerIsSuper || h.WantsEvents && h.events() || !h.WantsEvents && len(h.Events) == 0)
}

// conflict says why this build must leave the schema alone, if it must.
func (h home) conflict() string {
	switch {
	case !h.exists() || h.format == Format:
		return ""
	case h.format == 0:
		return "schema txcache was not made by txcache; rename it"
	default:
		return fmt.Sprintf("schema txcache has format %d and this build knows format %d; upgrade txcache", h.format, Format)
	}
}

// problem says why this role cannot read the feed, if it cannot.
func (h home) problem() string {
	switch {
	case !h.exists():
		return "the feed is not installed; run txcache install"
	case h.conflict() != "":
		return h.conflict()
	case !h.has(formatFunctions), h.revision == shared().revision && !h.complete():
		return "part of schema txcache is missing; run txcache install"
	case !h.Granted:
		return "this role lacks USAGE on schema txcache or EXECUTE on txcache.poll; run txcache install"
	}
	return ""
}

// queryJSON runs a query whose rows are one JSON value each.
func queryJSON[T any](ctx context.Context, q wire.Querier, query string) ([]T, error) {
	results, err := q.Query(ctx, query)
	if err != nil {
		return nil, fmt.Errorf("txcache: reading the catalog: %w", err)
	}
	rows := slices.Concat(results...)
	values := make([]T, len(rows))
	for i, row := range rows {
		if err := json.Unmarshal([]byte(row[0]), &values[i]); err != nil {
			return nil, fmt.Errorf("txcache: reading the catalog: %w", err)
		}
	}
	return values, nil
}
