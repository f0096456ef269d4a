MODULES  := . bench bridge
VERSION  ?= $(shell git describe --tags --always --dirty 2>/dev/null || echo devel)
# A count, since Go 1.26 can report the end of a duration as a failure.
FUZZTIME ?= 100000x
GOLANGCI ?= go run github.com/golangci/golangci-lint/v2/cmd/golangci-lint@v2.15.0
# Set NATIVE= to leave out the peers that need libzmq3-dev and libboost-dev.
NATIVE   ?= $(shell printf '\043include <zmq.h>\n\043include <boost/version.hpp>\n' | $(CXX) -E -x c++ - >/dev/null 2>&1 && echo native)

in_each = for module in $(MODULES); do (cd $$module && $(1)) || exit 1; done

.PHONY: test race lint soak fuzz bench dist

# The kill points exist only under their tag, and the rest is tested as it ships.
test:
	$(call in_each,go test -count=1 ./...)
	go test -count=1 -tags faults ./internal/proof/points

race:
	$(call in_each,go test -count=1 -race ./...)
	go test -count=1 -race -tags faults ./internal/proof/points

lint:
	$(call in_each,go vet ./... && go mod tidy -diff && $(GOLANGCI) run ./...)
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
	for arch in amd64 arm64; do \
		export CGO_ENABLED=0 GOOS=linux GOARCH=$$arch; \
		go build -trimpath -ldflags '-s -w -X main.version=$(VERSION)' -o dist/pipepost-linux-$$arch ./cmd/pipepost && \
		go -C bridge build -trimpath -ldflags '-s -w -X main.version=$(VERSION)' -o ../dist/pipepost-bridge-linux-$$arch ./cmd/pipepost-bridge || exit 1; \
	done
	cd dist && sha256sum pipepost-* > SHA256SUMS
