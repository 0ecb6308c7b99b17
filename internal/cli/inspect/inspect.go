// Package inspect shows the command-line tool what the cache is doing.
package inspect

import (
	"context"
	"database/sql"
	"slices"
	"time"

	"github.com/txcache/txcache/internal/cache/protocol"
	"github.com/txcache/txcache/internal/cache/tag"
	"github.com/txcache/txcache/internal/cache/upstream"
	"github.com/txcache/txcache/internal/driver/bridge"
	"github.com/txcache/txcache/interval"
)

// A Read is how one query was answered.
type Read = protocol.Read

// WithTrace returns a context under which each query of a read-only transaction,
// or under AllowStale, is reported by the time its rows are closed. A hit has
// readable tags if the miss before it was traced too.
func WithTrace(ctx context.Context, trace func(Read)) context.Context {
	return protocol.With(ctx, func(o *protocol.Options) { o.Trace = trace })
}

// Watch reports the changes that each tick brings, until ctx ends. [tag.Schema]
// stands for a change to everything, and [tag.Redefined] for one to some definition.
func Watch(ctx context.Context, db *sql.DB, see func(ts interval.Timestamp, changes []tag.Tag)) error {
	found, err := bridge.Need(ctx, db)
	if err != nil {
		return err
	}
	return found.Cache.Watch(ctx, 200*time.Millisecond, func(step upstream.Step) {
		changes := slices.DeleteFunc(slices.Clone(step.Changes), func(t tag.Tag) bool { return t != tag.Schema && t != tag.Redefined && !t.IsTable() })
		if len(changes) > 0 {
			see(step.To, changes)
		}
	})
}
