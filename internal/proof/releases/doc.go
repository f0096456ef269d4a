// Package releases checks that programs built from the first release and from
// this tree can share live objects. It has only tests.
//
// The tests take the first release out of git history and build package agent
// against it. The test binary plays the same agent for the current code. Each
// test then scripts agents of both releases, and runs a second time with their
// parts exchanged. Without the history the tests skip, or fail if CI=true.
package releases
