// Package txcachetest puts txcache's real cache over go-sqlmock, for unit tests that
// need no server.
//
//	db, mock, err := txcachetest.Wrap(sqlmock.New())
//	mock.ExpectQuery("FROM items").WillReturnRows(rows)
//	itemName(ctx, db, 7) // a miss, which reaches the mock
//	itemName(ctx, db, 7) // a hit, which does not
//	mock.Write("items")
//	itemName(ctx, db, 7) // a miss again
//
// # What reaches the mock
//
// Only the caller's own statements do, less the queries that hit. A read-only
// transaction that caches needs no ExpectBegin, ExpectCommit or ExpectRollback, and
// neither does a memoised call. Any other transaction needs them as usual, and each
// Prepare needs its ExpectPrepare.
//
// # What evicts an entry
//
// A query depends on every table that its text names, and on the tables behind each
// [Mock.View] that it names. Those are written by [Mock.Write], and by an INSERT,
// UPDATE, DELETE, MERGE, TRUNCATE or COPY that succeeds on the mock, once its
// transaction commits. A statement whose effect is unknown, such as DDL or CALL,
// writes every table.
//
// That is coarser than on a server, where an entry outlives writes to other rows and
// columns. And only a server can tell whether a query is cacheable: here all are but
// those that plainly use the clock, a volatile built-in, a lock or the catalog.
package txcachetest

import (
	"database/sql"
	"errors"
	"fmt"

	"github.com/DATA-DOG/go-sqlmock"

	"github.com/txcache/txcache"
	"github.com/txcache/txcache/internal/driver/bridge"
)

// A Mock is a sqlmock with a timeline of writes. Write and View are safe for
// concurrent use.
type Mock struct {
	sqlmock.Sqlmock
	timeline *timeline
}

// Wrap takes the results of [sqlmock.New], and returns them with a cache in front. If
// err is not nil it returns that. Closing the new sql.DB closes db, which the caller
// should not use.
//
// All of package txcache works on the new sql.DB, except for Install, InstallSQL and
// Uninstall. Every table counts as installed.
func Wrap(db *sql.DB, mock sqlmock.Sqlmock, err error) (*sql.DB, *Mock, error) {
	if err != nil {
		return nil, nil, err
	}
	base, ok := mock.(mockConn)
	if !ok || db == nil {
		return nil, nil, errors.New("txcache: txcachetest.Wrap needs the results of sqlmock.New")
	}
	line := newTimeline()
	cached, err := txcache.NewConnector(&connector{db: db, mock: base, timeline: line}, txcache.Config{})
	if err != nil {
		return nil, nil, err
	}
	line.announce = cached.Driver().(bridge.Driver).Bridge().Cache.Doubt
	return sql.OpenDB(cached), &Mock{mock, line}, nil
}

// Write declares that another client has committed a write to the tables, or with
// none named to all. Every later transaction sees it, even under AllowStale. One that
// has read already, or that runs under At, keeps its snapshot.
//
// Names are written as in SQL, but their schema and case are ignored. Write panics
// on what is not a name.
func (m *Mock) Write(tables ...string) {
	names := mustParse("Write", tables)
	if len(names) == 0 {
		names = []string{everything}
	}
	m.timeline.write(names)
}

// View declares that name stands for the tables, as a view, a partitioned table or a
// function does: a statement that reads or writes it, reads or writes them. They may
// be views too. Names are as for [Mock.Write], and there must be at least one table.
func (m *Mock) View(name string, tables ...string) {
	if len(tables) == 0 {
		panic(fmt.Errorf("txcache: View(%q) needs the tables that it stands for", name))
	}
	m.timeline.define(mustParse("View", []string{name})[0], mustParse("View", tables))
}

func mustParse(method string, tables []string) []string {
	names := make([]string, len(tables))
	for i, table := range tables {
		if names[i] = parseName(table); names[i] == "" {
			panic(fmt.Errorf(`txcache: %s: %q is not a name such as items or sales."Order"`, method, table))
		}
	}
	return names
}
