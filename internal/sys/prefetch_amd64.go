package sys

// Prefetch asks the processor for two cache lines, which lie so many bytes after
// the start of p. That may be past its end, since a prefetch never faults.
//
//go:noescape
func Prefetch(p []byte, offset int)

// PrefetchToWrite is Prefetch for lines that will be written.
//
//go:noescape
func PrefetchToWrite(p []byte, offset int)
