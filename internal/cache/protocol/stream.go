package protocol

import (
	"context"
	"database/sql/driver"
	"errors"
	"io"
	"slices"

	"github.com/txcache/txcache/internal/cache/upstream"
	"github.com/txcache/txcache/internal/encoding/rowset"
)

// readAhead is how much of a result is read before the caller gets any. A result
// that ends within it is guarded first, so it can be thrown away if the snapshot
// proves outdated, and is cached even if the caller takes just one row.
const readAhead = 64 << 10

// A stream is the rows of a miss: some that were read ahead, then the rest of
// the source.
type stream struct {
	rowset.Rows // the result set at hand: sets[0], or else source

	ctx     context.Context
	miss    *miss
	sets    []*rowset.Reader // read ahead; source, if open, continues the last
	pending []driver.Value   // a row that comes between the two
	source  rowset.Rows
	open    bool
	builder *rowset.Builder // nil if the result will not be cached
	err     error           // for the caller, after the last row
}

// read reads ahead. It returns an error only if no row is to be delivered.
func (m *miss) read(ctx context.Context, rows driver.Rows) (driver.Rows, error) {
	s := &stream{ctx: ctx, miss: m, source: rowset.Rows{Rows: rows}, open: true}
	var sets [][]byte
	end := s.fill(&sets)
	if end != nil {
		if err := s.finish(end); err != nil {
			return nil, err
		}
	} else {
		s.begin()
	}
	for _, set := range sets {
		if s.open {
			set = slices.Clone(set) // the caller may change what it is given
		}
		reader, err := rowset.NewReader(set)
		if err != nil {
			return nil, errors.Join(err, s.Close())
		}
		s.sets = append(s.sets, reader)
	}
	if s.Rows = s.source; len(s.sets) > 0 {
		s.Rows = rowset.Rows{Rows: s.sets[0]}
	}
	if len(s.sets) == 1 && !s.open && s.err == nil {
		return s.sets[0], nil
	}
	return s, nil
}

// pass returns rows with nothing read ahead.
func (m *miss) pass(ctx context.Context, rows driver.Rows) driver.Rows {
	s := &stream{Rows: rowset.Rows{Rows: rows}, ctx: ctx, miss: m, source: rowset.Rows{Rows: rows}, open: true}
	s.begin()
	return s
}

// begin comes before the user has rows of a result that is not finished.
func (s *stream) begin() {
	s.miss.txn.stream = s
	s.miss.flight.land(false)
	s.miss.txn.expose()
}

// fill encodes result sets until it has enough, or else returns what ended them.
func (s *stream) fill(sets *[][]byte) error {
	for room := readAhead; ; {
		b := rowset.NewBuilder(s.source)
		if s.builder = b; len(*sets) > 0 {
			s.drop(reasonStatement)
		}
		if !b.OK() {
			s.drop(reasonResult)
		}
		row := make([]driver.Value, len(s.source.Columns()))
		var err error
		for err == nil && b.Len() < room && s.pending == nil {
			if err = s.source.Next(row); err == nil && !b.Add(row) {
				s.pending = row
				s.drop(reasonResult)
			}
		}
		*sets, room = append(*sets, b.Bytes()), room-b.Len()
		if !errors.Is(err, io.EOF) || !s.source.HasNextResultSet() {
			return err
		}
		if err := s.source.NextResultSet(); err != nil {
			return err
		}
	}
}

// finish closes the source, which end has ended, and settles the miss.
func (s *stream) finish(end error) error {
	s.open, s.miss.txn.stream = false, nil
	if s.err = s.source.Close(); !errors.Is(end, io.EOF) {
		s.err = end
	}
	var value []byte
	if s.builder != nil {
		value = s.builder.Bytes()
	}
	s.builder = nil
	return s.miss.finish(s.ctx, s.err, value)
}

// finishLate is finish for when the caller has had rows, and so cannot be given
// others in their place.
func (s *stream) finishLate(end error) {
	t := s.miss.txn
	switch err := s.finish(end); {
	case recoverable(err):
		if t.held != nil {
			t.cache.cushion.Withdraw(t.held)
		}
		s.err = t.conflict(err)
	case err != nil:
		t.noteUnknown()
		s.err = err
	}
}

func (s *stream) Next(dest []driver.Value) error {
	if len(s.sets) > 0 {
		if err := s.sets[0].Next(dest); !errors.Is(err, io.EOF) || len(s.sets) > 1 {
			return err
		}
	}
	if s.pending != nil {
		copy(dest, s.pending)
		s.pending = nil
		return nil
	}
	if s.open {
		err := s.source.Next(dest)
		if err == nil {
			s.copyRow(dest)
			return nil
		}
		if errors.Is(err, io.EOF) && s.source.HasNextResultSet() {
			s.drop(reasonStatement)
			return err
		}
		s.finishLate(err)
	}
	if err := s.err; err != nil {
		s.err = nil
		return err
	}
	return io.EOF
}

func (s *stream) copyRow(row []driver.Value) {
	switch {
	case s.builder == nil:
	case !s.builder.Add(row):
		s.drop(reasonResult)
	case s.miss.query.Uncached:
		s.builder = nil
	case s.builder.Len() > s.miss.txn.cache.cfg.MaxEntry:
		s.drop(reasonOversized)
	}
}

func (s *stream) HasNextResultSet() bool {
	return len(s.sets) > 1 || s.open && s.source.HasNextResultSet()
}

func (s *stream) NextResultSet() error {
	if len(s.sets) > 1 {
		s.sets = s.sets[1:]
		s.Rows = rowset.Rows{Rows: s.sets[0]}
		return nil
	}
	if !s.open {
		return io.EOF
	}
	err := s.source.NextResultSet()
	if err == nil {
		s.sets, s.pending, s.Rows = nil, nil, s.source
	}
	return err
}

func (s *stream) Close() error {
	if s.open {
		if s.builder != nil {
			s.drop(reasonUnread)
		}
		s.finishLate(io.EOF)
		s.miss.txn.spoil() // it may have been cancelled
	}
	err := s.err
	s.err = nil
	return err
}

// drop gives up caching the rows.
func (s *stream) drop(reason upstream.Reason) {
	s.builder = nil
	s.miss.refuse(reason)
}

// cancellable is rows that a memoised call reads under a context that can end.
// database/sql then closes them, and the function may take what it has for all.
type cancellable struct {
	rowset.Rows
	ctx      context.Context
	txn      *Txn
	complete bool
}

func (r *cancellable) Next(dest []driver.Value) error {
	err := r.Rows.Next(dest)
	r.complete = errors.Is(err, io.EOF) && !r.HasNextResultSet()
	return err
}

func (r *cancellable) Close() error {
	if !r.complete && r.ctx.Err() != nil {
		r.txn.spoil()
	}
	return r.Rows.Close()
}
