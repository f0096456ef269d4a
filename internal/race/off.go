//go:build !race

// Package race tells the race detector of the order that shared memory gives
// goroutines, which it cannot see for itself.
package race

// Release comes before a step that lets another goroutine through the object
// with the given id.
func Release(uint64) {}

// Acquire comes after a step that such a release allowed.
func Acquire(uint64) {}

// Enabled says whether the race detector is on.
const Enabled = false
