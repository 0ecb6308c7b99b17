package schema

import (
	"context"
	"database/sql"
	"errors"
	"slices"
	"strings"

	"github.com/txcache/txcache/internal/postgres/wire"
)

// batchSize is how many idle tables get their triggers in one transaction. A writer
// that comes meanwhile waits for all of them, about as long as [lockTimeout].
const batchSize = 20

var errBusy = errors.New("a table is in use")

// addTriggers installs the trackers that their tables lack. It never waits for one
// table while it holds another: a batch with a busy table is done one by one.
func addTriggers(ctx context.Context, db *sql.DB, trackers []tracker, progress func(done, total int)) error {
	stale := slices.DeleteFunc(slices.Clone(trackers), func(k tracker) bool { return k.matches(k.table) })
	done := 0
	add := func(batch []tracker) error {
		err := step(ctx, db, "adding triggers to "+tableNames(batch, ", "), func(s session, _ home) error { return s.track(ctx, batch) })
		if err == nil && progress != nil {
			done += len(batch)
			progress(done, len(stale))
		}
		return err
	}
	for batch := range slices.Chunk(stale, batchSize) {
		err := add(batch)
		if errors.Is(err, errBusy) {
			for one := range slices.Chunk(batch, 1) {
				if err = add(one); err != nil {
					break
				}
			}
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// track installs the trackers, unless their tables have gone or another Install was quicker.
func (s session) track(ctx context.Context, batch []tracker) error {
	oids := make([]uint32, len(batch))
	for i, k := range batch {
		oids[i] = k.table.OID
	}
	c, err := readCatalog(ctx, s, false, oids...)
	if err != nil {
		return err
	}
	var due []tracker
	for _, k := range batch {
		if k.table = c.byOID[k.table.OID]; k.table != nil && !k.matches(k.table) {
			due = append(due, k)
		}
	}
	if len(due) == 0 {
		return nil
	}
	if err := s.exec(ctx, functionsSQL(due)); err != nil {
		return err
	}
	if len(batch) == 1 {
		err = s.lock(ctx, due[0].table)
	} else if err = s.exec(ctx, "LOCK TABLE ONLY "+tableNames(due, ", ONLY ")+" IN SHARE ROW EXCLUSIVE MODE NOWAIT"); wire.Code(err) == lockNotAvailable {
		err = errBusy
	}
	if err != nil {
		return err
	}
	return s.exec(ctx, triggersSQL(due))
}

func tableNames(trackers []tracker, separator string) string {
	names := make([]string, len(trackers))
	for i, k := range trackers {
		names[i] = k.table.Name
	}
	return strings.Join(names, separator)
}
