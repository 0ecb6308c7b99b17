package readset

import (
	"database/sql/driver"
	"strconv"
	"strings"
	"time"
	"unicode/utf8"

	"github.com/lib/pq"

	"github.com/txcache/txcache/internal/postgres/keypart"
)

// A class is a family of types whose equal values have one canonical spelling.
type class uint8

// The classes, from the least selective as a rule.
const (
	noClass class = iota
	boolClass
	enumClass
	textClass
	uuidClass
	intClass

	// The values of these are not hashed as they print.
	dateClass
	timestampClass
	timestamptzClass
	numericClass
	loweredClass // lower() of a string, or a string that is compared with one
)

// form says how a feed hashes the values of c.
func (c class) form() keypart.Form {
	return [...]keypart.Form{
		intClass: keypart.Integer, dateClass: keypart.Date, timestampClass: keypart.Timestamp, timestamptzClass: keypart.Timestamptz,
		numericClass: keypart.Numeric, loweredClass: keypart.Lower,
	}[c]
}

func (c class) isTime() bool { return dateClass <= c && c <= timestamptzClass }

// isString reports whether "" and "NULL" can be values of c.
func (c class) isString() bool { return c == textClass || c == enumClass || c == loweredClass }

// takes reports whether a value of class from stays the same when it is converted to c.
func (c class) takes(from class) bool { return c == from || c == numericClass && from == intClass }

// builtinClasses holds the classes of built-in types, by OID and by name.
var (
	builtinClasses = map[uint32]class{
		16: boolClass, 20: intClass, 21: intClass, 23: intClass, 25: textClass, 1043: textClass, 2950: uuidClass,
		1082: dateClass, 1114: timestampClass, 1184: timestamptzClass, 1700: numericClass,
	}
	arrayClasses = map[uint32]class{
		1000: boolClass, 1016: intClass, 1005: intClass, 1007: intClass, 1009: textClass, 1015: textClass, 2951: uuidClass,
		1182: dateClass, 1115: timestampClass, 1185: timestamptzClass, 1231: numericClass,
	}
	castClasses = map[string]class{
		"boolean": boolClass, "bigint": intClass, "smallint": intClass, "integer": intClass,
		"text": textClass, "character varying": textClass, "uuid": uuidClass,
		"date": dateClass, "timestamp without time zone": timestampClass, "timestamp with time zone": timestamptzClass, "numeric": numericClass,
	}
)

// sqlType returns a type that can hold any value of c, or "" for enums.
func (c class) sqlType() string {
	if c > intClass {
		return "pg_catalog." + string(c.form())
	}
	return [...]string{boolClass: "pg_catalog.bool", textClass: "pg_catalog.text", uuidClass: "pg_catalog.uuid", intClass: "pg_catalog.int8"}[c]
}

const space = " \t\n\r\f\v"

// canonical spells the value that the server reads from text; up to intClass, as the server
// prints it. It reports false for any spelling that it is not sure of.
func (c class) canonical(text string) (string, bool) {
	switch c {
	case intClass:
		n, err := strconv.ParseInt(strings.Trim(text, space), 10, 64)
		if err == nil && '1' <= text[0] && text[0] <= '9' && text[len(text)-1] > ' ' {
			return text, true
		}
		return strconv.FormatInt(n, 10), err == nil
	case uuidClass:
		if len(text) > 2 && text[0] == '{' && text[len(text)-1] == '}' {
			text = text[1 : len(text)-1]
		}
		h := strings.ToLower(strings.ReplaceAll(text, "-", ""))
		if len(h) != 32 || strings.Trim(h, "0123456789abcdef") != "" {
			return "", false
		}
		return h[:8] + "-" + h[8:12] + "-" + h[12:16] + "-" + h[16:20] + "-" + h[20:], true
	case boolClass:
		switch strings.ToLower(strings.Trim(text, space)) {
		case "t", "true", "y", "yes", "on", "1":
			return "t", true
		case "f", "false", "n", "no", "off", "0":
			return "f", true
		}
		return "", false
	case dateClass, timestampClass, timestamptzClass, numericClass:
		return c.form().Canonical(text)
	}
	return text, utf8.ValidString(text) && !strings.Contains(text, "\x00")
}

// appendValues appends the canonical value of text, or those of its elements.
func (c class) appendValues(values []string, text string, array bool) ([]string, bool) {
	var ok bool
	texts := []string{text}
	if array {
		if texts, ok = elements(text, c.isString()); !ok {
			return nil, false
		}
	}
	for _, text := range texts {
		if text, ok = c.canonical(text); !ok {
			return nil, false
		}
		values = append(values, text)
	}
	return values, true
}

// elements reads an array literal of one dimension. A NULL equals nothing, but
// with array_nulls off it is a string, so keepNull keeps it as one.
func elements(text string, keepNull bool) (values []string, ok bool) {
	if len(text) < 2 || text[0] != '{' || text[len(text)-1] != '}' {
		return nil, false
	}
	rest := text[1 : len(text)-1]
	for more := rest != ""; more && len(values) <= maxKeys; {
		var value string
		if rest = strings.TrimLeft(rest, " "); strings.HasPrefix(rest, `"`) {
			if value, rest, ok = unquote(rest); !ok {
				return nil, false
			}
			if rest, more = strings.CutPrefix(rest, ","); !more && rest != "" {
				return nil, false
			}
		} else {
			value, rest, more = strings.Cut(rest, ",")
			if value = strings.TrimRight(value, " "); value == "" || strings.ContainsAny(value, "{}\"\\\t\n\r\f\v") {
				return nil, false
			}
			if !keepNull && strings.EqualFold(value, "null") {
				continue
			}
		}
		values = append(values, value)
	}
	return values, len(values) <= maxKeys
}

// unquote reads the quoted array element that starts text.
func unquote(text string) (value, rest string, ok bool) {
	var out []byte
	for i := 1; i < len(text); i++ {
		if text[i] == '"' {
			return string(out), text[i+1:], true
		}
		if text[i] == '\\' && i+1 < len(text) {
			i++
		}
		out = append(out, text[i])
	}
	return "", "", false
}

// sentAsItIs is false for the distant times that lib/pq can be told to send as infinity.
func sentAsItIs(t time.Time) bool { return t.Year() > 1970 && t.Year() < 2200 }

// sentText returns the text that lib/pq sends for a non-nil argument of class c.
func sentText(arg driver.Value, c class, array bool) (string, bool) {
	switch v := arg.(type) {
	case string:
		return v, true
	case int64:
		return strconv.FormatInt(v, 10), true
	case bool:
		return strconv.FormatBool(v), true
	case []byte:
		// Under binary_parameters, the server takes these lengths for a binary value.
		binary := c == intClass && (len(v) == 2 || len(v) == 4 || len(v) == 8) || c == boolClass && len(v) == 1 ||
			c.isTime() || c == numericClass
		return string(v), array || !binary
	case float64:
		return strconv.FormatFloat(v, 'f', -1, 64), c == intClass || c == numericClass
	case time.Time:
		return string(pq.FormatTimestamp(v)), c.isTime() && sentAsItIs(v)
	}
	return "", false
}
