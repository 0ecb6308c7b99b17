package readset

import (
	"hash/maphash"
	"sync/atomic"
)

// futileSkips is how many executions go without a companion that was of no use.
const futileSkips = 63

// A futileSet remembers some companions, with their constants, that found too many
// keys to be of use. Those read the most rows, and tend to be asked most often.
// Each slot is a hash whose low bits count the skips that are left.
type futileSet [1024]atomic.Uint32

var futileSeed = maphash.MakeSeed()

func (s *futileSet) find(query string, constants []string) (slot *atomic.Uint32, mark uint32) {
	var h maphash.Hash
	h.SetSeed(futileSeed)
	h.WriteString(query)
	for _, c := range constants {
		h.WriteString(c)
	}
	sum := h.Sum64()
	return &s[sum>>32%uint64(len(s))], uint32(sum) &^ futileSkips
}

func (s *futileSet) add(query string, constants []string) {
	slot, mark := s.find(query, constants)
	slot.Store(mark | futileSkips)
}

// skip reports whether to do without the companion this time.
func (s *futileSet) skip(query string, constants []string) bool {
	slot, mark := s.find(query, constants)
	was := slot.Load()
	if was&^futileSkips != mark || was == mark {
		return false
	}
	slot.CompareAndSwap(was, was-1)
	return true
}
