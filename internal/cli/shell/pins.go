package shell

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strconv"

	"github.com/txcache/txcache"
	"github.com/txcache/txcache/interval"
)

// pins are the snapshots that the user has pinned.
//
// A timestamp counts the transactions of a whole server, so a script could not
// know one in advance. A pin's id counts the session's own writes instead.
type pins struct {
	held  map[uint64]*txcache.Snapshot // by id
	clock uint64                       // the id of the next pin, unless that is taken

	lastID uint64
	last   interval.Timestamp // zero before the first pin
}

// add takes over a snapshot, and returns its id. No id ever names two timestamps.
func (p *pins) add(s *txcache.Snapshot) uint64 {
	if p.last != 0 && p.lastID == p.clock && p.last != s.Timestamp() {
		p.clock++
	}
	p.lastID, p.last = p.clock, s.Timestamp()
	if old := p.held[p.clock]; old != nil {
		old.Release()
	}
	p.held[p.clock] = s
	return p.clock
}

// find returns the id of the pin that name gives by id or by timestamp.
func (p *pins) find(name string) (uint64, error) {
	n, err := strconv.ParseUint(name, 10, 64)
	if err != nil {
		return 0, errors.New("name a pin by the number that PIN printed")
	}
	if p.held[n] != nil {
		return n, nil
	}
	ids := slices.Sorted(maps.Keys(p.held))
	for _, id := range ids {
		if p.held[id].Timestamp() == interval.Timestamp(n) {
			return id, nil
		}
	}
	if len(ids) == 0 {
		return 0, fmt.Errorf("there is no pin %d; PIN takes one", n)
	}
	return 0, fmt.Errorf("there is no pin %d; this shell holds %v", n, ids)
}

func (p *pins) releaseAll() {
	for _, s := range p.held {
		s.Release()
	}
	clear(p.held)
}

func (s *session) pin(ctx context.Context, st statement) error {
	if len(st.words) > 1 {
		return errors.New("PIN takes no arguments; is its semicolon missing?")
	}
	snapshot, err := txcache.Pin(txcache.Fresh(ctx), s.db)
	if err != nil {
		return err
	}
	fmt.Fprintf(s.out, "PIN %d at timestamp %d\n", s.pins.add(snapshot), snapshot.Timestamp())
	return nil
}

func (s *session) unpin(st statement) error {
	if len(st.words) != 2 {
		return errors.New("UNPIN takes the number that PIN printed")
	}
	id, err := s.pins.find(st.word(1))
	if err != nil {
		return err
	}
	if s.pins.held[id] == s.mode.snapshot {
		return fmt.Errorf("the open transaction runs at pin %d; end it first", id)
	}
	s.pins.held[id].Release()
	delete(s.pins.held, id)
	fmt.Fprintln(s.out, "UNPIN")
	return nil
}
