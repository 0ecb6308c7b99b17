// Package integration tests txcache with the tools that its users have, and as a
// dependency of another module. It is a module of its own so that users do not
// inherit those tools. The recipes in docs/tools.md come from here.
package integration

//go:generate go run github.com/sqlc-dev/sqlc/cmd/sqlc@v1.31.1 generate
