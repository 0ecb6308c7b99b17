package shell

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/lib/pq"

	"github.com/txcache/txcache"
)

// A mode is what a BEGIN asks for.
type mode struct {
	sql.TxOptions
	snapshot *txcache.Snapshot // nil for a fresh one
}

var isolationLevels = map[string]sql.IsolationLevel{
	"READ UNCOMMITTED": sql.LevelReadUncommitted,
	"READ COMMITTED":   sql.LevelReadCommitted,
	"REPEATABLE READ":  sql.LevelRepeatableRead,
	"SERIALIZABLE":     sql.LevelSerializable,
}

// modifiers returns the words of a BEGIN, COMMIT or the like that say how.
func modifiers(st statement) []string {
	return slices.DeleteFunc(slices.Clone(st.words[1:]), func(word string) bool {
		return word == "WORK" || word == "TRANSACTION" || word == ","
	})
}

func (s *session) parseMode(st statement) (m mode, err error) {
	rest, writes := strings.Join(modifiers(st), " ")+" ", false
	take := func(words string) (found bool) {
		rest, found = strings.CutPrefix(rest, words+" ")
		return found
	}
	takeLevel := func() bool {
		for name, level := range isolationLevels {
			if take("ISOLATION LEVEL " + name) {
				m.Isolation = level
				return true
			}
		}
		return false
	}
	for strings.TrimSpace(rest) != "" {
		switch {
		case take("READ ONLY"):
			m.ReadOnly, writes = true, false
		case take("READ WRITE"):
			m.ReadOnly, writes = false, true
		case take("SNAPSHOTID"):
			var name string
			name, rest, _ = strings.Cut(rest, " ")
			id, err := s.pins.find(name)
			if err != nil {
				return m, err
			}
			m.snapshot = s.pins.held[id]
		case !takeLevel():
			return m, fmt.Errorf("BEGIN takes READ ONLY, READ WRITE, ISOLATION LEVEL and SNAPSHOTID n, not %q", strings.TrimSpace(rest))
		}
	}
	if m.snapshot != nil {
		if writes || m.Isolation != sql.LevelDefault && m.Isolation != sql.LevelRepeatableRead {
			return m, errors.New("a transaction at a pin is read-only and repeatable read; type BEGIN READ ONLY SNAPSHOTID n")
		}
		m.ReadOnly = true
	}
	return m, nil
}

func (s *session) begin(ctx context.Context, st statement) error {
	if s.tx != nil {
		return errors.New("a transaction is already open; end it with COMMIT or ROLLBACK")
	}
	m, err := s.parseMode(st)
	if err != nil {
		return err
	}
	if m.snapshot == nil {
		ctx = txcache.Fresh(ctx)
	} else {
		// The history learns of the writes since a pin from a later one. Without
		// it an interval is still right, but does not show where it ends.
		if now, err := txcache.Pin(ctx, s.db); err == nil {
			now.Release()
		}
		ctx = txcache.At(ctx, m.snapshot)
	}
	if s.tx, err = s.conn.BeginTx(ctx, &m.TxOptions); err != nil {
		return err
	}
	s.mode = m
	fmt.Fprintln(s.out, "BEGIN")
	return nil
}

func endsTransaction(st statement) bool {
	if st.startsWith("PREPARE") {
		return st.word(1) == "TRANSACTION" && !st.has("AS")
	}
	return st.startsWith("COMMIT", "END", "ROLLBACK", "ABORT") && !st.has("TO", "PREPARED")
}

func (s *session) end(st statement) error {
	if how := strings.Join(modifiers(st), " "); how != "" && how != "AND NO CHAIN" {
		return errors.New("the shell ends a transaction only with a plain COMMIT or ROLLBACK")
	}
	if s.tx == nil {
		fmt.Fprintln(s.out, "WARNING: no transaction is open")
		return nil
	}
	tx, writes := s.tx, !s.mode.ReadOnly
	s.tx, s.mode = nil, mode{}
	label, finish := "COMMIT", tx.Commit
	if st.startsWith("ROLLBACK", "ABORT") {
		label, finish = "ROLLBACK", tx.Rollback
	}
	if err := finish(); errors.Is(err, pq.ErrInFailedTransaction) {
		label = "ROLLBACK"
	} else if err != nil {
		return err
	}
	if label == "COMMIT" && writes {
		s.pins.clock++
	}
	fmt.Fprintln(s.out, label)
	return nil
}
