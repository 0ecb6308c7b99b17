package sqltext

import "strings"

// The limits past which a text is not tokenized, and so is not cached.
const (
	MaxBytes  = 256 << 10
	MaxTokens = 32 << 10
	MaxDepth  = 100 // of nested brackets
)

// Scan returns the tokens of text, without comments. It reports false if text
// passes a limit, has unbalanced brackets or holds an Invalid token.
func Scan(text string) (Tokens, bool) { return scanInto(nil, text) }

func scanInto(ts Tokens, text string) (Tokens, bool) {
	if len(text) > MaxBytes || strings.IndexByte(text, 0) >= 0 {
		return nil, false
	}
	s, depth := scanner{text: text}, 0
	for t := s.next(); t.Class != End; t = s.next() {
		depth += t.Nesting()
		if t.Class == Invalid || depth < 0 || depth > MaxDepth || len(ts) == MaxTokens {
			return nil, false
		}
		ts = append(ts, t)
	}
	return ts, depth == 0
}

// Identifiers returns the folded identifiers and keywords of text, in order.
func Identifiers(text string) []string {
	var names []string
	s := scanner{text: text}
	for t := s.next(); t.Class != End; t = s.next() {
		if t.IsName() {
			names = append(names, t.Name())
		}
	}
	return names
}

// A scanner follows PostgreSQL's lexical rules, in time linear in the text.
type scanner struct {
	text string
	pos  int
}

func (s *scanner) peek(ahead int) byte {
	if s.pos+ahead < len(s.text) {
		return s.text[s.pos+ahead]
	}
	return 0
}

func (s *scanner) next() Token {
	for s.pos < len(s.text) {
		start := s.pos
		switch c := s.text[start]; {
		case isSpace(c):
			s.pos++
		case c == '-' && s.peek(1) == '-':
			s.lineComment()
		case c == '/' && s.peek(1) == '*':
			if !s.blockComment() {
				return Token{Invalid, s.text[start:]}
			}
		default:
			class := s.token(c)
			return Token{class, s.text[start:s.pos]}
		}
	}
	return Token{}
}

func (s *scanner) token(c byte) Class {
	switch {
	case isLetter(c):
		return s.word(lower(c))
	case isDigit(c), c == '.' && isDigit(s.peek(1)):
		return s.number()
	case c == '\'':
		return s.quoted(String, false)
	case c == '"':
		return s.quoted(Quoted, false)
	case c == '$':
		return s.dollar()
	case c == ':' && (s.peek(1) == ':' || s.peek(1) == '='), c == '.' && s.peek(1) == '.':
		s.pos += 2
		return Punct
	case strings.IndexByte("(),;.[]:", c) >= 0:
		s.pos++
		return Punct
	case isOperator(c):
		return s.operator()
	}
	s.pos++
	return Invalid
}

func (s *scanner) lineComment() {
	for s.pos < len(s.text) && s.text[s.pos] != '\n' && s.text[s.pos] != '\r' {
		s.pos++
	}
}

func (s *scanner) blockComment() (closed bool) {
	for depth := 0; s.pos < len(s.text); {
		switch {
		case s.peek(0) == '/' && s.peek(1) == '*':
			depth++
			s.pos += 2
		case s.peek(0) == '*' && s.peek(1) == '/':
			s.pos += 2
			if depth--; depth == 0 {
				return true
			}
		default:
			s.pos++
		}
	}
	return false
}

func (s *scanner) word(first byte) Class {
	switch second := s.peek(1); {
	case second == '\'' && (first == 'e' || first == 'n'):
		s.pos++
		return s.quoted(String, first == 'e')
	case second == '\'' && (first == 'b' || first == 'x'):
		s.pos++
		return s.quoted(Bits, false)
	case second == '&' && first == 'u' && (s.peek(2) == '\'' || s.peek(2) == '"'):
		// Unicode escapes could spell any name, and we do not decode them.
		s.pos += 2
		return s.quoted(Invalid, false)
	}
	for c := s.peek(0); isLetter(c) || isDigit(c) || c == '$'; c = s.peek(0) {
		s.pos++
	}
	return Word
}

func (s *scanner) quoted(class Class, escapes bool) Class {
	quote := s.text[s.pos]
	for s.pos++; s.pos < len(s.text); {
		c := s.text[s.pos]
		s.pos++
		switch {
		case c == '\\' && escapes:
			s.pos++
		case c != quote:
		case s.peek(0) == quote:
			s.pos++
		case quote == '"' || !s.continuation():
			return class
		}
	}
	s.pos = len(s.text)
	return Invalid
}

// continuation moves past the next quote if only white space with a line break
// comes before it, for that continues the string literal that just ended.
func (s *scanner) continuation() bool {
	ahead, broken := *s, false
	for {
		switch c := ahead.peek(0); {
		case isSpace(c):
			broken = broken || c == '\n' || c == '\r'
			ahead.pos++
		case c == '-' && ahead.peek(1) == '-':
			ahead.lineComment()
		case c == '\'' && broken:
			s.pos = ahead.pos + 1
			return true
		default:
			return false
		}
	}
}

func (s *scanner) digits() {
	for isDigit(s.peek(0)) {
		s.pos++
	}
}

func (s *scanner) number() Class {
	s.digits()
	if s.peek(0) == '.' && s.peek(1) != '.' {
		s.pos++
		s.digits()
	}
	if sign := s.peek(1); lower(s.peek(0)) == 'e' && (isDigit(sign) || (sign == '+' || sign == '-') && isDigit(s.peek(2))) {
		s.pos += 2
		s.digits()
	}
	if isLetter(s.peek(0)) {
		return Invalid // 0x1f is a number, an error, or 0 AS x1f, by server version
	}
	return Number
}

func (s *scanner) dollar() Class {
	start := s.pos
	s.pos++
	if isDigit(s.peek(0)) {
		s.digits()
		if s.pos-start > len("$65535") || s.text[start+1] == '0' && s.pos-start > len("$0") || isLetter(s.peek(0)) {
			return Invalid
		}
		return Param
	}
	for isLetter(s.peek(0)) || isDigit(s.peek(0)) {
		s.pos++
	}
	if s.peek(0) != '$' {
		return Invalid
	}
	s.pos++
	delimiter := s.text[start:s.pos]
	n := strings.Index(s.text[s.pos:], delimiter)
	if n < 0 {
		s.pos = len(s.text)
		return Invalid
	}
	s.pos += n + len(delimiter)
	return String
}

func (s *scanner) operator() Class {
	start := s.pos
	for c := s.peek(0); isOperator(c); c = s.peek(0) {
		if c == '-' && s.peek(1) == '-' || c == '/' && s.peek(1) == '*' {
			break
		}
		s.pos++
	}
	if s.pos-start > maxName {
		return Invalid
	}
	// "=-" is two operators, but "@-" is one.
	if s.pos-start > 1 && !strings.ContainsAny(s.text[start:s.pos], "~!@#^&|`?%") {
		s.pos = start + max(1, len(strings.TrimRight(s.text[start:s.pos], "+-")))
	}
	return Operator
}

func isSpace(c byte) bool    { return c == ' ' || '\t' <= c && c <= '\r' }
func isDigit(c byte) bool    { return '0' <= c && c <= '9' }
func isLetter(c byte) bool   { return 'a' <= c|0x20 && c|0x20 <= 'z' || c == '_' || c >= 0x80 }
func isOperator(c byte) bool { return strings.IndexByte("=<>+-*/~!@#^&|`?%", c) >= 0 }
