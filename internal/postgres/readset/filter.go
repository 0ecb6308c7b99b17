package readset

import (
	"database/sql/driver"
	"slices"
	"strings"
	"time"

	"github.com/lib/pq"

	"github.com/txcache/txcache/internal/encoding/sqltext"
)

// A filter is one conjunct of a scan's filter, which the companion repeats so that it
// can use the same partial indexes and prune the same partitions. A row that fails it
// does not matter, and a write that makes it pass touches the scan's tags. Leaving
// one out only fetches more.
type filter []fragment

// A fragment is some SQL, and then perhaps a parameter of the statement.
type fragment struct {
	text     string
	param    int
	typeName string
	class    class
	listed   bool // it is an element of ARRAY[...], and so may stand for several
}

// filterTypes holds the built-in types of the parameters that a filter may have.
var filterTypes = map[uint32]string{
	16: "bool", 20: "int8", 21: "int2", 23: "int4", 25: "text", 1043: "varchar", 2950: "uuid",
	1000: "_bool", 1016: "_int8", 1005: "_int2", 1007: "_int4", 1009: "_text", 1015: "_varchar", 2951: "_uuid",
	1082: "date", 1114: "timestamp", 1184: "timestamptz", 1700: "numeric",
}

// filtersOf returns the conjuncts that every member of s has, that f can repeat, and
// that say more than its keys do.
func (k *keyer) filtersOf(s *scan, f *fetch) []filter {
	var common []filter
	for i, n := range s.nodes {
		var own []filter
		for _, e := range n.expressions["Filter"] {
			for _, conjunct := range unwrap(e).Split("and") {
				if found, ok := k.readFilter(conjunct, s, n, f); ok && !k.isKeyOf(f, conjunct, s, n) {
					own = append(own, found)
				}
			}
		}
		if i == 0 {
			common = own
		}
		common = slices.DeleteFunc(common, func(a filter) bool {
			return !slices.ContainsFunc(own, func(b filter) bool { return slices.Equal(a, b) })
		})
	}
	return common
}

// isKeyOf reports whether conjunct is an equality that f tests anyway.
func (k *keyer) isKeyOf(f *fetch, conjunct sqltext.Tokens, s *scan, n *node) bool {
	c := k.conditionOn(s, n, readPredicate(conjunct), nil)
	return len(c.equalities) == 1 && !slices.ContainsFunc(slices.Concat(f.where...), func(p probe) bool {
		return !slices.ContainsFunc(p.equalities, c.equalities[0].equal)
	})
}

// readFilter accepts only tests that cannot fail, and that mean the same when read back.
func (k *keyer) readFilter(ts sqltext.Tokens, s *scan, n *node, f *fetch) (out filter, ok bool) {
	var (
		text              string
		collated, ordered bool
	)
	for i := 0; i < len(ts); i++ {
		t := ts[i]
		switch {
		case t.Name() == n.alias && ts.At(i+1).Is("."):
			i += 2
			col := s.members[0].column(ts.At(i).Name())
			if col == nil || !f.readable[col.Name] {
				return nil, false
			}
			text, collated = text+" "+quoteName(col.Name), collated || col.Collation != 0
		case t.Class == sqltext.Param:
			part := fragment{text: text + " ", param: k.plan.paramOf(ts[i : i+1]), listed: ts.At(i-1).Is(",") && ts.At(i+1).IsAny(",", "]")}
			if part.param == 0 {
				return nil, false
			}
			oid := k.plan.paramTypes[part.param-1]
			if part.class, part.typeName = k.classOf(oid), k.filterType(oid); part.typeName == "" {
				return nil, false
			}
			out, text, collated = append(out, part), "", collated || part.class == textClass
		case t.Is("::"):
			end := i + 1
			for isPrintedName(ts.At(end)) || ts.At(end).Is(".") {
				end++
			}
			if ts.At(end).Is("(") || !k.castIsSafe(ts.At(i-1), nameOfType(ts[i+1:end])) {
				return nil, false
			}
			for ; i < end; i++ {
				text += " " + ts[i].Text
			}
			i, collated = end-1, collated || ts[end-1].IsAny("text", "varying")
		case t.Class == sqltext.String:
			value, known := t.Value()
			if !known || !isASCII(value) {
				return nil, false
			}
			text += " " + quoteLiteral(value)
		case t.Class == sqltext.Number, t.IsAny("(", ")", "[", "]", ",", "=", "<>", "<", "<=", ">", ">=", "true", "false"),
			!isPrintedName(t) && t.IsAny("and", "or", "not", "is", "null", "distinct", "from", "any", "all", "array"):
			text, ordered = text+" "+t.Text, ordered || t.IsAny("<", "<=", ">", ">=")
		default:
			return nil, false
		}
	}
	// A plan does not show the collation that an operator uses.
	return append(out, fragment{text: text}), !collated || !ordered && !k.looseText
}

func (k *keyer) filterType(oid uint32) string {
	if t := k.types[oid]; t != nil && t.Kind == "e" && t.Usable {
		return t.quoted()
	} else if name, ok := filterTypes[oid]; ok {
		return "pg_catalog." + name
	}
	return ""
}

// castIsSafe reports whether a cast whose operand ends with last can be repeated.
func (k *keyer) castIsSafe(last sqltext.Token, typeName string) bool {
	if last.Class != sqltext.String {
		return typeName == "text"
	}
	usable := !slices.ContainsFunc(k.typeShelf.byName[typeName], func(t *dataType) bool { return !t.Usable })
	c := k.castClass(typeName)
	return usable && c != noClass && !c.isTime()
}

func (f filter) size() int {
	size := 24
	for _, part := range f {
		size += 56 + len(part.text) + len(part.typeName)
	}
	return size
}

// filterSQL returns f with this execution's values, or "" if one is not known.
func (x *execution) filterSQL(f filter) string {
	values := make([][]string, len(f))
	for i, part := range f {
		switch {
		case part.param > x.st.Params:
			for _, text := range x.st.Literals[part.param-x.st.Params-1] {
				values[i] = append(values[i], quoteLiteral(text))
			}
			if len(values[i]) > 1 && !part.listed || len(values[i]) > maxKeys {
				return ""
			}
		case part.param > 0:
			literal, ok := quoteArgument(x.args[part.param-1].Value, part.class)
			if !ok {
				return ""
			}
			values[i] = []string{literal}
		}
	}
	var out strings.Builder
	for i, part := range f {
		out.WriteString(part.text)
		for j, literal := range values[i] {
			if j > 0 {
				out.WriteByte(',')
			}
			out.WriteString(x.constant(literal) + "::" + part.typeName)
		}
	}
	return out.String()
}

// quoteArgument returns a literal that the server reads as it reads arg.
func quoteArgument(arg driver.Value, c class) (string, bool) {
	switch v := arg.(type) {
	case nil:
		return "NULL", true
	case time.Time:
		return quoteLiteral(string(pq.FormatTimestamp(v))), sentAsItIs(v)
	case []byte:
		return "", false // it may be sent in binary
	}
	text, ok := sentText(arg, c, false)
	_, valid := textClass.canonical(text)
	return quoteLiteral(text), ok && valid
}
