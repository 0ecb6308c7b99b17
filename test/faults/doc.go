// Package faults holds tests, and no code for others to use. They break a real
// PostgreSQL server, or the way to it, under the public driver.
//
// TestFaults runs readers and writers through crashes, failovers, killed pins and
// stalls. The writers record what they commit and when, and every read-only
// transaction is checked against that: one instant explains all that it read, and
// that instant meets its freshness rule. The other tests take one fault or load each.
//
//	go test ./test/faults -run TestFaults -v -duration 10m -timeout 0
//	go test ./test/faults -run 'Distinct|Huge' -v -full -timeout 0
package faults
