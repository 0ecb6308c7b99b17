package walfeed

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"math/rand/v2"
	"net"
	"sync"
	"sync/atomic"
	"time"

	"github.com/jackc/pglogrepl"
	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/pgproto3"

	"github.com/txcache/txcache/internal/postgres/schema"
)

// farewell is how long closing waits for the server.
const farewell = 250 * time.Millisecond

// timing is how long a stream waits.
type timing struct {
	// silence is how long either end waits for the other, and a new slot for a
	// transaction. So it bounds how long a stopped process retains WAL.
	silence time.Duration
	report  time.Duration // between reports to the server
	inspect time.Duration // between the warden's queries
	idle    time.Duration // how long a stream outlives the last pin
	lag     time.Duration // how long it may lag before it is given up, with its WAL
}

var defaultTiming = timing{
	silence: 30 * time.Second, report: time.Second, inspect: 2 * time.Second, idle: 5 * time.Minute, lag: 10 * time.Second,
}

// sessionSQL makes the server give up on a client that has stopped, whichever state
// that left the slot in, and print every value so that different ones differ.
const sessionSQL = `SET wal_sender_timeout = %d; SET idle_session_timeout = %[1]d; SET lock_timeout = %[1]d;
	SET statement_timeout = 0; SET extra_float_digits = 3; SET DateStyle = ISO`

var errIdle = errors.New("no pin has been taken for a while")

// A stream reads one temporary slot into a backlog. The server drops the slot when
// the connection ends, for whatever reason.
type stream struct {
	*decoder
	timing timing
	slot   string
	used   atomic.Int64  // when a pin last needed it, as time since born
	wanted chan struct{} // has a value if used has changed since it was last read
	born   time.Time
	stop   context.CancelCauseFunc

	live  chan struct{} // closed once every transaction that begins will be in it
	conn  *pgconn.PgConn
	aside *aside

	awaited atomic.Bool // a barrier is waiting
	keepsUp atomic.Bool // the server sent the last transaction soon after its commit

	settled   atomic.Uint64 // the position to which the warden lets the slot move
	confirmed uint64        // the last of those that the server was told

	ended chan struct{}
	err   error // why
}

func startStream(e endpoint, a *aside, t timing, near uint64) *stream {
	ctx, stop := context.WithCancelCause(context.Background())
	s := &stream{
		decoder: newDecoder(newBacklog(near)), slot: fmt.Sprintf("txcache_%016x", rand.Uint64()), aside: a, timing: t,
		born: time.Now(), stop: stop, wanted: make(chan struct{}, 1), live: make(chan struct{}), ended: make(chan struct{}),
	}
	go func() {
		defer close(s.ended)
		defer a.close()
		stop(s.run(ctx, e))
		s.err = context.Cause(ctx)
	}()
	return s
}

func closed(c <-chan struct{}) bool {
	select {
	case <-c:
		return true
	default:
		return false
	}
}

// end stops the stream, and waits for that.
func (s *stream) end(why error) {
	s.stop(why)
	<-s.ended
}

// run gives pgconn no context that can end, since watching one costs every message.
func (s *stream) run(ctx context.Context, e endpoint) (err error) {
	life, cut := context.WithCancel(context.Background())
	defer cut()
	err = s.admit(ctx, e, func(socket net.Conn) net.Conn {
		context.AfterFunc(life, func() { socket.Close() })
		return &pacedConn{Conn: socket, stream: s}
	})
	if err != nil {
		return err
	}
	var watching sync.WaitGroup
	watching.Go(func() { s.stop((&warden{stream: s}).run(ctx)) })
	defer func() {
		s.stop(err)
		watching.Wait()
	}()
	interrupted := make(chan struct{})
	keep := context.AfterFunc(ctx, func() {
		defer close(interrupted)
		brief, cancel := context.WithTimeout(life, farewell)
		defer cancel()
		if closed(s.live) {
			s.ask()
			<-brief.Done()
		} else { // a server that waits for a transaction would not notice that we have gone
			_ = s.conn.CancelRequest(brief)
		}
		cut()
	})
	if err = s.open(context.Background()); err == nil {
		close(s.live)
		err = s.read(context.Background(), ctx.Done())
	}
	_ = s.conn.Conn().SetDeadline(time.Now().Add(farewell))
	_ = s.conn.Close(context.Background())
	if cut(); !keep() {
		<-interrupted
	}
	<-s.conn.CleanupDone()
	return err
}

