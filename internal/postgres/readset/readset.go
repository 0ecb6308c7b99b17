// Package readset finds out whether a query can be cached, and which tags its
// result depends on.
//
// It has no SQL grammar. The server's generic plan tells which tables, columns
// and keys a statement reads; any plan is a correct program for the statement,
// so that holds whichever plan really runs. What a plan leaves out (views,
// function bodies, operators, casts, LIMIT expressions) comes from the tokens of
// the statement and of the catalog's definitions, where each name stands for
// everything it could mean. Whatever is not proved widens a tag or makes the
// statement uncacheable.
//
//	session.go   talks to the server without disturbing the transaction
//	source.go    what a piece of SQL text names
//	catalog.go   the objects so named, and those they name in turn; paths.go, in which schemas
//	memo.go      the server's answers about those; shelf.go, one statement's share
//	judge.go     whether those can be cached; clock.go, for 'now' and the like
//	bodies.go    the same inside functions; operand.go, the types of simple operands
//	extensions.go  compiled code, and its settings
//	plan.go      the plan's nodes; scan.go, its tables and their columns
//	expr.go      the equalities in a plan's expressions; conditions.go, for each scan
//	guards.go    ranges and tests of arguments, as equalities; derived.go, their values
//	ranges.go    the buckets that hold a range
//	keys.go      the keys that those equalities give each scan
//	read.go      the tags of one execution; companion.go fetches join keys
//	describe.go  the same for people
//	filter.go    the conditions that it repeats
//	futile.go    when that is of no use; expense.go, when it costs too much
//	shown.go     fewer tags for the first few rows of a list
package readset

import (
	"context"
	"errors"
	"maps"
	"slices"
	"strings"

	"github.com/txcache/txcache/internal/cache/tag"
	"github.com/txcache/txcache/internal/cache/upstream"
	"github.com/txcache/txcache/internal/encoding/sqltext"
	"github.com/txcache/txcache/internal/postgres/wire"
)

// The caps of an analysis and of a read.
const (
	maxKeys          = 256     // for one scan of one table; then its table tag
	maxCovers        = 8       // ways to name the rows of one scan, which are tried in turn
	maxTags          = 1024    // for one read; then the table with most keys collapses
	maxCompanionRows = 1024    // from one table; then the tables joined to it widen
	maxPlanBytes     = 4 << 20 // then the statement is not cached
	maxObjects       = 4096    // relations, functions and types; likewise
	maxRounds        = 32      // of definitions that name further objects; likewise
)

// A Tracker says how a feed reports writes to tables. A table absent from the
// map is untracked.
type Tracker func(ctx context.Context, q wire.Querier, tables []uint32) (map[uint32]tag.Tracking, error)

// The kinds of [upstream.Reason].
const (
	kindVolatile    = "volatile function"
	kindUnproved    = "unproved function"
	kindClock       = "clock"
	kindSetting     = "setting"
	kindWrites      = "writes or locks"
	kindCatalog     = "system catalog"
	kindSystem      = "system column"
	kindTemporary   = "temporary object"
	kindUnwatchable = "sequence or foreign table"
	kindSample      = "table sample"
	kindComplex     = "too complex"
	kindFailed      = "analysis failed"
)

// An Analysis holds what all statements of one shape read, for one session state
// and one schema. It is safe for concurrent use.
type Analysis struct {
	// Reason is zero if the statement can be cached.
	Reason upstream.Reason
	// Transient means that another try may end otherwise, so the Analysis should
	// not be remembered.
	Transient bool
	// Opaque means that the statement may read relations beyond Relations, or
	// change the session's settings.
	Opaque bool
	// Exact means that every run of the statement locks all Relations, but for
	// those whose row types alone it uses.
	Exact bool
	// Relations holds every relation whose definition or storage the result may
	// depend on, also when it is uncacheable. Like the next three, it is sorted.
	Relations []uint32
	// Functions holds the user-defined functions that it may call.
	Functions []uint32
	// Types holds the user-defined enums and domains that it may use.
	Types []uint32
	// Settings holds the lower-case names that it may pass to current_setting, or
	// that an extension's code may read. The result depends on their values.
	Settings []string
	// Lock locks all Relations. It is empty unless those are plain tables on which
	// the role has SELECT, and there are no Functions or Types.
	Lock string

	tables      []tableRead
	fetches     []*fetch   // each after those it depends on
	futile      *futileSet // if there are fetches
	expense     expense
	page        *page // if it is one
	clockParams []int // the parameters that may be read as a date or time
	untracked   bool
	inUTC       bool
}

