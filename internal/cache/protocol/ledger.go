package protocol

import (
	"cmp"
	"hash/maphash"
	"maps"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/txcache/txcache/internal/cache/upstream"
	"github.com/txcache/txcache/internal/encoding/sqltext"
)

// Admission keeps a balance for each statement shape and function, in eighths of what
// caching adds to a miss. While it is in credit every miss is admitted. In debt, only
// those of keys that were asked for before. Deep in debt, one in trialEvery.
const (
	missCost   = 8
	nestedCost = 1 // the call around it pays for the ticks
	maxCredit  = 512 * missCost
	deepDebt   = -64 * missCost
	maxDebt    = 2 * deepDebt
	trialEvery = 64

	// A hit earns the time of its statement over that of a miss's overhead, within these.
	minGain = 2 * missCost
	maxGain = 64 * missCost

	// habit is how many transactions it takes to forget what one of them went on to read.
	habit    = 64
	leadCost = 64 // of a tick for the sake of later reads

	maxLedgers   = 1000 // of statements
	maxLedgerKey = 2000 // bytes of text
	maxEnders    = 8
)

// A ledger is the account of one statement shape, or of the functions of one name.
type ledger struct {
	name     string
	function bool

	hits, sharedHits atomic.Uint64
	earned           atomic.Uint64 // hits that are counted nowhere else
	spent            atomic.Int64  // on ticks, analyses and join keys, as a Duration
	stored           atomic.Bool   // it has made an entry
	closed           atomic.Bool   // it has made room for another

	// These are about the transactions that begin with it.
	alone   atomic.Int64  // what their ticks have cost, less what later reads have earned
	shunned atomic.Uint64 // how many have gone without for that
	calm    atomic.Int32  // how many in a row have read no materialized view

	mu        sync.Mutex
	balance   int64 // less maxCredit, so that it starts at zero
	paid      uint64
	trials    uint64
	misses    [signpost]uint64 // by outcome
	uncached  uint64
	runs      uint64
	ran       time.Duration
	askedTo   time.Time // the time whose credit for asks has been spent
	found     uint64    // sharedHits that have been credited
	reason    upstream.Reason
	precision precision
	enders    map[uint32]uint64
}

type precision uint8

const (
	unknown precision = iota
	byKeys
	byTable
	byEverything
)

// ledgers holds them all, within a bound.
type ledgers struct {
	sightings []atomic.Uint32           // hashes of keys that have missed
	funcs     atomic.Pointer[[]*ledger] // by Func.index; grown under mu
	other     ledger                    // of all that has none of its own any more

	mu     sync.Mutex
	shapes map[uint64]*ledger
	names  sync.Map // of tables, by OID
	named  atomic.Int32
}

func (all *ledgers) of(st *Text) *ledger {
	if l := st.ledger.Load(); l != nil && !l.closed.Load() {
		return l
	}
	if st.Kind != sqltext.Select && st.Kind != sqltext.Setter {
		return &all.other
	}
	text := st.Shape
	if text == "" {
		text = sqltext.Redact(st.Text, maxLedgerKey)
	}
	hash := maphash.String(textSeed, text)
	all.mu.Lock()
	defer all.mu.Unlock()
	l := all.shapes[hash]
	if l == nil {
		if len(all.shapes) >= maxLedgers {
			all.closeSomeLocked()
		} else if all.shapes == nil {
			all.shapes = map[uint64]*ledger{}
		}
		l = &ledger{name: sqltext.Redact(st.Text, maxLedgerKey)}
		// Shapes that never come back must not each start with a full credit.
		if len(all.shapes) > maxLedgers/2 && all.other.calls() > 0 && all.other.hits.Load() < all.other.calls()/8 {
			l.balance = -maxCredit
		}
		all.shapes[hash] = l
	}
	st.ledger.Store(l)
	return l
}

// closeSomeLocked folds the quarter that were called least into other.
func (all *ledgers) closeSomeLocked() {
	calls := map[uint64]uint64{}
	for hash, l := range all.shapes {
		calls[hash] = l.calls()
	}
	order := slices.SortedFunc(maps.Keys(calls), func(a, b uint64) int { return cmp.Compare(calls[a], calls[b]) })
	for _, hash := range order[:maxLedgers/4] {
		l, o := all.shapes[hash], &all.other
		delete(all.shapes, hash)
		l.closed.Store(true)
		o.hits.Add(l.hits.Load())
		o.sharedHits.Add(l.sharedHits.Load())
		l.mu.Lock()
		o.mu.Lock()
		for i, n := range l.misses {
			o.misses[i] += n
		}
		o.uncached += l.uncached
		o.mu.Unlock()
		l.mu.Unlock()
	}
}

func (all *ledgers) ofFunc(f *Func) *ledger {
	if funcs := all.funcs.Load(); funcs != nil && f.index < len(*funcs) && (*funcs)[f.index] != nil {
		return (*funcs)[f.index]
	}
	all.mu.Lock()
	defer all.mu.Unlock()
	var funcs []*ledger
	if old := all.funcs.Load(); old != nil {
		funcs = slices.Clone(*old)
	}
	if funcs = append(funcs, make([]*ledger, max(f.index+1-len(funcs), 0))...); funcs[f.index] == nil {
		funcs[f.index] = &ledger{name: f.name, function: true}
	}
	all.funcs.Store(&funcs)
	return funcs[f.index]
}

