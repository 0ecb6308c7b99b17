package protocol

import (
	"hash/maphash"
	"strings"
	"sync/atomic"

	"github.com/txcache/txcache/internal/cache/upstream"
	"github.com/txcache/txcache/internal/encoding/sqltext"
)

// A Statement is a text with all that can be worked out from it once.
type Statement struct {
	*sqltext.Statement
	Digest upstream.Digest
	// Inputs is, once a server has prepared the text, one more than the number of
	// its parameters.
	Inputs atomic.Int32
}

// Statements remembers recent texts, in a few megabytes and with no lock. A text
// has two places, in a table for texts of its size. The zero value is ready.
type Statements struct {
	small  [2048]atomic.Pointer[Statement]
	medium [256]atomic.Pointer[Statement]
	large  [16]atomic.Pointer[Statement]
	turn   atomic.Uint32
}

var textSeed = maphash.MakeSeed()

// Get returns the Statement for text.
func (s *Statements) Get(text string) *Statement {
	var table []atomic.Pointer[Statement]
	switch n := len(text); {
	case n <= 256:
		table = s.small[:]
	case n <= 2<<10:
		table = s.medium[:]
	case n <= 16<<10:
		table = s.large[:]
	default:
		return parse(text)
	}
	places := table[maphash.String(textSeed, text)&uint64(len(table)-2):][:2]
	for i := range places {
		if st := places[i].Load(); st != nil && st.Text == text {
			return st
		}
	}
	st := parse(strings.Clone(text)) // it may be part of a larger string
	if !places[0].CompareAndSwap(nil, st) && !places[1].CompareAndSwap(nil, st) {
		places[s.turn.Add(1)&1].Store(st)
	}
	return st
}

func parse(text string) *Statement {
	return &Statement{Statement: sqltext.Parse(text), Digest: upstream.Sum([]byte(text))}
}
