// Package wire runs txcache's own SQL on a lib/pq connection.
package wire

import (
	"context"
	"database/sql/driver"
	"errors"
	"fmt"
	"io"
	"strconv"
	"strings"

	"github.com/lib/pq"
)

// A Result holds the rows of one statement as text. NULL is the empty string,
// and a boolean is "true" or "false".
type Result [][]string

// A Querier runs a script of statements in one round trip. It returns a Result
// for each statement of a kind that gives rows, even if it gave none.
type Querier interface {
	Query(ctx context.Context, script string) ([]Result, error)
}

// Conn is a Querier over a driver connection. It uses the simple protocol, so
// it leaves nothing prepared and works through a transaction pooler.
type Conn struct{ driver.QueryerContext }

// Query implements [Querier]. With an error it returns the rows that came before.
func (c Conn) Query(ctx context.Context, script string) (results []Result, err error) {
	rows, err := c.QueryContext(ctx, script, nil)
	if err != nil {
		return nil, err
	}
	defer func() {
		if closeErr := rows.Close(); err == nil {
			err = closeErr
		}
	}()
	for len(rows.Columns()) > 0 {
		result, err := readResult(rows)
		if results = append(results, result); err != nil {
			return results, err
		}
		sets, ok := rows.(driver.RowsNextResultSet)
		if !ok || !sets.HasNextResultSet() {
			break
		}
		if err := sets.NextResultSet(); err != nil {
			return results, err
		}
	}
	return results, nil
}

func readResult(rows driver.Rows) (Result, error) {
	var result Result
	values := make([]driver.Value, len(rows.Columns()))
	for {
		if err := rows.Next(values); errors.Is(err, io.EOF) {
			return result, nil
		} else if err != nil {
			return result, err
		}
		row := make([]string, len(values))
		for i, value := range values {
			switch v := value.(type) {
			case nil:
			case string:
				row[i] = v
			case []byte:
				row[i] = string(v)
			case int64:
				row[i] = strconv.FormatInt(v, 10)
			default:
				row[i] = fmt.Sprint(v)
			}
		}
		result = append(result, row)
	}
}

// OIDs returns a quoted array literal of oids, such as '{1,2}'.
func OIDs(oids []uint32) string {
	texts := make([]string, len(oids))
	for i, oid := range oids {
		texts[i] = strconv.FormatUint(uint64(oid), 10)
	}
	return "'{" + strings.Join(texts, ",") + "}'"
}

// Code returns the SQLSTATE of err, or "" if the server did not send it.
func Code(err error) string {
	if e, ok := errors.AsType[*pq.Error](err); ok {
		return string(e.Code)
	}
	return ""
}
