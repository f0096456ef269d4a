//go:build !faults

// Package fault names the steps of each protocol, so that a test can kill or
// stop a process right after any one of them. Without the build tag "faults"
// the names compile to nothing.
package fault

// Point marks that the named step has just been taken.
func Point(string) {}

// Shorten returns usual. Under the tag it returns short, so that a brief test
// comes to the steps that lie beyond a threshold.
func Shorten[T any](usual, _ T) T { return usual }

// Sync calls sync. Under the tag a test can watch the call, or make it fail.
func Sync(fd int, sync func(int) error) error { return sync(fd) }
