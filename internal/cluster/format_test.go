package cluster

import (
	"encoding/hex"
	"testing"

	"github.com/txcache/txcache/internal/cache/tag"
	"github.com/txcache/txcache/internal/cache/upstream"
)

// Processes of different releases meet in one Redis, so a change here needs a new format.
func TestFormatOfAnEntry(t *testing.T) {
	e := &entries{feed: "trigger", build: []byte("build")}
	name := e.name([]byte("key"), true)
	if got, want := name+" "+hex.EncodeToString(seal(name, []byte("entry"))), "txcache:1:entry:B3jdBn6LFY8mUR9nyt40ucW5dTkWJGJw 01000fbe700066d27c656e747279"; got != want {
		t.Errorf("got %s, want %s", got, want)
	}
}

func FuzzLetter(f *testing.F) {
	steps := []upstream.Step{{From: 1, To: 2, Changes: []tag.Tag{tag.Table(7)}}}
	f.Add(letters.encode("", &letter{Reply: &reply{Gone: []uint64{1}, Grant: &grant{Tick: upstream.Tick{Steps: steps}}}})[sealBytes:], uint(3))
	f.Add([]byte{0xff}, uint(80))
	f.Fuzz(func(t *testing.T, body []byte, bit uint) {
		data := seal(letters.structure, body)
		if got, ok := letters.decode("", string(data)); ok {
			if _, ok := letters.decode("", string(letters.encode("", &got))); !ok {
				t.Error("what was decoded cannot be sent on")
			}
		}
		data[bit/8%uint(len(data))] ^= 1 << (bit % 8)
		if _, ok := letters.decode("", string(data)); ok {
			t.Error("a flipped bit went unnoticed")
		}
	})
}
