//go:build !amd64

package sys

// Prefetch is a hint that only amd64 takes.
func Prefetch([]byte, int) {}

// PrefetchToWrite is a hint that only amd64 takes.
func PrefetchToWrite([]byte, int) {}
