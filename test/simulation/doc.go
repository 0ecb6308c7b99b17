// Package simulation holds one test, and no code for others to use. It runs the
// real protocol, pincushion and store over the block store, under a fake clock and
// a seeded scheduler, and checks every read against the true history:
//
//   - one state of the database explains all that the transaction has read;
//   - that state meets the transaction's freshness rule;
//   - the same reads hold at every timestamp that Validity reports.
//
// A seed fixes the settings, the memoised functions, the writes, the faults and the
// order in which transactions take their steps.
//
//	go test ./test/simulation -seeds 100000   # search
//	go test ./test/simulation -seed 7 -v      # replay, and print each step
package simulation
