package tag

import (
	"encoding/binary"
	"math/bits"
)

// KeyOf returns the Key of the rows whose columns hold the given values, each
// spelled as PostgreSQL prints it, and NULL as the empty string. For columns a
// and b it is [KeyFromHash] of
//
//	hashtext(concat('a=', a, ',b=', b) COLLATE "C")
//
// on a little-endian server with UTF-8 encoding. Two keys that collide only
// invalidate each other.
func KeyOf(columns, values []string) uint32 { return KeyFromHash(int32(HashOf(columns, values))) }

// HashOf is [KeyOf] before [KeyFromHash].
func HashOf(columns, values []string) uint32 {
	var buf [96]byte
	text := buf[:0]
	for i, name := range columns {
		if i > 0 {
			text = append(text, ',')
		}
		text = append(append(append(text, name...), '='), values[i]...)
	}
	return HashBytes(text)
}

// KeyFromHash turns a result of hashtext into a Key, which is never zero.
func KeyFromHash(h int32) uint32 { return max(uint32(h), 1) }

// HashBytes computes Bob Jenkins's lookup3 with PostgreSQL's initial state.
// Hash indexes and partitions store this hash, so servers cannot change it.
func HashBytes(text []byte) uint32 {
	var s [3]uint32
	for i := range s {
		s[i] = 0x9e3779b9 + 3923095 + uint32(len(text))
	}
	word := binary.LittleEndian.Uint32
	for ; len(text) >= 12; text = text[12:] {
		s[0] += word(text)
		s[1] += word(text[4:])
		s[2] += word(text[8:])
		for round, shift := range [...]int{4, 6, 8, 16, 19, 4} {
			x, y, z := round%3, (round+1)%3, (round+2)%3
			s[x] = (s[x] - s[z]) ^ bits.RotateLeft32(s[z], shift)
			s[z] += s[y]
		}
	}
	var tail [12]byte
	copy(tail[:], text)
	s[0] += word(tail[:])
	s[1] += word(tail[4:])
	s[2] += word(tail[8:]) << 8
	for round, shift := range [...]int{14, 11, 25, 16, 4, 14, 24} {
		x, y := (round+2)%3, (round+1)%3
		s[x] = (s[x] ^ s[y]) - bits.RotateLeft32(s[y], shift)
	}
	return s[2]
}
