package schema

import (
	"context"
	"database/sql"
	"errors"
	"slices"
	"strings"
)

// publishBatch is how many idle tables share a transaction. They stay locked until it
// ends, which takes less time than one may wait for a lock.
const publishBatch = 16

// A tableChange is what the WAL feed's Install or Uninstall does to each of many tables.
type tableChange struct {
	what    string
	earlier map[string]record // see [publication]
	// sql returns PL/pgSQL, or "", for a table that was read in full under a lock.
	sql func(publication, *table) string
}

var errTableInUse = errors.New("a table is in use")

// run takes a batch of tables together if that needs no wait, and else one by one.
func (c tableChange) run(ctx context.Context, db *sql.DB, tables []*table, progress func(done, total int)) error {
	done := 0
	for batch := range slices.Chunk(tables, publishBatch) {
		err := step(ctx, db, c.what+" tables", func(s session, _ home) error {
			if err := c.applyAtOnce(ctx, s, batch); err != nil {
				return errTableInUse // any other cause recurs under the name of its table
			}
			return nil
		})
		if errors.Is(err, errTableInUse) {
			err = c.runSingly(ctx, db, batch)
		}
		if err != nil {
			return err
		}
		if done += len(batch); progress != nil {
			progress(done, len(tables))
		}
	}
	return nil
}

func (c tableChange) runSingly(ctx context.Context, db *sql.DB, tables []*table) error {
	for _, t := range tables {
		err := step(ctx, db, c.what+" "+t.Name, func(s session, _ home) error {
			t, err := s.lockAndRead(ctx, t)
			if t == nil {
				return err
			}
			return c.apply(ctx, s, "", t)
		})
		if err != nil {
			return err
		}
	}
	return nil
}

func (c tableChange) applyAtOnce(ctx context.Context, s session, tables []*table) error {
	names := make([]string, len(tables))
	for i, t := range tables {
		names[i] = "ONLY " + t.Name
	}
	lock := "LOCK TABLE " + strings.Join(names, ", ") + " IN "
	if err := s.exec(ctx, lock+"SHARE UPDATE EXCLUSIVE MODE NOWAIT"); err != nil {
		return err
	}
	locked, err := readCatalog(ctx, s, true, oidsOf(tables)...)
	if err != nil {
		return err
	}
	for _, t := range tables {
		if now := locked.byOID[t.OID]; now == nil || now.Name != t.Name {
			return errTableInUse
		}
	}
	return c.apply(ctx, s, lock+"ACCESS EXCLUSIVE MODE NOWAIT;", locked.tables...)
}

func oidsOf(tables []*table) []uint32 {
	oids := make([]uint32, len(tables))
	for i, t := range tables {
		oids[i] = t.OID
	}
	return oids
}

// apply runs prelude and changes the tables, unless there is nothing to change.
func (c tableChange) apply(ctx context.Context, s session, prelude string, tables ...*table) error {
	p, err := readPublication(ctx, s, oidsOf(tables)...)
	if err != nil {
		return err
	}
	p.earlier = c.earlier
	var script strings.Builder
	for _, t := range tables {
		script.WriteString(c.sql(p, t))
	}
	if script.Len() == 0 {
		return nil
	}
	return s.exec(ctx, prelude+tableBlock(script.String()))
}

// lockAndRead returns t in full as it is now, or nil if it has gone.
func (s session) lockAndRead(ctx context.Context, t *table) (*table, error) {
	for locked := false; ; locked = true {
		c, err := readCatalog(ctx, s, true, t.OID)
		if err != nil || len(c.tables) == 0 {
			return nil, err
		}
		if t = c.tables[0]; locked {
			return t, nil
		}
		if err := s.lock(ctx, t); err != nil {
			return nil, err
		}
	}
}
