version: "2"
run:
  allow-parallel-runners: true
linters:
  default: standard
  enable:
    - bodyclose
    - copyloopvar
    - errorlint
    - misspell
    - revive
    - unconvert
  settings:
    errcheck:
      exclude-functions:
        - crypto/rand.Read
  exclusions:
    presets:
      - std-error-handling
formatters:
  enable:
    - gofmt
