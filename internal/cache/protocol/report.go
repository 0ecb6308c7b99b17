package protocol

import (
	"maps"
	"slices"
	"strconv"
	"time"

	"github.com/txcache/txcache/internal/cache/upstream"
)

// maxNames bounds the names of tables that are kept for reports.
const maxNames = 10000

// An Account is what one statement shape, or the functions of one name, have earned.
type Account struct {
	Name     string // empty for all that are not kept apart
	Function bool

	Hits, SharedHits, Uncached                    uint64
	NeverSeen, Evicted, Invalidated, NoFittingPin uint64
	Saved, Spent                                  time.Duration

	Admitted  bool
	Precision string
	EndedBy   map[string]uint64
	Reason    upstream.Reason
}

// Misses adds up the kinds.
func (a *Account) Misses() uint64 { return a.NeverSeen + a.Evicted + a.Invalidated + a.NoFittingPin }

// cures go by the kind of reason.
var cures = map[string]string{
	"clock":             "Pass the time as an argument, rounded so that it repeats.",
	"volatile function": "If the function is yours, and is STABLE or IMMUTABLE, declare it so.",
	"unproved function": "If the function is yours, write it in SQL or plain PL/pgSQL, with a true label.",
	"setting":           "Name the setting with a literal.",
	"too complex":       "Pass long lists as one array.",
	"too large":         "Raise txcache_max_entry, or read fewer rows.",
	"unfinished":        "Read all the rows, or add a LIMIT.",
	"uncacheable read":  "Move the uncacheable read out of the function.",
	"argument type":     "Pass plain values.",
	"serializable":      "Ask for sql.LevelRepeatableRead.",
}

// Cure says what may bring more hits, if anything is known to.
func (a *Account) Cure() string {
	switch seldom := a.Hits < a.Misses(); {
	case a.Reason.Kind != "":
		return cures[a.Reason.Kind]
	case a.Precision == "everything":
		return "Run txcache install, so that its tables are tracked."
	case seldom && a.Evicted > a.Misses()/2:
		return "Raise txcache_size."
	case seldom && a.Invalidated > a.Misses()/2 && a.Precision == "table":
		return "Reach the rows by an indexed key, or accept older ones with AllowStale."
	case seldom && a.Invalidated > a.Misses()/2:
		return "Its rows change between reads. Read fewer columns, or accept older ones with AllowStale."
	case !a.Admitted && a.NeverSeen > a.Misses()/2:
		return "Its arguments seldom repeat. Round those that are times."
	}
	return ""
}

func (all *ledgers) name(tables map[uint32]string) {
	for oid, name := range tables {
		if all.named.Load() < maxNames {
			if _, known := all.names.Swap(oid, name); !known {
				all.named.Add(1)
			}
		}
	}
}

// Accounts returns those that have had a call, in no order.
func (c *Cache) Accounts() []Account {
	all := &c.ledgers
	all.mu.Lock()
	defer all.mu.Unlock()
	list := append(slices.Collect(maps.Values(all.shapes)), &all.other)
	if funcs := all.funcs.Load(); funcs != nil {
		list = append(list, *funcs...)
	}
	accounts := make([]Account, 0, len(list))
	for _, l := range list {
		if l != nil && l.calls() > 0 {
			accounts = append(accounts, all.account(l))
		}
	}
	return accounts
}

func (all *ledgers) account(l *ledger) Account {
	l.mu.Lock()
	defer l.mu.Unlock()
	a := Account{
		Name: l.name, Function: l.function, Hits: l.hits.Load(), SharedHits: l.sharedHits.Load(), Uncached: l.uncached,
		NeverSeen: l.misses[neverSeen], Evicted: l.misses[evicted], Invalidated: l.misses[invalidated], NoFittingPin: l.misses[noFittingPin],
		Spent: time.Duration(l.spent.Load()), Reason: l.reason,
		Precision: [...]string{"", "keys", "table", "everything"}[l.precision],
	}
	a.Admitted = l.creditLocked() > 0 && a.Hits+a.Misses() > 0
	a.Saved = l.ran / time.Duration(max(l.runs, 1)) * time.Duration(a.Hits)
	for oid, n := range l.enders {
		name := "table " + strconv.FormatUint(uint64(oid), 10)
		if known, ok := all.names.Load(oid); ok {
			name = known.(string)
		}
		if a.EndedBy == nil {
			a.EndedBy = map[string]uint64{}
		}
		a.EndedBy[name] += n
	}
	return a
}
