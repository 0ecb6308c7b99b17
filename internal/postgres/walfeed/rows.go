package walfeed

import (
	"bytes"
	"slices"

	"github.com/jackc/pglogrepl"

	"github.com/txcache/txcache/internal/cache/tag"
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
	columns []int    // of the stream
	values  []string // scratch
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
		k := key{names: names, values: make([]string, len(names))}
		for _, name := range names {
			i, ok := index[name]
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
			if t := (tag.Tag{Table: r.RelationID, Key: tag.KeyOf(k.names, k.values), Columns: changed}); !slices.Contains(tags[start:], t) {
				tags = append(tags, t)
			}
			clear(k.values)
		}
	}
	if len(r.keys) == 0 {
		return append(tags, whole)
	}
	return tags
}
