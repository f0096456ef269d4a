// Package storm kills and restarts busy processes at random moments, and checks
// the guarantees against a ledger that they all keep. It has only tests:
//
//	go test ./internal/proof/storm
//	PIPEPOST_SOAK=1 go test -run Soak -v ./internal/proof/storm
//
// The seed fixes who is killed, after what delay, and what each worker does. The
// scheduler decides the rest. PIPEPOST_SEED sets another seed.
package storm
