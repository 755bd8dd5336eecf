VERSION ?= $(shell git describe --tags --always --dirty 2>/dev/null)

# The linter is built outside go.mod, which it would otherwise double.
LINT_VERSION := v2.15.0
LINT := .tools/golangci-lint-$(LINT_VERSION)

# What a browser runs.
WASM_PACKAGES := ./chunk ./digest ./fmd $(addprefix ./internal/,codec engine lru policy site store task wire)

.PHONY: build demo test lint vet bench clean

build:
	CGO_ENABLED=0 go build -trimpath -ldflags '-X main.version=$(VERSION)' -o bin/crowdcache ./cmd/crowdcache

demo: build
	bin/crowdcache demo

test:
	go test -race -timeout 8m ./...

lint: $(LINT)
	$(LINT) run ./...
	GOOS=js GOARCH=wasm $(LINT) run $(WASM_PACKAGES)

vet:
	go vet ./...
	GOOS=js GOARCH=wasm go vet $(WASM_PACKAGES)

bench:
	go test -run '^$$' -bench . -benchtime 1x ./cmd/crowdcache

clean:
	rm -rf bin .tools

$(LINT):
	GOBIN='$(CURDIR)/.tools' go install github.com/golangci/golangci-lint/v2/cmd/golangci-lint@$(LINT_VERSION)
	mv .tools/golangci-lint $@
