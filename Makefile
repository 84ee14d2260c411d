# "make help" lists the targets.

VERSION  ?= $(shell packaging/version.sh)
IMAGE    ?= sig0proxy:$(subst +,_,$(VERSION))
ENGINE   ?= $(firstword $(foreach e,docker podman buildah,$(shell command -v $(e))) docker)
FUZZTIME ?= 5m
SOAKTIME ?= 10m
ROWS     ?= Forwarding|Updates|PowerCut|Scale|Costliest
BENCH     = go test ./bench -run '^$$' -benchtime 1x -timeout 0 $(BENCHFLAGS)

# The packages that other programs may import, and the last release. They must stay compatible
# with each release that has a file in BASELINES.
PUBLIC    = . ./keycache ./originalid ./proxy ./resolverclient ./sigzero
RELEASE  ?= 67990ca
BASELINES = tools/apidiff/releases

# The modules that hold code. The others under tools/ only pin versions.
MODULES := . tools/apidiff tools/coredns $(patsubst %/go.mod,%,$(wildcard test/*/go.mod))

.PHONY: build peers test lint api api-baseline check cluster cluster-up cluster-possible dist image fuzz soak bench bench-targets bench-flood clean help

build: ## Build a static bin/sig0proxy
	CGO_ENABLED=0 go build -trimpath -ldflags '-X main.version=$(VERSION)' -o bin/sig0proxy ./cmd/sig0proxy

peers: ## Install the Debian packages that the tests run against
	@tools/install-packages.sh tools/peers.txt

# Many tests wait for a peer or a timer, so more packages run at once than there are cores.
# "make lint" runs vet.
TEST = go test -vet=off -timeout 30m -p $$(($$(getconf _NPROCESSORS_ONLN) + 2)) $(TESTFLAGS)

# The race detector allocates, so the tests that count allocations need a run without it.
test: peers ## Run unit and integration tests, with the race detector; TESTFLAGS adds flags
	GORACE=atexit_sleep_ms=0 $(TEST) -race ./...
	$(TEST) -tags portable ./internal/socket/datagram ./internal/listener
	$(TEST) -run Allocat $$(grep -rl --include='*_test.go' '^func Test.*Allocat' . | xargs -n1 dirname | sort -u)

lint: bin/golangci-lint ## Lint every module, and build for macOS and Windows
	set -e; for module in $(MODULES); do \
		(cd $$module && go vet ./... && "$(CURDIR)/bin/golangci-lint" run ./...); \
	done
	set -e; for os in darwin windows; do \
		export GOOS=$$os GOARCH=amd64 CGO_ENABLED=0; go build -trimpath ./...; go vet -trimpath ./...; \
	done

api check bench: export PATH := $(CURDIR)/bin:$(PATH)
api: bin/apidiff bin/surface ## Fail on a change that can break a program written against a release
	go test -C tools/apidiff -count 1 ./...
	set -e; for baseline in $(BASELINES)/*.txt; do tools/apidiff/compare.sh $$baseline $(PUBLIC); done

api-baseline: bin/surface ## Describe the public packages that the commit RELEASE has, for "make api"
	set -e; work=$$(mktemp -d); trap 'rm -rf "$$work"' EXIT; \
	git archive --output "$$work/release.tar" '$(RELEASE)'; \
	(cd "$$work" && tar -xf release.tar && \
		"$(CURDIR)/bin/surface" $$(go list -e -f '{{if .GoFiles}}{{.ImportPath}}{{end}}' $(PUBLIC)) >baseline); \
	cp "$$work/baseline" '$(BASELINES)/$(RELEASE).txt'

check: peers build dist bin/helm bin/coredns bin/named-9.20 ## Test the chart, examples, alerts, image and packages (Linux, as root)
	@tools/install-packages.sh tools/packaging.txt
	go mod download
	go test -C test/ship -count 1 -timeout 40m -v ./...

# The first of these refuses, before any download, on a machine that cannot keep a cluster apart.
CLUSTER_NEEDS = cluster-possible bin/helm bin/node bin/external-dns

cluster: $(CLUSTER_NEEDS) peers build ## Follow the Kubernetes guides on a live cluster (Linux, as root); CASE picks tests
	@tools/install-packages.sh tools/packaging.txt
	go mod download
	test/cluster/run.sh go test -C test/cluster -count 1 -parallel 4 -timeout 60m -v -run '$(CASE)' .

cluster-up: $(CLUSTER_NEEDS) ## Keep a cluster up for "make cluster", until it is interrupted
	@tools/install-packages.sh tools/packaging.txt
	test/cluster/run.sh

cluster-possible:
	@test/cluster/run.sh --check

dist: ## Write archives, Debian packages and checksums to dist/
	packaging/dist.sh '$(VERSION)'

# Debian 12's buildah does not set BUILDPLATFORM for a FROM line.
BUILDPLATFORM_FLAG = $(if $(filter buildah podman,$(notdir $(ENGINE))),--build-arg BUILDPLATFORM=linux/$(shell go env GOHOSTARCH))

image: ## Build the image IMAGE with ENGINE; IMAGEFLAGS adds flags
	$(ENGINE) build --build-arg VERSION='$(VERSION)' $(BUILDPLATFORM_FLAG) --tag '$(IMAGE)' $(IMAGEFLAGS) .

fuzz: ## Run each fuzz target for FUZZTIME
	tools/fuzz.sh '$(FUZZTIME)'

soak: ## Run each of the soak tests for SOAKTIME
	go test ./test/soak -run Soak -v -timeout 0 -soak=$(SOAKTIME)
	go test ./test/linear -run Soak -v -timeout 0 -soak=$(SOAKTIME)
	go test ./test/names -run 'Soak|TheModel' -v -timeout 0 -soak=$(SOAKTIME) -seeds 300
	go test ./test/rewrite -v -timeout 0 -soak=$(SOAKTIME)

bench: peers bin/coredns bin/named-9.20 ## Measure ROWS beside their yardsticks; BENCHFLAGS=-write puts the figures in the manual
	$(BENCH) -bench '$(ROWS)'

bench-targets: ROWS = Forwarding/sig0|Forwarding/forged|Forwarding/^(ed25519|p256|tcp|cache|validatedcache|spread.*)$$|Updates
bench-targets: bench ## Measure only the rows that have a target

bench-flood: peers ## Measure service during a flood
	$(BENCH) -bench Flood

clean: ## Remove bin/ and dist/
	rm -rf bin dist

help: ## List the targets
	@awk -F ':.*## ' '/^[a-z-]+:.*## / { printf "  %-14s%s\n", $$1, $$2 }' Makefile

bin/apidiff bin/golangci-lint bin/helm: bin/%: tools/%/go.mod tools/%/go.sum
	GOBIN="$(CURDIR)/bin" go install -C tools/$* tool
	@touch $@

bin/coredns: $(wildcard tools/coredns/*)
	go build -C tools/coredns -o "$(CURDIR)/$@" .

bin/named-9.20: tools/unpack-bind.sh
	tools/unpack-bind.sh bin

bin/node: tools/unpack-cluster.sh
	tools/unpack-cluster.sh $@
	@touch $@

bin/external-dns: tools/build-external-dns.sh
	tools/build-external-dns.sh $@
	@touch $@

bin/surface: $(wildcard tools/apidiff/surface/*.go)
	go build -C tools/apidiff -o "$(CURDIR)/$@" ./surface
