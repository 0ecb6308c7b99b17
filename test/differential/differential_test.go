package differential

import (
	"database/sql"
	"flag"
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/txcache/txcache/internal/postgres/wire"
	"github.com/txcache/txcache/internal/testkit/feedtest"
	"github.com/txcache/txcache/internal/testkit/pgtest"
)

var (
	pairs  = flag.Int("pairs", 600, "how many query-write pairs to check, at least")
	seed   = flag.Uint64("seed", 2, "the seed of the first round; each further round adds one")
	writes = flag.Int("writes", 15, "how many writes a round has, at least")
)

// A round has a schema and queries of its own, and checks every query after every write.
const (
	queriesPerRound = 40
	writesPerPin    = 5   // then the queries are asked again at the snapshot from before them
	lateQueries     = 3   // and so are some that the cache first sees there
	longestQuery    = 700 // in bytes; longer ones are slow, and mostly depend on every table
)

// A tally counts query-write pairs.
type tally struct {
	pairs, hits int
	changed     int // the write changed the answer
	failed      int // the query fails on plain lib/pq too
	// A pair is exposed if the write changed a table that the query names, but not
	// its answer. Table tags would hit on next to none of these.
	exposed, exposedHits int
	pinned, pinnedHits   int // further checks, at an older snapshot
}

func TestDifferential(t *testing.T) {
	t.Parallel()
	feedtest.Each(t, func(t *testing.T, feed feedtest.Feed) {
		var n tally
		for seed := *seed; n.pairs < *pairs; seed++ {
			if !t.Run(fmt.Sprint(seed), func(t *testing.T) { newRound(t, feed, seed, &n).run() }) {
				t.Fatalf("to replay, pass -run Differential -seed %d -writes %d -pairs 1", seed, *writes)
			}
		}
		t.Logf("%+v; %d%% of exposed pairs miss needlessly", n, 100-100*n.exposedHits/max(n.exposed, 1))
		for _, floor := range []struct {
			what               string
			got, of, inHundred int
		}{
			{"pairs hit", n.hits, n.pairs, 55},
			{"exposed pairs hit", n.exposedHits, n.exposed, 30},
			{"checks at an older snapshot hit", n.pinnedHits, n.pinned, 50},
			{"pairs are exposed", n.exposed, n.pairs, 10},
			{"pairs change the answer", n.changed, n.pairs, 2},
			{"pairs have a valid query", n.pairs - n.failed, n.pairs, 95},
		} {
			if floor.got*100 < floor.of*floor.inHundred {
				t.Errorf("%d of %d %s, want %d%%", floor.got, floor.of, floor.what, floor.inHundred)
			}
		}
	})
}

type round struct {
	*database
	dice
	schema  *schema
	tally   *tally
	queries []query
	answers []answer // from plain lib/pq, since the last write
	writes  []string
}

func newRound(t *testing.T, feed feedtest.Feed, seed uint64, n *tally) *round {
	r := &round{dice: newDice(seed), tally: n}
	r.schema = newSchema(r.dice)
	r.schema.addRoutines()
	t.Cleanup(func() {
		if t.Failed() {
			t.Logf("schema:\n%s;\nwrites:\n%s", strings.Join(r.schema.script, ";\n"), strings.Join(r.writes, "\n"))
		}
	})
	r.database = open(t, feed, r.schema.script...)
	r.queries, r.answers = r.newQueries(queriesPerRound)
	for _, q := range r.queries {
		r.check(q)
	}
	return r
}

// newQueries returns n queries with their answers, unseen by the cache.
func (r *round) newQueries(n int) (queries []query, answers []answer) {
	for structure := r.Uint64(); len(queries) < n; {
		if r.chance(70) {
			structure = r.Uint64()
		}
		q := r.schema.newQuery(structure, r.Uint64())
		if len(q.text) > longestQuery {
			continue
		}
		// Left to chance, most queries would give no rows whatever is written.
		if a := ask(r.t, r.plain, q); a.code != "" || strings.Contains(a.rows, "\n") || r.chance(15) {
			queries, answers = append(queries, q), append(answers, a)
		}
	}
	return queries, answers
}

