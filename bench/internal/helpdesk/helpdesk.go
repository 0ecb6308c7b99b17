// Package helpdesk is the benchmark's application that was not written for a cache.
// A request sends six unprepared SELECTs on the *sql.DB, none of them in a transaction.
package helpdesk

import (
	"context"
	"crypto/md5"
	"database/sql"
	_ "embed"
	"encoding/hex"
	"fmt"
	"math/rand/v2"
	"strconv"
	"strings"
	"time"

	"github.com/txcache/txcache/bench/internal/skew"
)

// Reads is the number of SELECTs in a request.
const Reads = 6

const teams = 50

// Size is the number of people, each with a session, and of tickets. There are about
// three replies to each ticket.
type Size struct{ People, Tickets int }

//go:embed schema.sql
var schema string

// Script returns the statements that fill an empty database.
func (s Size) Script() []string {
	return []string{strings.NewReplacer(
		"{people}", fmt.Sprint(s.People), "{tickets}", fmt.Sprint(s.Tickets), "{teams}", fmt.Sprint(teams),
	).Replace(schema), "VACUUM (FREEZE, ANALYZE)"}
}

// A Visitor is one client. It is not safe for concurrent use.
type Visitor struct {
	db     *sql.DB
	size   Size
	writes float64
	rand   *rand.Rand
}

// Visitors returns n clients, of whose requests the given share also write. With the same
// seed they do the same things on every database.
func Visitors(db *sql.DB, size Size, n int, writes float64, seed uint64) []*Visitor {
	visitors := make([]*Visitor, n)
	for i := range visitors {
		visitors[i] = &Visitor{db, size, writes, rand.New(rand.NewPCG(seed, uint64(i)))}
	}
	return visitors
}

var (
	statuses = []string{"open", "waiting", "closed"}
	lastYear = time.Date(2024, 7, 1, 0, 0, 0, 0, time.UTC)
	newReply = strings.Repeat("Have you tried turning it off and on? ", 4)
)

func uuid(row int) string {
	sum := md5.Sum([]byte(strconv.Itoa(row)))
	h := hex.EncodeToString(sum[:])
	return h[:8] + "-" + h[8:12] + "-" + h[12:16] + "-" + h[16:20] + "-" + h[20:]
}

// Interact makes one request. It fails if the page lacks a reply that the request has made.
func (v *Visitor) Interact(ctx context.Context) error {
	r := &request{ctx: ctx, db: v.db}
	token := "session-" + strconv.Itoa(skew.Pick(v.rand, v.size.People))
	var person, text string
	var when time.Time
	r.read("SELECT person, expires FROM sessions WHERE token = $1", []any{token}, &person, &when)
	r.read("SELECT name, email, kind, joined FROM people WHERE id = $1", []any{person}, &text, &text, &text, &when)
	r.read("SELECT value FROM settings WHERE name = $1", []any{"title"}, &text)

	ticket, status := uuid(skew.Pick(v.rand, v.size.Tickets)), statuses[v.rand.IntN(len(statuses))]
	switch writes, percent := v.rand.Float64() < v.writes, v.rand.IntN(100); {
	case writes && percent < 70:
		r.ticketPage(ticket, r.reply(ticket, person))
	case writes && percent < 90:
		r.write("UPDATE tickets SET status = $2, updated = now() WHERE id = $1", ticket, status)
		r.ticketPage(ticket, 0)
	case writes:
		r.write("UPDATE sessions SET expires = now() + '1 day' WHERE token = $1", token)
		r.ticketPage(ticket, 0)
	case percent < 70:
		r.ticketPage(ticket, 0)
	default:
		r.queuePage(uuid(1+v.rand.IntN(teams)), status, person)
	}
	return r.err
}

// A request does nothing more once a statement has failed.
type request struct {
	ctx context.Context
	db  *sql.DB
	err error
}

// read scans every row into dest, which is left with the last.
func (r *request) read(query string, args []any, dest ...any) {
	if r.err != nil {
		return
	}
	rows, err := r.db.QueryContext(r.ctx, query, args...)
	if r.err = err; err != nil {
		return
	}
	defer rows.Close()
	for r.err == nil && rows.Next() {
		r.err = rows.Scan(dest...)
	}
	if r.err == nil {
		r.err = rows.Err()
	}
}

func (r *request) write(statement string, args ...any) {
	if r.err == nil {
		_, r.err = r.db.ExecContext(r.ctx, statement, args...)
	}
}

// reply returns the number of the reply that it adds.
func (r *request) reply(ticket, author string) (number int) {
	r.read(`WITH t AS (UPDATE tickets SET replies = replies + 1, updated = now() WHERE id = $1 RETURNING id, replies)
		INSERT INTO replies (ticket, number, author, body) SELECT id, replies, $2, $3 FROM t RETURNING number`,
		[]any{ticket, author, newReply}, &number)
	return number
}

func (r *request) ticketPage(ticket string, ownReply int) {
	var team, text string
	var when time.Time
	var count, newest int
	r.read("SELECT team, subject, body, status, replies, updated FROM tickets WHERE id = $1", []any{ticket}, &team, &text, &text, &text, &count, &when)
	r.read("SELECT name FROM teams WHERE id = $1", []any{team}, &text)
	r.read(`SELECT r.number, p.name, r.body, r.written FROM replies r JOIN people p ON p.id = r.author
		WHERE r.ticket = $1 ORDER BY r.number DESC LIMIT 10`, []any{ticket}, greatest{&newest}, &text, &text, &when)
	if r.err == nil && min(count, newest) < ownReply {
		r.err = fmt.Errorf("after writing reply %d, a request read a count of %d and a newest reply of %d", ownReply, count, newest)
	}
}

func (r *request) queuePage(team, status, person string) {
	var text string
	var when time.Time
	var count int
	r.read("SELECT name FROM teams WHERE id = $1", []any{team}, &text)
	r.read("SELECT id, subject, replies, opened FROM tickets WHERE team = $1 AND status = $2 ORDER BY opened DESC LIMIT 20",
		[]any{team, status}, &text, &text, &count, &when)
	r.read("SELECT count(*) FROM tickets WHERE requester = $1 AND opened >= $2", []any{person, lastYear}, &count)
}

// greatest keeps the greatest value of an integer column.
type greatest struct{ n *int }

// Scan implements [sql.Scanner].
func (g greatest) Scan(value any) error {
	n, ok := value.(int64)
	if !ok {
		return fmt.Errorf("%T is not an integer", value)
	}
	*g.n = max(*g.n, int(n))
	return nil
}
