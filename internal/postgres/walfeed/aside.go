package walfeed

import (
	"context"

	"github.com/txcache/txcache/internal/postgres/wire"
)

// An aside is the ordinary connection that goes with a stream. It is safe for
// concurrent use.
type aside struct {
	turn chan struct{} // held by whoever uses link
	link *wire.Link
}

func newAside(d *wire.Dialer) *aside {
	return &aside{turn: make(chan struct{}, 1), link: wire.NewLink(d)}
}

// Query implements [wire.Querier], in a transaction of its own.
func (a *aside) Query(ctx context.Context, script string) ([]wire.Result, error) {
	return a.send(ctx, beginSQL+script+"; COMMIT")
}

const beginSQL = "BEGIN ISOLATION LEVEL READ COMMITTED; SET LOCAL search_path = pg_catalog, pg_temp; "

// send closes the connection if the script fails, and so leaves no transaction aborted.
func (a *aside) send(ctx context.Context, script string) (results []wire.Result, err error) {
	select {
	case a.turn <- struct{}{}:
		defer func() { <-a.turn }()
	case <-ctx.Done():
		return nil, ctx.Err()
	}
	if err = a.link.Reset(ctx); err == nil {
		err = a.link.Retry(ctx, func() (err error) {
			results, err = a.link.Query(ctx, script)
			return err
		})
	}
	if err != nil {
		a.link.Close()
	}
	return results, err
}

// close closes the connection. The next script dials another.
func (a *aside) close() {
	a.turn <- struct{}{}
	a.link.Close()
	<-a.turn
}
