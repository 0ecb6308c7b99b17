package wire

import (
	"context"
	"database/sql/driver"
	"errors"
	"sync/atomic"
	"time"

	"github.com/txcache/txcache/internal/encoding/rowset"
)

// grace is how long a server has to act on a cancellation before its connection
// is closed under it.
const grace = 500 * time.Millisecond

// A Link is a connection that is dialled when first needed, and on which a
// deadline holds even if the server hangs. It is not safe for concurrent use.
type Link struct {
	// Within, if set, is a second context for every call.
	Within context.Context
	// Lost, if set, is called when the server is found to have dropped the Link.
	Lost func()

	dialer *Dialer
	base   Base
	dials  int
	used   bool // since Reset
	cut    atomic.Bool

	spoiled bool
}

// NewLink returns a Link that has not been dialled.
func NewLink(d *Dialer) *Link { return &Link{dialer: d} }

// Dial connects, unless that has been done.
func (l *Link) Dial(ctx context.Context) (err error) {
	if l.base == nil {
		if l.base, err = l.dialer.Dial(ctx); err == nil {
			l.dials++
			l.cut.Store(false)
		}
	}
	return err
}

// Dials returns the number of the current connection, or zero if there is none.
func (l *Link) Dials() int {
	if l.base == nil {
		return 0
	}
	return l.dials
}

// Close closes the connection. The next call dials another.
func (l *Link) Close() error {
	base := l.base
	if l.base = nil; base == nil {
		return nil
	}
	return base.Close()
}

// Valid reports whether the Link may still work.
func (l *Link) Valid() bool {
	v, ok := l.base.(driver.Validator)
	return !l.spoiled && (l.base == nil || !l.cut.Load() && (!ok || v.IsValid()))
}

// Spoil makes all later calls fail.
func (l *Link) Spoil() { l.spoiled = true }

// Reset readies the Link for a new user.
func (l *Link) Reset(ctx context.Context) error {
	l.used = false
	if r, ok := l.base.(driver.SessionResetter); ok {
		return r.ResetSession(ctx)
	}
	return nil
}

// Retry calls try, and if that was the first use since Reset and found the
// connection dead, calls it again on a new one. That stands in for the pool's own
// retry, which a deferred BEGIN has missed. try must be safe to repeat.
func (l *Link) Retry(ctx context.Context, try func() error) error {
	first := !l.used && l.base != nil && !l.spoiled
	err := try()
	if err != nil && first && ctx.Err() == nil && (l.Within == nil || l.Within.Err() == nil) && l.dead(err) {
		l.Close()
		l.spoiled = false
		err = try()
	}
	return err
}

func (l *Link) dead(err error) bool { return errors.Is(err, driver.ErrBadConn) || !l.Valid() }

// Check implements [driver.NamedValueChecker] as the connection does, or would.
func (l *Link) Check(value *driver.NamedValue) error {
	base := l.base
	if base == nil {
		base = *l.dialer.sample.Load()
	}
	if checker, ok := base.(driver.NamedValueChecker); ok {
		return checker.CheckNamedValue(value)
	}
	return driver.ErrSkip
}

// A use is one exchange with the server.
type use struct {
	link *Link
	ctx  context.Context
	stop func() // nil if the context cannot end
}

func (l *Link) use(ctx context.Context) (use, error) {
	l.used = true
	u := use{link: l, ctx: ctx}
	if l.spoiled {
		return u, driver.ErrBadConn
	}
	unmerge := func() {}
	if within := l.Within; within != nil && within.Done() != nil && within.Done() != ctx.Done() {
		merged, cancel := context.WithCancel(ctx)
		stop := context.AfterFunc(within, cancel)
		u.ctx, unmerge = merged, func() { stop(); cancel() }
	}
	if err := l.Dial(u.ctx); err != nil {
		unmerge()
		return u, err
	}
	if u.ctx.Done() != nil {
		base, over := l.base, make(chan struct{})
		stop := context.AfterFunc(u.ctx, func() {
			select {
			case <-over:
			case <-time.After(grace):
				l.cut.Store(true)
				base.Close()
			}
		})
		u.stop = func() { stop(); close(over); unmerge() }
	}
	return u, nil
}

// explain returns the error to report for err.
func (u *use) explain(err error) error {
	switch l := u.link; {
	case err == nil:
	case u.ctx.Err() != nil:
		if l.cut.Load() {
			return u.ctx.Err()
		}
	case l.Lost != nil && l.dead(err):
		l.Lost()
	}
	return err
}

func (u *use) end(err error) error {
	err = u.explain(err)
	if u.stop != nil {
		u.stop()
	}
	return err
}

// Call runs f on the connection.
func Call[T any](ctx context.Context, l *Link, f func(context.Context, Base) (T, error)) (T, error) {
	u, err := l.use(ctx)
	if err != nil {
		var none T
		return none, err
	}
	result, err := f(u.ctx, l.base)
	return result, u.end(err)
}

// Stream is like Call for rows. It calls closed, if not nil, once they are closed.
func (l *Link) Stream(ctx context.Context, f func(context.Context, Base) (driver.Rows, error), closed func()) (driver.Rows, error) {
	u, err := l.use(ctx)
	if err != nil {
		return nil, err
	}
	rows, err := f(u.ctx, l.base)
	if err != nil {
		return nil, u.end(err)
	}
	if u.stop == nil && closed == nil {
		return rows, nil
	}
	return rowset.OnClose(rows, func(err error) error {
		if closed != nil {
			closed()
		}
		return u.end(err)
	}), nil
}

// Query implements [Querier].
func (l *Link) Query(ctx context.Context, script string) ([]Result, error) {
	return Call(ctx, l, func(ctx context.Context, base Base) ([]Result, error) { return Conn{base}.Query(ctx, script) })
}

// A Statement is a text with its arguments.
type Statement struct {
	Text string
	Args []driver.NamedValue
}

// Exec runs st.
func (l *Link) Exec(ctx context.Context, st Statement) (driver.Result, error) {
	return Call(ctx, l, func(ctx context.Context, base Base) (driver.Result, error) {
		return base.ExecContext(ctx, st.Text, st.Args)
	})
}
