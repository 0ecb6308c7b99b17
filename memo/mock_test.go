package memo_test

import (
	"context"
	"fmt"
	"strings"
	"testing"

	"github.com/DATA-DOG/go-sqlmock"
	"github.com/google/go-cmp/cmp"

	"github.com/txcache/txcache/memo"
)

func TestJustRunsOnSqlmock(t *testing.T) {
	var matched []string
	db, mock, err := sqlmock.New(sqlmock.QueryMatcherOption(sqlmock.QueryMatcherFunc(func(want, got string) error {
		matched = append(matched, got)
		return sqlmock.QueryMatcherEqual.Match(want, got)
	})))
	if err != nil {
		t.Fatal(err)
	}
	defer db.Close()
	conn, err := db.Conn(t.Context())
	if err != nil {
		t.Fatal(err)
	}
	defer conn.Close()
	mock.ExpectBegin()
	tx, err := db.Begin()
	if err != nil {
		t.Fatal(err)
	}

	var got []string
	for i, q := range []memo.Querier{db, db, conn, tx, tx} {
		mock.ExpectQuery(nameSQL).WithArgs(1).WillReturnRows(sqlmock.NewRows([]string{"name"}).AddRow(fmt.Sprint("name", i)))
		name, err := itemName(t.Context(), q, 1)
		if err != nil {
			t.Fatal(err)
		}
		got = append(got, name)
	}
	mock.ExpectCommit()
	if err := tx.Commit(); err != nil {
		t.Error(err)
	}
	if err := mock.ExpectationsWereMet(); err != nil {
		t.Error(err)
	}
	if diff := cmp.Diff([]string{"name0", "name1", "name2", "name3", "name4"}, got); diff != "" {
		t.Error(diff)
	}
	for _, text := range matched {
		if text != nameSQL {
			t.Errorf("the mock was sent %q", text)
		}
	}
}

func TestJustRunsWithNoHandle(t *testing.T) {
	double := memo.Cacheable("double", func(_ context.Context, _ memo.Querier, n int) (int, error) { return 2 * n, nil })
	if got, err := double(t.Context(), nil, 2); got != 4 || err != nil {
		t.Errorf("got %d, %v", got, err)
	}
}

func TestRefusesWhatItCannotCopy(t *testing.T) {
	type page struct{ Updates chan int }
	defer func() {
		if got := fmt.Sprint(recover()); !strings.HasPrefix(got, "txcache:") || !strings.Contains(got, "Updates") || !strings.Contains(got, `"page"`) {
			t.Errorf("got %q, want a panic that names the field and the function", got)
		}
	}()
	memo.Cacheable("page", func(context.Context, memo.Querier, int) (page, error) { return page{}, nil })
}
