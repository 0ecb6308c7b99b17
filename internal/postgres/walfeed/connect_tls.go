package walfeed

import (
	"cmp"
	"crypto/tls"
	"crypto/x509"
	"encoding/pem"
	"errors"
	"os"
	"os/user"
	"path/filepath"
	"runtime"

	"github.com/lib/pq"
)

var tlsVersions = map[pq.SSLProtocolVersion]uint16{
	pq.SSLProtocolVersionTLS10: tls.VersionTLS10, pq.SSLProtocolVersionTLS11: tls.VersionTLS11,
	pq.SSLProtocolVersionTLS12: tls.VersionTLS12, pq.SSLProtocolVersionTLS13: tls.VersionTLS13,
}

// tlsConfig trusts the servers that lib/pq trusts, and shows them the same certificate.
func (e endpoint) tlsConfig(host string) (*tls.Config, error) {
	full := e.SSLMode == pq.SSLModeVerifyFull
	c := &tls.Config{
		MinVersion: tlsVersions[e.SSLMinProtocolVersion], MaxVersion: tlsVersions[e.SSLMaxProtocolVersion],
		InsecureSkipVerify: !full, // the other modes check less, below
	}
	if e.SSLSNI || full {
		c.ServerName = host
	}
	if e.SSLNegotiation == pq.SSLNegotiationDirect {
		c.NextProtos = []string{"postgresql"}
	}
	verify := full || e.SSLMode == pq.SSLModeVerifyCA
	roots, err := e.roots(verify)
	if err != nil {
		return nil, err
	}
	if roots != nil {
		if c.RootCAs = x509.NewCertPool(); !c.RootCAs.AppendCertsFromPEM(roots) {
			return nil, errors.New("sslrootcert holds no certificate")
		}
	}
	if !full && (verify || roots != nil) {
		c.VerifyConnection = func(s tls.ConnectionState) error {
			o := x509.VerifyOptions{Roots: c.RootCAs, Intermediates: x509.NewCertPool()}
			for _, link := range s.PeerCertificates[1:] {
				o.Intermediates.AddCert(link)
			}
			_, err := s.PeerCertificates[0].Verify(o)
			return err
		}
	}
	own, err := e.certificate()
	if len(own.Certificate) > 0 {
		own.Certificate = append(own.Certificate, intermediates(roots)...)
		c.GetClientCertificate = func(*tls.CertificateRequestInfo) (*tls.Certificate, error) { return &own, nil }
	}
	return c, err
}

// roots returns nil if the system's are meant, or none.
func (e endpoint) roots(required bool) ([]byte, error) {
	switch path := cmp.Or(e.SSLRootCert, defaultFile("root.crt")); {
	case e.SSLRootCert == "system", e.SSLInline && e.SSLRootCert == "":
	case e.SSLInline:
		return []byte(e.SSLRootCert), nil
	case exists(path), required && e.SSLRootCert != "":
		return os.ReadFile(path)
	}
	return nil, nil
}

// certificate returns the client's, which is empty if there is none.
func (e endpoint) certificate() (tls.Certificate, error) {
	if e.SSLInline {
		return tls.X509KeyPair([]byte(e.SSLCert), []byte(e.SSLKey))
	}
	if path := cmp.Or(e.SSLCert, defaultFile("postgresql.crt")); exists(path) {
		return tls.LoadX509KeyPair(path, cmp.Or(e.SSLKey, defaultFile("postgresql.key")))
	}
	return tls.Certificate{}, nil
}

// intermediates returns the authorities in a bundle that another has signed. The server
// may need them to verify the client.
func intermediates(bundle []byte) (chain [][]byte) {
	for block, rest := pem.Decode(bundle); block != nil; block, rest = pem.Decode(rest) {
		if c, err := x509.ParseCertificate(block.Bytes); err == nil && c.IsCA && string(c.RawIssuer) != string(c.RawSubject) {
			chain = append(chain, block.Bytes)
		}
	}
	return chain
}

func defaultFile(name string) string {
	home, _ := os.UserHomeDir()
	dir := ".postgresql"
	if runtime.GOOS == "windows" {
		home, dir = os.Getenv("APPDATA"), "postgresql"
	} else if home == "" {
		if u, err := user.Current(); err == nil {
			home = u.HomeDir
		}
	}
	if home == "" {
		return ""
	}
	return filepath.Join(home, dir, name)
}

func exists(path string) bool {
	_, err := os.Stat(path)
	return err == nil
}
