package walfeed

import (
	"bytes"
	"slices"

	"github.com/jackc/pglogrepl"

	"github.com/txcache/txcache/internal/cache/tag"
	"github.com/txcache/txcache/internal/postgres/keypart"
	"github.com/txcache/txcache/internal/postgres/schema"
)

// A relation turns the stream's rows of one table into tags.
type relation struct {
	*pglogrepl.RelationMessage
	published *schema.Published // what the rest was worked out from

	bits   []tag.Columns // what a change to each of the stream's columns changes
	unseen tag.Columns   // the tracked columns that are not in the stream, such as generated ones
	keys   []key         // none if there is one that the stream cannot give
}

type key struct {
	names   []string
	derived keypart.Key // nil if it has only columns as they print
	columns []int       // of the stream
	values  []string    // scratch
}

func (k key) appendHashes(hashes []uint32) ([]uint32, bool) {
	if k.derived != nil {
		return k.derived.Append(hashes, k.values)
	}
	return append(hashes, tag.KeyOf(k.names, k.values)), true
}

// track matches the stream's columns with the tracked ones, by name.
func (r *relation) track(published *schema.Published) {
	tracking, known := published.Tables[r.RelationID]
	*r = relation{RelationMessage: r.RelationMessage, published: published, bits: make([]tag.Columns, len(r.Columns))}
	index := make(map[string]int, len(r.Columns))
	for i, column := range r.Columns {
		index[column.Name], r.bits[i] = i, tag.AnyColumn
	}
	if !known {
		r.unseen = tag.AllColumns
	}
	for n, name := range tracking.Columns {
		if i, ok := index[name]; ok {
			r.bits[i] |= tag.Column(n)
		} else {
			r.unseen |= tag.Column(n) | tag.AnyColumn
		}
	}
	for _, names := range tracking.Keys {
		if len(names) == 0 { // it marks the streams that derive no keys
			continue
		}
		k := key{names: names, values: make([]string, len(names))}
		if !keypart.IsPrinted(names) {
			k.derived = keypart.KeyNamed(names)
		}
		for _, name := range names {
			i, ok := index[keypart.Named(name).Column]
			if !ok {
				r.keys = nil
				return
			}
			k.columns = append(k.columns, i)
		}
		r.keys = append(r.keys, k)
	}
}

// A row has nil for each value that is not known.
type row []*pglogrepl.TupleDataColumn

// row returns the known values of a tuple, which may be nil or hold only the replica
// identity.
func (r *relation) row(tuple *pglogrepl.TupleData, onlyIdentity bool) row {
	values := make(row, len(r.Columns))
	if tuple == nil || len(tuple.Columns) != len(values) {
		return values
	}
	for i, value := range tuple.Columns {
		// The full identity flags every column, and then only a whole old row says anything.
		identifies := r.Columns[i].Flags&1 != 0 && r.ReplicaIdentity != 'f'
		if value.DataType != pglogrepl.TupleDataTypeToast && (identifies || !onlyIdentity) {
			values[i] = value
		}
	}
	return values
}

func (r *relation) inserted(tags []tag.Tag, m *pglogrepl.InsertMessage) []tag.Tag {
	return r.appendTags(tags, tag.AllColumns, r.row(m.Tuple, false))
}

func (r *relation) deleted(tags []tag.Tag, m *pglogrepl.DeleteMessage) []tag.Tag {
	return r.appendTags(tags, tag.AllColumns, r.row(m.OldTuple, m.OldTupleType != pglogrepl.DeleteMessageTupleTypeOld))
}

func (r *relation) updated(tags []tag.Tag, m *pglogrepl.UpdateMessage) []tag.Tag {
	if len(m.NewTuple.Columns) != len(r.Columns) {
		return append(tags, tag.Table(r.RelationID))
	}
	old := m.OldTuple
	if old == nil { // the identity has not changed
		old = m.NewTuple
	}
	was, now := r.row(old, m.OldTupleType != pglogrepl.UpdateMessageTupleTypeOld), r.row(m.NewTuple, false)
	changed := r.unseen
	for i := range now {
		switch {
		case now[i] == nil: // stored out of line, and unchanged
			now[i] = was[i]
		case was[i] == nil || was[i].DataType != now[i].DataType || !bytes.Equal(was[i].Data, now[i].Data):
			changed |= r.bits[i]
		}
	}
	if changed == 0 {
		return tags
	}
	return r.appendTags(tags, changed, was, now)
}

// appendTags appends a tag for each key of each row, or if one is not known the tag
// of all rows.
func (r *relation) appendTags(tags []tag.Tag, changed tag.Columns, rows ...row) []tag.Tag {
	start, whole := len(tags), tag.Tag{Table: r.RelationID, Columns: changed}
	for _, k := range r.keys {
		for _, values := range rows {
			for n, i := range k.columns {
				if values[i] == nil {
					return append(tags[:start], whole)
				}
				k.values[n] = string(values[i].Data)
			}
			var buffer [4]uint32
			hashes, ok := k.appendHashes(buffer[:0])
			if clear(k.values); !ok {
				return append(tags[:start], whole)
			}
			for _, hash := range hashes {
				if t := (tag.Tag{Table: r.RelationID, Key: hash, Columns: changed}); !slices.Contains(tags[start:], t) {
					tags = append(tags, t)
				}
			}
		}
	}
	if len(r.keys) == 0 {
		return append(tags, whole)
	}
	return tags
}
