version: "2"

linters:
  default: standard
  enable:
    - bodyclose
    - copyloopvar
    - errorlint
    - gochecknoinits
    - gocritic
    - intrange
    - misspell
    - modernize
    - nolintlint
    - revive
    - unconvert
    - unparam
    - usetesting
  settings:
    nolintlint:
      require-explanation: true
      require-specific: true
    revive:
      enable-default-rules: true
      rules:
        - name: exported
          # Methods that implement an interface are documented there.
          arguments: [disable-checks-on-methods]
        - name: unused-parameter
          # In a nested test, t must shadow the outer one whether it is used or not.
          arguments: [{ allow-regex: "^(_|t)$" }]
  exclusions:
    presets: [std-error-handling]

formatters:
  enable: [gofmt, goimports]
  settings:
    goimports:
      local-prefixes: [github.com/crowdcache/crowdcache]

issues:
  max-issues-per-linter: 0
  max-same-issues: 0
