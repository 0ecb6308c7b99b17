package hazards

import (
	"context"
	"fmt"
	"sync"
	"testing"

	"github.com/txcache/txcache/memo"
)

const accounts = `CREATE TABLE acct (id int PRIMARY KEY, v int NOT NULL); INSERT INTO acct SELECT i, 0 FROM generate_series(0, 99) i`

func balance(ctx context.Context, q memo.Querier, id int) (v int, err error) {
	err = q.QueryRowContext(ctx, "SELECT v FROM acct WHERE id = $1", id).Scan(&v)
	return v, err
}

// A function may rely on what holds in every snapshot.
func TestFunctionNeverActsOnATornState(t *testing.T) {
	w := once(t, accounts)
	between := func(int) {}
	pair := memo.Cacheable("pair", func(ctx context.Context, q memo.Querier, id int) (string, error) {
		a, err := balance(ctx, q, id)
		if err != nil {
			return "", err
		}
		between(id)
		b, err := balance(ctx, q, id+1)
		return []string{"even"}[a+b], err
	})
	for id := 0; id < 10; id += 2 {
		_, err := pair(w.Context(), w.db, id)
		w.must(err)
	}
	between = func(id int) {
		between = func(int) {}
		w.write(fmt.Sprintf("UPDATE acct SET v = CASE WHEN id = %d THEN -1 ELSE 1 END WHERE id IN (%[1]d, %[1]d + 1)", id))
	}
	defer func() {
		if p := recover(); p != nil {
			t.Error("the caller got a panic:", p)
		}
	}()
	_, err := pair(w.Context(), w.db, 20)
	w.must(err)
}

func TestPanicOverATruncatedTableIsTakenBack(t *testing.T) {
	w := once(t, accounts+"; CREATE TABLE other AS TABLE acct")
	reload := sync.OnceFunc(func() { w.write("TRUNCATE acct; INSERT INTO acct TABLE other") })
	first := memo.Cacheable("first", func(ctx context.Context, q memo.Querier, _ int) (int, error) {
		w.query("SELECT v FROM other WHERE id = 1")(ctx, q)
		reload()
		v, err := balance(ctx, q, 1)
		if err != nil {
			panic(err)
		}
		return v, nil
	})
	_, err := first(w.Context(), w.db, 0)
	w.must(err)
	w.hit(func() { _, err = first(w.Context(), w.db, 0) })
	w.must(err)
}
