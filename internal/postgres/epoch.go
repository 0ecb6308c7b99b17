package postgres

import "context"

// Epoch returns the server's present epoch. It takes no pin and reads no feed, and
// may be called beside Pin.
func (s *source) Epoch(ctx context.Context) (uint64, error) {
	for {
		c, spare := s.spares.take(s.options.Dialer)
		c.mu.Lock()
		var err error
		if c.open { // the statistics stand still in a transaction
			_, err = c.link.Query(ctx, "ROLLBACK")
			c.open = false
		}
		if err == nil {
			err = c.identify(ctx)
		}
		epoch, retry := c.epoch, spare && ctx.Err() == nil && !c.link.Valid()
		if err != nil {
			c.link.Close()
		}
		c.mu.Unlock()
		if err == nil {
			s.spares.put(c)
			return epoch, nil
		}
		if s.spares.discard(); !retry {
			return 0, err
		}
	}
}
