package cluster_test

import (
	"context"
	"database/sql"
	"errors"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/txcache/txcache"
	"github.com/txcache/txcache/internal/testkit/feedtest"
	"github.com/txcache/txcache/internal/testkit/pgtest"
	"github.com/txcache/txcache/internal/testkit/redistest"
)

// background calls step every so often, until the test ends.
func background(t testing.TB, every time.Duration, step func(context.Context) error) {
	var running sync.WaitGroup
	t.Cleanup(running.Wait)
	running.Go(func() {
		for ctx := t.Context(); ctx.Err() == nil; time.Sleep(every) {
			if err := step(ctx); err != nil && ctx.Err() == nil {
				t.Error(err)
				return
			}
		}
	})
}

// browseSlot reads in a transaction, which unlike a call of its own needs a pin to hit.
func browseSlot(ctx context.Context, n *node) error {
	tx, err := n.BeginTx(ctx, &sql.TxOptions{ReadOnly: true})
	if err != nil {
		return err
	}
	_, err = slot(ctx, tx, 1)
	return errors.Join(err, tx.Commit())
}

// keepTicking gives every pin a timestamp of its own.
func (s *site) keepTicking() {
	background(s.t, 20*time.Millisecond, func(ctx context.Context) error {
		_, err := s.admin.ExecContext(ctx, "INSERT INTO noise VALUES (1)")
		return err
	})
}

func TestLoadOnTheDatabaseDoesNotGrowWithNodes(t *testing.T) {
	t.Parallel()
	const period, window = time.Second, 4
	server := pgtest.Start(t, "logging_collector=on", "log_filename=statements.log", "log_statement=all")
	s := siteAt(t, feedtest.Feeds[0], server.DSN(t), patient(redistest.Start(t).URL()))
	s.dsn += " txcache_staleness=3s"
	feedReads := func() int {
		log, err := os.ReadFile(filepath.Join(server.DataDir(), "log", "statements.log"))
		check(t, err)
		return strings.Count(string(log), "txcache.tick(")
	}
	daemon := s.spawn("daemon")
	pgtest.Eventually(t, "the daemon to lead", daemon.log.leads)
	s.keepTicking()

	var nodes []*process
	measure := func(count int) (pins, reads int) {
		running := len(nodes)
		for len(nodes) < count {
			nodes = append(nodes, s.spawn("node"))
		}
		for _, n := range nodes[running:] {
			n.join().do(order{Read: []int{1, 2}, Browse: true})
		}
		time.Sleep(3 * period) // for the pins that the nodes started with to go
		var samples []int
		reads = feedReads()
		for end := time.Now().Add(window * period); time.Now().Before(end); time.Sleep(period / 20) {
			samples = append(samples, s.pins())
		}
		slices.Sort(samples)
		return samples[len(samples)/2], feedReads() - reads
	}
	fewPins, fewReads := measure(2)
	manyPins, manyReads := measure(16)
	t.Logf("2 nodes: %d pins, %d feed reads; 16 nodes: %d pins, %d feed reads", fewPins, fewReads, manyPins, manyReads)
	// A read at the edge of the window can fall on either side.
	if fewPins == 0 || manyPins != fewPins || fewReads == 0 || max(manyReads-fewReads, fewReads-manyReads) > 1 {
		t.Error("the load depends on the number of nodes")
	}

	daemon.kill()
	pgtest.Eventually(t, "each node to hold a pin of its own", func() bool { return s.pins() >= len(nodes) })
}

func TestAnchorsDoNotMultiply(t *testing.T) {
	t.Parallel()
	s := newSite(t, redistest.Start(t).URL())
	s.daemon("txcache_staleness=300ms")
	s.keepTicking()
	stale := txcache.AllowStale(t.Context(), time.Minute)
	var nodes []*node
	for range 10 {
		s.tick()
		n := s.node("").join()
		background(t, 10*time.Millisecond, func(context.Context) error {
			return browseSlot(stale, n)
		})
		nodes = append(nodes, n)
	}
	pgtest.Eventually(t, "every node to have an anchor, and a newer pin", func() bool {
		return !slices.ContainsFunc(nodes, func(n *node) bool { return txcache.Stats(n.DB).Pins < 2 })
	})
	// Four of them are periodic.
	pgtest.Eventually(t, "the pins to be fewer than the nodes", func() bool { return s.pins() < len(nodes) })
}

func TestHeldPinOutlastsItsTimeout(t *testing.T) {
	t.Parallel()
	s := newSite(t, redistest.Start(t).URL())
	s.daemon("txcache_max_pins=2")
	holder, busy := s.node("").join(), s.node("").join()
	snapshot, err := txcache.Pin(t.Context(), holder.DB)
	check(t, err)
	s.exec("UPDATE slots SET value = -1")

	// Nor does a full table push it out: the other node takes its own pins instead.
	second, err := txcache.Pin(t.Context(), busy.DB)
	check(t, err)
	for value, end := 100, time.Now().Add(6*time.Second); time.Now().Before(end); value++ {
		s.set(1, value)
		busy.expect(1, value, fromDatabase)
		time.Sleep(100 * time.Millisecond)
	}
	if got, err := slot(txcache.At(t.Context(), snapshot), holder.DB, 2); got != 2 || err != nil {
		t.Errorf("at the pin, got %d, %v", got, err)
	}
	snapshot.Release()
	second.Release()
	holder.Close()
	busy.Close()
	pgtest.Eventually(t, "the daemon to release its pins", func() bool { return s.pins() == 0 })
}

func TestKilledPinIsReplaced(t *testing.T) {
	t.Parallel()
	// The server is quiet, so each new pin has the timestamp of the killed one.
	s := siteAt(t, feedtest.Feeds[0], pgtest.Start(t).DSN(t), patient(redistest.Start(t).URL()))
	s.daemon("")
	n := s.node("").join()
	n.expect(1, 1, fromDatabase)
	snapshot, err := txcache.Pin(t.Context(), n.DB)
	check(t, err)
	defer snapshot.Release()
	const kill = "SELECT pg_terminate_backend(pid, 10000) FROM pg_stat_activity WHERE application_name = 'txcache pin'"
	s.exec(kill)
	n.expect(2, 2, fromDatabase)
	n.expect(1, 1, fromMemory)

	s.set(3, 300)
	s.exec(kill)
	if got, err := slot(txcache.At(t.Context(), snapshot), n.DB, 3); !isConflict(err) {
		t.Errorf("at a killed pin, got %d, %v", got, err)
	}
	n.expect(3, 300, fromDatabase)
}

func TestNodesGiveUpTheirOwnPinsOnAQuietDatabase(t *testing.T) {
	t.Parallel()
	s := siteAt(t, feedtest.Feeds[0], pgtest.Start(t).DSN(t), patient(redistest.Start(t).URL()))
	for range 3 {
		n := s.node("")
		background(t, 10*time.Millisecond, func(ctx context.Context) error {
			return browseSlot(ctx, n)
		})
	}
	pgtest.Eventually(t, "each node to hold a pin", func() bool { return s.pins() == 3 })
	s.daemon("")
	pgtest.Eventually(t, "the nodes to share one", func() bool { return s.pins() == 1 })
}
