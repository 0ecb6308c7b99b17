package protocol

import (
	"context"
	"encoding/base64"
	"encoding/binary"
	"errors"
	"math"

	"github.com/txcache/txcache/interval"
)

// A Token is a point in the history of a database. The zero Token is before all
// others. A reader that cannot place a Token takes a new tick, so a forged one can
// do no more than that.
type Token struct {
	epoch uint64
	ts    interval.Timestamp
}

// tokenNow can be placed in no epoch.
var tokenNow = Token{0, math.MaxUint64}

// A token's text is, in unpadded URL-safe base64, this version, the epoch and the
// timestamp, both big-endian.
const (
	tokenVersion = 1
	tokenBytes   = 17
)

var tokenEncoding = base64.RawURLEncoding.Strict()

func (t Token) String() string {
	data := binary.BigEndian.AppendUint64([]byte{tokenVersion}, t.epoch)
	return tokenEncoding.EncodeToString(binary.BigEndian.AppendUint64(data, uint64(t.ts)))
}

// ParseToken is the inverse of [Token.String].
func ParseToken(text string) (Token, error) {
	if len(text) == tokenEncoding.EncodedLen(tokenBytes) {
		if data, err := tokenEncoding.DecodeString(text); err == nil && len(data) == tokenBytes && data[0] == tokenVersion {
			return Token{binary.BigEndian.Uint64(data[1:]), interval.Timestamp(binary.BigEndian.Uint64(data[9:]))}, nil
		}
	}
	return Token{}, errors.New("txcache: malformed token; pass the text of Token.String unchanged, or read under Fresh")
}

// Later returns a Token that covers both t and u.
func (t Token) Later(u Token) Token {
	switch {
	case t == Token{}:
		return u
	case u == Token{}:
		return t
	case t.epoch != u.epoch:
		return tokenNow
	}
	return Token{t.epoch, max(t.ts, u.ts)}
}

// Mark returns a Token that covers all that has committed so far. If no tick can be
// had, that is one which always asks for a new one.
func (c *Cache) Mark(ctx context.Context) (Token, error) {
	if err := ctx.Err(); err != nil {
		return Token{}, err
	}
	if c.tick(ctx, c.ticket(), nil) != nil {
		return tokenNow, ctx.Err()
	}
	line := c.line.Load()
	return Token{line.epoch, line.state.Load().latest}, nil
}
