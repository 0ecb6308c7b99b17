package metrics

import (
	"database/sql"
	"os"
	"reflect"
	"strings"
	"testing"
	"time"

	"github.com/DATA-DOG/go-sqlmock"
	"github.com/google/go-cmp/cmp"
	"github.com/prometheus/client_golang/prometheus"

	"github.com/txcache/txcache"
)

// scrape returns each value under its type, name and label values.
func scrape(t *testing.T, collectors ...prometheus.Collector) map[string]float64 {
	t.Helper()
	registry := prometheus.NewPedanticRegistry()
	registry.MustRegister(collectors...)
	gathered, err := registry.Gather()
	if err != nil {
		t.Fatal(err)
	}
	values := map[string]float64{}
	for _, f := range gathered {
		for _, m := range f.GetMetric() {
			key := strings.ToLower(f.GetType().String()) + " " + f.GetName()
			for _, label := range m.GetLabel() {
				key += " " + label.GetName() + "=" + label.GetValue()
			}
			values[key] = m.GetCounter().GetValue() + m.GetGauge().GetValue()
		}
	}
	return values
}

func TestEveryStatisticIsExported(t *testing.T) {
	stats := txcache.Statistics{
		Hits: 1, Misses: 18, SharedHits: 2,
		MissKinds: txcache.MissKinds{NeverSeen: 3, Invalidated: 4, Evicted: 5, NoFittingPin: 6},
		Uncached:  map[string]uint64{"clock": 7, "too large": 8},
		Functions: map[string]txcache.FunctionStatistics{"page": {Hits: 9, Misses: 10}, "\xfe": {Hits: 20}, "\xff": {Hits: 1}},
		Entries:   11, Bytes: 12, Pins: 13, PinAge: 1500 * time.Millisecond, PinsTaken: 14,
		FeedLag: 250 * time.Millisecond, Resets: 15, Conflicts: 16, Ticks: 17,
	}
	for field, value := range reflect.ValueOf(stats).Fields() {
		if value.IsZero() {
			t.Errorf("Statistics.%s needs a metric, and a value in this test", field.Name)
		}
	}
	want := map[string]float64{
		"counter txcache_hits_total db_name=shop":                            1,
		"counter txcache_shared_hits_total db_name=shop":                     2,
		"counter txcache_misses_total db_name=shop kind=never_seen":          3,
		"counter txcache_misses_total db_name=shop kind=invalidated":         4,
		"counter txcache_misses_total db_name=shop kind=evicted":             5,
		"counter txcache_misses_total db_name=shop kind=no_fitting_pin":      6,
		"counter txcache_uncached_total db_name=shop reason=clock":           7,
		"counter txcache_uncached_total db_name=shop reason=too large":       8,
		"counter txcache_function_hits_total db_name=shop function=page":     9,
		"counter txcache_function_misses_total db_name=shop function=page":   10,
		"counter txcache_function_hits_total db_name=shop function=\uFFFD":   21,
		"counter txcache_function_misses_total db_name=shop function=\uFFFD": 0,
		"gauge txcache_entries db_name=shop":                                 11,
		"gauge txcache_memory_bytes db_name=shop":                            12,
		"gauge txcache_pins db_name=shop":                                    13,
		"gauge txcache_pin_age_seconds db_name=shop":                         1.5,
		"counter txcache_pins_taken_total db_name=shop":                      14,
		"gauge txcache_feed_lag_seconds db_name=shop":                        0.25,
		"counter txcache_ticks_total db_name=shop":                           17,
		"counter txcache_resets_total db_name=shop":                          15,
		"counter txcache_conflicts_total db_name=shop":                       16,
	}
	got := scrape(t, newCollector(func() txcache.Statistics { return stats }, "shop"))
	if diff := cmp.Diff(want, got); diff != "" {
		t.Error(diff)
	}
}

func TestDatabasesWithNoCacheShowZeros(t *testing.T) {
	db, _, err := sqlmock.New()
	if err != nil {
		t.Fatal(err)
	}
	defer db.Close()
	got := scrape(t, NewCollector(db, "other"), NewCollector((*sql.DB)(nil), "none"))
	for _, name := range []string{"other", "none"} {
		if _, ok := got["counter txcache_hits_total db_name="+name]; !ok {
			t.Errorf("%s has no series", name)
		}
	}
	for key, value := range got {
		if value != 0 {
			t.Errorf("%s is %v", key, value)
		}
	}
}

func TestEveryMetricIsDocumented(t *testing.T) {
	page, err := os.ReadFile("../docs/monitoring.md")
	if err != nil {
		t.Fatal(err)
	}
	for _, f := range families {
		if !strings.Contains(string(page), "`txcache_"+f.name) {
			t.Errorf("docs/monitoring.md lacks txcache_%s", f.name)
		}
	}
}
