// Package txcache is a database/sql driver for PostgreSQL with a cache that is
// transactionally consistent and invalidates itself. It wraps lib/pq.
//
//	db, err := sql.Open("txcache", "postgres://app@db/shop")
//	tx, err := db.BeginTx(ctx, &sql.TxOptions{ReadOnly: true})
//	err = tx.QueryRowContext(ctx, "SELECT name FROM items WHERE id = $1", id).Scan(&name)
//
// # What is cached
//
// The SELECTs of a read-only transaction, the functions that package memo wraps, and
// with txcache_selects=all in the DSN the SELECTs outside any transaction. All that a transaction sees, cached or not, is the database at one
// instant. Read-write transactions, those that ask for read committed or
// serializable, and everything on a standby go
// straight to lib/pq. So does whatever cannot be proved cacheable, such as a query
// that calls now(); [StatementStats] gives the reasons.
//
// # Keeping entries across writes
//
// With nothing installed, an entry lasts until the next write to the server. After
// [Install] it lasts until a write, by any client, changes what it read.
//
// # Choosing how fresh
//
// By default a read sees all that its sql.DB has already written or read,
// and is at most a second behind other clients. Its context, or that of BeginTx, can
// ask for more with [Fresh] or [After], or for less with [AllowStale]. [Pin] and
// [At] run several transactions at one instant, and [Bypass] leaves the cache out.
//
// # Errors
//
// Errors are lib/pq's, with one addition. If a table is truncated or redefined, or
// a pin is lost, while a transaction with hits is under way, it may fail with
// SQLSTATE 40001 rather than see two instants. Run it again.
//
// The design follows Ports, Clements, Zhang, Madden and Liskov, "Transactional
// Consistency and Automatic Management in an Application Data Cache" (OSDI 2010).
package txcache