// Analyze analyses st, which must be a Select, inside the open transaction of q.
// It leaves the transaction as it found it. It returns an error only if the
// connection or ctx failed. A nil track means that no table is tracked. The
// session must have standard_conforming_strings on.
func Analyze(ctx context.Context, q wire.Querier, st *sqltext.Statement, track Tracker) (*Analysis, error) {
	return new(Memo).Analyze(ctx, q, st, track)
}

// Analyze is like the function of that name, but asks only for what m lacks.
func (m *Memo) Analyze(ctx context.Context, q wire.Querier, st *sqltext.Statement, track Tracker) (*Analysis, error) {
	ts, ok := sqltext.Scan(st.Shape)
	if !ok || len(ts) == 0 {
		return &Analysis{Reason: upstream.Reason{Kind: kindComplex, Detail: "the text is too long, too deep or not understood"}, Opaque: true}, nil
	}
	if err := ctx.Err(); err != nil {
		return nil, err
	}
	s, known := &session{q: q}, m.knowledge()
	a, err := analyze(ctx, s, known, ts, track)
	if errors.Is(err, errStale) {
		m.current.CompareAndSwap(known, nil)
	}
	if closeErr := s.close(ctx); closeErr != nil {
		return nil, closeErr
	}
	if err == nil {
		return a, nil
	}
	if ctx.Err() != nil {
		return nil, ctx.Err()
	}
	a = &Analysis{Reason: upstream.Reason{Kind: kindFailed, Detail: "the catalog could not be read"}, Opaque: true, Transient: true}
	if r, ok := errors.AsType[refusal](err); ok {
		a.Reason, a.Transient = r.Reason, r.transient
	} else if code := wire.Code(err); code != "" {
		a.Reason.Detail, a.Transient = "SQLSTATE "+code, !recurs(code) // the server's message may quote a literal
	}
	return a, nil
}

// recurs reports whether an error comes from the text, the schema or the role's rights,
// so that another try would only put it in the server's log again.
func recurs(code string) bool {
	switch code {
	case "42P01", "42703", "42704", "42P05": // an object has just been dropped, or ours was left over
		return false
	}
	return slices.Contains([]string{"0A", "22", "23", "42"}, code[:min(2, len(code))])
}

// A refusal ends an analysis early.
type refusal struct {
	upstream.Reason
	transient bool
}

func (r refusal) Error() string { return "txcache: " + r.String() }

var errStale = refusal{upstream.Reason{Kind: kindFailed, Detail: "the schema has changed since the snapshot"}, true}

