package protocol

import (
	"context"
	"time"

	"github.com/txcache/txcache/interval"
)

// Options is all that a context tells the protocol. It is one value, so that a
// hit searches the context once.
type Options struct {
	// Stale accepts any tick up to MaxAge old, whatever was written or read before.
	// With no MaxAge, it accepts only a new one.
	Stale  bool
	MaxAge time.Duration
	After  Token
	At     *Snapshot
	Bypass bool
	// Trace is told of each query, once its rows have been read.
	Trace func(Read)

	caller *Txn // of the memoised call that the context was given to
}

// A Read is how one query was answered.
type Read struct {
	Hit      bool
	Miss     string // the kind, if it was cacheable and missed
	Reason   string // why it was not cacheable
	Validity interval.Interval
	Tags     []string
}

type optionsKey struct{}

var defaults Options

// OptionsOf returns the Options of ctx, which the caller must not change.
func OptionsOf(ctx context.Context) *Options {
	if o, ok := ctx.Value(optionsKey{}).(*Options); ok {
		return o
	}
	return &defaults
}

// With returns ctx with its Options changed.
func With(ctx context.Context, change func(*Options)) context.Context {
	o := *OptionsOf(ctx)
	change(&o)
	return context.WithValue(ctx, optionsKey{}, &o)
}

// AllowsStale reports whether an old snapshot was asked for.
func (o *Options) AllowsStale() bool { return o.Stale && o.MaxAge > 0 }

// Reach notes that the context is being used on t, or with nil outside any cached
// transaction. A memoised call that reaches beyond its own is not cached.
func (o *Options) Reach(t *Txn) {
	if o.caller != nil && o.caller != t {
		o.caller.Spoil()
	}
}
