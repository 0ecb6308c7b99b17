package protocol

import (
	"encoding/hex"
	"strings"
	"testing"

	"github.com/google/go-cmp/cmp"

	"github.com/txcache/txcache/internal/cache/tag"
	"github.com/txcache/txcache/interval"
)

// Tokens and entries outlive a process, in cookies and in Redis. These are of
// format 1, which every later release must read.
const (
	tokenOfFormat1    = "AQECAwQFBgcIAAAAAAAAAAk"
	entryOfFormat1    = "0103" + "0700000000000000" + "0200000000000000" + "0500000000000000" + "0100" + "10000000200000000300000000000000" + "0145" + "5656"
	signpostOfFormat1 = "0104" + "03612e62"
)

func TestFormat1(t *testing.T) {
	want := Token{0x0102030405060708, 9}
	if got, err := ParseToken(tokenOfFormat1); got != want || err != nil || want.String() != tokenOfFormat1 {
		t.Errorf("got %v, %v; want %v", got, err, want)
	}

	var e entry
	data, _ := hex.DecodeString(entryOfFormat1)
	read := reads{valid: interval.Interval{Start: 2, End: 5, StillValid: true}, tags: []tag.Tag{{Table: 16, Key: 32, Columns: 3}}}
	for _, data := range [][]byte{data, encodeEntry(7, &read, []byte("E"), []byte("VV"))} {
		if !e.parse(data) || e.valid != read.valid || !cmp.Equal(e.appendTags(nil), read.tags) || string(e.effect)+string(e.value) != "EVV" {
			t.Errorf("%x reads as %+v", data, e)
		}
	}
	data, _ = hex.DecodeString(signpostOfFormat1)
	if !e.parse(data) || !cmp.Equal(e.settings, []string{"a.b"}) || !cmp.Equal(encodeSignpost(e.settings), data) {
		t.Errorf("%x reads as %+v", data, e)
	}
}

func FuzzEntry(f *testing.F) {
	for _, text := range []string{entryOfFormat1, signpostOfFormat1, "", "02" + entryOfFormat1[2:], entryOfFormat1[:70]} {
		data, _ := hex.DecodeString(text)
		f.Add(data)
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		var e, again entry
		if !e.parse(data) {
			return
		}
		encoded := encodeEntry(7, &reads{valid: e.valid, tags: e.appendTags(nil)}, e.effect, e.value)
		if e.settings != nil {
			encoded = encodeSignpost(e.settings)
		}
		if data[0] != entryVersion || !again.parse(encoded) || again.valid != e.valid ||
			string(again.value) != string(e.value) || string(again.effect) != string(e.effect) || !cmp.Equal(again.settings, e.settings) {
			t.Errorf("%x reads as %+v, and written again as %+v", data, e, again)
		}
	})
}

// Whatever a token says, it can only ask for more than the default.
func FuzzToken(f *testing.F) {
	for _, text := range []string{tokenOfFormat1, tokenNow.String(), Token{}.String(), Token{7, 3}.String(), "", strings.Repeat("\n", 23)} {
		f.Add(text)
	}
	f.Fuzz(func(t *testing.T, text string) {
		token, err := ParseToken(text)
		if err != nil {
			return
		}
		if token.String() != text {
			t.Errorf("%q reads as %q", text, token)
		}
		c, line := &Cache{cfg: Config{Staleness: 100}}, &timeline{epoch: 7}
		line.seen.Store(5)
		c.line.Store(line)
		c.written.Store(4)
		if n := c.need(&Options{After: token}); n.maxAge != 0 && (n.maxAge != 100 || n.since != 4 || n.from < max(5, token.ts)) {
			t.Errorf("%q gives %+v", text, n)
		}
	})
}
