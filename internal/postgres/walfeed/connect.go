package walfeed

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net"
	"path/filepath"
	"reflect"
	"strconv"
	"strings"
	"time"

	"github.com/jackc/pgx/v5/pgconn"
	"github.com/lib/pq"

	"github.com/txcache/txcache/internal/driver/config"
	"github.com/txcache/txcache/internal/postgres/wire"
)

const (
	// StreamName is the application_name of the replication connection.
	StreamName = "txcache feed"
	// maxMessage bounds one message, which holds a whole old and new row. A larger
	// one ends the stream.
	maxMessage = 64 << 20
	// connectTimeout is how long each host has, unless connect_timeout says.
	connectTimeout = 10 * time.Second
)

// An endpoint is where lib/pq connects, and how. lib/pq cannot speak the replication
// protocol, so pgconn goes the same way.
type endpoint struct {
	pq.Config
	dialer pq.Dialer
}

func endpointOf(d config.Database) (endpoint, error) {
	e := endpoint{dialer: new(wire.NetDialer)}
	base := d.Base
	if n, ok := base.(*pq.NoticeHandlerConnector); ok {
		base = n.Connector
	}
	if d.PQ != nil {
		e.Config = *d.PQ
	} else if c, _ := base.(*pq.Connector); c == nil || !readField(c, &e.Config) || !readField(c, &e.dialer) {
		return e, fmt.Errorf("txcache: txcache_feed=wal cannot tell where a %T connects; "+
			"use sql.Open, or give NewConnector the result of pq.NewConnector and wrap the outside", base)
	}
	if strings.HasPrefix(string(e.SSLMode), "pqgo-") {
		return e, errors.New("txcache: txcache_feed=wal cannot read a TLS configuration from pq.RegisterTLSConfig; " +
			"use sslcert, sslkey and sslrootcert")
	}
	return e, nil
}

// readField copies the one field of type T from a connector that the user made, for
// which lib/pq has no method. It relies on no name or position, and fails rather than guess.
func readField[C, T any](connector *C, to *T) bool {
	found := 0
	for v, i := reflect.ValueOf(connector).Elem(), 0; i < v.NumField(); i++ {
		if field := v.Field(i); field.Type() == reflect.TypeFor[T]() {
			*to = *(*T)(field.Addr().UnsafePointer())
			found++
		}
	}
	return found == 1
}

// connect opens a replication connection to the first host that is a primary. Every
// socket that it or the connection opens goes through adopt.
func (e endpoint) connect(ctx context.Context, adopt func(net.Conn) net.Conn) (*pgconn.PgConn, error) {
	var failures []error
	for _, host := range append([]pq.ConfigMultihost{{Host: e.Host, Hostaddr: e.Hostaddr, Port: e.Port}}, e.Multi...) {
		network, address := addressOf(host)
		for _, secure := range e.attempts(network) {
			cfg, err := e.config(host, secure)
			if err != nil {
				failures = append(failures, err)
				continue
			}
			cfg.DialFunc = func(ctx context.Context, _, _ string) (net.Conn, error) {
				start := time.Now()
				socket, err := e.dial(ctx, network, address)
				if err != nil {
					return nil, err
				}
				narrow(socket, time.Since(start))
				return adopt(socket), nil
			}
			conn, err := pgconn.ConnectConfig(ctx, cfg)
			if err == nil {
				return conn, nil
			}
			if failures = append(failures, err); pgconn.Timeout(err) {
				break
			}
		}
	}
	return nil, errors.Join(failures...)
}

func addressOf(host pq.ConfigMultihost) (network, address string) {
	port := strconv.Itoa(int(host.Port))
	switch {
	case host.Hostaddr.IsValid():
		return "tcp", net.JoinHostPort(host.Hostaddr.String(), port)
	case filepath.IsAbs(host.Host), strings.HasPrefix(host.Host, "@"):
		return "unix", filepath.Join(host.Host, ".s.PGSQL."+port)
	}
	return "tcp", net.JoinHostPort(host.Host, port)
}

// attempts says whether each try at a host is with TLS.
func (e endpoint) attempts(network string) []bool {
	switch {
	case network == "unix", e.SSLMode == pq.SSLModeDisable:
		return []bool{false}
	case e.SSLMode == pq.SSLModeAllow:
		return []bool{false, true}
	case e.SSLMode == pq.SSLModePrefer:
		return []bool{true, false}
	}
	return []bool{true}
}

func (e endpoint) patience() time.Duration {
	if e.ConnectTimeout > 0 {
		return e.ConnectTimeout
	}
	return connectTimeout
}

func (e endpoint) dial(ctx context.Context, network, address string) (net.Conn, error) {
	switch d := e.dialer.(type) {
	case *wire.NetDialer: // which would take this for a request to cancel, and soon close it
		return d.Dialer.DialContext(ctx, network, address)
	case pq.DialerContext:
		return d.DialContext(ctx, network, address)
	}
	return e.dialer.DialTimeout(network, address, e.patience())
}

// config leaves only the password file to pgconn. lib/pq has read the environment, and
// has rules of its own for certificates.
func (e endpoint) config(host pq.ConfigMultihost, secure bool) (*pgconn.Config, error) {
	var dsn strings.Builder
	dsn.WriteString("sslmode=disable sslnegotiation=postgres sslcert='' sslkey='' sslrootcert='' target_session_attrs=primary replication=database")
	escape := strings.NewReplacer(`\`, `\\`, `'`, `\'`)
	for key, value := range map[string]string{
		"host": cmp.Or(host.Host, "localhost"), "port": strconv.Itoa(int(host.Port)), "user": e.User, "dbname": cmp.Or(e.Database, e.User),
		"passfile": e.Passfile, "options": e.Options, "krbsrvname": e.KrbSrvname, "krbspn": e.KrbSpn,
		"application_name": StreamName, "client_encoding": "UTF8",
	} {
		if value != "" {
			fmt.Fprintf(&dsn, " %s='%s'", key, escape.Replace(value))
		}
	}
	cfg, err := pgconn.ParseConfig(dsn.String())
	if err != nil {
		return nil, err
	}
	// Set here, the password is in no error's text.
	cfg.Password, cfg.MaxProtocolMessageBodyLen, cfg.ConnectTimeout = cmp.Or(e.Password, cfg.Password), maxMessage, e.patience()
	// The dialer resolves names, since it may be a tunnel.
	cfg.LookupFunc = func(_ context.Context, name string) ([]string, error) { return []string{name}, nil }
	if secure {
		if cfg.TLSConfig, err = e.tlsConfig(host.Host); err != nil {
			return nil, err
		}
		cfg.SSLNegotiation = string(e.SSLNegotiation)
	}
	return cfg, nil
}