func analyze(ctx context.Context, s *session, known *knowledge, ts sqltext.Tokens, track Tracker) (*Analysis, error) {
	statement := newSource(ts, inStatement)
	if statement.into {
		return nil, refusal{Reason: upstream.Reason{Kind: kindWrites, Detail: "INTO"}}
	}
	if slices.ContainsFunc(ts, func(t sqltext.Token) bool { return t.IsName() && !isASCII(t.Text) }) {
		if err := s.open(ctx); err != nil { // the server may be unable to decode our questions
			return nil, err
		}
	}
	c := newCatalog(known, statement)
	if err := c.load(ctx, s, new(plan)); err != nil {
		return nil, err
	}
	hash := c.database.Hash
	if hash == nil && statement.foreignWord {
		return nil, refusal{Reason: upstream.Reason{Kind: kindComplex, Detail: "an unquoted name is not ASCII, and the database is not UTF-8"}}
	}
	hashAgrees := hash != nil && tag.KeyFromHash(*hash) == tag.KeyOf([]string{"k"}, []string{probeValue})
	p, err := s.plan(ctx, c, ts)
	if err != nil {
		return nil, err
	}
	if err := c.addPlan(ctx, s, p); err != nil {
		return nil, err
	}
	if err := p.resolve(c); err != nil {
		return nil, err
	}
	j := judgeAll(c, p)
	if j.reason == (upstream.Reason{}) {
		if err := j.addExtensionSettings(ctx, s); err != nil {
			return nil, err
		}
	}
	a := &Analysis{
		Reason: j.reason, Opaque: j.opaque, Settings: slices.Sorted(maps.Keys(j.settings)),
		Relations: slices.Sorted(maps.Keys(c.relations)), clockParams: slices.Sorted(maps.Keys(j.clockParams)),
	}
	a.inUTC = slices.Contains([]string{"UTC", "Etc/UTC", "GMT", "Etc/GMT"}, c.database.TimeZone)
	a.listObjects(c)
	a.Exact = !a.Opaque && c.locksAll(p)
	if a.Reason != (upstream.Reason{}) {
		return a, nil
	}
	scans := slices.Concat(p.scans, j.hiddenScans)
	var tracking map[uint32]tag.Tracking
	if tables := c.tablesOf(scans); track != nil && len(tables) > 0 {
		if tracking, err = known.track(ctx, s, track, tables); err != nil {
			return nil, err
		}
	}
	k := keyer{catalog: c, plan: p, tracking: tracking}
	keyed := hashAgrees && len(tracking) > 0 && !slices.ContainsFunc(sortedValues(c.relations), c.approximates)
	if keyed {
		k.bindScans()
	}
	if a.tables, a.fetches = k.compile(scans); len(a.tables) == 1 && keyed {
		if a.page = k.findPage(&a.tables[0]); a.page != nil && a.page.edge != nil {
			a.page.edge.index, a.fetches = len(a.fetches), append(a.fetches, a.page.edge)
		}
	}
	if len(a.fetches) > 0 {
		a.futile = new(futileSet)
	}
	a.untracked = slices.ContainsFunc(a.tables, func(t tableRead) bool { return t.untracked })
	return a, nil
}

// listObjects fills in Functions, Types and Lock.
func (a *Analysis) listObjects(c *catalog) {
	for _, f := range c.called {
		if f.OID >= firstUserOID {
			a.Functions = append(a.Functions, f.OID)
		}
	}
	for _, t := range c.types {
		if t.Kind == "e" || t.Kind == "d" {
			a.Types = append(a.Types, t.OID)
		}
	}
	slices.Sort(a.Functions)
	slices.Sort(a.Types)
	if len(a.Relations) == 0 || len(a.Functions)+len(a.Types) > 0 || a.Opaque {
		return
	}
	names := make([]string, len(a.Relations))
	for i, oid := range a.Relations {
		r := c.relations[oid]
		if r.Kind != "r" || r.Secured || r.Temporary || !r.Selectable || len(r.Parents)+len(r.Children) > 0 {
			return
		}
		names[i] = "ONLY " + r.quoted()
	}
	a.Lock = "LOCK TABLE " + strings.Join(names, ", ") + " IN ACCESS SHARE MODE"
}

// Size estimates the bytes of memory that a holds.
func (a *Analysis) Size() int {
	size := 320 + len(a.Reason.Detail) + len(a.Lock) + sizeOfStrings(a.Settings) +
		8*(len(a.Relations)+len(a.Functions)+len(a.Types)+len(a.clockParams))
	for _, t := range a.tables {
		size += 128 + len(t.name) + sizeOfStrings(t.columns)
		if !t.sameKeys {
			size += sizeOfCovers(t.covers)
		}
	}
	if a.page != nil {
		size += 384 + sizeOfStrings(a.page.deciding.columns) + sizeOfCovers(a.page.deciding.covers) + sizeOfCovers(a.page.printed.covers)
	}
	if a.futile != nil {
		size += 4 * len(a.futile)
	}
	for _, f := range a.fetches {
		size += 128 + len(f.from) + sizeOfStrings(f.columns) + sizeOfCovers(f.where)
		for _, filter := range f.filters {
			size += filter.size()
		}
	}
	return size
}

func sizeOfStrings(texts []string) int {
	size := 0
	for _, text := range texts {
		size += 24 + len(text)
	}
	return size
}
