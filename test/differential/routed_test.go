package differential

import (
	"fmt"
	"strings"
	"testing"

	"github.com/txcache/txcache/internal/postgres/wire"
	"github.com/txcache/txcache/internal/testkit/feedtest"
	"github.com/txcache/txcache/internal/testkit/pgtest"
)

// TestRoutedWrites asks by key after each way to write through a partitioned table.
// Random queries and writes would seldom meet so.
func TestRoutedWrites(t *testing.T) {
	t.Parallel()
	feedtest.Each(t, func(t *testing.T, feed feedtest.Feed) {
		var n tally
		for seed := *seed; n.pairs < *pairs; seed++ {
			r := &round{dice: newDice(seed), tally: &n, schema: &schema{script: []string{typesSQL}}}
			r.schema.addTable(r.dice, 0)
			p := r.schema.tables[0]
			r.database = open(t, feed, append(r.schema.script, "CREATE INDEX ON t0 (id); CREATE INDEX ON t0 (g)")...)
			for i := range distinctValues + distinctValues/2 {
				where := fmt.Sprintf("%s = %d", []string{"id", "g"}[i/distinctValues], i%distinctValues)
				r.queries = append(r.queries, query{text: "SELECT * FROM t0 WHERE " + where})
			}
			r.answers = make([]answer, len(r.queries))
			for i := range 88 {
				w := p.routedWrite(r.dice, pgtest.Version(t), i)
				_, err := r.apply(r.plain, w)
				if code := wire.Code(err); strings.HasPrefix(code, "23") || code == "21000" || code == "0A000" {
					continue // a broken constraint, a row affected twice, or an upsert that would move it
				} else if err != nil {
					t.Fatalf("%v in %s", err, w)
				}
				t.Logf("seed %d: %s", seed, w)
				for i, q := range r.queries {
					want, hit := r.check(q)
					count(&n.hits, hit)
					count(&n.changed, r.answers[i] != answer{} && want != r.answers[i])
					r.answers[i] = want
					n.pairs++
				}
			}
		}
		if n.hits*4 < n.pairs || n.changed*20 < n.pairs {
			t.Errorf("of %d pairs, %d hit and %d changed the answer", n.pairs, n.hits, n.changed)
		}
	})
}
