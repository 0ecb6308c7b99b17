package walfeed

import (
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/pem"
	"fmt"
	"net"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/lib/pq"

	"github.com/txcache/txcache/internal/driver/config"
	"github.com/txcache/txcache/internal/testkit/pgtest"
)

// expectConnects checks that lib/pq and the stream agree with want.
func expectConnects(t *testing.T, want bool, dsn string) {
	t.Helper()
	base, err := pq.NewConnector(dsn)
	if err != nil {
		t.Fatal(err)
	}
	if conn, err := base.Connect(t.Context()); (err == nil) != want {
		t.Fatalf("%s: lib/pq gave %v", dsn, err)
	} else if err == nil {
		conn.Close()
	}
	e, err := endpointOf(config.Database{Base: base})
	if err != nil {
		t.Fatal(err)
	}
	if conn, err := e.connect(t.Context(), func(c net.Conn) net.Conn { return c }); (err == nil) != want {
		t.Errorf("%s: the stream gave %v", dsn, err)
	} else if err == nil {
		_ = conn.Close(t.Context())
	}
}

func TestASilentFirstHostIsPassedOver(t *testing.T) {
	t.Parallel()
	dsn := pgtest.DSN(t)
	silent, working := pgtest.NewProxy(t, dsn), pgtest.NewProxy(t, dsn)
	silent.Stall()
	_, first, _ := net.SplitHostPort(silent.Addr())
	_, second, _ := net.SplitHostPort(working.Addr())
	expectConnects(t, true, dsn+" host=127.0.0.1,127.0.0.1 connect_timeout=1 port="+first+","+second)
}

// selfSigned returns a certificate for a name, and its key.
func selfSigned(t *testing.T, name string) (cert, key string) {
	private, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	if err != nil {
		t.Fatal(err)
	}
	template := &x509.Certificate{
		Subject: pkix.Name{CommonName: name}, DNSNames: []string{name}, IsCA: true, BasicConstraintsValid: true,
		NotBefore: time.Now().Add(-time.Hour), NotAfter: time.Now().Add(time.Hour),
	}
	certDER, err1 := x509.CreateCertificate(rand.Reader, template, template, private.Public(), private)
	keyDER, err2 := x509.MarshalPKCS8PrivateKey(private)
	if err1 != nil || err2 != nil {
		t.Fatal(err1, err2)
	}
	return string(pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: certDER})),
		string(pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: keyDER}))
}

func TestTheStreamTrustsWhatLibPQTrusts(t *testing.T) {
	server := pgtest.Start(t)
	dsn, home := server.DSN(t), t.TempDir()
	t.Setenv("HOME", home)
	file := func(name, text string) string {
		path := filepath.Join(home, name)
		if err := os.WriteFile(path, []byte(text), 0o600); err != nil {
			t.Fatal(err)
		}
		return path
	}
	role, db := pgtest.Role(t, dsn, "REPLICATION"), pgtest.Open(t, "postgres", dsn)
	serverCert, serverKey := selfSigned(t, "localhost")
	clientCert, clientKey := selfSigned(t, role)
	root, wrong, missing := file("root", serverCert), file("wrong", clientCert), filepath.Join(home, "missing")
	expectConnects(t, true, dsn+" sslmode=prefer sslrootcert="+missing)
	expectConnects(t, false, dsn+" sslmode=require")

	// The server writes these, since it must own its key.
	for name, text := range map[string]string{
		"server.crt": serverCert, "server.key": serverKey, "client.crt": clientCert,
		"pg_hba.conf": "host all postgres 127.0.0.1/32 trust\nhostssl all all 127.0.0.1/32 cert",
	} {
		path := filepath.Join(server.DataDir(), name)
		pgtest.Exec(t, db, fmt.Sprintf("COPY (SELECT regexp_split_to_table('%s', '\n')) TO '%s'", text, path))
		if err := os.Chmod(path, 0o600); err != nil {
			t.Fatal(err)
		}
	}
	pgtest.Exec(t, db, "ALTER SYSTEM SET ssl = on")
	pgtest.Exec(t, db, "ALTER SYSTEM SET ssl_ca_file = 'client.crt'")
	server.Restart()

	spell := strings.NewReplacer("ROOT", "sslrootcert="+root, "WRONG", "sslrootcert="+wrong, "MISSING", missing,
		"NAMED", "host=localhost hostaddr=127.0.0.1", "ROLE", "user="+role,
		"FILES", "sslcert="+file("cert", clientCert)+" sslkey="+file("key", clientKey),
		"INLINE", fmt.Sprintf("sslinline=true sslcert='%s' sslkey='%s' sslrootcert='%s'", clientCert, clientKey, serverCert))
	for keys, want := range map[string]bool{
		"sslmode=disable sslrootcert=MISSING sslcert=MISSING": true,
		"sslmode=require sslrootcert=MISSING sslcert=MISSING": true,
		"sslmode=require WRONG":                               false,
		"sslmode=prefer WRONG":                                true,
		"sslmode=verify-ca ROOT":                              true,
		"sslmode=verify-ca WRONG":                             false,
		"sslmode=verify-ca":                                   false,
		"sslmode=verify-ca sslrootcert=MISSING":               false,
		"sslmode=verify-full ROOT":                            false,
		"sslmode=verify-full ROOT NAMED":                      true,
		"sslmode=verify-full WRONG NAMED":                     false,
		"sslmode=require ROLE":                                false,
		"sslmode=require ROLE FILES":                          true,
		"sslmode=allow ROLE FILES":                            true,
		"sslmode=verify-ca ROLE INLINE":                       true,
	} {
		expectConnects(t, want, dsn+" "+spell.Replace(keys))
	}
	t.Setenv("PGSSLROOTCERT", missing)
	expectConnects(t, true, dsn)

	r := streaming(t, dsn+spell.Replace(" sslmode=verify-ca ROOT"), items)
	r.write("INSERT INTO items VALUES (1)", r.tags("items", all, "id=1"))
}

func TestADSNNeedsNothingFromTheConnector(t *testing.T) {
	d, err := config.ParseDSN("host=127.0.0.1 dbname=shop")
	if d.Base = nil; err != nil {
		t.Fatal(err)
	}
	if e, err := endpointOf(d); err != nil || e.Database != "shop" {
		t.Errorf("got %+v, %v", e, err)
	}
}
