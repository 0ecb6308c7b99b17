package cluster_test

import (
	"context"
	"crypto/ed25519"
	"crypto/rand"
	"crypto/x509"
	"database/sql"
	"encoding/pem"
	"net"
	"os"
	"strings"
	"testing"
	"time"

	"go.uber.org/goleak"

	"github.com/txcache/txcache"
	"github.com/txcache/txcache/internal/cli/pgserver"
	"github.com/txcache/txcache/internal/testkit/feedtest"
	"github.com/txcache/txcache/internal/testkit/pgtest"
	"github.com/txcache/txcache/internal/testkit/redistest"
)

func TestBadURLFailsOpenByName(t *testing.T) {
	for _, url := range []string{
		"127.0.0.1:1", "http://ann:hunter2@127.0.0.1:1", "redis://", "redis://ann:hunter2@127.0.0.1:port", "redis://127.0.0.1:99999",
		"redis://ann:1/hunter2@127.0.0.1:1", "redis://ann:1?hunter2@127.0.0.1:1", "redis://ann:1#hunter2@127.0.0.1:1",
		"redis://127.0.0.1:1?timeout=1", "redis://127.0.0.1:1?timeout=1h", "redis://127.0.0.1:1?addr=hunter2",
		"redis://127.0.0.1:1?master=", "redis://127.0.0.1:1?sentinel_password=hunter2", "redis://127.0.0.1:1?master=m&sentinel_password=a&hunter2",
	} {
		db, err := sql.Open("txcache", "host=127.0.0.1 port=1 txcache_redis="+url)
		if err == nil {
			db.Close()
		}
		if err == nil || !strings.Contains(err.Error(), "txcache_redis") || strings.Contains(err.Error(), "hunter2") {
			t.Errorf("%s gives %v", url, err)
		}
	}
}

func TestCloseLeavesNothing(t *testing.T) {
	r := redistest.Start(t)
	s := newSite(t, r.URL())
	running := goleak.IgnoreCurrent()
	stop := s.daemon("")
	n := s.node("").join()
	n.expect(1, 1, fromDatabase)
	n.Close()
	if got := len(entryKeys(t, r)); got != 2 {
		t.Errorf("the node left %d entries in Redis, want 2", got)
	}
	stop()
	pgtest.Eventually(t, "the pins to go", func() bool { return s.pins() == 0 })
	pgtest.Eventually(t, "the goroutines to end", func() bool { return goleak.Find(running) == nil })
	pgtest.Eventually(t, "the connections to close", func() bool {
		clients, _ := r.Do(t, "CLIENT", "LIST").Text()
		return strings.Count(clients, "\n") == 1
	})
}

// selfSigned writes a certificate for 127.0.0.1, with its key, where Redis can read it.
func selfSigned(t *testing.T) (path string) {
	public, private, err := ed25519.GenerateKey(rand.Reader)
	check(t, err)
	template := &x509.Certificate{IPAddresses: []net.IP{{127, 0, 0, 1}}, NotAfter: time.Now().Add(time.Hour)}
	certificate, err := x509.CreateCertificate(rand.Reader, template, template, public, private)
	check(t, err)
	key, err := x509.MarshalPKCS8PrivateKey(private)
	check(t, err)
	dir, err := pgserver.NewDir()
	check(t, err)
	t.Cleanup(func() { check(t, dir.Remove()) })
	check(t, dir.WriteFile("redis.pem", string(pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: certificate}))+
		string(pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: key}))))
	return dir.Path + "/redis.pem"
}

// documentedACL returns the rules that the manual gives a user.
func documentedACL(t *testing.T, user string) []string {
	manual, err := os.ReadFile("../docs/cluster.md")
	check(t, err)
	_, rules, found := strings.Cut(string(manual), "ACL SETUSER "+user+" on >password ")
	if !found {
		t.Fatalf("docs/cluster.md has no ACL line for %s", user)
	}
	rules, _, _ = strings.Cut(rules, "\n")
	return strings.Fields(rules)
}

// wantNothingDenied fails if a server has refused a command, which a client may not report.
func wantNothingDenied(t *testing.T, servers ...*redistest.Server) {
	t.Helper()
	for _, r := range servers {
		if denied, err := r.Do(t, "ACL", "LOG").Slice(); len(denied) > 0 || err != nil {
			t.Errorf("the documented ACL denies %v, %v", denied, err)
		}
	}
}

func TestTheDocumentedACLOnACluster(t *testing.T) {
	t.Parallel()
	c := redistest.StartCluster(t, append([]string{"--user", "txcache", "on", ">hunter2"}, documentedACL(t, "txcache")...)...)
	s := newSite(t, strings.Replace(c.URL(), "//", "//txcache:hunter2@", 1))
	stop := s.daemon("")
	a, b := s.node("").join(), s.node("").join()
	for id := range 8 {
		sharing(t, 2, func() { a.expect(id, id, fromDatabase) }, c...)
		b.expect(id, id, fromRedis)
	}
	check(t, txcache.Clear(t.Context(), a.DB))
	b.expect(1, 1, fromDatabase)
	stop()
	wantNothingDenied(t, c...)
}

