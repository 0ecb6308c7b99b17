package metrics_test

import (
	"context"
	"fmt"
	"log"
	"strings"

	"github.com/DATA-DOG/go-sqlmock"
	"github.com/prometheus/client_golang/prometheus"

	"github.com/txcache/txcache/memo"
	"github.com/txcache/txcache/metrics"
	"github.com/txcache/txcache/txcachetest"
)

func ExampleNewCollector() {
	// An application has sql.Open("txcache", dsn) here.
	db, mock, err := txcachetest.Wrap(sqlmock.New())
	if err != nil {
		log.Fatal(err)
	}
	defer db.Close()
	mock.ExpectQuery("FROM bids").WillReturnRows(mock.NewRows([]string{"count"}).AddRow(4))

	registry := prometheus.NewRegistry()
	registry.MustRegister(metrics.NewCollector(db, "shop"))

	bids := memo.Cacheable("bids", func(ctx context.Context, q memo.Querier, item int) (n int, err error) {
		err = q.QueryRowContext(ctx, "SELECT count(*) FROM bids WHERE item = $1", item).Scan(&n)
		return n, err
	})
	for range 3 {
		if _, err := bids(context.Background(), db, 7); err != nil {
			log.Fatal(err)
		}
	}

	// An application serves the registry with promhttp.HandlerFor.
	families, err := registry.Gather()
	if err != nil {
		log.Fatal(err)
	}
	for _, f := range families {
		if strings.HasPrefix(f.GetName(), "txcache_function_") {
			fmt.Println(f.GetName(), f.GetMetric()[0].GetCounter().GetValue())
		}
	}
	// Output:
	// txcache_function_hits_total 2
	// txcache_function_misses_total 1
}