func (l *ledger) calls() uint64 {
	l.mu.Lock()
	defer l.mu.Unlock()
	n := l.hits.Load() + l.uncached
	for _, misses := range l.misses {
		n += misses
	}
	return n
}

func (*ledgers) hit(l *ledger, shared bool) {
	if l.hits.Add(1); shared {
		l.sharedHits.Add(1)
	}
}

func (l *ledger) earn()                 { l.earned.Add(1) }
func (l *ledger) spend(d time.Duration) { l.spent.Add(int64(d)) }

// creditLocked returns the balance, with what hits have earned since it was last asked for.
func (l *ledger) creditLocked() int64 {
	if hits := l.hits.Load() + l.earned.Load(); hits != l.paid {
		gain := min(max(missCost*int64(l.ran)/max(l.spent.Load(), 1), minGain), maxGain)
		l.balance, l.paid = min(l.balance+gain*int64(min(hits-l.paid, maxCredit)), 0), hits
	}
	return l.balance + maxCredit
}

// earns reports whether its misses are admitted as a rule.
func (l *ledger) earns() bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.creditLocked() > deepDebt && l.reason.Kind == ""
}

// admit decides whether a miss of key is to pay for an entry, and charges for that.
func (all *ledgers) admit(l *ledger, key []byte, sponsored bool) bool {
	hash := maphash.Bytes(textSeed, key)
	again := all.sightings[hash%uint64(len(all.sightings))].Swap(uint32(hash>>32)) == uint32(hash>>32)
	l.mu.Lock()
	defer l.mu.Unlock()
	if credit := l.creditLocked(); credit <= 0 {
		if !again {
			return false
		}
		if l.trials++; credit <= deepDebt && l.trials%trialEvery != 0 {
			return false
		}
	}
	if sponsored {
		l.chargeLocked(nestedCost)
	} else {
		l.chargeLocked(missCost)
	}
	return true
}

func (l *ledger) chargeLocked(cost int64) { l.balance = max(l.balance-cost, maxDebt-maxCredit) }

func (*ledgers) missed(l *ledger, o outcome, took time.Duration) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.misses[o]++
	l.runs, l.ran = l.runs+1, l.ran+took
}

// refused counts a read that could not be cached.
func (l *ledger) refused(reason upstream.Reason, took time.Duration) {
	l.mu.Lock()
	l.uncached++
	if took > 0 {
		l.runs, l.ran = l.runs+1, l.ran+took
	}
	l.mu.Unlock()
	l.blame(reason)
}

func (l *ledger) blame(reason upstream.Reason) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if reason != reasonUnearned && reason != reasonBypass && reason != reasonNoTick && reason != reasonStatement {
		l.reason = reason
	}
}

// settled notes what a result depends on.
func (l *ledger) settled(r *result, spent time.Duration) {
	l.spend(spent)
	if r.key == nil {
		return
	}
	l.stored.Store(true)
	p := byKeys
	for _, t := range r.reads.tags {
		if t.Key == 0 && t.IsTable() {
			p = byTable
		}
	}
	if r.set != nil && r.set.Untracked || r.set == nil && !r.reads.valid.StillValid && r.reads.valid.End-r.reads.valid.Start == 1 {
		p = byEverything
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	l.precision, l.reason = p, upstream.Reason{}
}

// ended counts an entry that a write to a table has ended.
func (l *ledger) ended(table uint32, known bool) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.enders == nil {
		l.enders = map[uint32]uint64{}
	}
	if known && (len(l.enders) < maxEnders || l.enders[table] > 0) {
		l.enders[table]++
	}
}

// leads reports whether a transaction that begins with a read of no use to the cache is
// still worth a tick, for the reads that follow, or is to try again.
func (l *ledger) leads() bool {
	if l.alone.Load() < habit*leadCost {
		l.alone.Add(leadCost)
		return true
	}
	return l.shunned.Add(1)%trialEvery == 0
}

func (l *ledger) led(credit int64) { l.alone.Store(max(l.alone.Load()-credit, 0)) }

// mean returns the time of a miss.
func (l *ledger) mean() time.Duration {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.ran / time.Duration(max(l.runs, 1))
}

// wary reports whether a transaction that begins with it may read a materialized view.
func (l *ledger) wary() bool { return l.calm.Load() < 4*habit && l.calm.Add(1) > -1<<30 }

func (l *ledger) alarm() { l.calm.Store(-1 << 20) }

// Asking the shared store takes a round trip, which is a waste for what other processes seldom
// have. So each ask takes a credit, and each that succeeds earns several, as does time.
const (
	maxAsks   = 64
	askOdds   = 8
	askRefill = time.Second / 16
)

// asks reports whether to look in the shared store. What is not looked for there is not
// stored there either, unless it hits here: a process that is yet to start will want that.
func (l *ledger) asks() bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	now, found := time.Now(), l.sharedHits.Load()
	if full := now.Add(-maxAsks * askRefill); l.askedTo.Before(full) {
		l.askedTo = full
	}
	l.askedTo, l.found = l.askedTo.Add(-time.Duration(min(found-l.found, maxAsks))*askOdds*askRefill), found
	if l.askedTo.After(now) {
		return false
	}
	l.askedTo = l.askedTo.Add(askRefill)
	return true
}

func (l *ledger) mostlyHits() bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.hits.Load() > l.runs
}
