version: "2"

run:
  build-tags: [released]

linters:
  default: standard
  enable:
    - depguard
    - errorlint
    - misspell
    - nolintlint
    - revive
    - unconvert
  settings:
    depguard:
      rules:
        # Encodings know nothing of the cache or the database.
        encoding:
          files:
            - "${config-path}/internal/encoding/**"
            - "!$test"
          deny:
            - {pkg: github.com/txcache/txcache/internal/cache, desc: encodings are the lowest layer}
            - {pkg: github.com/txcache/txcache/internal/postgres, desc: encodings are the lowest layer}
            - {pkg: github.com/txcache/txcache/internal/driver, desc: encodings are the lowest layer}
            - {pkg: github.com/lib/pq, desc: encodings are the lowest layer}
        # The cache reaches a database only through package upstream. It may use lib/pq's error type.
        cache:
          files:
            - "${config-path}/internal/cache/**"
            - "${config-path}/interval/**"
            - "${config-path}/pincushion/**"
            - "!$test"
          deny:
            - {pkg: github.com/txcache/txcache/internal/postgres, desc: go through package upstream}
            - {pkg: github.com/txcache/txcache/internal/driver, desc: go through package upstream}
        # Libraries do not import the command.
        product:
          files:
            - "$all"
            - "!${config-path}/cmd/**"
            - "!${config-path}/bench/**"
            - "!${config-path}/test/**"
            - "!${config-path}/internal/cli/**"
            - "!${config-path}/internal/testkit/**"
            - "!$test"
          deny:
            - {pkg: github.com/txcache/txcache/internal/cli, desc: only for the command}
        # Nothing that ships imports a test rig.
        rigs:
          files:
            - "$all"
            - "!${config-path}/bench/**"
            - "!${config-path}/test/**"
            - "!${config-path}/internal/testkit/**"
            - "!$test"
          deny:
            - {pkg: github.com/txcache/txcache/internal/testkit, desc: only for tests and the benchmark}
            - {pkg: github.com/txcache/txcache/bench, desc: only for tests and the benchmark}
            - {pkg: github.com/txcache/txcache/test/, desc: only for tests and the benchmark}
        # All that the root package and memo can reach is under this rule, so it holds for them transitively.
        light:
          files:
            - "$all"
            - "!${config-path}/cmd/**"
            - "!${config-path}/bench/**"
            - "!${config-path}/test/**"
            - "!${config-path}/internal/cli/**"
            - "!${config-path}/internal/testkit/**"
            - "!${config-path}/examples/**"
            - "!${config-path}/integration/**"
            - "!${config-path}/cluster/**"
            - "!${config-path}/internal/cluster/**"
            - "!${config-path}/walfeed/**"
            - "!${config-path}/internal/postgres/walfeed/**"
            - "!${config-path}/metrics/**"
            - "!$test"
          deny:
            - {pkg: github.com/redis, desc: only for the optional packages}
            - {pkg: github.com/jackc, desc: only for the optional packages}
            - {pkg: github.com/prometheus, desc: only for the optional packages}
            - {pkg: github.com/txcache/txcache/cluster, desc: only for the optional packages}
            - {pkg: github.com/txcache/txcache/internal/cluster, desc: only for the optional packages}
            - {pkg: github.com/txcache/txcache/walfeed, desc: only for the optional packages}
            - {pkg: github.com/txcache/txcache/internal/postgres/walfeed, desc: only for the optional packages}
            - {pkg: github.com/txcache/txcache/metrics, desc: only for the optional packages}
    nolintlint:
      require-explanation: true
      require-specific: true
    revive:
      rules:
        - name: exported
          arguments: [disableStutteringCheck]
        - name: package-comments
        - name: error-naming
        - name: error-strings
        - name: receiver-naming
  exclusions:
    presets:
      - std-error-handling

formatters:
  enable:
    - gofmt

issues:
  max-issues-per-linter: 0
  max-same-issues: 0
