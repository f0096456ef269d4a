MODULES  := . bench bridge
VERSION  ?= $(shell git describe --tags --always --dirty 2>/dev/null || echo devel)
# A count, since Go 1.26 can report the end of a duration as a failure.
FUZZTIME ?= 100000x
GOLANGCI ?= go run github.com/golangci/golangci-lint/v2/cmd/golangci-lint@v2.15.0
# Set NATIVE= to leave out the peers that need libzmq3-dev and libboost-dev.
NATIVE   ?= $(shell printf '\043include <zmq.h>\n\043include <boost/version.hpp>\n' | $(CXX) -E -x c++ - >/dev/null 2>&1 && echo native)

in_each = for module in $(MODULES); do (cd $$module && $(1)) || exit 1; done
release = CGO_ENABLED=0 GOOS=$${target%-*} GOARCH=$${target\#*-} \
	go -C $(1) build -trimpath -ldflags '-s -w -X main.version=$(VERSION)' -o '$(CURDIR)'/dist/$(2)-$$target ./cmd/$(2)

.PHONY: test race portable lint soak fuzz bench dist

# The kill points exist only under their tag, and the rest is tested as it ships.
test:
	$(call in_each,go test -count=1 ./...)
	go test -count=1 -tags faults ./internal/proof/points
	go test -count=1 -tags faults -run '^TestModel' ./internal/proof/cuts

race:
	$(call in_each,go test -count=1 -race ./...)
	go test -count=1 -race -tags faults ./internal/proof/points
	go test -count=1 -race -tags faults -run '^TestModel' ./internal/proof/cuts

# The back end of macOS and FreeBSD, on Linux, with as few descriptors as macOS starts with.
# GOFLAGS takes the tag to the programs that tests build.
portable: export GOFLAGS += -tags=portable
portable:
	ulimit -S -n 256 && go test -count=1 ./...
	go test -count=1 -tags portable,faults ./internal/proof/points
	go test -count=1 -tags portable,faults -run '^TestModel' ./internal/proof/cuts

lint:
	$(call in_each,go vet ./... && go mod tidy -diff && $(GOLANGCI) run ./...)
	go vet -tags portable,faults ./...
	$(call in_each,GOARCH=arm64 go vet ./... && GOARCH=386 go vet ./...)

soak:
	PIPEPOST_SOAK=1 go test -count=1 -p 1 -tags faults -timeout 60m -run '^TestSoak' -v ./...

fuzz:
	for dir in $$(grep -rl --include='*_test.go' '^func Fuzz' . | xargs -n 1 dirname | sort -u); do \
		for name in $$(cd $$dir && go test -list '^Fuzz' . | grep '^Fuzz'); do \
			(cd $$dir && go test -run '^$$' -fuzz "^$$name\$$" -fuzztime $(FUZZTIME) .) || exit 1; \
		done; \
	done

bench:
	cd bench && go run -tags '$(NATIVE)' . $(BENCHFLAGS)

dist:
	rm -rf dist && mkdir dist
	for target in linux-amd64 linux-arm64 darwin-arm64 freebsd-amd64; do \
		$(call release,.,pipepost) || exit 1; \
	done
	for target in linux-amd64 linux-arm64; do \
		$(call release,bridge,pipepost-bridge) || exit 1; \
	done
	cd dist && sha256sum pipepost-* > SHA256SUMS
