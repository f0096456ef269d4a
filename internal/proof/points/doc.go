// Package points kills and stops a real process at every fault.Point in the
// library, and checks the guarantees each time. It has only tests:
//
//	go test -tags faults ./internal/proof/points
//	PIPEPOST_SOAK=1 go test -tags faults -run Soak -v ./internal/proof/points
//
// A scene is a script of calls by several actors. It is played once to learn
// which points its victim passes, and then again for each point and fate. After
// every line, each call in progress must return, or be asleep for a reason that a
// model of the object accepts. The models look through a read-only mapping, so
// they never help a sleeper on.
package points
