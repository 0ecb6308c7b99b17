package protocol

import (
	"crypto/sha256"
	"encoding/binary"
	"slices"

	"github.com/txcache/txcache/internal/cache/tag"
	"github.com/txcache/txcache/internal/cache/upstream"
	"github.com/txcache/txcache/internal/encoding/codec"
	"github.com/txcache/txcache/interval"
)

// A key is
//
//	scope (8) | state (16) | kind (1) | statement or function (16) | arguments
//
// where the scope stands for the epoch and the generation. A long key has a digest
// in place of its last two parts. No key is a prefix of another, so related keys
// are made by adding a suffix.
const (
	keyState  = 8
	keyKind   = keyState + len(upstream.Digest{})
	maxRawKey = 200

	// KeySpace is a good capacity for the buffer of a key.
	KeySpace = 256
)

// The kinds of key.
const (
	keyRows     = 'r'
	keyCall     = 'c' // of a function that only this build knows
	keyPortable = 'p' // of a function with a version
	keyDigested = 0x80
)

// The suffixes of keys.
const (
	suffixSettings    = 's' // and a digest of their values
	suffixVersion     = 'v' // and the timestamp of the pin that it is kept for
	suffixDescription = 'd'
)

func newKey(buf []byte, kind byte, name *upstream.Digest) []byte {
	var head [keyKind]byte
	return append(append(append(buf, head[:]...), kind), name[:]...)
}

// shorten returns key, with a digest in place of its last parts if it is long.
func shorten(key []byte) []byte {
	if len(key) <= maxRawKey {
		return key
	}
	sum := sha256.Sum256(key[keyKind:])
	return append(append(key[:keyKind:keyKind], key[keyKind]|keyDigested), sum[:]...)
}

// seal fills in the first parts of key.
func (c *Cache) seal(key []byte, line *timeline, generation uint64, state *upstream.Digest) {
	if now := line.state.Load(); c.cfg.Shared != nil && !now.unshared {
		generation ^= now.Catalog
	} else {
		generation += now.reloads << 32
	}
	binary.LittleEndian.PutUint64(key, line.epoch^generation*0x9e3779b97f4a7c15)
	copy(key[keyState:], state[:])
}

func portable(key []byte) bool { return key[keyKind]&^keyDigested != keyCall }

func versionKey(key []byte, ts interval.Timestamp) []byte {
	return binary.LittleEndian.AppendUint64(append(key, suffixVersion), uint64(ts))
}

// An entry is, with integers little-endian,
//
//	version (1) | flags (1) | id (8) | start (8) | end (8) | number of tags (2) |
//	tags (16 each) | effect, if flagged, after its length | value
//
// or, for a result that depends on custom settings, a signpost to keys that hold
// their values:
//
//	version (1) | flagSignpost | names, each after its length
type entry struct {
	id     uint64
	valid  interval.Interval
	tags   []byte
	effect []byte
	value  []byte

	settings []string // only in a signpost
}

const (
	entryVersion = 1
	entryEnd     = 18
	entryHead    = 28
	tagBytes     = 16

	flagStillValid = 1
	flagEffect     = 2
	flagSignpost   = 4
)

func encodeEntry(id uint64, r *reads, effect, value []byte) []byte {
	var flags byte
	var tags []tag.Tag
	if r.valid.StillValid {
		flags, tags = flagStillValid, r.tags
	}
	if effect != nil {
		flags |= flagEffect
	}
	le := binary.LittleEndian
	data := append(make([]byte, 0, entryHead+tagBytes*len(tags)+len(effect)+len(value)+4), entryVersion, flags)
	data = le.AppendUint64(le.AppendUint64(le.AppendUint64(data, id), uint64(r.valid.Start)), uint64(r.valid.End))
	data = le.AppendUint16(data, uint16(len(tags)))
	for _, t := range tags {
		data = le.AppendUint64(le.AppendUint32(le.AppendUint32(data, t.Table), t.Key), uint64(t.Columns))
	}
	if effect != nil {
		data = codec.AppendBytes(data, effect)
	}
	return append(data, value...)
}

func encodeSignpost(settings []string) []byte {
	data := []byte{entryVersion, flagSignpost}
	for _, name := range settings {
		data = codec.AppendBytes(data, name)
	}
	return data
}

// parse fills in e, which then aliases data. It reports whether data is an entry.
func (e *entry) parse(data []byte) bool {
	*e = entry{}
	if len(data) < 2 || data[0] != entryVersion {
		return false
	}
	flags := data[1]
	if flags == flagSignpost {
		c := codec.NewCursor(data[2:])
		for c.Len() > 0 {
			e.settings = append(e.settings, c.Text())
		}
		return c.Err() == nil && e.settings != nil && slices.IsSorted(e.settings)
	}
	if len(data) < entryHead || flags&^(flagStillValid|flagEffect) != 0 {
		return false
	}
	le := binary.LittleEndian
	end := entryHead + tagBytes*int(le.Uint16(data[entryHead-2:]))
	if len(data) < end {
		return false
	}
	e.id, e.tags, e.value = le.Uint64(data[2:]), data[entryHead:end], data[end:]
	e.valid = interval.Interval{
		Start:      interval.Timestamp(le.Uint64(data[10:])),
		End:        interval.Timestamp(le.Uint64(data[entryEnd:])),
		StillValid: flags&flagStillValid != 0,
	}
	if flags&flagEffect != 0 {
		c := codec.NewCursor(e.value)
		if e.effect = c.Bytes(); c.Err() != nil || len(e.effect) == 0 {
			return false
		}
		e.value = e.value[len(e.value)-c.Len():]
	}
	return !e.valid.Empty()
}

func (e *entry) appendTags(tags []tag.Tag) []tag.Tag {
	le := binary.LittleEndian
	for data := e.tags; len(data) >= tagBytes; data = data[tagBytes:] {
		tags = append(tags, tag.Tag{Table: le.Uint32(data), Key: le.Uint32(data[4:]), Columns: tag.Columns(le.Uint64(data[8:]))})
	}
	return tags
}
