package walfeed

import (
	"context"
	"errors"
	"fmt"
	"net"
)

// roomSQL says why there is no room for another stream with %s to spare, or gives NULL.
// A stream counts as a slot from the moment it connects. The asker does not count.
const roomSQL = `SELECT CASE
	WHEN senders >= max_senders THEN 'the WAL feed finds no WAL sender free; raise max_wal_senders'
	WHEN slots >= max_slots THEN 'the WAL feed finds no slot free; raise max_replication_slots'
	WHEN senders + spare >= max_senders
		THEN 'the WAL feed leaves two WAL senders free; raise max_wal_senders, or share one stream through txcache pincushion'
	WHEN slots + spare >= max_slots
		THEN 'the WAL feed leaves two slots free; raise max_replication_slots, or share one stream through txcache pincushion'
	END
	FROM (SELECT pg_catalog.count(*) AS senders,
			coalesce(pg_catalog.array_agg(pid) FILTER (WHERE application_name = '` + StreamName + `'), '{}') AS streams
		FROM pg_catalog.pg_stat_replication WHERE pid <> pg_catalog.pg_backend_pid()) s,
	LATERAL (SELECT
		pg_catalog.cardinality(streams) + (
			SELECT pg_catalog.count(*) FROM pg_catalog.pg_replication_slots WHERE coalesce(active_pid <> ALL (streams), true)) AS slots,
		CASE WHEN streams = '{}' OR %s THEN 0 ELSE 2 END AS spare,
		pg_catalog.current_setting('max_wal_senders')::pg_catalog.int8 AS max_senders,
		pg_catalog.current_setting('max_replication_slots')::pg_catalog.int8 AS max_slots) r`

// blockedSQL gives one value: what keeps another stream from starting, or "". Streams
// after the first leave two WAL senders and two slots for a standby or a backup, unless
// the condition excuses that.
func blockedSQL(excuse string) string {
	return "SELECT coalesce((" + settingsSQL + "), (" + grantSQL + "), (" + fmt.Sprintf(roomSQL, excuse) + "), '')"
}

var (
	startSQL = blockedSQL("false")
	// statusSQL is content with a database that has its stream, if the server is not full.
	statusSQL = blockedSQL(`EXISTS (SELECT FROM pg_catalog.pg_replication_slots
		WHERE active_pid = ANY (streams) AND database = pg_catalog.current_database())`)
)

// queueSQL waits for the database's other starting streams. The key is "txcw" in ASCII.
const queueSQL = beginSQL + `SET LOCAL lock_timeout = %d; SET LOCAL idle_in_transaction_session_timeout = %[1]d;
	SELECT pg_advisory_xact_lock(1954046839, 1); `

// admit connects if there is room. The streams of one database take turns, so none takes
// a WAL sender that it has to give back. No lock spans databases, so each looks again
// once the others can see it.
func (s *stream) admit(ctx context.Context, e endpoint, adopt func(net.Conn) net.Conn) error {
	queueing, cancel := context.WithTimeout(ctx, 2*s.timing.silence)
	defer cancel()
	results, err := s.aside.send(queueing, fmt.Sprintf(queueSQL, s.timing.silence.Milliseconds())+startSQL)
	if err != nil {
		return fmt.Errorf("looking for a free WAL sender: %w", err)
	}
	defer func() { _, _ = s.aside.send(queueing, "ROLLBACK") }() // a failure closes the connection, to the same effect
	row, err := onlyRow(results[min(1, len(results)):], 1)
	if err != nil {
		return err
	}
	if row[0] != "" {
		return errors.New(row[0])
	}
	if s.conn, err = e.connect(ctx, adopt); err != nil {
		return fmt.Errorf("opening a replication connection, which a pooler may not carry: %w", err)
	}
	return nil
}

// lookAgain is the second look of admit.
func (s *stream) lookAgain(ctx context.Context) error {
	results, err := s.conn.Exec(ctx, startSQL).ReadAll()
	if err != nil {
		return err
	}
	for _, result := range results {
		for _, row := range result.Rows {
			if len(row) > 0 && len(row[0]) > 0 {
				return errors.New(string(row[0]))
			}
		}
	}
	return nil
}
