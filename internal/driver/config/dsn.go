package config

import (
	"errors"
	"fmt"
	"maps"
	"net/url"
	"regexp"
	"slices"
	"strings"
	"unicode"

	"github.com/lib/pq"

	"github.com/txcache/txcache/internal/postgres/wire"
)

// ParseDSN splits a DSN into a lib/pq connector and our own settings. No error of its
// own holds a password. It also refuses a DSN whose password has strayed into another
// setting, since the errors of the resolver and the server would quote that.
func ParseDSN(dsn string) (Database, error) {
	base, err := readDSN(tidy(dsn))
	if err != nil {
		return Database{}, fmt.Errorf("txcache: bad DSN: %w", err)
	}
	var c Config
	if err := c.takeKeys(base.Runtime); err != nil {
		return Database{}, err
	}
	connector, err := pq.NewConnectorConfig(base)
	if err != nil {
		return Database{}, fmt.Errorf("txcache: bad DSN: %w", discreet(err))
	}
	connector.Dialer(new(wire.NetDialer))
	return Database{Config: c, Base: connector, PQ: &base}, nil
}

// takeKeys moves our keys from the settings for the server into c.
func (c *Config) takeKeys(settings map[string]string) error {
	for _, key := range slices.Sorted(maps.Keys(settings)) {
		name, ours := strings.CutPrefix(strings.ToLower(key), prefix)
		if !ours {
			continue
		}
		set := keys[name]
		if set == nil {
			return fmt.Errorf("txcache: unknown DSN key %s; the keys are %s", key,
				prefix+strings.Join(slices.Sorted(maps.Keys(keys)), ", "+prefix))
		}
		if err := set(c, settings[key]); err != nil {
			return fmt.Errorf("txcache: %s is %q; it must be %w", key, settings[key], err)
		}
		delete(settings, key)
	}
	return nil
}

var (
	errNotURL   = errors.New("it is not a valid URL; check its port, and percent-encode any punctuation in its password")
	errStrayAt  = errors.New("the URL has an @ after its host; percent-encode any punctuation in the password and the database's name")
	errNotPairs = errors.New(`it is neither a postgres:// URL nor key=value pairs, such as "host=db dbname=shop password='two words'"`)

	urlScheme   = regexp.MustCompile(`(?i)^postgres(ql)?://`)
	settingName = regexp.MustCompile(`^[\w.$[:^ascii:]-]+$`)
	passwordKey = regexp.MustCompile(`(?i)(^|[^\w.])((ssl|pg|sentinel_)?password|pwd)\s*=`)
	passwordURL = regexp.MustCompile(`://[^/]*:.*@`)
	quoted      = regexp.MustCompile(`"([^"\\]|\\.)*"`)
	plainWords  = regexp.MustCompile(`^"[\w ,.-]*"$`)
)

// tidy takes off what a DSN picks up when it is pasted, or kept in a file: a byte-order
// mark, space, and quotes around the whole.
func tidy(dsn string) string {
	blank := func(r rune) bool { return unicode.IsSpace(r) || r == '\ufeff' }
	bare := strings.TrimFunc(dsn, blank)
	for _, pair := range [][2]string{{`"`, `"`}, {"'", "'"}, {"`", "`"}, {"“", "”"}, {"‘", "’"}} {
		if inner, ok := strings.CutPrefix(bare, pair[0]); ok && strings.HasSuffix(inner, pair[1]) {
			return tidy(strings.TrimSuffix(inner, pair[1]))
		}
	}
	if scheme := urlScheme.FindString(bare); scheme != "" {
		return strings.ToLower(scheme) + bare[len(scheme):]
	}
	return strings.TrimLeftFunc(dsn, blank) // the last value may end in an escaped space
}

func readDSN(dsn string) (pq.Config, error) {
	if urlScheme.MatchString(dsn) {
		if err := checkURL(dsn); err != nil {
			return pq.Config{}, err
		}
	}
	c, err := pq.NewConfig(dsn)
	if err != nil {
		return c, discreet(err)
	}
	return c, checkSettings(&c)
}

// checkURL refuses a URL in which a /, ?, # or & may have cut a password in two.
func checkURL(dsn string) error {
	u, err := url.Parse(dsn)
	if err != nil {
		return errNotURL
	}
	_, rest, _ := strings.Cut(dsn, "://")
	rest, _, _ = strings.Cut(rest, "?")
	_, rest, _ = strings.Cut(rest, "/") // the path as it was typed
	rest += u.Fragment
	for pair := range strings.SplitSeq(u.RawQuery, "&") {
		key, _, _ := strings.Cut(pair, "=")
		rest += key
	}
	if strings.Contains(rest, "@") {
		return errStrayAt
	}
	return nil
}

// checkSettings looks for a password in the wrong place. After an empty value or a
// wrong separator, lib/pq reads the next pair as part of the value.
func checkSettings(c *pq.Config) error {
	hosts := c.Host
	for _, h := range c.Multi {
		hosts += "," + h.Host
	}
	for host := range strings.SplitSeq(hosts, ",") {
		if strings.LastIndex(host, "@") > 0 && host[0] != '/' && host[0] != '@' {
			return errors.New("its host has an @ in it; give user and password as keys of their own")
		}
	}
	values := map[string]string{
		"host": hosts, "user": c.User, "dbname": c.Database, "application_name": c.ApplicationName, "options": c.Options,
		"passfile": c.Passfile, "tz": c.TZ, "geqo": c.Geqo, "krbsrvname": c.KrbSrvname, "krbspn": c.KrbSpn,
	}
	if !c.SSLInline {
		values["sslcert"], values["sslkey"], values["sslrootcert"] = c.SSLCert, c.SSLKey, c.SSLRootCert
	}
	for key, value := range c.Runtime {
		if !settingName.MatchString(key) {
			return errNotPairs
		}
		// An application's own settings, such as app.url, may hold anything.
		if !strings.Contains(key, ".") && !strings.EqualFold(key, prefix+"redis") {
			values[key] = value
		}
	}
	for _, key := range slices.Sorted(maps.Keys(values)) {
		if passwordKey.MatchString(values[key]) || key != "options" && passwordURL.MatchString(values[key]) {
			return fmt.Errorf("the value of %s has a password in it; give one URL by itself, or key=value pairs with spaces between them and '' for an empty value", key)
		}
	}
	return nil
}

// discreet returns an error of lib/pq's parser without the quotations that may hold a password.
func discreet(err error) error {
	text := err.Error()
	if strings.HasPrefix(text, `missing "="`) {
		return errNotPairs
	}
	lone := strings.Contains(text, "missing '='") // a line of the service file
	return errors.New(quoted.ReplaceAllStringFunc(text, func(q string) string {
		if plainWords.MatchString(q) && !lone {
			return q
		}
		return `"..."`
	}))
}
