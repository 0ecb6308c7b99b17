package pgtest

import (
	"context"
	"fmt"
	"testing"
)

// ExampleDSN is [DSN] for an Example, which has no testing.TB. It panics on failure,
// and the database lasts as long as the server.
func ExampleDSN() string { return DSN(example{}) }

// example has as much of testing.TB as DSN uses.
type example struct{ testing.TB }

func (example) Helper()                           {}
func (example) Cleanup(func())                    {}
func (example) Context() context.Context          { return context.Background() }
func (example) Fatal(args ...any)                 { panic(fmt.Sprint(args...)) }
func (example) Fatalf(format string, args ...any) { panic(fmt.Sprintf(format, args...)) }