func TestServerThatQuotesThePassword(t *testing.T) {
	t.Parallel()
	r := redistest.Start(t, "--rename-command", "AUTH", "", "--rename-command", "HELLO", "")
	n := newSite(t, "redis://ann:hunter2@"+r.Addr()).node("")
	n.expect(1, 1, fromDatabase)
	pgtest.Eventually(t, "the failure to be logged", func() bool { return strings.Contains(n.log.String(), "unknown command") })
	if strings.Contains(n.log.String(), "hunter2") {
		t.Error("the log shows the password")
	}
}

// TestTLSAndTheDocumentedACL is not parallel, as it sets a variable for its processes.
func TestTLSAndTheDocumentedACL(t *testing.T) {
	certificate := selfSigned(t)
	r := redistest.Start(t, append([]string{
		"--port", "0", "--tls-port", "{port}", "--tls-cert-file", certificate, "--tls-key-file", certificate, "--tls-auth-clients", "no",
		"--user", "default", "off", "--user", "txcache", "on", ">hunter2/x"}, documentedACL(t, "txcache")...)...)
	s := newSite(t, "rediss://txcache:hunter2%2Fx@"+r.Addr()+"/3")

	refused := func(p *process, why string) {
		t.Helper()
		p.expect(order{Read: []int{1}}, 1, fromDatabase)
		pgtest.Eventually(t, why+" to be logged", func() bool { return strings.Contains(p.log.String(), why) })
		if strings.Contains(p.log.String(), "hunter2") {
			t.Error("the log shows the password")
		}
	}
	refused(s.spawn("node"), "certificate")
	t.Setenv("SSL_CERT_FILE", certificate)
	wrong := *s
	wrong.dsn = strings.Replace(s.dsn, "%2Fx", "", 1)
	refused(wrong.spawn("node"), "WRONGPASS")

	pgtest.Eventually(t, "the daemon to lead", s.spawn("daemon").log.leads)
	a, b := s.spawn("node").join(), s.spawn("node").join()
	id := 0
	pgtest.Eventually(t, "a hit in Redis", func() bool {
		id++
		a.do(order{Read: []int{id}})
		return b.do(order{Read: []int{id}, MaxAge: -1}).From == fromRedis
	})
}

func TestHangingRedisIsNotWaitedFor(t *testing.T) {
	t.Parallel()
	r := redistest.Start(t)
	s := siteAt(t, feedtest.Feeds[0], pgtest.DSN(t), r.URL())
	s.daemon("")
	n := s.node("").join()
	n.expect(1, 1, fromDatabase)

	// Were each pin and each miss to wait for its timeout, these would take ten seconds.
	r.Pause()
	ctx, cancel := context.WithTimeout(txcache.Fresh(t.Context()), 5*time.Second)
	defer cancel()
	for value := 100; value < 125; value++ {
		s.set(2, value)
		if got, err := slot(ctx, n.DB, 2); got != value || err != nil {
			t.Fatalf("got %d, %v; want %d", got, err, value)
		}
	}
	n.expect(1, 1, fromMemory)
	s.node("").expect(1, 1, fromDatabase)
	r.Resume()
	n.join().expect(1, 1, fromMemory)
}

func TestFailoverOfPostgreSQL(t *testing.T) {
	t.Parallel()
	primary, r := pgtest.Start(t), redistest.Start(t)
	dsn := primary.DSN(t)
	route := pgtest.NewProxy(t, dsn)
	s := siteAt(t, feedtest.Feeds[0], route.DSN(), patient(r.URL()))
	standby := primary.Standby(t)
	standby.Promote()
	s.set(1, 100) // which the standby lacks
	s.daemon("")
	a, b := s.node("").join(), s.node("").join()
	sharing(t, 2, func() { a.expect(1, 100, fromDatabase) }, r)
	b.expect(1, 100, fromRedis)

	// The two servers have one system identifier, and both are running.
	twin := s.node(standby.Redirect(dsn))
	twin.expect(1, 1, fromDatabase)
	twin.Close()

	route.Retarget(standby.Redirect(dsn))
	primary.Kill()
	route.Drop()
	for _, n := range []*node{a, b} {
		pgtest.Eventually(t, "a node to read from the new primary", func() bool {
			got, err := slot(txcache.Fresh(t.Context()), n.DB, 1)
			if err == nil && got != 1 {
				t.Fatalf("got %d from the lost primary", got)
			}
			return err == nil
		})
		n.join()
	}
	sharing(t, 2, func() { a.expect(2, 2, fromDatabase) }, r)
	b.expect(2, 2, fromRedis)
}
