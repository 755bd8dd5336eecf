VERSION ?= $(shell git describe --tags --always --dirty 2>/dev/null)
PREFIX ?= /usr/local
PLATFORMS ?= linux/amd64 linux/arm64 darwin/amd64 darwin/arm64 windows/amd64
export PATH := $(PATH):/usr/sbin

# The linter is built outside go.mod, which it would otherwise double.
LINT_VERSION := v2.15.0
LINT := .tools/golangci-lint-$(LINT_VERSION)
MODULES := . web/build bench examples/tickets

# The Go code that is compiled for browsers too.
WASM_DIRS := wasm chunk digest fmd internal/core
WASM_PACKAGES := $(WASM_DIRS:%=./%/...)
WASM := GOOS=js GOARCH=wasm
SHIM := internal/swarm/web/dist/crowdcache.js.gz
SHIM_SOURCES := go.mod $(filter-out %_test.go,$(shell find $(WASM_DIRS) web/src web/demo web/build -type f))
NPM := web/node_modules/.package-lock.json
EXAMPLES_NPM := examples/web/node_modules/.package-lock.json
EXAMPLE_PAGES := examples/web/dist/index.html
# The last release, which the browser tests run beside this one. web/test/release.js names it too.
RELEASE := 12f4f84

.PHONY: build install dist demo examples test test-go test-emulator test-sql test-browser test-webkit test-wordpress test-dist tidy tools lint typecheck
.PHONY: bench bench-crowds bench-go bench-browser soak clean

build: $(SHIM)
	CGO_ENABLED=0 go build -trimpath -ldflags '-X main.version=$(VERSION)' -o bin/crowdcache ./cmd/crowdcache

install: build
	install -d '$(DESTDIR)$(PREFIX)/bin'
	install bin/crowdcache '$(DESTDIR)$(PREFIX)/bin/'

dist: $(SHIM) $(NPM)
	test -f web/dist/index.js || go run -C web/build .
	scripts/dist $(or $(VERSION),unknown) $(PLATFORMS)

demo: build
	@bin/crowdcache demo

examples: bin/examples
	@cd examples/web && ../../bin/examples

test: test-go test-emulator test-sql test-browser

# These tests mostly wait, so more packages run at once than a small machine has cores.
test-go: $(SHIM)
	web/test/install apt-get aria2c
	CGO_ENABLED=1 go test -race -p 4 -timeout 8m $$(go list ./... | grep -Ev '/internal/tools/(emulator|crowd)')

# Its crowds fill every core, and would starve the tests that run in real time.
# Under the race detector the crowd scenario is ten times slower, so only one of its tests has that.
test-emulator: $(SHIM)
	CGO_ENABLED=1 go test -race -timeout 8m ./internal/tools/emulator
	CGO_ENABLED=1 go test -race -timeout 8m -run Liars ./internal/tools/crowd
	CGO_ENABLED=1 go test -timeout 8m ./internal/tools/crowd/...

test-sql:
	web/test/install initdb
	CGO_ENABLED=0 go test -C examples/tickets -timeout 4m

test-browser: build $(NPM) bin/examples .tools/release-$(RELEASE)/bin/crowdcache
	web/test/install python3-django haproxy
	web/test/run $(or $(FILES),web/test/*.test.js)

test-webkit: $(NPM) bin/examples
	web/test/install WebKitWebDriver Xvfb
	web/test/run web/test/webkit.check.js

test-wordpress: build $(NPM)
	web/test/install wordpress mariadbd
	web/test/run web/test/wordpress.check.js

test-dist:
	$(MAKE) dist PLATFORMS=$$(go env GOOS)/$$(go env GOARCH)
	scripts/test-dist

# It fails if a go.mod or go.sum is not tidy, and changes none.
tidy:
	for module in $(MODULES); do go mod tidy -C $$module -diff || exit; done

tools: $(LINT) $(NPM)

lint: tools
	for module in $(MODULES); do (cd $$module && '$(CURDIR)/$(LINT)' run ./...) || exit; done
	$(WASM) $(LINT) run $(WASM_PACKAGES)
	cd web && npm run --silent lint
	cd bench/browser && ../../web/node_modules/.bin/biome ci --error-on-warnings --config-path ../../web *.js
	cd examples/web && ../../web/node_modules/.bin/biome ci --error-on-warnings --config-path ../../web pages *.ts

typecheck: $(NPM) $(EXAMPLE_PAGES)
	for module in $(MODULES); do go vet -C $$module ./... || exit; done
	$(WASM) go vet $(WASM_PACKAGES)
	cd web && npm run --silent typecheck
	cd examples/web && npm run --silent typecheck

bench: bench-crowds bench-go bench-browser

bench-crowds:
	go test -run '^$$' -bench . -skip Soak -benchtime 1x -timeout 3h ./cmd/crowdcache

bench-go: build
	web/test/install nginx wrk
	go test -C bench -bench . -benchtime 1x
	go test -run '^$$' -bench . -benchtime 1x ./internal/tools/plan

bench-browser: build $(NPM) bin/examples
	web/test/install ping debian-handbook
	cd bench/browser && npm ci --no-audit --no-fund
	web/test/run web/test/*.bench.js bench/browser/*.bench.js

soak: .tools/release-$(RELEASE)/bin/crowdcache
	LAST_RELEASE='$(CURDIR)/$<' go test -v -run '^$$' -bench Soak -benchtime 1x -timeout 20m ./cmd/crowdcache

clean:
	git clean -fdXq bin dist .tools bench examples web internal/swarm/web/dist internal/tools/demo/dist

$(SHIM): $(SHIM_SOURCES)
	go run -C web/build .

.tools/release-%/bin/crowdcache:
	@git cat-file -e '$*^{commit}' || { echo 'The release $* is not in this clone. Try: git fetch --unshallow' >&2; exit 1; }
	rm -rf .tools/release-$* && mkdir -p .tools/release-$*
	git archive $* | tar -x -C .tools/release-$*
	$(MAKE) -C .tools/release-$* build VERSION=$*

$(NPM): web/package-lock.json
	web/test/install node npm
	cd web && npm ci --no-audit --no-fund

$(EXAMPLES_NPM): examples/web/package-lock.json | $(NPM)
	cd examples/web && npm ci --no-audit --no-fund

# The pages use the npm package, types and all.
$(EXAMPLE_PAGES): $(SHIM) $(EXAMPLES_NPM) examples/web/vite.config.ts $(shell find examples/web/pages -type f)
	cd web && npm run --silent prepack
	cd examples/web && npm run --silent build

.PHONY: bin/examples
bin/examples: $(EXAMPLE_PAGES)
	web/test/install ffmpeg
	CGO_ENABLED=0 go build -trimpath -o $@ ./examples/web

$(LINT):
	GOBIN='$(CURDIR)/.tools' go install github.com/golangci/golangci-lint/v2/cmd/golangci-lint@$(LINT_VERSION)
	mv .tools/golangci-lint $@
