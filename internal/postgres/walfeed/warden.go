package walfeed

import (
	"context"
	"errors"
	"fmt"
	"strconv"
	"time"

	"github.com/jackc/pglogrepl"
)

// A warden keeps a stream from harming the server, whether or not anyone reads it. It
// ends the stream if a setting comes to forbid it or its slot retains too much WAL, and
// says how far the slot may be moved.
//
// To move a slot is to report a position as flushed, and a commit that waits for a
// synchronous standby may take that for the standby's word. So the warden allows only a
// position before which no commit can be waiting: every transaction that had begun when
// the stream was there has ended. The slot would keep such a transaction's WAL anyway.
type warden struct {
	*stream
	mark  pglogrepl.LSN // a position that the stream has passed
	until uint64        // the transactions from here on began after mark
}

// wardenSQL gives an obstacle; whether the slot retains too much, if it is there; the oldest
// open transaction; and the next.
const wardenSQL = `SELECT (%s),
	(SELECT coalesce(pg_current_wal_lsn() - restart_lsn > pg_size_bytes(current_setting('max_wal_size')), false)
		FROM pg_replication_slots WHERE slot_name = '%s'),
	pg_snapshot_xmin(s), pg_snapshot_xmax(s)::text::int8 + age(pg_snapshot_xmax(s)::xid)
	FROM pg_current_snapshot() s`

var errRetains = errors.New("the slot retained more WAL than max_wal_size, as it does behind a long transaction")

// run returns why the stream must end.
func (w *warden) run(ctx context.Context) error {
	ticker := time.NewTicker(w.timing.inspect)
	defer ticker.Stop()
	for heard := time.Now(); ; {
		select {
		case <-ctx.Done():
			return ctx.Err()
		case <-ticker.C:
		}
		switch harm, err := w.inspect(ctx); {
		case harm != nil:
			return harm
		case err == nil:
			heard = time.Now()
		case time.Since(heard) > w.timing.silence:
			return fmt.Errorf("watching the slot: %w", err)
		}
	}
}

func (w *warden) inspect(ctx context.Context) (harm, err error) {
	ctx, cancel := context.WithTimeout(ctx, w.timing.silence)
	defer cancel()
	position := w.backlog.advance(0)
	r, err := queryRow(ctx, w.aside, fmt.Sprintf(wardenSQL, obstacleSQL, w.slot), 4)
	switch {
	case err != nil:
		return nil, err
	case r[0] != "":
		return errors.New(r[0]), nil
	case r[1] == "true":
		return errRetains, nil
	case r[1] == "" && position != 0:
		w.aside.close()
		return nil, errors.New("it is on another server")
	}
	oldest, err1 := strconv.ParseUint(r[2], 10, 64)
	next, err2 := strconv.ParseUint(r[3], 10, 64)
	if err := errors.Join(err1, err2); err != nil {
		return nil, err
	}
	switch {
	case oldest >= next:
		w.settled.Store(uint64(position))
	case oldest >= w.until:
		w.settled.Store(uint64(w.mark))
	default:
		return nil, nil
	}
	w.mark, w.until = position, next
	return nil, nil
}
