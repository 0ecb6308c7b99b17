package walfeed

import (
	"errors"
	"fmt"
	"slices"
	"sync/atomic"
	"time"

	"github.com/jackc/pglogrepl"

	"github.com/txcache/txcache/internal/cache/tag"
	"github.com/txcache/txcache/internal/postgres/schema"
)

// The high-water marks of one open transaction. The server's connections bound how
// many are open.
const (
	maxWriteTags       = 2000 // past this, keys collapse to table tags
	maxSubtransactions = 250  // past this, one that aborts is no longer dropped
)

// A transaction holds writes until it ends.
type transaction struct {
	xid   uint32
	parts map[uint32][]tag.Tag // by the transaction or subtransaction that made them
	size  int                  // at least how many tags they hold
	floor int                  // the size that compacting last left
}

// write replaces a part by a longer one.
func (t *transaction) write(part uint32, tags []tag.Tag) {
	t.size += len(tags) - len(t.parts[part])
	t.parts[part] = tags
	if len(t.parts) > maxSubtransactions {
		t.parts = map[uint32][]tag.Tag{t.xid: t.tags()}
	} else if t.size <= t.floor+maxWriteTags {
		return
	}
	t.size = 0
	for part, tags := range t.parts {
		t.parts[part] = slices.Clone(tag.Compact(tags, maxWriteTags/len(t.parts)))
		t.size += len(t.parts[part])
	}
	t.floor = t.size
}

func (t *transaction) tags() (all []tag.Tag) {
	for _, tags := range t.parts {
		all = append(all, tags...)
	}
	return slices.Clone(tag.Compact(all, maxWriteTags))
}

// A decoder turns the messages of pgoutput into a backlog.
//
// The server sends a small transaction once it has committed, less the
// subtransactions that aborted. It streams a large one in segments, among others,
// and says later what became of it. A prepared transaction ends, as any other does,
// at COMMIT PREPARED or ROLLBACK PREPARED.
type decoder struct {
	backlog   *backlog
	published atomic.Pointer[schema.Published]

	relations map[uint32]*relation
	streamed  map[uint32]*transaction
	current   *transaction
	inSegment bool
	committed time.Time // when the latest transaction to arrive whole did, by the server's clock
}

func newDecoder(b *backlog) *decoder {
	d := &decoder{backlog: b, relations: map[uint32]*relation{}, streamed: map[uint32]*transaction{}}
	d.published.Store(new(schema.Published))
	return d
}

func newTransaction(xid uint32) *transaction {
	return &transaction{xid: xid, parts: map[uint32][]tag.Tag{}}
}

func (d *decoder) decode(data []byte) error {
	if len(data) == 0 || pglogrepl.MessageType(data[0]) == pglogrepl.MessageTypeMessage {
		return nil
	}
	message, err := pglogrepl.ParseV2(data, d.inSegment)
	if err != nil {
		return fmt.Errorf("decoding message %q: %w", data[0], err)
	}
	return d.apply(message)
}

func (d *decoder) apply(message pglogrepl.Message) error {
	switch m := message.(type) {
	case *pglogrepl.BeginMessage:
		d.current, d.committed = newTransaction(m.Xid), m.CommitTime
	case *pglogrepl.CommitMessage:
		return d.commit(d.current, m.TransactionEndLSN)
	case *pglogrepl.StreamStartMessageV2:
		if d.streamed[m.Xid] == nil {
			d.streamed[m.Xid] = newTransaction(m.Xid)
		}
		d.current, d.inSegment = d.streamed[m.Xid], true
	case *pglogrepl.StreamStopMessageV2:
		d.current, d.inSegment = nil, false
	case *pglogrepl.StreamCommitMessageV2:
		return d.commit(d.streamed[m.Xid], m.TransactionEndLSN)
	case *pglogrepl.StreamAbortMessageV2:
		if t := d.streamed[m.Xid]; t != nil && m.SubXid != m.Xid {
			delete(t.parts, m.SubXid)
		} else {
			delete(d.streamed, m.Xid)
		}
	case *pglogrepl.RelationMessageV2:
		d.relations[m.RelationID] = &relation{RelationMessage: &m.RelationMessage}
	case *pglogrepl.InsertMessageV2:
		return d.write(m.Xid, m.RelationID, func(r *relation, tags []tag.Tag) []tag.Tag { return r.inserted(tags, &m.InsertMessage) })
	case *pglogrepl.UpdateMessageV2:
		return d.write(m.Xid, m.RelationID, func(r *relation, tags []tag.Tag) []tag.Tag { return r.updated(tags, &m.UpdateMessage) })
	case *pglogrepl.DeleteMessageV2:
		return d.write(m.Xid, m.RelationID, func(r *relation, tags []tag.Tag) []tag.Tag { return r.deleted(tags, &m.DeleteMessage) })
	case *pglogrepl.TruncateMessageV2:
		for _, table := range m.RelationIDs {
			if err := d.write(m.Xid, table, nil); err != nil {
				return err
			}
		}
	}
	return nil
}

var errNoTransaction = errors.New("the server sent part of a transaction that it had not begun")

// write adds a change to a part of the current transaction. Without change, or a
// description of the table, that is to all of the table.
func (d *decoder) write(part, table uint32, change func(*relation, []tag.Tag) []tag.Tag) error {
	t, r := d.current, d.relations[table]
	switch {
	case t == nil:
		return errNoTransaction
	case r == nil || change == nil:
		t.write(part, append(t.parts[part], tag.Table(table)))
	default:
		if published := d.published.Load(); r.published != published {
			r.track(published)
		}
		t.write(part, change(r, t.parts[part]))
	}
	return nil
}

func (d *decoder) commit(t *transaction, end pglogrepl.LSN) error {
	if t == nil {
		return errNoTransaction
	}
	d.backlog.add(t.xid, t.tags(), end)
	delete(d.streamed, t.xid)
	d.current = nil
	return nil
}
