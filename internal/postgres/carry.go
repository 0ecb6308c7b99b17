package postgres

import (
	"database/sql/driver"
	"fmt"
	"strconv"
	"strings"

	"github.com/txcache/txcache/internal/storage"
)

// The message of a shortcut carries the user's statement too, as an EXECUTE after the
// guard. That saves a miss one round trip, or two if the user has not prepared it.
//
// The rows are used only if the guard passes. If it does not, or the server refuses
// anything in the message, the statement is run again through lib/pq, so the user
// sees that error and never ours. Running twice is harmless, as only a cacheable
// query on plain tables is carried.

// onceName is for a statement that the user has not prepared. Like lib/pq's unnamed
// statement, it is parsed and planned for each execution.
const onceName = "txcache_once"

// A carriedKey stands for a text as the server parses it. A prepared statement keeps
// the types of its parameters and the values of its literals through later changes.
type carriedKey struct {
	text, state storage.Digest
	tables      uint64
}

// carry returns the script that runs r's statement, or "" if lib/pq must.
func (m *guardMode) carry(r *running) string {
	a, q := r.analysis, r.query
	// EXECUTE gathers all its rows in the server before it sends any.
	if q.Uncached || !r.execution.Cacheable() || !a.small.Load() || a.everLarge.Load() {
		return ""
	}
	args, ok := argumentList(q.Args)
	switch {
	case !ok:
		return ""
	case !q.Prepared && m.littered:
		return ""
	case !q.Prepared:
		return "PREPARE " + onceName + " AS " + q.Text + "\n; EXECUTE " + onceName + args + "; DEALLOCATE " + onceName
	}
	key := r.carriedKey()
	if name, tried := m.carried[key]; name != "" {
		return "EXECUTE " + name + args
	} else if tried || len(m.carried) >= maxPrepared {
		return ""
	}
	return "PREPARE " + key.name() + " AS " + q.Text + "\n; EXECUTE " + key.name() + args
}

// sent notes how the server took a script from carry.
func (m *guardMode) sent(r *running, err error) {
	if !r.query.Prepared {
		m.littered = m.littered || err != nil
		return
	}
	key := r.carriedKey()
	if _, tried := m.carried[key]; refused(err) || err != nil && !tried {
		m.carried[key] = "" // it may not exist, or no longer fit the tables
	} else if !tried {
		m.carried[key] = key.name()
	}
}

func (r *running) carriedKey() carriedKey {
	key := carriedKey{text: r.query.Digest, state: r.key.state}
	for _, version := range r.analysis.print.relations {
		key.tables = mix(key.tables + version)
	}
	return key
}

func (k carriedKey) name() string {
	return fmt.Sprintf("txcache_%x", storage.Sum(fmt.Append(nil, k.text, k.state, k.tables)))
}

// argumentList writes args as untyped literals, which the server reads just as it reads
// lib/pq's parameters. It takes only numbers, booleans and UUIDs: those need no
// escaping, and other values should not show wherever a statement's text does.
func argumentList(args []driver.NamedValue) (string, bool) {
	if len(args) == 0 {
		return "", true
	}
	var space [96]byte
	list := append(space[:0], '(')
	for _, arg := range args {
		switch v := arg.Value.(type) {
		case nil:
			list = append(list, "NULL,"...)
			continue
		case int64:
			list = strconv.AppendInt(append(list, '\''), v, 10)
		case float64:
			list = strconv.AppendFloat(append(list, '\''), v, 'f', -1, 64)
		case bool:
			list = strconv.AppendBool(append(list, '\''), v)
		case string:
			if !isUUID(v) && !isIntegerArray(v) {
				return "", false
			}
			list = append(append(list, '\''), v...)
		default:
			return "", false
		}
		list = append(list, "',"...)
	}
	list[len(list)-1] = ')'
	return string(list), true
}

func isUUID(text string) bool {
	return len(text) == 36 && text[8] == '-' && strings.Trim(text, "0123456789abcdefABCDEF-") == ""
}

func isIntegerArray(text string) bool {
	return len(text) >= 2 && text[0] == '{' && text[len(text)-1] == '}' && strings.Trim(text[1:len(text)-1], "0123456789-,") == ""
}