// check compares the two drivers. Nothing writes meanwhile, so they see the same data.
func (r *round) check(q query) (want answer, hit bool) {
	want = ask(r.t, r.plain, q)
	got, hit := r.askFresh(q)
	if got != want {
		r.t.Fatalf("%s\nwith %q (hit: %v) gave\n%s\nwant\n%s", q.text, q.args, hit, got, want)
	}
	return want, hit
}

func (r *round) run() {
	for done := 0; done < max(*writes, 1); done += writesPerPin {
		askThere, release := r.pin()
		late, lateAnswers := r.newQueries(lateQueries)
		then, rewritten := slices.Concat(r.answers, lateAnswers), false
		for range writesPerPin {
			rewritten = r.step().rewrites || rewritten
		}
		for i, q := range slices.Concat(r.queries, late) {
			got, hit := askThere(q)
			if rewritten && got.code == "40001" {
				continue // the snapshot can no longer be read
			}
			if got != then[i] {
				r.t.Fatalf("%s\nwith %q (hit: %v), %d writes ago, gave\n%s\nwant\n%s", q.text, q.args, hit, writesPerPin, got, then[i])
			}
			r.tally.pinned++
			count(&r.tally.pinnedHits, hit)
		}
		release()
		for _, q := range late {
			r.check(q)
		}
	}
}

// step makes one write and checks every query.
func (r *round) step() write {
	before := r.contents()
	w := r.write()
	var touched tableSet
	for i, rows := range r.contents() {
		if rows != before[i] {
			touched |= r.schema.tables[i].reads
		}
	}
	for i, q := range r.queries {
		want, hit := r.check(q)
		changed := want != r.answers[i]
		exposed := !changed && q.reads&touched != 0
		r.answers[i] = want
		r.tally.pairs++
		count(&r.tally.hits, hit)
		count(&r.tally.changed, changed)
		count(&r.tally.failed, want.code != "")
		count(&r.tally.exposed, exposed)
		count(&r.tally.exposedHits, exposed && hit)
	}
	return w
}

func count(n *int, yes bool) {
	if yes {
		*n++
	}
}

// contents returns the rows of each table.
func (r *round) contents() []answer {
	var all []answer
	for _, t := range r.schema.tables {
		all = append(all, ask(r.t, r.plain, query{text: "TABLE " + t.name}))
	}
	return all
}

// write tries writes until one breaks no constraint and matches a row. Most come
// from another client than the cache's.
func (r *round) write() write {
	for {
		w := r.schema.newWrite(r.dice, pgtest.Version(r.t))
		if r.chance(5) {
			w = r.schema.sideWrite(r.dice)
		}
		rows, err := r.apply(pick(r.dice, r.plain, r.plain, r.plain, r.cached), w)
		const brokenConstraint, rowAffectedTwice = "23", "21000"
		if code := wire.Code(err); strings.HasPrefix(code, brokenConstraint) || code == rowAffectedTwice {
			continue
		} else if err != nil {
			r.t.Fatalf("%v in %s", err, w)
		}
		r.writes = append(r.writes, w.String())
		if rows > 0 || w.rewrites || r.chance(10) {
			return w
		}
	}
}

// apply returns how many rows the statements of w affected.
func (r *round) apply(db *sql.DB, w write) (rows int64, err error) {
	tx, err := db.BeginTx(r.t.Context(), nil)
	if err != nil {
		return 0, err
	}
	defer func() { _ = tx.Rollback() }()
	for _, statement := range w.statements {
		result, err := execute(tx, statement, w.copyRows)
		if err != nil {
			return 0, err
		}
		n, _ := result.RowsAffected() // some statements have no count
		rows += n
	}
	if w.rollBack {
		return rows, tx.Rollback()
	}
	return rows, tx.Commit()
}

func execute(tx *sql.Tx, statement string, copyRows [][]any) (sql.Result, error) {
	if copyRows == nil {
		return tx.Exec(statement)
	}
	stmt, err := tx.Prepare(statement)
	if err != nil {
		return nil, err
	}
	defer stmt.Close()
	for _, row := range copyRows {
		if _, err := stmt.Exec(row...); err != nil {
			return nil, err
		}
	}
	return stmt.Exec()
}
