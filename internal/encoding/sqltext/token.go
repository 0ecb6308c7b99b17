package sqltext

import (
	"strconv"
	"strings"
	"unicode/utf8"
)

// A Class is the lexical class of a [Token].
type Class uint8

// The classes of tokens.
const (
	End      Class = iota // past the last token
	Word                  // a keyword or an unquoted identifier
	Quoted                // a quoted identifier
	String                // a string literal in any of its spellings
	Bits                  // B'01' or X'1f'
	Number                // a decimal number without a sign
	Param                 // $1
	Operator              // such as = or ->>
	Punct                 // ( ) [ ] , ; . : :: := ..
	Invalid               // unterminated, or not read alike by every server version
)

// A Token is one lexical element of SQL text.
type Token struct {
	Class Class
	Text  string // as written
}

// Is reports whether t is the given keyword, operator or punctuation. A keyword
// must be given in lower case.
func (t Token) Is(text string) bool {
	if len(t.Text) != len(text) {
		return false
	}
	for i := range len(text) {
		if lower(t.Text[i]) != text[i] {
			return false
		}
	}
	return true
}

// IsAny reports whether t [Token.Is] one of texts.
func (t Token) IsAny(texts ...string) bool {
	for _, text := range texts {
		if t.Is(text) {
			return true
		}
	}
	return false
}

// IsName reports whether t can be an identifier.
func (t Token) IsName() bool { return t.Class == Word || t.Class == Quoted }

// maxName is the length in bytes to which the server cuts identifiers.
const maxName = 63

// Name returns an identifier as the catalog spells it: folded or unquoted, and
// truncated. It returns "" for any other token.
func (t Token) Name() string {
	var name string
	switch t.Class {
	case Word:
		name = fold(t.Text)
	case Quoted:
		name = strings.ReplaceAll(t.Text[1:len(t.Text)-1], `""`, `"`)
	}
	if len(name) <= maxName {
		return name
	}
	end := maxName
	for end > 0 && !utf8.RuneStart(name[end]) {
		end--
	}
	return name[:end]
}

// Index returns n for the parameter $n, and zero for any other token.
func (t Token) Index() int {
	if t.Class != Param {
		return 0
	}
	n, _ := strconv.Atoi(t.Text[1:]) // the scanner admits five digits at most
	return n
}

// Value returns the content of a string literal. It reports false for other
// tokens, and for the spellings that it does not decode: numeric escapes and
// literals continued on another line.
func (t Token) Value() (string, bool) {
	if t.Class != String {
		return "", false
	}
	text := t.Text
	if text[0] == '$' {
		n := strings.IndexByte(text[1:], '$') + 2
		return text[n : len(text)-n], true
	}
	escapes := lower(text[0]) == 'e'
	text = text[strings.IndexByte(text, '\'')+1 : len(text)-1]
	if !strings.ContainsAny(text, `'\`) {
		return text, true
	}
	value := make([]byte, 0, len(text))
	for i := 0; i < len(text); i++ {
		c := text[i]
		switch {
		case c == '\'':
			if i++; i == len(text) || text[i] != '\'' {
				return "", false
			}
		case c == '\\' && escapes:
			i++
			c = text[i]
			if isDigit(c) || strings.IndexByte("xuUv", c) >= 0 {
				return "", false
			}
			if n := strings.IndexByte("bfnrt", c); n >= 0 {
				c = "\b\f\n\r\t"[n]
			}
		}
		value = append(value, c)
	}
	return string(value), true
}

// Tokens is a sequence of tokens.
type Tokens []Token

// At returns the token at index i, or one of class End if there is none.
func (ts Tokens) At(i int) Token {
	if i < 0 || i >= len(ts) {
		return Token{}
	}
	return ts[i]
}

// Close returns the index of the bracket that closes the one at index open, or
// len(ts) if none does.
func (ts Tokens) Close(open int) int {
	depth := 0
	for i := open; i < len(ts); i++ {
		if depth += ts[i].Nesting(); depth <= 0 {
			return i
		}
	}
	return len(ts)
}

// Split cuts ts at each separator that is outside all brackets.
func (ts Tokens) Split(separator string) []Tokens {
	var parts []Tokens
	depth, start := 0, 0
	for i, t := range ts {
		if depth += t.Nesting(); depth == 0 && t.Is(separator) {
			parts, start = append(parts, ts[start:i]), i+1
		}
	}
	return append(parts, ts[start:])
}

// Nesting returns 1 for an opening bracket, -1 for a closing one, and else 0.
func (t Token) Nesting() int {
	if t.Class == Punct {
		switch t.Text[0] {
		case '(', '[':
			return 1
		case ')', ']':
			return -1
		}
	}
	return 0
}

func lower(c byte) byte {
	if 'A' <= c && c <= 'Z' {
		return c + 'a' - 'A'
	}
	return c
}

// fold lowers ASCII letters only, as a server with a multibyte encoding does.
func fold(s string) string {
	for i := range len(s) {
		if lower(s[i]) != s[i] {
			folded := []byte(s)
			for j, c := range folded {
				folded[j] = lower(c)
			}
			return string(folded)
		}
	}
	return s
}
