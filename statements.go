package txcache

import (
	"cmp"
	"database/sql"
	"slices"
	"time"
)

// StatementStatistics says what caching has done for the statements of one shape, or for the
// memoised functions of one name. It holds no argument, literal or comment.
type StatementStatistics struct {
	// Name is the text of one such statement with ? for each literal, or the function's name.
	// It is empty for the rest: shapes that there was no room to keep apart, and what is no SELECT.
	Name     string
	Function bool

	// Calls is Hits, Misses and Uncached together.
	Calls, Hits, Misses, Uncached uint64
	MissKinds                     MissKinds

	// Saved is Hits times the mean time of a miss. Spent is what ticks, analyses and join keys
	// have added to the misses. Both are time spent waiting for the server. A function's
	// Saved includes that of its statements, and they account for its Spent.
	Saved, Spent time.Duration

	// Admitted means that every miss is stored. Otherwise it is never cached, or too few
	// misses have been followed by a hit, and only some are stored, to see whether that has changed.
	Admitted bool
	// Precision says which writes end the latest entry: those to its "keys", those to a whole
	// "table", or "everything". It is empty if there has been no entry.
	Precision string
	// EndedBy counts, for a few tables, the misses that a write to each has caused.
	EndedBy map[string]uint64
	// Reason says why it was not cached, unless it has been since. Cure says what may help
	// with that or with its Precision, if anything does.
	Reason, Cure string
}

// StatementStats returns the statistics of each statement shape and memoised function, the
// most called first, or nil if db has no cache. It keeps about a thousand shapes apart.
func StatementStats(db *sql.DB) []StatementStatistics {
	found := bridgeOf(db)
	if found == nil {
		return nil
	}
	var all []StatementStatistics
	for _, a := range found.Cache.Accounts() {
		all = append(all, StatementStatistics{
			Name: a.Name, Function: a.Function,
			Calls: a.Hits + a.Misses() + a.Uncached, Hits: a.Hits, Misses: a.Misses(), Uncached: a.Uncached,
			MissKinds: MissKinds{a.NeverSeen, a.Invalidated, a.Evicted, a.NoFittingPin},
			Saved:     a.Saved, Spent: a.Spent, Admitted: a.Admitted, Precision: a.Precision, EndedBy: a.EndedBy,
			Reason: a.Reason.String(), Cure: a.Cure(),
		})
	}
	slices.SortFunc(all, func(a, b StatementStatistics) int {
		return cmp.Or(cmp.Compare(b.Calls, a.Calls), cmp.Compare(a.Name, b.Name))
	})
	return all
}
