// Pgbin tells scripts what package pgserver knows. It prints one directory:
//
//	pgbin installed   the programs of the installed PostgreSQL
//	pgbin fetch       the programs of a downloaded one
//	pgbin cache       where downloads are kept
package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"strings"

	"github.com/txcache/txcache/internal/cli/pgserver"
)

func main() {
	dir, err := find(strings.Join(os.Args[1:], " "))
	if err != nil {
		fmt.Fprintln(os.Stderr, err)
		os.Exit(1)
	}
	fmt.Println(dir)
}

func find(what string) (string, error) {
	switch what {
	case "installed":
		return pgserver.Installed()
	case "fetch":
		return pgserver.Fetch(context.Background(), func(message string) { fmt.Fprintln(os.Stderr, message) })
	case "cache":
		return pgserver.CacheDir()
	}
	return "", errors.New("usage: pgbin installed|fetch|cache")
}
