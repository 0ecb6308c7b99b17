package cluster

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"strconv"
	"sync/atomic"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/txcache/txcache/internal/driver/config"
)

const (
	// defaultMaxPins is more than a node's, as the daemon pins for all of them.
	defaultMaxPins = 32
	// leadFor is how long a leader that has died keeps the others waiting.
	leadFor     = 2 * time.Second
	takeTimeout = 3 * time.Second

	// The time between periodic pins is a third of txcache_staleness, within these.
	minPeriod = 50 * time.Millisecond
	maxPeriod = time.Second
)

// claimScript makes ARGV[1] the leader for ARGV[2] milliseconds, unless another is.
// Zero ends its term.
var claimScript = redis.NewScript(`
if redis.pcall('GET', KEYS[1]) == ARGV[1] then
	return redis.call('PEXPIRE', KEYS[1], ARGV[2])
elseif ARGV[2] == '0' or redis.call('PTTL', KEYS[1]) >= 0 then
	return 0
end
redis.call('SET', KEYS[1], ARGV[1], 'PX', ARGV[2])
return 1`)

var (
	errDeposed  = errors.New("another daemon leads")
	errNewEpoch = errors.New("the server restarted, failed over or was restored")
)

// A Daemon takes the pins and reads the feed for all nodes of one database.
type Daemon struct {
	address *address
	feed    string
	period  time.Duration
	log     *slog.Logger
	id      string
	source  source

	// These belong to Run.
	epoch   uint64
	table   table
	backlog backlog
	health  health

	reported atomic.Pointer[health]
}

// NewDaemon checks the settings, and returns a Daemon that must be run. It does not
// connect.
func NewDaemon(db config.Database) (*Daemon, error) {
	if db.Redis == "" {
		return nil, errors.New("txcache: the daemon needs txcache_redis in its DSN, such as txcache_redis=redis://cache:6379")
	}
	a, err := parseAddress(db.Redis)
	if err != nil {
		return nil, err
	}
	db.MaxPins = cmp.Or(db.MaxPins, defaultMaxPins)
	backend, _, err := db.Backend()
	if err != nil {
		return nil, err
	}
	d := &Daemon{
		address: a, feed: db.Feed, period: min(max(db.Staleness/3, minPeriod), maxPeriod), log: db.Logger,
		id: strconv.FormatUint(newID(), 16), source: backend.(source), table: table{max: db.MaxPins},
	}
	d.health.Role = roleStarting
	d.report()
	return d, nil
}

// Run serves, or stands by, until ctx ends. It retries whatever fails, and leaves no
// pin behind. It may be called once.
func (d *Daemon) Run(ctx context.Context) {
	d.log.Info("txcache: the daemon is starting", "redis", d.address.seeds[0], "feed", d.feed,
		"period", d.period.Round(time.Millisecond).String(), "max_pins", d.table.max)
	for {
		err := d.attend(ctx)
		if ctx.Err() != nil {
			break
		}
		if errors.Is(err, errNewEpoch) {
			d.log.Warn("txcache: starting afresh", "reason", err.Error())
		} else {
			d.become(roleFailing, err)
		}
		d.rest(ctx)
	}
	d.table.reset()
	d.source.Close()
	d.become(roleStopped, nil)
}

// attend connects, and leads whenever it can, until something fails.
func (d *Daemon) attend(ctx context.Context) error {
	client, err := d.address.dial(ctx)
	if err != nil {
		return redisError(err)
	}
	defer client.Close()
	for ctx.Err() == nil {
		if err := d.identify(ctx); err != nil {
			return databaseError(err)
		}
		l := &link{client, newNamespace(d.epoch, d.feed)}
		if err = d.claim(ctx, l, leadFor); err == nil {
			err = d.lead(ctx, l)
		}
		if !errors.Is(err, errDeposed) {
			return err
		}
		d.become(roleStandby, nil)
		d.rest(ctx)
	}
	return ctx.Err()
}

// rest waits for a beat. The pins of an earlier term stay until their leases end, as
// transactions may be using them.
func (d *Daemon) rest(ctx context.Context) {
	d.table.sweep(time.Now())
	d.report()
	sleep(ctx, beat)
}

func (d *Daemon) identify(ctx context.Context) error {
	ctx, cancel := context.WithTimeout(ctx, takeTimeout)
	defer cancel()
	epoch, err := d.source.Epoch(ctx, false)
	if err == nil && epoch != d.epoch {
		d.epoch, d.backlog = epoch, backlog{}
		d.table.reset()
	}
	return err
}

// claim makes the daemon the leader for a while, or with zero gives that up.
func (d *Daemon) claim(ctx context.Context, l *link, term time.Duration) error {
	leads, err := claimScript.Run(ctx, l, []string{l.leader()}, d.id, term.Milliseconds()).Bool()
	if err == nil && !leads {
		return errDeposed
	}
	return redisError(err)
}

func redisError(err error) error {
	if err == nil {
		return nil
	}
	return fmt.Errorf("cannot use Redis: %w", err)
}

func databaseError(err error) error { return fmt.Errorf("cannot use PostgreSQL: %w", err) }
