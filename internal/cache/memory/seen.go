package memory

import "sync/atomic"

// A seenTable remembers the keys set lately. Each bucket holds the 16-bit
// marks of the last four. Readers need no lock; writers hold the shard's.
type seenTable []atomic.Uint64

func (t seenTable) find(hash uint64) (bucket *atomic.Uint64, mark uint16) {
	// The low bits of hash chose the shard.
	return &t[uint64(uint32(hash>>16))*uint64(len(t))>>32], max(1, uint16(hash>>48))
}

func (t seenTable) has(hash uint64) bool {
	bucket, mark := t.find(hash)
	for marks := bucket.Load(); marks != 0; marks >>= 16 {
		if uint16(marks) == mark {
			return true
		}
	}
	return false
}

func (t seenTable) add(hash uint64) {
	if !t.has(hash) {
		bucket, mark := t.find(hash)
		bucket.Store(bucket.Load()<<16 | uint64(mark))
	}
}
