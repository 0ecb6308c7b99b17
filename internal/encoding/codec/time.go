package codec

import (
	"crypto/sha256"
	"encoding/binary"
	"fmt"
	"maps"
	"reflect"
	"sync"
	"sync/atomic"
	"time"
)

// A location is encoded as one of these bytes. The last two are followed by a
// description: the name, then the offset or a digest of the rules.
const (
	zoneUTC byte = iota
	zoneLocal
	zoneFixed
	zoneRules
)

// maxZones bounds each table of locations; a full one starts again.
const maxZones = 1024

var (
	// descriptions maps a *time.Location to its encoding, a string.
	descriptions    sync.Map
	numDescriptions atomic.Int64

	// locations maps an encoding to its location. The map is never changed,
	// only replaced; losing an update to a race costs a reload or a miss.
	locations atomic.Pointer[map[string]*time.Location]
)

// AppendTime appends t and its location, but not its monotonic clock reading,
// which means nothing to another process.
func AppendTime(dst []byte, t time.Time) []byte {
	dst = binary.AppendVarint(dst, t.Unix())
	dst = binary.AppendUvarint(dst, uint64(t.Nanosecond()))
	return appendLocation(dst, t.Location())
}

// AppendTimeKey is AppendTime for keys, which are never decoded. It also tells
// apart the local times of processes in different zones.
func AppendTimeKey(dst []byte, t time.Time) []byte {
	dst = AppendTime(dst, t)
	if t.Location() == time.Local {
		_, offset := t.Zone()
		dst = binary.AppendVarint(dst, int64(offset))
	}
	return dst
}

// Time reads what AppendTime wrote. It fails if another process wrote a zone
// for which this one has no rules, or other rules.
func (c *Cursor) Time() time.Time {
	sec, nsec := c.Varint(), c.Uvarint()
	if nsec >= uint64(time.Second) {
		c.Fail(ErrCorrupt)
	}
	return time.Unix(sec, int64(nsec)).In(c.location())
}

func appendLocation(dst []byte, loc *time.Location) []byte {
	// A program may set time.Local to time.UTC, so UTC comes first.
	switch loc {
	case time.UTC:
		return append(dst, zoneUTC)
	case time.Local:
		return append(dst, zoneLocal)
	}
	var encoding string
	if known, ok := descriptions.Load(loc); ok {
		encoding, _ = known.(string)
	} else {
		encoding = describe(loc)
		if numDescriptions.Add(1)%maxZones == 0 {
			descriptions.Clear()
		}
		descriptions.Store(loc, encoding)
	}
	if knownLocations()[encoding] == nil {
		remember(encoding, loc)
	}
	return append(dst, encoding...)
}

// location reads what appendLocation wrote. It never returns nil.
func (c *Cursor) location() *time.Location {
	start := c.pos
	form := c.Byte()
	switch form {
	case zoneUTC:
		return time.UTC
	case zoneLocal:
		return time.Local
	}
	name, detail := c.Bytes(), c.Varint()
	if c.err != nil || form > zoneRules {
		c.Fail(ErrCorrupt)
		return time.UTC
	}
	encoding := c.data[start:c.pos]
	if loc := knownLocations()[string(encoding)]; loc != nil {
		return loc
	}

	var loc *time.Location
	if form == zoneFixed {
		loc = time.FixedZone(string(name), int(detail))
	} else if loaded, err := time.LoadLocation(string(name)); err == nil && digestRules(loaded) == detail {
		loc = loaded
	} else {
		c.Fail(fmt.Errorf("txcache: cached entry uses time zone %q, whose rules are missing or different here; install the same tzdata on every node", string(name)))
		return time.UTC
	}
	remember(string(encoding), loc)
	return loc
}

func knownLocations() map[string]*time.Location {
	if m := locations.Load(); m != nil {
		return *m
	}
	return nil
}

func remember(encoding string, loc *time.Location) {
	next := map[string]*time.Location{encoding: loc}
	if known := knownLocations(); len(known) < maxZones {
		maps.Copy(next, known)
	}
	locations.Store(&next)
}

func describe(loc *time.Location) string {
	name := loc.String()
	_, offset := time.Unix(0, 0).In(loc).Zone()
	form, detail := zoneFixed, int64(offset)
	if !reflect.DeepEqual(loc, time.FixedZone(name, offset)) {
		form, detail = zoneRules, digestRules(loc)
	}
	return string(binary.AppendVarint(AppendBytes([]byte{form}, name), detail))
}

// digestRules digests the transitions of loc up to 2100, by when a zone only
// repeats its yearly rule.
func digestRules(loc *time.Location) int64 {
	var rules []byte
	for t := (time.Time{}).In(loc); t.Year() < 2100; {
		name, offset := t.Zone()
		rules = binary.AppendVarint(rules, t.Unix())
		rules = binary.AppendVarint(rules, int64(offset))
		rules = AppendBool(AppendBytes(rules, name), t.IsDST())
		_, end := t.ZoneBounds()
		if end.IsZero() {
			break
		}
		if !end.After(t) { // ZoneBounds ends a leap year a day early
			end = t.Add(24 * time.Hour)
		}
		t = end
	}
	sum := sha256.Sum256(rules)
	return int64(binary.LittleEndian.Uint64(sum[:]))
}
