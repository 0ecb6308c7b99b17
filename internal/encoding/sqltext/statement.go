// Package sqltext tokenizes SQL text and sorts statements by what the driver
// must do with them. It has no grammar: what a query means is left to the
// server. It assumes that standard_conforming_strings is on.
package sqltext

import "strings"

// A Kind says what a text does to a transaction.
type Kind uint8

// The kinds of text.
const (
	// Other is any text of no other kind. It may change any setting.
	Other Kind = iota
	// Select is one statement that starts like a query. It may still write, or
	// be uncacheable.
	Select
	// Setter is one statement whose whole effect is to give transaction-local
	// settings the values in its text and arguments.
	Setter
	// Savepoint is one SAVEPOINT, RELEASE or ROLLBACK TO.
	Savepoint
	// SetTransaction holds a statement that sets the transaction's mode or snapshot.
	SetTransaction
	// EndsTx holds a statement that ends the transaction.
	EndsTx
)

// A Statement is a classified text. It is immutable.
type Statement struct {
	Text string
	Kind Kind
	// Shape is, for a Select, an equivalent statement without comments, in which
	// parameters numbered from Params+1 stand for Literals. It is empty if [Scan]
	// refuses the text, and such a Select cannot be cached.
	Shape string
	// Params is the highest n of any $n in a Select or Setter.
	Params int
	// Literals holds the values of each parameter that Shape adds. An IN list of
	// any length above one becomes two parameters, the second of which has all
	// values but the first.
	Literals [][]string
	// Settings holds the lower-case names that a Setter sets.
	Settings []string
}

// Parse classifies text. It never returns nil.
func Parse(text string) *Statement {
	st := &Statement{Text: text}
	var buf [48]Token
	ts, ok := scanInto(buf[:0], text)
	for len(ts) > 0 && ts[len(ts)-1].Is(";") {
		ts = ts[:len(ts)-1]
	}
	for _, t := range ts {
		ok = ok && !t.Is(";")
		st.Params = max(st.Params, t.Index())
	}
	if !ok {
		st.Kind = kindOfScript(text)
		return st
	}
	st.Kind = kindOf(ts)
	if st.Settings = settingsOf(ts); st.Settings != nil {
		st.Kind = Setter
	} else if st.Kind == Select {
		st.Shape, st.Literals = shapeOf(ts, st.Params, len(text))
	}
	return st
}

// MayBegin reports whether text may begin or end a transaction, or change a setting
// by name. It is quick, and errs towards true.
func MayBegin(text string) bool {
	s := scanner{text: text}
	return strings.Contains(strings.TrimRight(text, "; \t\r\n"), ";") || strings.Contains(text, "set_config") ||
		!s.next().IsAny("select", "insert", "update", "delete", "merge", "with")
}

// kindOfScript classifies a text of any size or number of statements, in
// constant memory.
func kindOfScript(text string) Kind {
	var (
		buf        [4]Token
		head       = Tokens(buf[:0])
		first      Kind
		statements int
	)
	for s := (scanner{text: text}); ; {
		t := s.next()
		if t.Class != End && !t.Is(";") {
			if len(head) < len(buf) {
				head = append(head, t)
			}
			continue
		}
		if len(head) > 0 {
			kind := kindOf(head)
			if kind == EndsTx {
				return EndsTx
			}
			if statements++; statements == 1 || kind == SetTransaction {
				first = kind
			}
			head = head[:0]
		}
		if t.Class == End {
			break
		}
	}
	if statements == 1 || first == SetTransaction {
		return first
	}
	return Other
}

// kindOf classifies one statement by its first four tokens.
func kindOf(ts Tokens) Kind {
	switch first := ts.At(0); {
	case first.IsAny("select", "with", "values", "table", "("):
		return Select
	case first.IsAny("savepoint", "release"), first.Is("rollback") && (ts.At(1).Is("to") || ts.At(2).Is("to")):
		return Savepoint
	case first.IsAny("commit", "end", "rollback", "abort"),
		first.Is("prepare") && ts.At(1).Is("transaction") && !ts.At(2).IsAny("as", "("):
		return EndsTx
	case first.Is("set"):
		i := 1
		if ts.At(i).IsAny("local", "session") {
			i++
		}
		switch fold(ts.At(i).Name()) {
		case "transaction", "transaction_isolation", "transaction_read_only", "transaction_deferrable":
			if !ts.At(i + 1).Is(".") {
				return SetTransaction
			}
		}
	}
	return Other
}

// settingsOf returns the names that ts sets if it is a Setter, and else nil.
func settingsOf(ts Tokens) []string {
	var names []string
	switch {
	case ts.At(0).Is("set") && ts.At(1).Is("local"):
		names = setLocal(ts[2:])
	case ts.At(0).Is("select") && (ts.At(1).Is("set_config") || ts.At(3).Is("set_config")):
		for _, call := range ts[1:].Split(",") {
			name, ok := setConfig(call)
			if !ok {
				return nil
			}
			names = append(names, name)
		}
	}
	for _, name := range names {
		// These act beyond the transaction, or change how later text is read.
		if strings.HasPrefix(name, "transaction_") || name == "seed" || name == "client_encoding" || name == "standard_conforming_strings" {
			return nil
		}
	}
	return names
}

// setLocal reads what follows SET LOCAL.
func setLocal(ts Tokens) []string {
	for _, t := range ts {
		if t.IsAny("default", "local", "from") {
			return nil // the value comes from the connection
		}
	}
	name, i := ts.At(0).Name(), 1
	for ; ts.At(i).Is(".") && ts.At(i+1).IsName(); i += 2 {
		name += "." + ts[i+1].Name()
	}
	name = fold(name)
	assigns := ts.At(i).IsAny("to", "=") && len(ts) > i+1
	switch {
	case name == "session" && len(ts) == 3 && ts[1].Is("authorization"), name == "session_authorization" && assigns:
		return []string{"session_authorization", "role"}
	case name != "" && assigns, name == "role" && len(ts) == 2:
		return []string{name}
	case name == "schema" && len(ts) == 2:
		return []string{"search_path"}
	case name == "time" && len(ts) > 2 && ts[1].Is("zone"):
		return []string{"timezone"}
	}
	return nil
}

// setConfig reads set_config('name', value, true) with an optional label.
func setConfig(ts Tokens) (name string, ok bool) {
	if ts.At(0).Is("pg_catalog") && ts.At(1).Is(".") {
		ts = ts[2:]
	}
	if n := len(ts); ts.At(n-2).Is("as") && ts.At(n-1).IsName() {
		ts = ts[:n-2]
	}
	if !ts.At(0).Is("set_config") || !ts.At(1).Is("(") || ts.Close(1) != len(ts)-1 {
		return "", false
	}
	args := ts[2 : len(ts)-1].Split(",")
	if len(args) != 3 || len(args[2]) != 1 || !args[2][0].IsAny("true", "'true'", "'t'", "'on'") {
		return "", false
	}
	if value := bareText(args[1]); value.Class != String && value.Class != Param && value.Class != Number {
		return "", false
	}
	name, ok = bareText(args[0]).Value()
	return fold(name), ok
}

// bareText returns x for x, x::text and CAST(x AS text), where x is one token.
func bareText(ts Tokens) Token {
	switch {
	case len(ts) == 1, len(ts) == 3 && ts[1].Is("::") && ts[2].IsAny("text", "varchar"):
		return ts[0]
	case len(ts) == 6 && ts[0].Is("cast") && ts[1].Is("(") && ts[3].Is("as") && ts[4].IsAny("text", "varchar"):
		return ts[2]
	}
	return Token{}
}
