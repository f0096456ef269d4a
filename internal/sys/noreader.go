//go:build !windows && !plan9

package sys

import (
	"errors"
	"syscall"
)

// NoReader reports whether err says that nobody has a pipe or socket open for reading.
func NoReader(err error) bool {
	return errors.Is(err, syscall.EPIPE) || errors.Is(err, syscall.ENXIO) || errors.Is(err, syscall.ECONNRESET)
}
