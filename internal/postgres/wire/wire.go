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

	"github.com/txcache/txcache/internal/encoding/rowset"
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

// Query implements [Querier].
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
		if err != nil {
			return nil, err
		}
		results = append(results, result)
		sets, ok := rows.(driver.RowsNextResultSet)
		if !ok || !sets.HasNextResultSet() {
			break
		}
		if err := sets.NextResultSet(); err != nil {
			return nil, err
		}
	}
	return results, nil
}

// Open runs a script in which n statements that give rows come before a last one.
// It returns their results, and the last one's rows unread.
func (c Conn) Open(ctx context.Context, script string, n int) ([]Result, driver.Rows, error) {
	rows, err := c.QueryContext(ctx, script, nil)
	if err != nil {
		return nil, nil, err
	}
	results := make([]Result, n)
	for i := range results {
		results[i], err = readResult(rows)
		if err == nil && (rowset.Rows{Rows: rows}).NextResultSet() != nil {
			err = errors.New("txcache: the server's reply has too few results")
		}
		if err != nil {
			rows.Close()
			return nil, nil, err
		}
	}
	return results, rows, nil
}

func readResult(rows driver.Rows) (Result, error) {
	var result Result
	values := make([]driver.Value, len(rows.Columns()))
	for {
		if err := rows.Next(values); errors.Is(err, io.EOF) {
			return result, nil
		} else if err != nil {
			return nil, err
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
