# make test            every test of every module, getting any missing server first
# make quick           the core packages' tests, without the race detector, in under a minute
# make test-versions   make test on PostgreSQL 14, 18 and the installed version, and the next two
# make test-valkey     the cluster tests on Valkey
# make test-released   released nodes and daemons beside new ones
# make lint            golangci-lint, with gofmt and go vet
# make build           compile everything
# make build-others    the same without cgo, and for macOS and Windows
# make demo            the demo, on a throwaway PostgreSQL
# make bench           the benchmark, which rewrites the figures in docs/performance.md
#
# PostgreSQL 14 and 18 and Valkey come from conda-forge, with micromamba, unless
# TXCACHE_PG14_BIN, TXCACHE_PG18_BIN and TXCACHE_REDIS_SERVER say where they are.

# For example: make test TESTFLAGS='-run Pin -v'
TESTFLAGS ?= -race
TEST = scripts/test-all $(TESTFLAGS)

.PHONY: test quick test-versions test-14 test-18 test-valkey test-released lint build build-others demo bench
.NOTPARALLEL:

test:
	scripts/with-servers $(TEST)

quick:
	scripts/with-servers scripts/test-all --quick $(filter-out -race,$(TESTFLAGS))

test-versions: test-14 test-18 test-valkey test-released test

test-valkey:
	scripts/with-servers --valkey go test -count=1 $(TESTFLAGS) ./cluster ./internal/cluster

test-released:
	scripts/with-servers scripts/test-released $(TESTFLAGS)

test-14 test-18: test-%:
	scripts/with-servers --postgres $* $(TEST)

lint:
	lint=$$(scripts/linter) && scripts/each-module "$$lint" run --allow-parallel-runners ./...

build:
	scripts/each-module go build ./...

build-others:
	CGO_ENABLED=0 go build ./...
	GOOS=darwin go build . ./cmd/...
	GOOS=windows go build . ./cmd/...

demo:
	go run ./cmd/txcache demo

# For example: make bench BENCHFLAGS='-only micro'
bench:
	scripts/with-servers --pgpool go run ./bench $(BENCHFLAGS)
