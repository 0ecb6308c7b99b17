package shell

import (
	"database/sql"
	"fmt"
	"io"
	"math"
	"strconv"
	"strings"
	"time"
	"unicode"

	"golang.org/x/text/width"
)

// A table is a query's result as text.
type table struct {
	names   []string
	numeric []bool
	rows    [][]string
}

// readTable reads and closes rows.
func readTable(rows *sql.Rows) (table, error) {
	defer rows.Close()
	var t table
	types, err := rows.ColumnTypes()
	if err != nil {
		return t, err
	}
	values, targets := make([]any, len(types)), make([]any, len(types))
	for i, column := range types {
		targets[i] = &values[i]
		t.names = append(t.names, printable(column.Name()))
		switch column.DatabaseTypeName() {
		case "INT2", "INT4", "INT8", "FLOAT4", "FLOAT8", "NUMERIC", "OID":
			t.numeric = append(t.numeric, true)
		default:
			t.numeric = append(t.numeric, false)
		}
	}
	for rows.Next() {
		if err := rows.Scan(targets...); err != nil {
			return t, err
		}
		row := make([]string, len(values))
		for i, value := range values {
			row[i] = printable(format(value, types[i].DatabaseTypeName()))
		}
		t.rows = append(t.rows, row)
	}
	if err := rows.Err(); err != nil {
		return t, err
	}
	return t, rows.Close()
}

var timeLayouts = map[string]string{
	"DATE":        time.DateOnly,
	"TIME":        "15:04:05.999999",
	"TIMETZ":      "15:04:05.999999-07:00",
	"TIMESTAMP":   "2006-01-02 15:04:05.999999",
	"TIMESTAMPTZ": "2006-01-02 15:04:05.999999-07:00",
}

// format spells a value that lib/pq has decoded much as the server sent it.
func format(value any, typeName string) string {
	switch v := value.(type) {
	case nil:
		return ""
	case bool:
		return strconv.FormatBool(v)[:1]
	case float64:
		if size := math.Abs(v); 1e-4 <= size && size < 1e15 {
			return strconv.FormatFloat(v, 'f', -1, 64)
		}
	case time.Time:
		return v.Format(timeLayouts[typeName])
	case []byte:
		if typeName == "BYTEA" {
			return fmt.Sprintf(`\x%x`, v)
		}
		return string(v)
	}
	return fmt.Sprint(value)
}

// printable escapes the characters that would break a row or steer a terminal.
func printable(text string) string {
	var b strings.Builder
	for _, r := range text {
		if unicode.IsControl(r) {
			b.WriteString(strings.Trim(strconv.QuoteRune(r), "'"))
		} else {
			b.WriteRune(r)
		}
	}
	return b.String()
}

// cells returns how many columns of a terminal text fills.
func cells(text string) (n int) {
	for _, r := range text {
		switch kind := width.LookupRune(r).Kind(); {
		case kind == width.EastAsianWide, kind == width.EastAsianFullwidth:
			n += 2
		case !unicode.Is(unicode.Mn, r):
			n++
		}
	}
	return n
}

func (t table) print(w io.Writer) {
	widths, rules := make([]int, len(t.names)), make([]string, len(t.names))
	for i, name := range t.names {
		widths[i] = cells(name)
		for _, row := range t.rows {
			widths[i] = max(widths[i], cells(row[i]))
		}
		rules[i] = strings.Repeat("-", widths[i]+2)
	}
	printRow := func(row []string) {
		padded := make([]string, len(row))
		for i, text := range row {
			if gap := strings.Repeat(" ", widths[i]-cells(text)); t.numeric[i] {
				padded[i] = gap + text
			} else {
				padded[i] = text + gap
			}
		}
		fmt.Fprintln(w, strings.TrimRight(" "+strings.Join(padded, " | "), " "))
	}
	printRow(t.names)
	fmt.Fprintln(w, strings.Join(rules, "+"))
	for _, row := range t.rows {
		printRow(row)
	}
	if len(t.rows) == 1 {
		fmt.Fprintln(w, "(1 row)")
	} else {
		fmt.Fprintf(w, "(%d rows)\n", len(t.rows))
	}
}
