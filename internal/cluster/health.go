package cluster

import (
	"encoding/json"
	"net/http"
	"time"
)

// The roles of a daemon. It is healthy as a leader or a standby.
const (
	roleStarting = "starting"
	roleLeader   = "leader"
	roleStandby  = "standby"
	roleFailing  = "failing"
	roleStopped  = "stopped"
)

// stuckAfter is how long a daemon may go without a report and still be healthy.
const stuckAfter = 10 * time.Second

// health is what the daemon says of itself.
type health struct {
	Role      string `json:"role"`
	Problem   string `json:"problem,omitempty"`
	Nodes     int    `json:"nodes"`
	Pins      int    `json:"pins"`
	FeedReads uint64 `json:"feed_reads"`
	Refusals  uint64 `json:"refusals"`

	at     time.Time
	logged time.Time
}

// become notes the daemon's role. It logs a change, and a lasting failure now and then.
func (d *Daemon) become(role string, problem error) {
	h := &d.health
	news := role != h.Role || problem != nil && time.Since(h.logged) > relogAfter
	if h.Role, h.Problem = role, ""; problem != nil {
		h.Problem = problem.Error()
	}
	if d.report(); !news {
		return
	}
	if h.logged = time.Now(); problem != nil {
		d.log.Warn("txcache: the daemon cannot serve; retrying", "role", role, "reason", h.Problem)
	} else {
		d.log.Info("txcache: the daemon has a new role", "role", role)
	}
}

func (d *Daemon) report() {
	h := d.health
	h.Nodes, h.Pins, h.at = len(d.table.members), len(d.table.pins), time.Now()
	d.reported.Store(&h)
}

// ServeHTTP reports the daemon's health as JSON, with status 200 or 503.
func (d *Daemon) ServeHTTP(w http.ResponseWriter, _ *http.Request) {
	h := *d.reported.Load()
	if time.Since(h.at) > stuckAfter {
		h.Role, h.Problem = roleFailing, "the daemon is stuck"
	}
	w.Header().Set("Content-Type", "application/json")
	if h.Role != roleLeader && h.Role != roleStandby {
		w.WriteHeader(http.StatusServiceUnavailable)
	}
	_ = json.NewEncoder(w).Encode(h)
}
