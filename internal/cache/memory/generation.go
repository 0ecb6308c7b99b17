package memory

import (
	"bytes"
	"context"
	"encoding/binary"
	"fmt"
	"math"
	"sync"
	"sync/atomic"
	"unsafe"

	"github.com/allegro/bigcache/v3"
)

// A record is what bigcache holds for us:
//
//	payload | padding | key | stamp (8) | len(payload) (4) | len(key) (2) | kind (1)
//
// Its bigcache key is the eight bytes of its hash. The stamp is how much its
// shard had written before it, which tells how near it is to eviction. Records
// never leave the process, so they carry no version.
const (
	trailerSize = 15
	framingSize = 18 + 8 + 2 // bigcache's header, its key, its queue's length prefix
)

// A kind says what the payload of a record is.
type kind byte

const (
	absent kind = iota
	whole       // a value
	head        // the id and length of a value that was split
	piece       // a part of such a value
)

// creditRate is how many bytes of second chances one byte of new records buys.
// Without such a limit, a working set that fills most of the Store would
// rewrite itself for ever, and evict itself, with nothing new coming in.
const creditRate = 4

// A generation is the contents of a Store between two Resets.
type generation struct {
	layout    layout
	cache     *bigcache.BigCache
	shards    []shard       // shards[i] goes with bigcache's shard i
	unused    uint64        // the hash bits that would choose a shard beyond those
	lastSplit atomic.Uint64 // the id of the last value that was split
	pieces    atomic.Int64  // the number of piece records
}

// A shard orders the writes to one of bigcache's. Readers take no lock of ours.
type shard struct {
	mu      sync.Mutex // guards scratch, and changes to the other fields
	scratch []byte
	written atomic.Uint64 // bytes ever queued
	credit  atomic.Int64  // bytes that second chances may still queue
	buffers atomic.Int64  // bytes in scratch, bigcache's like buffer, and seen
	seen    atomic.Pointer[seenTable]
}

func newGeneration(l layout) (*generation, error) {
	g := &generation{layout: l, shards: make([]shard, l.shards), unused: uint64(l.cacheShards - l.shards)}
	var err error
	g.cache, err = bigcache.New(context.Background(), bigcache.Config{
		Shards:           l.cacheShards,
		HardMaxCacheSize: l.cacheMB,
		LifeWindow:       math.MaxInt64,
		MaxEntrySize:     1, // only sizes the first allocation
		Hasher:           prehashed{},
		OnRemove: func(_ string, record []byte) {
			if kind(record[len(record)-1]) == piece {
				g.pieces.Add(-1)
			}
		},
	})
	if err != nil {
		return nil, fmt.Errorf("txcache: creating the store: %w", err)
	}
	return g, nil
}

func (g *generation) shard(hash uint64) *shard { return &g.shards[hash&uint64(len(g.shards)-1)] }

// get returns the payload of the record for key, and renews the record if it
// is in the older half of its shard.
func (g *generation) get(hash uint64, key []byte) ([]byte, kind) {
	record := g.read(hash)
	if record == nil {
		return nil, absent
	}
	body, trailer := record[:len(record)-trailerSize], record[len(record)-trailerSize:]
	if keyLen := int(binary.LittleEndian.Uint16(trailer[12:])); !bytes.Equal(body[len(body)-keyLen:], key) {
		return nil, absent
	}
	sh := g.shard(hash)
	if age := sh.written.Load() - stamp(record); age > uint64(g.layout.queue/2) && sh.credit.Load() > 0 {
		g.renew(sh, hash, stamp(record))
	}
	n := binary.LittleEndian.Uint32(trailer[8:])
	return body[:n:n], kind(trailer[14])
}

// renew moves a record to the young end of its shard, unless it is no longer
// the one stamped old: a second chance must not undo a later Set.
func (g *generation) renew(sh *shard, hash, old uint64) {
	sh.mu.Lock()
	defer sh.mu.Unlock()
	if record := g.read(hash); record != nil && stamp(record) == old {
		sh.credit.Add(-footprint(record))
		g.writeLocked(sh, hash, record)
	}
}

func (g *generation) set(hash uint64, key, payload []byte, k kind) bool {
	sh := g.shard(hash)
	sh.mu.Lock()
	defer sh.mu.Unlock()

	size := max(len(payload)+len(key)+trailerSize, minFootprint-framingSize)
	if grow := size - len(sh.scratch); grow > 0 {
		sh.scratch = make([]byte, size)
		sh.buffers.Add(2 * int64(grow))
	}
	record := sh.scratch[:size]
	body, trailer := record[:size-trailerSize], record[size-trailerSize:]
	clear(body[copy(body, payload):])
	copy(body[len(body)-len(key):], key)
	binary.LittleEndian.PutUint32(trailer[8:], uint32(len(payload)))
	binary.LittleEndian.PutUint16(trailer[12:], uint16(len(key)))
	trailer[14] = byte(k)
	if !g.writeLocked(sh, hash, record) {
		return false
	}
	sh.credit.Store(min(sh.credit.Load()+creditRate*footprint(record), int64(g.layout.queue)))

	if k == piece {
		g.pieces.Add(1)
		return true
	}
	if sh.seen.Load() == nil {
		sh.seen.Store(new(make(seenTable, g.layout.seenBuckets)))
		sh.buffers.Add(8 * int64(g.layout.seenBuckets))
	}
	sh.seen.Load().add(hash)
	return true
}

// read returns a copy of the record with this hash, or nil.
func (g *generation) read(hash uint64) []byte {
	key := g.cacheKey(hash)
	record, err := g.cache.Get(borrow(&key))
	if err != nil {
		return nil
	}
	return record
}

// writeLocked stamps record and queues it.
func (g *generation) writeLocked(sh *shard, hash uint64, record []byte) bool {
	binary.LittleEndian.PutUint64(record[len(record)-trailerSize:], sh.written.Load())
	sh.written.Add(uint64(footprint(record)))
	key := g.cacheKey(hash)
	return g.cache.Set(borrow(&key), record) == nil
}

func stamp(record []byte) uint64 {
	return binary.LittleEndian.Uint64(record[len(record)-trailerSize:])
}

func footprint(record []byte) int64 { return int64(len(record) + framingSize) }

// cacheKey makes a hash fit for bigcache, to which zero means deleted.
func (g *generation) cacheKey(hash uint64) (key [8]byte) {
	binary.LittleEndian.PutUint64(key[:], hash&^g.unused|1<<63)
	return key
}

// prehashed is the bigcache.Hasher of keys made by cacheKey.
type prehashed struct{}

func (prehashed) Sum64(key string) uint64 { return binary.LittleEndian.Uint64([]byte(key)) }

// borrow views key as a string without moving it to the heap, as passing it to
// bigcache's Hasher and Logger interfaces otherwise would. That is sound
// because prehashed keeps nothing, logging is off, and bigcache copies the
// keys that it stores.
func borrow(key *[8]byte) string {
	hidden := uintptr(unsafe.Pointer(key))
	return unsafe.String(*(**byte)(unsafe.Pointer(&hidden)), len(key))
}
