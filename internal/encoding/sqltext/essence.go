package sqltext

import "strings"

// Essence returns all of text that can change its result: its tokens, and the comments
// that are hints to a planner.
func Essence(text string) []byte {
	var buf [48]Token
	ts, ok := scanInto(buf[:0], text)
	if !ok {
		return append([]byte{0}, text...)
	}
	essence := make([]byte, 0, len(text)+len(ts))
	for _, t := range ts {
		essence = append(append(essence, t.Text...), ' ')
	}
	for _, hint := range strings.Split(text, "/*+")[1:] {
		hint, _, _ = strings.Cut(hint, "*/")
		essence = append(append(essence, "/*+"...), hint...)
	}
	return essence
}

// Redact returns text for people to read, in about limit bytes at most, with no comments
// and with ? for each literal.
func Redact(text string, limit int) string {
	var b strings.Builder
	for s := (scanner{text: text}); ; {
		before := s.pos
		t := s.next()
		switch {
		case t.Class == End:
			return b.String()
		case t.Class == Invalid || b.Len()+len(t.Text) > limit && t.Class != String:
			return b.String() + " …"
		case b.Len() > 0 && s.pos-before > len(t.Text):
			b.WriteByte(' ')
		}
		if t.Class == String || t.Class == Bits || t.Class == Number {
			t.Text = "?"
		}
		b.WriteString(t.Text)
	}
}

// Bind returns text with each $n replaced by params[n-1].
func Bind(text string, params []string) string {
	var b strings.Builder
	for s := (scanner{text: text}); ; b.WriteByte(' ') {
		switch t := s.next(); {
		case t.Class == End:
			return b.String()
		case t.Index() > 0 && t.Index() <= len(params):
			b.WriteString(params[t.Index()-1])
		default:
			b.WriteString(t.Text)
		}
	}
}
