//go:build !linux || portable

package sys

import (
	"os"
	"time"
)

// Portable says that this is not the Linux back end.
const Portable = true

// ClockOffset is 0, since there are no time namespaces.
func ClockOffset() time.Duration { return 0 }

// Program returns the path of this program's file, which may since have been replaced.
func Program() (path, name string) {
	path, err := os.Executable()
	if err != nil {
		path = os.Args[0]
	}
	return path, path
}
