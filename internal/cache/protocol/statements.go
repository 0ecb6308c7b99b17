package protocol

import (
	"hash/maphash"
	"strings"
	"sync/atomic"

	"github.com/txcache/txcache/internal/cache/upstream"
	"github.com/txcache/txcache/internal/encoding/sqltext"
)

// A Text is a statement with all that can be worked out from it once.
type Text struct {
	*sqltext.Statement
	// Digest is equal for texts that differ only in their spacing and comments.
	Digest upstream.Digest
	// Inputs is, once a server has prepared the text, one more than the number of
	// its parameters.
	Inputs atomic.Int32

	skipped bool
	ledger  atomic.Pointer[ledger]
}

// statements remembers recent texts, in a few megabytes and with no lock. A text
// has two places, in a table for texts of its size.
type statements struct {
	small  [2048]atomic.Pointer[Text]
	medium [256]atomic.Pointer[Text]
	large  [16]atomic.Pointer[Text]
	turn   atomic.Uint32
}

var textSeed = maphash.MakeSeed()

// Text returns the Text for text.
func (c *Cache) Text(text string) *Text {
	s := &c.statements
	var table []atomic.Pointer[Text]
	switch n := len(text); {
	case n <= 256:
		table = s.small[:]
	case n <= 2<<10:
		table = s.medium[:]
	case n <= 16<<10:
		table = s.large[:]
	default:
		return c.parse(text)
	}
	places := table[maphash.String(textSeed, text)&uint64(len(table)-2):][:2]
	for i := range places {
		if st := places[i].Load(); st != nil && st.Text == text {
			return st
		}
	}
	st := c.parse(strings.Clone(text)) // it may be part of a larger string
	if !places[0].CompareAndSwap(nil, st) && !places[1].CompareAndSwap(nil, st) {
		places[s.turn.Add(1)&1].Store(st)
	}
	return st
}

func (c *Cache) parse(text string) *Text {
	st := &Text{Statement: sqltext.Parse(text)}
	if st.Kind == sqltext.Select || st.Kind == sqltext.Setter {
		st.Digest = upstream.Sum(sqltext.Essence(text))
		st.skipped = c.cfg.Skip != nil && c.cfg.Skip.MatchString(text)
	}
	return st
}
