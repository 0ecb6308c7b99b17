package sqltext

import (
	"strconv"
	"strings"
)

// A shaper rewrites a query so that parameters stand for its literals, where
// the server is sure to give the parameter the type and meaning of the literal.
// That leaves in place ORDER BY 1, type modifiers, DATE '...', and the
// arguments of functions, which may accept any type or name a setting.
type shaper struct {
	ts       Tokens
	params   int
	literals [][]string
	// grouped is whether the query has GROUP BY or DISTINCT. The server then
	// matches expressions with one another, and $1 would not match $2, so only
	// conditions on rows are rewritten.
	grouped bool
}

// A level is the state of one pair of brackets.
type level struct {
	condition bool // in WHERE or ON
	list      bool // directly in IN (...), ANY (...) or a row or array there
	between   bool // after BETWEEN, before its AND
	json      bool // directly in json_build_object(...) or the like, where a literal is text
}

func shapeOf(ts Tokens, params, size int) (string, [][]string) {
	s := shaper{ts: ts, params: params}
	for _, t := range ts {
		s.grouped = s.grouped || t.Is("group") || t.Is("distinct")
	}
	var (
		out     strings.Builder
		levels  [MaxDepth + 1]level
		depth   int
		operand bool // whether a literal here would be an operand
	)
	out.Grow(size + len(ts) + 16)
	for i := 0; i < len(ts); i++ {
		t, at := ts[i], &levels[depth]
		if i > 0 {
			out.WriteByte(' ')
		}
		free := at.condition || !s.grouped
		if t.Class != Word && t.Class != Punct {
			if last, ok := s.lift(&out, i, at, operand && free, free); ok {
				i, operand = last, false
				continue
			}
		}
		out.WriteString(t.Text)
		switch t.Nesting() {
		case 1:
			before := ts.At(i - 1)
			depth++
			levels[depth] = level{
				condition: at.condition && !before.Is("filter"),
				list:      before.IsAny("in", "any", "all") && !ts.At(i-2).IsAny("union", "except", "intersect") || at.list && (operand || before.Is("array")),
				json:      before.IsAny("json_build_object", "jsonb_build_object", "json_build_array", "jsonb_build_array") && !ts.At(i-2).Is("."),
			}
			operand = levels[depth].list
			if before.Is("in") && free {
				i = s.liftList(&out, i)
			}
		case -1:
			depth--
			operand = false
		default:
			operand = s.advance(at, i)
		}
	}
	return out.String(), s.literals
}

// advance notes the token at i in at, and reports whether an operand follows it.
func (s *shaper) advance(at *level, i int) bool {
	switch t := s.ts[i]; {
	case t.Class == Operator:
		return t.IsAny("=", "<", ">", "<=", ">=", "<>", "!=", "@>", "<@", "&&", "~", "~*")
	case t.Class != Word:
		return at.list && t.Is(",")
	case s.ts.At(i - 1).Is("."):
	case t.Is("where"):
		at.condition = !s.ts.At(i - 2).Is("filter")
	case t.Is("on"):
		at.condition = !s.ts.At(i - 1).Is("distinct")
	case t.IsAny("select", "group", "order", "having", "window", "values"):
		*at = level{}
	case t.IsAny("limit", "offset"):
		*at = level{condition: true}
		return true
	case t.Is("between"):
		at.between = !s.ts.At(i-1).IsAny("rows", "range", "groups")
		return at.between
	case t.Is("and") && at.between:
		at.between = false
		return true
	default:
		return t.IsAny("like", "ilike")
	}
	return false
}

// lift writes a parameter for the literal that starts at i, if it may, and
// returns the index of the literal's last token.
func (s *shaper) lift(out *strings.Builder, i int, at *level, operand, free bool) (last int, ok bool) {
	value, cast, last, ok := s.literal(i)
	if !ok || s.ts.At(last+1).IsAny("row", "rows") { // OFFSET n ROWS admits no cast
		return i, false
	}
	before := s.ts.At(i - 1)
	switch {
	case operand:
	case cast == "":
		// Only the type that the server infers tells the day 'today' from the word.
		typed := before.Is(")") || before.IsName() && !before.IsAny("select", "then", "else", "when", "like", "ilike", "from")
		ok = !typed && !s.ts.At(i-2).Is("current_setting") && NamesClock(value)
		if at.json && before.IsAny("(", ",") && s.ts.At(last+1).IsAny(",", ")") {
			cast = " :: text" // the server infers no type there
		}
	default:
		ok = free && last == i && before.Class == Operator && !before.Is("-") ||
			!s.grouped && last == i && before.IsAny("select", "then", "else")
	}
	if ok {
		s.param(out, cast, []string{value})
	}
	return last, ok
}

// liftList writes two parameters for a list of two or more literals of one type
// that the bracket at open encloses. It returns the last index that it used.
func (s *shaper) liftList(out *strings.Builder, open int) int {
	var (
		values   []string
		listCast string
	)
	for i := open + 1; ; {
		value, cast, last, ok := s.literal(i)
		if !ok || values != nil && cast != listCast {
			return open
		}
		values, listCast = append(values, value), cast
		if after := s.ts.At(last + 1); after.Is(")") && len(values) > 1 {
			out.WriteByte(' ')
			s.param(out, cast, values[:1])
			out.WriteString(" , ")
			s.param(out, cast, values[1:])
			return last
		} else if !after.Is(",") {
			return open
		}
		i = last + 2
	}
}

// literal reads a string or a signed number at i. A number comes with the cast
// that gives a parameter its type.
func (s *shaper) literal(i int) (value, cast string, last int, ok bool) {
	t := s.ts.At(i)
	switch {
	case t.Class == String:
		value, ok = t.Value()
		return value, "", i, ok && lower(t.Text[0]) != 'n'
	case t.Class == Number:
		value = t.Text
	case t.Is("-") && s.ts.At(i+1).Class == Number && !s.ts.At(i+2).Is("::"):
		i++
		value = "-" + s.ts[i].Text
	default:
		return "", "", i, false
	}
	switch n, err := strconv.ParseInt(value, 10, 64); {
	case err != nil:
		return value, " :: numeric", i, true
	case n != int64(int32(n)):
		return value, " :: bigint", i, true
	}
	return value, " :: integer", i, true
}

func (s *shaper) param(out *strings.Builder, cast string, values []string) {
	s.literals = append(s.literals, values)
	out.WriteByte('$')
	out.WriteString(strconv.Itoa(s.params + len(s.literals)))
	out.WriteString(cast)
}

// NamesClock reports whether value, read as a date or time or as an array, range
// or row of them, may depend on when it is read: 'now', '{Today}', '[tomorrow,)'.
func NamesClock(value string) bool {
	var word [len("yesterday") + 1]byte
	n := 0
	for i := 0; i <= len(value); i++ {
		var c byte
		if i < len(value) {
			c = lower(value[i])
		}
		switch {
		case c == '\\' || c == '"': // quoting, which may fall inside a word
		case 'a' <= c && c <= 'z':
			if n < len(word) {
				word[n] = c
				n++
			}
		default:
			switch string(word[:n]) {
			case "now", "today", "tomorrow", "yesterday":
				return true
			}
			n = 0
		}
	}
	return false
}
