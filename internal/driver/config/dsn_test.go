package config

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/txcache/txcache/internal/cli/pgserver"
)

func TestMain(m *testing.M) {
	pgserver.ForgetEnv()
	os.Exit(m.Run())
}

func TestSpellingsOfOneDSN(t *testing.T) {
	const (
		url   = "://ann:p%40ss@db:5433/shop?txcache_size=1GB&search_path=sales"
		pairs = "host=db port=5433 user=ann password=p@ss dbname=shop search_path=sales "
	)
	for _, dsn := range []string{
		"postgres" + url, "postgresql" + url, "POSTGRES" + url, "PostgreSQL" + url, " postgres" + url, "postgres" + url + "\r\n",
		"\ufeffpostgres" + url, "\u00a0postgres" + url + " ", `"postgres` + url + `"`, " 'postgres" + url + "'\n", "“postgres" + url + "”",
		"postgres://ann:p@ss@db:5433/shop?TXCACHE_SIZE=1gib&search_path=sales",
		pairs + "txcache_size=1GB", pairs + "TXCACHE_SIZE = '1024 MB'\r\n", `"` + pairs + `Txcache_Size=1g"`, "\ufeff" + pairs + "txcache_size=1073741824",
	} {
		d, err := ParseDSN(dsn)
		if err != nil {
			t.Errorf("%q: %v", dsn, err)
			continue
		}
		got := fmt.Sprintln(d.PQ.Host, d.PQ.Port, d.PQ.User, d.PQ.Password, d.PQ.Database, d.PQ.Runtime, d.Size)
		if want := "db 5433 ann p@ss shop map[search_path:sales] 1073741824\n"; got != want {
			t.Errorf("%q gives %q, want %q", dsn, got, want)
		}
	}
}

func TestUnusualValuesAreKept(t *testing.T) {
	for dsn, want := range map[string]string{
		`password=ends\ `:                                   "Password:ends  ",
		`password='a password=b'`:                           "Password:a password=b ",
		"postgres://db/a%40b":                               "Database:a@b ",
		"postgres://db:5432/shop?user=ann@server":           "User:ann@server ",
		"host=@abstract":                                    "Host:@abstract ",
		"host=/run/pg@15":                                   "Host:/run/pg@15 ",
		"app.url=https://ann:key@example.com":               "app.url:https://ann:key@example.com",
		"options='-c app.password=x -c app.u=a://b:c@d'":    "Options:-c app.password=x",
		"postgres://db/shop?txcache_redis=redis://:key@r:1": "Redis:redis://:key@r:1 ",
	} {
		d, err := ParseDSN(dsn)
		if err != nil {
			t.Errorf("%q: %v", dsn, err)
		} else if got := fmt.Sprintf("%+v %+v", d.Config, *d.PQ); !strings.Contains(got, want) {
			t.Errorf("%q gives %s, which lacks %q", dsn, got, want)
		}
	}
}

func TestMistakesNameTheCauseAndHideThePassword(t *testing.T) {
	services := filepath.Join(t.TempDir(), "services")
	if err := os.WriteFile(services, []byte("[shop]\npassword hunter2\n"), 0o600); err != nil {
		t.Fatal(err)
	}
	t.Setenv("PGSERVICEFILE", services)
	for cause, dsns := range map[string][]string{
		"not a valid URL": {"postgres://ann:hunter2@db:port/shop", "postgres://ann:hunter2/x@db", "postgres://ann:hunter2%@db", "postgres://ann:my hunter2@db"},
		"@ after its host": {
			"postgres://ann:1/hunter2@db/shop", "postgres://ann:p@hunter2/x@db", "postgres://ann:1#hunter2@db", "postgres://ann:1?hunter2@db/shop?sslmode=disable",
			"postgres://db?txcache_redis=redis://ann:a&hunter2@cache",
		},
		"key=value pairs": {
			"mysql://ann:hunter2@db/shop?tls=true", `"postgres://ann:hunter2@db/shop?sslmode=disable`, "postgres:/ann:hunter2@db", "ann:hunter2@db/shop",
			"jdbc:postgresql://db/shop?user=ann&password=hunter2", "password=my hunter2", `password="my hunter2"`, "txcache_redis:redis://:hunter2@cache?timeout=1s",
		},
		"value of host":         {"host=db;password=hunter2", "host=db,password=hunter2", "host= password=hunter2"},
		"value of user":         {"user= password=hunter2", "user= txcache_redis=redis://:hunter2@cache"},
		"value of dbname":       {"dbname=postgres://ann:hunter2@db/shop", "postgres://db/shop&password=hunter2", "postgres://db/shop password=hunter2"},
		"value of Server":       {"Server=db;Pwd=hunter2"},
		"value of DATABASE_URL": {"DATABASE_URL=postgres://ann:hunter2@db/shop"},
		"value of txcache_feed": {"txcache_feed= password=hunter2"},
		"host has an @":         {"host=ann:hunter2@db"},
		`"port"`:                {"port= password=hunter2", "port=5432;password=hunter2"},
		`"sslmode"`:             {"postgres://db?sslmode=disable?password=hunter2"},
		`"disabled"`:            {"sslmode=disabled password=hunter2"},
		"missing '='":           {"service=shop"},
		"txcache_size, ":        {"txcache_sise=1MB password=hunter2"},
		"such as 256MB":         {"txcache_size=big", "txcache_size=0", "txcache_size=1XB", "txcache_max_entry=-1"},
		"such as 1s":            {"txcache_staleness=1", "txcache_staleness=-1s"},
		"from 1":                {"txcache_max_pins=0"},
	} {
		for _, dsn := range dsns {
			_, err := ParseDSN(dsn)
			if text := fmt.Sprint(err); !strings.HasPrefix(text, "txcache: ") || !strings.Contains(text, cause) || strings.Contains(text, "hunter2") {
				t.Errorf("%q gives %q, want %q and no password", dsn, text, cause)
			}
		}
	}
}

func TestDefaultsAndBounds(t *testing.T) {
	complete := func(dsn string) (Config, error) {
		d, err := ParseDSN(dsn)
		if err == nil {
			err = d.complete()
		}
		return d.Config, err
	}
	if c, err := complete(""); err != nil || c.Staleness != time.Second || c.Size != 256<<20 || c.MaxPins != 8 || c.Feed != TriggerFeed || c.Logger == nil {
		t.Errorf("the defaults are %+v, %v", c, err)
	}
	if c, err := complete("txcache_staleness=0"); err != nil || c.Staleness != time.Nanosecond {
		t.Errorf("a staleness of 0 gives %v, %v", c.Staleness, err)
	}
	for dsn, want := range map[string]string{
		"txcache_size=1KB":                       "from 1MB to 1TB",
		"txcache_size=2TB":                       "from 1MB to 1TB",
		"txcache_size=2MB txcache_max_entry=3MB": "within txcache_size",
		"txcache_feed=log":                       "trigger or wal",
		"txcache_feed=wal":                       "txcache/walfeed",
		"txcache_redis=redis://cache":            "txcache/cluster",
	} {
		if _, err := complete(dsn); !strings.Contains(fmt.Sprint(err), want) {
			t.Errorf("%q gives %v, want %q", dsn, err, want)
		}
	}
}