func (s *stream) open(ctx context.Context) error {
	// The slot waits for two generations of transactions, one at a time.
	if err := s.conn.Conn().SetDeadline(time.Now().Add(4 * s.timing.silence)); err != nil {
		return err
	}
	if err := s.conn.Exec(ctx, fmt.Sprintf(sessionSQL, s.timing.silence.Milliseconds())).Close(); err != nil {
		return err
	}
	if err := s.lookAgain(ctx); err != nil {
		return err
	}
	slot, err := pglogrepl.CreateReplicationSlot(ctx, s.conn, s.slot, "pgoutput",
		pglogrepl.CreateReplicationSlotOptions{Temporary: true, SnapshotAction: "NOEXPORT_SNAPSHOT"})
	if refusal, ok := errors.AsType[*pgconn.PgError](err); ok && refusal.Code == "55P03" {
		return fmt.Errorf("a new slot waits for open and prepared transactions, and one has lasted %v: %w", s.timing.silence, err)
	} else if ok && refusal.Code == "53400" {
		return fmt.Errorf("raise max_replication_slots: %w", err)
	} else if err != nil {
		return err
	}
	start, err := pglogrepl.ParseLSN(slot.ConsistentPoint)
	if err != nil {
		return err
	}
	s.backlog.advance(start)
	// With messages, the transaction of a flush is in the stream too.
	return pglogrepl.StartReplication(ctx, s.conn, s.slot, start, pglogrepl.StartReplicationOptions{PluginArgs: []string{
		"proto_version '2'", "streaming 'on'", "messages 'true'", "publication_names '" + schema.Publication + "'",
	}})
}

// read runs until the stream fails or is stopped. The server tells its position at each commit,
// whenever it has caught up, and when asked.
func (s *stream) read(ctx context.Context, stop <-chan struct{}) error {
	heard := time.Now()
	for {
		if s.unused() > s.timing.idle {
			return errIdle
		}
		if err := s.report(true); err != nil || closed(stop) {
			return err
		}
		if n, err := s.receive(ctx); !pgconn.Timeout(err) {
			return err
		} else if n > 0 {
			heard = time.Now()
		} else if time.Since(heard) > s.timing.silence {
			return fmt.Errorf("the server has sent nothing for %v", s.timing.silence)
		}
	}
}

// receive counts the messages that it handles before the deadline or an error.
func (s *stream) receive(ctx context.Context) (n int, err error) {
	for ; err == nil; n++ {
		var message pgproto3.BackendMessage
		if message, err = s.conn.ReceiveMessage(ctx); err != nil {
			break
		}
		switch m := message.(type) {
		case *pgproto3.CopyData:
			err = s.handle(m.Data)
		case *pgproto3.ErrorResponse:
			err = pgconn.ErrorResponseToPgError(m)
		case *pgproto3.CopyDone, *pgproto3.CommandComplete:
			err = errors.New("the server ended the stream")
		}
	}
	return n, err
}

func (s *stream) handle(data []byte) error {
	switch {
	case len(data) == 0:
	case data[0] == pglogrepl.XLogDataByteID:
		m, err := pglogrepl.ParseXLogData(data[1:])
		if err != nil {
			return err
		}
		err = s.decode(m.WALData)
		s.keepsUp.Store(m.ServerTime.Sub(s.committed) < maxSenderLag)
		return err
	case data[0] == pglogrepl.PrimaryKeepaliveMessageByteID:
		m, err := pglogrepl.ParsePrimaryKeepaliveMessage(data[1:])
		if err != nil {
			return err
		}
		if s.backlog.advance(m.ServerWALEnd); m.ReplyRequested {
			return s.report(false)
		}
	}
	return nil
}

// report tells the server how far the stream has read, and moves the slot if the warden
// allows. The server never takes a stream whose last report has no flush position for a
// synchronous standby.
func (s *stream) report(ask bool) error {
	now, socket := time.Now(), s.conn.Conn()
	if err := socket.SetWriteDeadline(now.Add(s.timing.silence)); err != nil {
		return err
	}
	if ask {
		if err := socket.SetReadDeadline(now.Add(s.timing.report)); err != nil {
			return err
		}
	}
	out := s.conn.Frontend()
	if settled := s.settled.Load(); settled > s.confirmed {
		s.confirmed = settled
		out.Send(statusUpdate(settled, settled, now, false))
	}
	out.Send(statusUpdate(uint64(s.backlog.advance(0)), 0, now, ask))
	if err := out.Flush(); err != nil {
		return errors.New("reporting to the server: " + err.Error()) // not to be taken for the read deadline
	}
	return nil
}

// statusUpdate is made here since pglogrepl puts a position in place of zero.
func statusUpdate(written, flushed uint64, now time.Time, ask bool) *pgproto3.CopyData {
	const applied = 0
	clock := now.Sub(time.Date(2000, 1, 1, 0, 0, 0, 0, time.UTC)).Microseconds()
	data := []byte{pglogrepl.StandbyStatusUpdateByteID}
	for _, field := range []uint64{written, flushed, applied, uint64(clock)} {
		data = binary.BigEndian.AppendUint64(data, field)
	}
	if ask {
		return &pgproto3.CopyData{Data: append(data, 1)}
	}
	return &pgproto3.CopyData{Data: append(data, 0)}
}

// ask makes a live stream ask for the server's position now.
func (s *stream) ask() { _ = s.conn.Conn().SetReadDeadline(time.Now()) }
