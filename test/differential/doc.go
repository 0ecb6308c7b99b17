// Package differential holds tests only. They check invalidation from end to end,
// through the public driver, against plain lib/pq.
//
// TestDifferential generates schemas, queries and writes. For a long run:
//
//	go test ./test/differential -run Differential -v -pairs 100000 -writes 50 -timeout 1h
//
// A failure prints the flags that replay it. TestPrecision runs the cases in
// testdata, which say which writes a result must survive and which it must notice.
package differential
