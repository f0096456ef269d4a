package sys

import (
	"errors"

	"golang.org/x/sys/windows"
)

// NoReader reports whether err says that nobody has a pipe or socket open for reading.
func NoReader(err error) bool {
	return errors.Is(err, windows.ERROR_BROKEN_PIPE) || errors.Is(err, windows.ERROR_NO_DATA) || errors.Is(err, windows.WSAECONNRESET)
}
