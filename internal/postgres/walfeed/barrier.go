package walfeed

import (
	"context"
	"errors"
	"fmt"
	"math"
	"strconv"
	"strings"
	"time"

	"github.com/jackc/pglogrepl"

	"github.com/txcache/txcache/internal/postgres/wire"
)

// A barrier waits until the backlog has every commit of a step. Any of these proves it:
//
//  1. The stream has committed as many of the step's transactions as there are.
//  2. The server says that none of the others committed.
//  3. The stream has passed a position that was the end of the WAL after the
//     snapshot was taken. A commit is written there before it is visible.
//
// The stream carries only flushed WAL. Under synchronous_commit=off, or after a
// write by an open transaction, the end may stay unflushed for seconds, and then
// the barrier has it flushed.
type barrier struct {
	stream *stream
	server wire.Querier
	step   step
	// inquire skips the wait for rule 1, the only one that needs no SQL. It is left
	// set if that wait was, or would have been, in vain.
	inquire bool

	end pglogrepl.LSN // of rule 3, or zero
}

const (
	// maxAsked is the most transactions that rule 2 asks about.
	maxAsked = 64
	// inquireAfter is ample for a flushed commit to come through an idle stream.
	inquireAfter = 2 * time.Millisecond
	// flushAfter lets a flush that is under way do the job.
	flushAfter = time.Millisecond
	askEvery   = 10 * time.Millisecond
)

var (
	errLagging = errors.New("the WAL feed is lagging")
	errEnded   = errors.New("the stream has ended")
)

// pass fails with errLagging once patience has run out, or with errEnded.
func (b *barrier) pass(ctx context.Context, patience time.Duration) error {
	b.stream.backlog.await(b.step)
	_, missing := b.stream.backlog.progress()
	if missing == 0 {
		return nil
	}
	b.stream.awaited.Store(true)
	defer b.stream.awaited.Store(false)
	b.stream.use()
	if !b.inquire {
		if err := b.await(ctx, math.MaxUint64, time.Now().Add(inquireAfter)); !errors.Is(err, errLagging) {
			return err
		}
	}
	b.inquire = true
	wal, err := b.locate(ctx, missing)
	if err != nil || !wal.committed {
		return err
	}
	b.end = wal.end
	deadline := time.Now().Add(patience)
	if wal.flushed < wal.end {
		// What has been flushed may be enough, for rule 1.
		if err := b.await(ctx, wal.flushed, deadline); err != nil {
			return err
		}
		if err := b.await(ctx, b.end, time.Now().Add(flushAfter)); !errors.Is(err, errLagging) {
			return err
		}
		if err := b.flush(ctx, wal); err != nil {
			return fmt.Errorf("flushing the WAL: %w", err)
		}
		deadline = time.Now().Add(patience)
		return b.await(ctx, b.end, deadline)
	}
	err = b.await(ctx, b.end, deadline)
	_, missing = b.stream.backlog.progress()
	b.inquire = missing > 0
	return err
}

// await waits for rule 1, or for the stream to pass a position.
func (b *barrier) await(ctx context.Context, position pglogrepl.LSN, deadline time.Time) error {
	timer := time.NewTimer(min(askEvery, time.Until(deadline)))
	defer timer.Stop()
	for late := false; ; {
		if at, missing := b.stream.backlog.progress(); at >= position || missing == 0 {
			return nil
		} else if late {
			return errLagging
		}
		select {
		case <-b.stream.backlog.moved:
		case <-b.stream.ended:
			return errEnded
		case <-ctx.Done():
			return ctx.Err()
		case <-timer.C:
			if late = !time.Now().Before(deadline); !late {
				b.stream.ask()
				timer.Reset(min(askEvery, time.Until(deadline)))
			}
		}
	}
}

// A walState is what the server says after the snapshot. The stream can reach end
// once that is flushed, and flushed in any case.
type walState struct {
	end, flushed pglogrepl.LSN
	committed    bool // a missing transaction may have
	version      int
}

const locateSQL = `SELECT pg_catalog.pg_current_wal_insert_lsn(), pg_catalog.pg_current_wal_flush_lsn(),
	pg_catalog.current_setting('wal_block_size'), pg_catalog.current_setting('server_version_num'), `

func (b *barrier) locate(ctx context.Context, missing uint64) (walState, error) {
	committed := []string{"true"}
	if missing <= maxAsked {
		committed[0] = "false"
		for _, xid := range b.stream.backlog.missing() {
			// One that is still in progress is a subtransaction. NULL means too old to say.
			committed = append(committed, fmt.Sprintf("coalesce(pg_catalog.pg_xact_status('%d') = 'committed', true)", xid))
			if len(committed) > 2*maxAsked { // the backlog has folded meanwhile
				committed = []string{"true"}
				break
			}
		}
	}
	r, err := queryRow(ctx, b.server, locateSQL+strings.Join(committed, " OR "), 5)
	if err != nil {
		return walState{}, err
	}
	insert, err1 := pglogrepl.ParseLSN(r[0])
	flushed, err2 := pglogrepl.ParseLSN(r[1])
	page, err3 := strconv.ParseUint(r[2], 10, 32)
	version, err4 := strconv.Atoi(r[3])
	if err := errors.Join(err1, err2, err3, err4); err != nil {
		return walState{}, err
	}
	wal := walState{endOfWAL(insert, page), flushed, r[4] != "false", version}
	if flushed < wal.end && uint64(flushed)%page == 0 {
		wal.flushed = 0 // it may be inside a record
	}
	return wal, nil
}

// endOfWAL returns a position that the stream reaches when, and only when, it has
// read all records before insert. At the start of a page, insert is past the header
// where no record ends. No record fits in a page's first 40 bytes.
func endOfWAL(insert pglogrepl.LSN, page uint64) pglogrepl.LSN {
	if offset := uint64(insert) % page; offset <= 40 {
		return insert - pglogrepl.LSN(offset)
	}
	return insert
}

// flush has the server flush its WAL, by writing an empty message there.
//
// That uses no transaction ID from PostgreSQL 17 on. Before that only a commit can
// force a flush. That one is in the stream, so by rule 1 it calls for no other, and
// timestamps stand still after it.
func (b *barrier) flush(ctx context.Context, wal walState) (err error) {
	unflushed := " WHERE pg_catalog.pg_current_wal_flush_lsn() < '" + wal.end.String() + "'::pg_catalog.pg_lsn"
	if wal.version >= 170000 {
		_, err = b.server.Query(ctx, "SELECT pg_catalog.pg_logical_emit_message(false, 'txcache', ''::pg_catalog.text, true)"+unflushed)
	} else {
		_, err = b.stream.aside.Query(ctx, "SET LOCAL synchronous_commit = local; SELECT pg_logical_emit_message(true, 'txcache', ''::text)"+unflushed)
	}
	return err
}

// queryRow runs a script that gives one row of some width.
func queryRow(ctx context.Context, q wire.Querier, script string, width int) ([]string, error) {
	results, err := q.Query(ctx, script)
	if err != nil {
		return nil, err
	}
	return onlyRow(results, width)
}

func onlyRow(results []wire.Result, width int) ([]string, error) {
	if len(results) != 1 || len(results[0]) != 1 || len(results[0][0]) != width {
		return nil, errors.New("the server's reply has an unexpected shape")
	}
	return results[0][0], nil
}
