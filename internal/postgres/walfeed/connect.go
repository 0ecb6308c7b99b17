package walfeed

import (
	"cmp"
	"context"
	"crypto/tls"
	"database/sql/driver"
	"errors"
	"fmt"
	"net"
	"reflect"
	"strconv"
	"strings"

	"github.com/jackc/pgx/v5/pgconn"
	"github.com/lib/pq"

	"github.com/txcache/txcache/internal/postgres/wire"
)

const (
	// StreamName is the application_name of the replication connection.
	StreamName = "txcache feed"
	// maxMessage bounds one message, which holds a whole old and new row. A larger
	// one ends the stream.
	maxMessage = 64 << 20
)

// An endpoint is where lib/pq connects, and how. lib/pq cannot speak the replication
// protocol, so pgconn goes the same way.
type endpoint struct {
	pq.Config
	dialer pq.Dialer
}

// endpointOf reads a lib/pq connector's fields, for which that has no methods.
func endpointOf(base driver.Connector) (endpoint, error) {
	var e endpoint
	if n, ok := base.(*pq.NoticeHandlerConnector); ok {
		base = n.Connector
	}
	c, _ := base.(*pq.Connector)
	if c == nil || !readField(c, "cfg", &e.Config) || !readField(c, "dialer", &e.dialer) {
		return e, fmt.Errorf("txcache: txcache_feed=wal cannot tell where a %T connects; "+
			"use sql.Open, or give NewConnector the result of pq.NewConnector and wrap the outside", base)
	}
	if e.SSLMode != pq.SSLModeDisable && (e.SSLInline || strings.HasPrefix(string(e.SSLMode), "pqgo-")) {
		return e, errors.New("txcache: txcache_feed=wal supports neither sslinline nor a registered TLS configuration; " +
			"name files in sslcert, sslkey and sslrootcert")
	}
	return e, nil
}

func readField[T any](c *pq.Connector, name string, to *T) bool {
	field := reflect.ValueOf(c).Elem().FieldByName(name)
	if !field.IsValid() || field.Type() != reflect.TypeFor[T]() {
		return false
	}
	*to = *(*T)(field.Addr().UnsafePointer())
	return true
}

// connect opens a replication connection to the first host that is a primary.
// Every socket that it or the connection opens is closed when life ends.
func (e endpoint) connect(ctx, life context.Context) (*pgconn.PgConn, error) {
	var failures []error
	for _, host := range append([]pq.ConfigMultihost{{Host: e.Host, Hostaddr: e.Hostaddr, Port: e.Port}}, e.Multi...) {
		cfg, err := e.config(host)
		if err != nil {
			return nil, err
		}
		cfg.DialFunc = func(ctx context.Context, network, address string) (net.Conn, error) {
			ctx, cancel := context.WithCancel(ctx)
			defer cancel()
			defer context.AfterFunc(life, cancel)()
			socket, err := e.dial(ctx, network, address)
			if err == nil {
				context.AfterFunc(life, func() { socket.Close() })
			}
			return socket, err
		}
		conn, err := pgconn.ConnectConfig(ctx, cfg)
		if err == nil {
			return conn, nil
		}
		failures = append(failures, err)
	}
	return nil, errors.Join(failures...)
}

func (e endpoint) dial(ctx context.Context, network, address string) (net.Conn, error) {
	switch d := e.dialer.(type) {
	case *wire.NetDialer: // which would take this for a request to cancel, and soon close it
		return d.Dialer.DialContext(ctx, network, address)
	case pq.DialerContext:
		return d.DialContext(ctx, network, address)
	}
	return e.dialer.DialTimeout(network, address, connectTimeout)
}

func (e endpoint) config(host pq.ConfigMultihost) (*pgconn.Config, error) {
	address := host.Host
	if host.Hostaddr.IsValid() {
		address = host.Hostaddr.String()
	}
	var dsn strings.Builder
	escape := strings.NewReplacer(`\`, `\\`, `'`, `\'`)
	for key, value := range map[string]string{
		"host": cmp.Or(host.Host, address), "port": strconv.Itoa(int(host.Port)), "user": e.User, "dbname": cmp.Or(e.Database, e.User),
		"passfile": e.Passfile, "options": e.Options, "krbsrvname": e.KrbSrvname, "krbspn": e.KrbSpn,
		"sslmode": string(cmp.Or(e.SSLMode, pq.SSLModeRequire)), "sslnegotiation": string(e.SSLNegotiation),
		"sslcert": e.SSLCert, "sslkey": e.SSLKey, "sslrootcert": e.SSLRootCert,
		"sslsni":               map[bool]string{false: "0", true: "1"}[e.SSLSNI],
		"target_session_attrs": "primary", "replication": "database", "application_name": StreamName, "client_encoding": "UTF8",
	} {
		if value != "" {
			fmt.Fprintf(&dsn, "%s='%s' ", key, escape.Replace(value))
		}
	}
	cfg, err := pgconn.ParseConfig(dsn.String())
	if err != nil {
		return nil, err
	}
	// Set here, the password is in no error's text.
	cfg.Password, cfg.MaxProtocolMessageBodyLen = cmp.Or(e.Password, cfg.Password), maxMessage
	// The dialer resolves names, since it may be a tunnel.
	cfg.LookupFunc = func(context.Context, string) ([]string, error) { return []string{address}, nil }
	if e.SSLMinProtocolVersion == pq.SSLProtocolVersionTLS13 && cfg.TLSConfig != nil {
		cfg.TLSConfig.MinVersion = tls.VersionTLS13
	}
	return cfg, nil
}
