package shell

import (
	"bytes"
	"regexp"
	"slices"
	"strings"
)

// A statement is one SQL statement, or one of the shell's own.
type statement struct {
	text  string   // without its semicolon or the comments before it
	line  int      // on which it starts
	words []string // its tokens outside brackets, in upper case
}

// word returns the word at index i, or "" if there is none.
func (st statement) word(i int) string {
	if i < len(st.words) {
		return st.words[i]
	}
	return ""
}

// A splitter cuts lines of input into statements. Unlike package sqltext, it
// takes text that is unfinished, wrong or of any size: the server judges that.
type splitter struct {
	text     []byte // from the start of the unfinished statement
	scanned  int    // how much of text is whole tokens
	lines    int    // the line breaks before scanned
	current  statement
	brackets int
	blocks   int // open BEGIN ATOMIC and, inside it, CASE
}

// add takes a line with its line break, and returns the statements that it ends.
func (s *splitter) add(line string) (done []statement) {
	s.text = append(s.text, line...)
	for s.scanned < len(s.text) {
		n, blank := tokenLength(s.text[s.scanned:])
		if n == 0 {
			break
		}
		token := string(s.text[s.scanned : s.scanned+n])
		switch {
		case token == ";" && s.brackets == 0 && s.blocks == 0:
			done = append(done, s.cut()...)
		case !blank:
			s.note(token)
		}
		s.lines += strings.Count(token, "\n")
		if s.scanned += n; s.current.line == 0 {
			s.text, s.scanned = s.text[s.scanned:], 0
		}
	}
	return done
}

// note follows the nesting that decides whether a semicolon ends the statement.
func (s *splitter) note(token string) {
	if s.current.line == 0 {
		s.current.line = s.lines + 1
	}
	word, words := strings.ToUpper(token), s.current.words
	if s.brackets == 0 {
		s.current.words = append(words, word)
	}
	switch {
	case word == "(":
		s.brackets++
	case word == ")":
		s.brackets = max(s.brackets-1, 0)
	case word == "ATOMIC" && len(words) > 1 && words[0] == "CREATE" && words[len(words)-1] == "BEGIN",
		word == "CASE" && s.blocks > 0:
		s.blocks++
	case word == "END" && s.blocks > 0:
		s.blocks--
	}
}

// cut returns the statement scanned so far, if there is one.
func (s *splitter) cut() []statement {
	st := s.current
	s.current, s.brackets, s.blocks = statement{}, 0, 0
	if st.line == 0 {
		return nil
	}
	st.text = strings.TrimRight(string(s.text[:s.scanned]), spaces)
	return []statement{st}
}

// finish returns what the input left without a semicolon.
func (s *splitter) finish() []statement {
	if s.scanned < len(s.text) {
		s.note(string(s.text[s.scanned:]))
		s.scanned = len(s.text)
	}
	return s.cut()
}

// idle reports whether no statement, string or comment is unfinished.
func (s *splitter) idle() bool { return len(s.text) == 0 }

const spaces = " \t\n\v\f\r"

var (
	lineComment = regexp.MustCompile(`^--[^\r\n]*`)
	dollarQuote = regexp.MustCompile(`^\$(?:[A-Za-z_[:^ascii:]][\w[:^ascii:]]*)?\$`)
)

// tokenLength returns the length of the token that starts text, or zero if it is
// unfinished, and whether it is white space or a comment.
func tokenLength(text []byte) (n int, blank bool) {
	switch c := text[0]; {
	case strings.IndexByte(spaces, c) >= 0:
		return 1, true
	case bytes.HasPrefix(text, []byte("--")):
		return len(lineComment.Find(text)), true
	case bytes.HasPrefix(text, []byte("/*")):
		return commentLength(text), true
	case c == '\'' || c == '"':
		return quotedLength(text, 0, false), false
	case c|0x20 == 'e' && bytes.HasPrefix(text[1:], []byte("'")):
		return quotedLength(text, 1, true), false
	case c == '$' && dollarQuote.Match(text):
		quote := dollarQuote.Find(text)
		if i := bytes.Index(text[len(quote):], quote); i >= 0 {
			return i + 2*len(quote), false
		}
		return 0, false
	case inWord(c):
		if n = slices.IndexFunc(text, func(c byte) bool { return !inWord(c) && c != '$' }); n < 0 {
			n = len(text)
		}
		return n, false
	}
	return 1, false
}

func inWord(c byte) bool {
	return 'a' <= c|0x20 && c|0x20 <= 'z' || '0' <= c && c <= '9' || c == '_' || c >= 0x80
}

// quotedLength measures a token whose opening quote is at index open.
func quotedLength(text []byte, open int, escapes bool) int {
	quote := text[open]
	for i := open + 1; i < len(text); i++ {
		switch c := text[i]; {
		case c == '\\' && escapes, c == quote && i+1 < len(text) && text[i+1] == quote:
			i++
		case c == quote:
			return i + 1
		}
	}
	return 0
}

func commentLength(text []byte) int {
	for i, depth := 0, 0; i+1 < len(text); i++ {
		switch string(text[i : i+2]) {
		case "/*":
			depth++
			i++
		case "*/":
			if depth--; depth == 0 {
				return i + 2
			}
			i++
		}
	}
	return 0
}
