// Package hazards holds only tests. They try, through the public API and on real
// servers, the known ways for a database cache to give a wrong answer. Plain lib/pq
// says what is right, and each test also shows that ordinary reads hit.
//
// Most run with nothing installed and on each feed. One feed is installed by a
// superuser and the other by the tables' owner, who gets no event triggers; the flag
// -all-modes tries both feeds both ways. The application is always a third role,
// with DML rights only.
package hazards
