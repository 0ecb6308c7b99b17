package simulation

import (
	"cmp"
	"context"
	"database/sql/driver"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"slices"

	"github.com/txcache/txcache/internal/cache/protocol"
	"github.com/txcache/txcache/internal/cache/upstream"
	"github.com/txcache/txcache/internal/testkit/blockdb"
)

// An op is one thing that a transaction or a memoised function does. It returns
// numbers, whose meaning the checker can tell from the op alone.
type op struct {
	kind  kind
	first block // for a read, of n blocks
	n     int   // for a call, the function
}

type kind int

const (
	read        kind = iota
	byRole           // which block it reads depends on the session's state
	byTenant         // or on a custom setting
	readFirst        // it closes the rows after the first
	readClock        // an uncacheable read
	readRelease      // no query, but a value that only Clear invalidates
	call
)

func (o op) String() string {
	if o.kind == call {
		return fmt.Sprintf("call %d", o.n)
	}
	return fmt.Sprintf("%s %d+%d", [...]string{"read", "by role", "by tenant", "first of", "clock", "release"}[o.kind], o.first, o.n)
}

// failed stands for each value of a read whose error was swallowed.
const failed = -1

// A function is memoised. It calls only those before it.
type function struct {
	body   []op
	choosy bool // it fails if its first value is odd, and its caller goes on
}

var (
	memoised = protocol.NewFunc("function", upstream.Digest{1}, false)
	filler   = protocol.NewFunc("filler", upstream.Digest{2}, false)
)

func (w *world) defineFunctions() {
	for range 16 {
		f := function{choosy: w.oneIn(8)}
		for range pick(w, 1, 2, 3) {
			f.body = append(f.body, w.randomOp())
		}
		if w.oneIn(8) {
			f.body = append(f.body, op{kind: readRelease})
		}
		w.funcs = append(w.funcs, f)
	}
}

func (w *world) randomOp() op {
	table := block(width * pick(w, busy, busy, quiet))
	some := table + block(w.rand.IntN(width/2))
	switch n := w.rand.IntN(100); {
	case n < 40 && len(w.funcs) > 0:
		return op{kind: call, n: w.rand.IntN(len(w.funcs))}
	case n < 76:
		return op{read, some, pick(w, 1, 1, 2)}
	case n < 82:
		return op{read, table, width}
	case n < 92:
		return op{pick(w, byRole, byTenant), table, 1}
	case n < 95:
		return op{read, untracked * width, 2}
	case n < 99:
		return op{pick(w, read, read, readFirst), bulky * width, width}
	}
	return op{readClock, some, 1}
}

func (t *transaction) do(ctx context.Context, o op) ([]int, error) {
	switch o.kind {
	case call:
		return t.call(ctx, o.n)
	case readRelease:
		return []int{t.release}, nil
	}
	values, err := t.query(ctx, o)
	if errors.Is(err, errRefused) {
		t.swallowed, err, values = true, nil, make([]int, o.rows())
		for i := range values {
			values[i] = failed
		}
	}
	if o.kind == readClock {
		t.clock++
		values = []int{t.clock}
	}
	return values, err
}

// rows returns how many rows a read takes.
func (o op) rows() int {
	if o.kind == readFirst {
		return 1
	}
	return o.n
}

func (t *transaction) query(ctx context.Context, o op) (values []int, err error) {
	q, text := blockdb.Select(o.first.id(), o.n), blockdb.SelectText
	if o.kind != readFirst && o.kind != read {
		text += fmt.Sprintf("/*+ %d */", o.kind)
	}
	t.session.read = o
	rows, err := t.txn.Query(ctx, t.node.cache.Text(text), q)
	if t.yield(); err != nil {
		return nil, err
	}
	t.hit = t.hit || !slices.ContainsFunc(t.session.ran, func(r op) bool { return r.first == o.first && r.n == o.n })
	row := make([]driver.Value, 1)
	for err == nil && (o.kind != readFirst || len(values) == 0) {
		if err = rows.Next(row); err == nil {
			data, _ := row[0].([]byte)
			value, _ := binary.Uvarint(data)
			if values = append(values, int(value)); t.depth == 0 {
				t.node.known = max(t.node.known, int(value))
			}
		}
		if t.txn.Streaming() {
			t.counts["streamed rows"]++
			t.yield()
		}
	}
	if errors.Is(err, io.EOF) {
		err = nil
	}
	return values, errors.Join(err, rows.Close())
}

func callKey(n int) []byte { return append(memoised.Key(nil), byte(n)) }

func (t *transaction) call(ctx context.Context, n int) (values []int, err error) {
	alone, hit := t.alone, t.hit
	t.alone = false
	for again := false; ; again = true {
		if values, err = t.try(ctx, n, alone, again); !errors.Is(err, protocol.ErrAgain) {
			return values, err
		}
		t.counts["calls run again"]++
		t.hit = hit
	}
}

func (t *transaction) try(ctx context.Context, n int, alone, again bool) (values []int, err error) {
	value, running, err := t.txn.Enter(ctx, memoised, callKey(n), alone, again)
	if t.yield(); err != nil || value != nil {
		t.hit = t.hit || value != nil && !slices.Contains(t.session.ran, op{kind: call, n: n})
		return decode(value), err
	}
	f, inner := t.funcs[n], ctx
	if running != nil && !t.oneIn(10) { // or else the function drops its context
		inner = running.Context(ctx)
	}
	t.depth++
	for i := 0; i < len(f.body) && err == nil; i++ {
		var more []int
		more, err = t.do(inner, f.body[i])
		values = append(values, more...)
	}
	if t.depth--; running == nil {
		return values, err
	}
	if err == nil && (!f.choosy || values[0]%2 == 0) {
		for _, v := range values {
			value = binary.AppendVarint(value, int64(v))
		}
	}
	t.session.ran = append(t.session.ran, op{kind: call, n: n})
	left := t.txn.Leave(ctx, running, value)
	t.yield()
	return values, cmp.Or(left, err)
}

func decode(value []byte) (values []int) {
	for len(value) > 0 {
		v, n := binary.Varint(value)
		values, value = append(values, int(v)), value[n:]
	}
	return values
}

// interpret notes what the first of values, which o returned, say of the database.
// It returns the rest.
func (t *transaction) interpret(o op, values []int) []int {
	switch o.kind {
	case call:
		for _, inner := range t.funcs[o.n].body {
			values = t.interpret(inner, values)
		}
		return values
	case readClock, readRelease:
		if o.kind == readClock && values[0] <= t.clockBefore || o.kind == readRelease && values[0] < t.releaseBefore {
			t.fail(fmt.Errorf("%v gave %d, from before the transaction", o, values[0]))
		}
		return values[1:]
	}
	for i, value := range values[:o.rows()] {
		if value != failed {
			t.seen, t.node.known = append(t.seen, sighting{t.session.first(o) + block(i), value}), max(t.node.known, value)
		} else if !t.swallowed {
			t.fail(errors.New("another transaction's failed read was cached"))
		}
	}
	return values[o.rows():]
}
