package txcachetest_test

import (
	"context"
	"fmt"
	"log"

	"github.com/DATA-DOG/go-sqlmock"

	"github.com/txcache/txcache"
	"github.com/txcache/txcache/memo"
	"github.com/txcache/txcache/txcachetest"
)

var itemName = memo.Cacheable("itemName", func(ctx context.Context, q memo.Querier, id int) (name string, err error) {
	err = q.QueryRowContext(ctx, "SELECT name FROM items WHERE id = $1", id).Scan(&name)
	return name, err
})

// The mock answers each expectation once, so a call that needs none has hit.
func Example() {
	ctx := context.Background()
	db, mock, err := txcachetest.Wrap(sqlmock.New())
	if err != nil {
		log.Fatal(err)
	}
	defer db.Close()

	mock.ExpectQuery("FROM items").WithArgs(7).WillReturnRows(mock.NewRows([]string{"name"}).AddRow("lamp"))
	fmt.Println(itemName(ctx, db, 7)) // a miss
	fmt.Println(itemName(ctx, db, 7)) // a hit

	mock.Write("users")
	fmt.Println(itemName(ctx, db, 7)) // still a hit

	mock.Write("items")
	mock.ExpectQuery("FROM items").WithArgs(7).WillReturnRows(mock.NewRows([]string{"name"}).AddRow("lantern"))
	fmt.Println(itemName(ctx, db, 7)) // a miss

	fmt.Printf("%+v %v\n", txcache.Stats(db).Functions["itemName"], mock.ExpectationsWereMet())
	// Output:
	// lamp <nil>
	// lamp <nil>
	// lamp <nil>
	// lantern <nil>
	// {Hits:2 Misses:2} <nil>
}

// A write that the code under test makes needs no declaring.
func Example_ownWrite() {
	ctx := context.Background()
	db, mock, err := txcachetest.Wrap(sqlmock.New())
	if err != nil {
		log.Fatal(err)
	}
	defer db.Close()
	mock.ExpectQuery("FROM items").WillReturnRows(mock.NewRows([]string{"name"}).AddRow("lamp"))
	mock.ExpectExec("UPDATE items").WillReturnResult(sqlmock.NewResult(0, 1))
	mock.ExpectQuery("FROM items").WillReturnRows(mock.NewRows([]string{"name"}).AddRow("lantern"))

	fmt.Println(itemName(ctx, db, 7))
	if _, err := db.ExecContext(ctx, "UPDATE items SET name = 'lantern' WHERE id = 7"); err != nil {
		log.Fatal(err)
	}
	fmt.Println(itemName(ctx, db, 7))
	// Output:
	// lamp <nil>
	// lantern <nil>
}

func ExampleMock_View() {
	ctx := context.Background()
	bargains := memo.Cacheable("bargains", func(ctx context.Context, q memo.Querier, _ struct{}) (n int, err error) {
		err = q.QueryRowContext(ctx, "SELECT count(*) FROM bargains").Scan(&n)
		return n, err
	})
	db, mock, err := txcachetest.Wrap(sqlmock.New())
	if err != nil {
		log.Fatal(err)
	}
	defer db.Close()
	mock.View("bargains", "items", "prices")
	mock.ExpectQuery("FROM bargains").WillReturnRows(mock.NewRows([]string{"count"}).AddRow(3))
	mock.ExpectQuery("FROM bargains").WillReturnRows(mock.NewRows([]string{"count"}).AddRow(4))

	fmt.Println(bargains(ctx, db, struct{}{}))
	fmt.Println(bargains(ctx, db, struct{}{}))
	mock.Write("prices")
	fmt.Println(bargains(ctx, db, struct{}{}))
	// Output:
	// 3 <nil>
	// 3 <nil>
	// 4 <nil>
}
