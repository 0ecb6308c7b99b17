package walfeed

import (
	"strings"
	"testing"

	"github.com/txcache/txcache/internal/testkit/pgtest"
)

func (r *reader) expectObstacle(want string) {
	r.Helper()
	r.now() // a transaction sees the server's processes as they first were
	got, err := Obstacle(r.Context(), r.pin)
	if err != nil || !strings.Contains(got, want) || want == "" && got != "" {
		r.Errorf("the obstacle is %q, %v; want %q", got, err, want)
	}
}

func TestStreamsLeaveRoomForStandbys(t *testing.T) {
	t.Parallel()
	server := pgtest.Start(t, "max_wal_senders=3", "max_replication_slots=4")
	first := streaming(t, server.DSN(t), items)
	second := newReader(t, server.DSN(t), items)
	if second.expectReset("no room"); !second.log.has("raise max_wal_senders") {
		t.Errorf("the log does not say why:\n%s", second.log.text)
	}
	first.expectObstacle("")
	second.expectObstacle("leaves two WAL senders free")
	first.exec("SELECT pg_create_physical_replication_slot('standby' || i) FROM generate_series(1, 3) i")
	first.expectObstacle("no slot free")
	first.feed.Close()
	second.settle()
	second.feed.Close()
	second.await(noSlots)
	second.exec("SELECT pg_create_physical_replication_slot('last')")
	second.expectObstacle("no slot free")
}

func TestStreamsThatStartTogetherLeaveRoomToo(t *testing.T) {
	t.Parallel()
	server := pgtest.Start(t, "max_wal_senders=6", "max_replication_slots=5")
	r, other := newReader(t, server.DSN(t), items), newReader(t, server.DSN(t), items)
	// start returns how many of the streams come to be live, and then ends them.
	start := func(readers ...*reader) (live int) {
		r.await("SELECT count(*) = 0 FROM pg_stat_replication")
		var streams []*stream
		for _, r := range readers {
			r.openFeed(r.dsn)
			s := startStream(r.feed.endpoint, r.feed.aside, defaultTiming, 0)
			defer s.end(errEnded)
			streams = append(streams, s)
		}
		for _, s := range streams {
			if pgtest.Eventually(t, "a stream to start or end", func() bool { return closed(s.live) || closed(s.ended) }); closed(s.live) {
				live++
			}
		}
		return live
	}
	if live := start(r, r, r, r, r, r); live != 3 {
		t.Errorf("%d streams of one database started, want 3", live)
	}
	if live := start(r, other, r, other, r, other); live > 3 {
		t.Errorf("%d streams of two databases started", live)
	}
}
