package txcachetest_test

import (
	"errors"
	"testing"

	"github.com/google/go-cmp/cmp"
	"github.com/lib/pq"
)

func TestOwnWrites(t *testing.T) {
	both := []string{items, users}
	for text, want := range map[string][]string{
		"INSERT INTO public.items SELECT * FROM users":                   {items},
		"INSERT INTO items VALUES (1) ON CONFLICT DO UPDATE SET users=1": {items},
		`UPDATE ONLY "items" SET name = u.name FROM users u`:             {items},
		"DELETE FROM users USING items":                                  {users},
		"MERGE INTO items USING users ON true WHEN MATCHED THEN DELETE":  {items},
		"WITH x AS (DELETE FROM items RETURNING *) TABLE x":              {items},
		"WITH x AS (TABLE items) UPDATE users SET name = ''":             {users},
		"COPY items (name) FROM STDIN":                                   {items},
		"TRUNCATE TABLE items, ONLY public.users":                        both,
		"TRUNCATE items CASCADE":                                         both,
		"DELETE FROM items; DELETE FROM users":                           both,
		"ALTER TABLE bids ADD note text":                                 both,
		"CALL tidy()":                                                    both,
		"SET search_path = other":                                        both,
		"SELECT set_config('app.tenant', 'a', false)":                    both,
		"UPDATE bids SET note = 'DELETE FROM items'":                     nil,
		"SELECT 1 FROM items FOR UPDATE OF items":                        nil,
		"COPY (SELECT 1 FROM items) TO STDOUT":                           nil,
		"SELECT set_config('app.tenant', 'a', true)":                     nil,
		"LOCK items": nil,
	} {
		t.Run(text, func(t *testing.T) {
			f := newFixture(t)
			f.miss(items, "old")
			f.miss(users, "old")
			f.expectExec(text)
			_, err := f.db.Exec(text)
			f.must(err)

			var evicted []string
			for _, query := range both {
				tx := f.begin(t.Context())
				if tx.QueryRow(query).Scan(new(string)) != nil { // the mock expects nothing
					evicted = append(evicted, query)
				}
				f.must(tx.Rollback())
			}
			if diff := cmp.Diff(want, evicted); diff != "" {
				t.Error(diff)
			}
		})
	}
}

const update = "UPDATE items SET name = $1 RETURNING name"

func TestWriteByQueryOrStatement(t *testing.T) {
	f := newFixture(t)
	f.miss(items, "lamp")
	f.ExpectExec(update).WillReturnError(errors.New("refused"))
	if _, err := f.db.Exec(update, "x"); err == nil {
		t.Fatal("the mock's error is lost")
	}
	f.hit(items, "lamp")

	f.expect(update, "lantern")
	f.scan(f.db.QueryRow(update, "lantern"), "lantern")
	f.miss(items, "lantern")

	f.ExpectPrepare(update)
	stmt, err := f.db.Prepare(update)
	f.must(err)
	f.hit(items, "lantern")
	f.expectExec(update)
	_, err = stmt.Exec("torch")
	f.must(err)
	f.miss(items, "torch")
	f.expect(update, "candle")
	f.scan(stmt.QueryRow("candle"), "candle")
	f.miss(items, "candle")
}

func TestReadWriteTransaction(t *testing.T) {
	for name, commit := range map[string]bool{"commit": true, "rollback": false} {
		t.Run(name, func(t *testing.T) {
			f := newFixture(t)
			f.miss(items, "lamp")
			f.ExpectBegin()
			f.expectExec(update)
			f.expect(items, "lantern")
			f.expect(items+" WHERE id = $1", "lantern")
			tx, err := f.db.Begin()
			f.must(err)
			_, err = tx.Exec(update, "lantern")
			f.must(err)
			f.scan(tx.QueryRow(items), "lantern")
			if got, err := itemName(t.Context(), tx, 7); got != "lantern" || err != nil {
				t.Fatalf("got %q, %v", got, err)
			}
			f.hit(items, "lamp")

			if commit {
				f.ExpectCommit()
				f.must(tx.Commit())
				f.miss(items, "lantern")
			} else {
				f.ExpectRollback()
				f.must(tx.Rollback())
				f.hit(items, "lamp")
			}
		})
	}
}

func TestReadOnlyTransactionRefusesWrites(t *testing.T) {
	f := newFixture(t)
	tx := f.begin(t.Context())
	_, err := tx.Exec(update, "lantern")
	if refusal, ok := errors.AsType[*pq.Error](err); !ok || refusal.Code != "25006" {
		t.Errorf("got %v, want SQLSTATE 25006", err)
	}
	f.must(tx.Rollback())
}
